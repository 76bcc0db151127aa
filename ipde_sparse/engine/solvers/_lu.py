"""Sparse and dense LU factors."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._types import Floats
from ...parallel import require
from ..policy import PolicyMatrix
from ._interface import Inverse

_DENSE = 0.1  # share of filled entries from which LAPACK beats SuperLU


def separator(matrix: sparse.csr_array) -> int:
    """The size of a set of rows that cuts the matrix's graph; LU factors hold a dense block of about that order.

    It is the widest level of a breadth-first search, without the edges' directions.
    """
    from scipy.sparse.csgraph import dijkstra

    pattern = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    levels = dijkstra(pattern, directed=False, unweighted=True, indices=int(np.diff(matrix.indptr).argmax()))
    return int(np.bincount(levels[np.isfinite(levels)].astype(int)).max())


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


def factorise(matrix: sparse.csr_array) -> Callable[[Floats], Floats]:
    """A function that solves with `matrix`."""
    size = matrix.shape[0]
    # Not for small matrices: LAPACK would wake its threads, which then spin on the cores that ours need.
    if size > 300 and matrix.nnz > _DENSE * size**2:
        dense = linalg.lu_factor(matrix.toarray(), overwrite_a=True, check_finite=False)
        return lambda vector: linalg.lu_solve(dense, vector, check_finite=False)
    # Diagonal pivots are safe for M-matrices, and keep the ordering's low fill.
    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve


class Lu(Inverse):
    """Factors of the whole matrix, convolutions included."""

    cost = 20.0
    exact = True

    def __init__(self, matrix: PolicyMatrix) -> None:
        self._solve = factorise(fitting(matrix.tocsr()))

    def __call__(self, vector: Floats) -> Floats:
        return self._solve(vector)


class StandInLu(Lu):
    """Factors of the stand-in."""

    def __init__(self, matrix: PolicyMatrix) -> None:
        self.exact = matrix._is_own_stand_in
        self._solve = factorise(fitting(matrix.stand_in()))
