"""Building a CSR matrix by blocks of rows, on threads."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._compiled import over_rows


def by_blocks(build: Callable[..., sparse.csr_array], rows: int, *args: Any) -> sparse.csr_array:
    """The matrix whose rows from `first` to `last` are ``build(first, last, *args)``."""
    blocks = over_rows(lambda first, last: (first, build(first, last, *args)), rows)
    if len(blocks) == 1:
        return blocks[0][1]
    ends, width = np.cumsum([block.nnz for _, block in blocks]), blocks[0][1].shape[1]
    index_type = sparse.get_index_dtype(maxval=max(ends[-1], width))
    pointers, columns, entries = np.zeros(rows + 1, index_type), np.empty(ends[-1], index_type), np.empty(ends[-1])
    waiting = {first: (block, end) for (first, block), end in zip(blocks, ends, strict=True)}
    del blocks

    def place(first: int, last: int) -> None:
        block, end = waiting.pop(first)
        start = end - block.nnz
        pointers[first + 1 : last + 1] = block.indptr[1:] + start
        columns[start:end], entries[start:end] = block.indices, block.data

    over_rows(place, rows)  # on threads too, since touching fresh memory is most of the cost
    return sparse.csr_array((entries, columns, pointers), (rows, width))
