"""Sparse weights w_ij ≥ 0 from each row to other nodes, as bare CSR arrays that kernels take and refill."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._types import Floats, Ints
from ...parallel import over_rows
from . import _products
from ._blocks import row_pointers


class Links(NamedTuple):
    """A column may repeat within a row, and a weight may be zero, as it must be on the row's own node."""

    pointers: Ints
    columns: Ints
    weights: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Links":
        return cls(matrix.indptr, matrix.indices, matrix.data)

    @classmethod
    def counted(cls, counts: Ints, columns: Ints, weights: Floats, width: int) -> "Links":
        """Rows that hold `counts` of the entries each, among `width` columns."""
        pointers = row_pointers(counts, width)
        return cls(pointers, columns.astype(pointers.dtype, copy=False), weights)

    @classmethod
    def table(cls, columns: Ints, weights: Floats, width: int) -> "Links":
        """Rows of equal length, from arrays with one line for each. The weights are not copied."""
        return cls.counted(np.full(len(columns), columns.shape[1]), columns.ravel(), weights.ravel(), width)

    @classmethod
    def none(cls, rows: int) -> "Links":
        return cls(np.zeros(rows + 1, dtype=np.int32), np.zeros(0, dtype=np.int32), np.zeros(0))

    @classmethod
    def stacked(cls, blocks: Sequence["Links"], stride: int, width: int) -> "Links":
        """One block's rows below the other's, with the columns of block k moved by k·stride."""
        if len(blocks) == 1:
            return blocks[0]
        kind = np.int32 if width < 2**31 else np.int64
        return cls.counted(
            np.concatenate([block.pointers[1:] - block.pointers[:-1] for block in blocks]),
            np.concatenate([block.columns + kind(k * stride) for k, block in enumerate(blocks)]),
            np.concatenate([block.weights for block in blocks]),
            width,
        )

    def plus(self, other: "Links", width: int) -> "Links":
        if not other.columns.size:
            return self
        narrow = max(width, self.columns.size + other.columns.size) < 2**31
        pointers: Ints = self.pointers.astype(np.int32 if narrow else np.int64)
        pointers += other.pointers
        ends, columns, weights = pointers[:-1].copy(), np.empty(pointers[-1], pointers.dtype), np.empty(pointers[-1])
        for part in (self, other):
            _products.append_rows(*part, ends, columns, weights)
        return Links(pointers, columns, weights)

    def scaled(self, factor: float | Floats) -> "Links":
        """Times a number, or one for each row."""
        if isinstance(factor, np.ndarray):
            return self._replace(weights=self.weights * np.repeat(factor, np.diff(self.pointers)))
        return self if factor == 1 else self._replace(weights=factor * self.weights)

    def totals(self) -> Floats:
        """Σ_j w_ij."""
        out = np.empty(self.pointers.size - 1)
        over_rows(_products.row_totals, out.size, self.pointers, self.weights, out)
        return out

    def differences(self, values: Floats, here: Floats) -> Floats:
        """Σ_j w_ij (here_i - values_j)."""
        out = np.empty(here.size)
        over_rows(_products.link_products, here.size, *self, values, here, out)
        return out

    def tocsr(self, width: int) -> sparse.csr_array:
        """A canonical copy."""
        matrix = sparse.csr_array(self[::-1], (self.pointers.size - 1, width), copy=True)
        matrix.eliminate_zeros()
        matrix.sum_duplicates()
        return matrix
