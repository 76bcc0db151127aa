"""Building CSR matrices: from each row's count of entries, or by blocks of rows on threads."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Floats, Ints
from ...parallel import over_rows


def row_pointers(counts: Ints, width: int) -> Ints:
    """Where each row starts, in the narrowest type that also holds `width` columns."""
    pointers: Ints = np.zeros(counts.size + 1, dtype=np.int32 if max(width, int(counts.sum())) < 2**31 else np.int64)
    counts.cumsum(out=pointers[1:])
    return pointers


def csr(counts: Ints, columns: Ints, entries: Floats, width: int) -> sparse.csr_array:
    """The matrix whose rows hold `counts` of the entries each."""
    pointers = row_pointers(counts, width)
    return sparse.csr_array((entries, columns.astype(pointers.dtype, copy=False), pointers), (counts.size, width))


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
