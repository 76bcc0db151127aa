"""Cholesky factors by SuiteSparse, for matrices that are symmetric once their fixed rows are removed.

scikit-sparse reads one triangle of whatever it is given, so symmetry is checked here, entry by entry.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Floats
from ...errors import ProblemError
from ..operators import scale_rows
from ..policy import PolicyMatrix
from ._interface import Inverse
from ._lu import Lu, fitting, separator


def installed() -> bool:
    try:
        load()
    except ProblemError:
        return False
    return True


def load() -> Any:
    try:
        from sksparse import cholmod
    except ImportError:
        raise ProblemError(
            "linear_solver='suitesparse' needs scikit-sparse. On Debian or Ubuntu run "
            "`apt-get install libsuitesparse-dev`, then `pip install scikit-sparse==0.4.16` "
            "(the 'suitesparse' extra). Or use linear_solver='auto'."
        ) from None
    return cholmod


class Split:
    """A matrix as its fixed rows (a diagonal entry only) and the rest, scaled back to how they were stated."""

    def __init__(self, matrix: PolicyMatrix) -> None:
        whole = matrix.tocsr()
        coupled = np.diff(whole.indptr) > 1
        self.free, self.fixed = np.flatnonzero(coupled), np.flatnonzero(~coupled)
        self.scales = matrix._diagonals[self.free]
        self.pivots = whole.diagonal()[self.fixed]
        rows = scale_rows(whole[self.free], self.scales)
        self.block, self.border = rows[:, self.free], rows[:, self.fixed].tocsc()

    @property
    def symmetric(self) -> bool:
        block = self.block
        return bool(block.nnz) and not np.any((abs(block - block.T) - 1e-11 * abs(block)).data > 0)


class Cholmod:
    """A method that factors by CHOLMOD where it may and by LU elsewhere, and keeps the last analysis."""

    def __init__(self) -> None:
        self._library = load()
        self._pattern: tuple[Any, Any] | None = None
        self._factor: Any = None

    def __call__(self, matrix: PolicyMatrix) -> Inverse:
        split = Split(matrix)
        if not split.symmetric:
            return Lu(matrix)
        block = sparse.csc_matrix(split.block)
        block.sort_indices()
        pattern = block.indptr, block.indices
        if self._pattern is None or not all(map(np.array_equal, pattern, self._pattern)):
            # Supernodes pay only for large dense blocks, and slow every later solve.
            mode = "simplicial" if separator(fitting(split.block)) < 500 else "supernodal"
            self._pattern, self._factor = pattern, self._library.analyze(block, mode=mode)
        self._factor.cholesky_inplace(block)
        return _Cholesky(split, self._factor)


class _Cholesky(Inverse):
    cost = 15.0
    exact = True

    def __init__(self, split: Split, factor: Any) -> None:
        self._split, self._factor = split, factor

    def __call__(self, vector: Floats) -> Floats:
        split = self._split
        out = np.empty(vector.size)
        out[split.fixed] = known = vector[split.fixed] / split.pivots
        out[split.free] = self._factor(split.scales * vector[split.free] - split.border @ known)
        return out
