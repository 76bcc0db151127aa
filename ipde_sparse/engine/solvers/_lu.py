"""Sparse and dense LU factors."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._types import Flags, Floats
from ...parallel import require
from ..policy import PolicyMatrix
from ._interface import Inverse

_DENSE = 0.1  # share of filled entries from which LAPACK beats SuperLU


def crowded(matrix: sparse.csr_array) -> Flags:
    """The columns that far more rows read than a row has entries, such as an impulse's target."""
    return np.bincount(matrix.indices, minlength=matrix.shape[1]) > 8 * np.diff(matrix.indptr).max() + 32


def separator(matrix: sparse.csr_array) -> int:
    """The size of a set of rows that cuts the matrix's graph; LU factors hold a dense block of about that order.

    It is the crowded columns and the widest level of a breadth-first search of the rest, along and against the links.
    """
    from scipy.sparse.csgraph import dijkstra

    hubs, lengths = crowded(matrix), np.diff(matrix.indptr)
    steps = np.where(hubs[matrix.indices], np.inf, 1.0)
    pattern = sparse.csr_array((steps, matrix.indices, matrix.indptr), matrix.shape)
    levels = dijkstra(pattern, directed=False, indices=int(lengths.argmax()))
    return int(hubs.sum() + np.bincount(levels[np.isfinite(levels)].astype(int)).max())


def factor_entries(size: int, cut: int) -> float:
    """An estimate of the entries in L and U: n·log(n) on plane grids, and the cut's square beyond."""
    return min(size**2, size * 8 * np.log2(2 + cut) + 12.0 * cut**2)


def fitting(matrix: sparse.csr_array) -> sparse.csr_array:
    """`matrix`, unless its factors would not fit in memory."""
    size = matrix.shape[0]
    if size > 5_000:
        entries = max(matrix.nnz, factor_entries(size, separator(matrix)))
        require(12 * entries, f"LU factors of {size:,} rows", "Use linear_solver='auto' or 'amg'.")
    return matrix


class Lu(Inverse):
    """Factors of a sparse matrix."""

    cost = 20.0

    def __init__(self, matrix: sparse.csr_array, exact: bool = True) -> None:
        self.exact, size = exact, fitting(matrix).shape[0]
        self._solve: Callable[[Floats, bool], Floats]
        # Not for small matrices: LAPACK would wake its threads, which then spin on the cores that ours need.
        if size > 300 and matrix.nnz > _DENSE * size**2:
            dense = linalg.lu_factor(matrix.toarray(), overwrite_a=True, check_finite=False)
            self._solve = lambda vector, transposed: linalg.lu_solve(dense, vector, transposed, check_finite=False)
            return
        # Minimum degree takes quadratic time on a crowded column, which COLAMD sets aside.
        ordering = "COLAMD" if crowded(matrix).any() else "MMD_AT_PLUS_A"
        # Diagonal pivots are safe for M-matrices, and keep the ordering's low fill.
        factors = splu(matrix.tocsc(), permc_spec=ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        self._solve = lambda vector, transposed: factors.solve(vector, "T" if transposed else "N")

    def __call__(self, vector: Floats) -> Floats:
        return self._solve(vector, False)

    def transposed(self, vector: Floats) -> Floats:
        return self._solve(vector, True)


def whole_lu(matrix: PolicyMatrix) -> Lu:
    """Factors of the whole matrix, convolutions included."""
    return Lu(matrix.tocsr())


def stand_in_lu(matrix: PolicyMatrix) -> Lu:
    return Lu(matrix.stand_in(), matrix._is_own_stand_in)
