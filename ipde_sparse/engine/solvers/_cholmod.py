"""Cholesky factors by SuiteSparse, for matrices that are symmetric once their fixed rows are removed.

scikit-sparse reads one triangle of whatever it is given, so symmetry is checked here, entry by entry.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Floats
from ...errors import ProblemError
from ..operators import scale_rows
from ..policy import PolicyMatrix
from ._interface import Inverse
from ._lu import Lu, fitting, separator


class Split:
    """A matrix as its fixed rows (a diagonal entry only) and the rest, scaled back by their `diagonals`."""

    def __init__(self, whole: sparse.csr_array, diagonals: Floats) -> None:
        coupled = np.diff(whole.indptr) > 1
        self.free, self.fixed = np.flatnonzero(coupled), np.flatnonzero(~coupled)
        self.scales = diagonals[self.free]
        self.pivots = whole.diagonal()[self.fixed]
        rows = scale_rows(whole[self.free], self.scales)
        self.block, self.border = rows[:, self.free], rows[:, self.fixed].tocsc()

    @property
    def symmetric(self) -> bool:
        block = self.block
        return bool(block.nnz) and not np.any((abs(block - block.T) - 1e-11 * abs(block)).data > 0)


class Cholmod:
    """A method that factors by CHOLMOD where it may and by LU elsewhere, and keeps the last analysis.

    Unless the user asked for it, so that it is `required`, any failure of scikit-sparse leads to LU too.
    """

    def __init__(self, required: bool) -> None:
        self._required = required
        self._pattern: tuple[Any, Any] | None = None
        self._factor: Any = None
        self._library: Any = None
        try:
            from sksparse import cholmod

            self._library = cholmod
        except Exception as error:  # a build for another NumPy raises ValueError, for one
            self._fail(error)

    def __call__(self, matrix: PolicyMatrix) -> Inverse:
        whole = matrix.tocsr()
        if self._library is not None and (split := Split(whole, matrix._diagonals)).symmetric:
            cut = separator(fitting(split.block))
            try:
                # Supernodes pay only for large dense blocks, and slow every later solve.
                return _Cholesky(split, self._factorise(split.block, "simplicial" if cut < 500 else "supernodal"))
            except Exception as error:
                self._fail(error)
        return Lu(whole)

    def _factorise(self, rows: sparse.csr_array, mode: str) -> Callable[[Floats], Floats]:
        library, is_old = self._library, hasattr(self._library, "analyze")  # before 0.5
        block = sparse.csc_matrix(rows) if is_old else rows.tocsc()
        block.sort_indices()
        pattern = block.indptr, block.indices
        if self._pattern is None or not all(map(np.array_equal, pattern, self._pattern)):
            factor = (
                library.analyze(block, mode=mode) if is_old else library.CholeskyFactor(block, supernodal_mode=mode)
            )
            self._pattern, self._factor = pattern, factor
        (self._factor.cholesky_inplace if is_old else self._factor.factorize)(block)
        solve = self._factor if is_old else self._factor.solve
        # One solve as a trial, so that a fault shows here and not in the midst of an iteration.
        trial = block @ np.ones(block.shape[0])
        if not (np.abs(block @ solve(trial) - trial) <= 1e-6 * block.diagonal()).all():
            raise ArithmeticError("its factors do not solve the equation")
        return solve

    def _fail(self, error: Exception) -> None:
        self._library = self._factor = None
        if self._required:
            raise ProblemError(
                f"linear_solver='suitesparse' needs scikit-sparse, which failed ({type(error).__name__}: {error}). "
                "On Debian or Ubuntu run `apt-get install libsuitesparse-dev`, then "
                "`pip install scikit-sparse==0.4.16` (the 'suitesparse' extra). Or use linear_solver='auto'."
            ) from error


class _Cholesky(Inverse):
    cost = 15.0
    exact = True

    def __init__(self, split: Split, solve: Callable[[Floats], Floats]) -> None:
        self._split, self._solve = split, solve

    def __call__(self, vector: Floats) -> Floats:
        split = self._split
        out = np.empty(vector.size)
        out[split.fixed] = known = vector[split.fixed] / split.pivots
        out[split.free] = self._solve(split.scales * vector[split.free] - split.border @ known)
        return out

    def transposed(self, vector: Floats) -> Floats:
        split = self._split
        out, inner = np.empty(vector.size), self._solve(vector[split.free])
        out[split.free] = split.scales * inner
        out[split.fixed] = (vector[split.fixed] - split.border.T @ inner) / split.pivots
        return out
