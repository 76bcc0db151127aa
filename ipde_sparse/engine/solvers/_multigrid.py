"""Algebraic multigrid: a V-cycle with one Gauss-Seidel sweep down and one up, on the stand-in.

The finest level always smooths with the current policy's matrix, so a hierarchy survives changes of policy.
"""

import numpy as np
from scipy import sparse

from ..._types import Floats
from ...parallel import over_rows
from ..operators import add_product, by_blocks
from ..policy import PolicyMatrix
from . import _coarsening
from ._interface import Inverse, Unsuitable
from ._lu import Lu
from ._smoothing import Sweeps

_COARSEST = 200  # rows


class Smoother(Inverse):
    """Symmetric Gauss-Seidel: a hierarchy of one level, for matrices that need no more."""

    cost = 10.0

    def __init__(self, matrix: PolicyMatrix) -> None:
        self._levels = [Sweeps(matrix._thinned())]
        self._transfers: list[_coarsening.Transfer] = []
        self._coarsest: Lu | None = None

    def follow(self, matrix: PolicyMatrix) -> None:
        self._levels[0].take(matrix._thinned())

    def __call__(self, rhs: Floats, depth: int = 0) -> Floats:
        if depth == len(self._levels) and self._coarsest is not None:
            return self._coarsest(rhs)
        level = self._levels[depth]
        guess = level.down(rhs)
        if depth < len(self._transfers):
            restriction, interpolation = self._transfers[depth]
            coarse = _add_product(np.zeros(restriction.shape[0]), restriction, level.residual(guess))
            _add_product(guess, interpolation, self(coarse, depth + 1))
        return level.up(rhs, guess)

    def transposed(self, rhs: Floats, depth: int = 0) -> Floats:
        if depth == len(self._levels) and self._coarsest is not None:
            return self._coarsest.transposed(rhs)
        level, guess, residual = self._levels[depth], np.zeros(rhs.size), rhs.copy()
        level.push(1, guess, residual)
        if depth < len(self._transfers):
            restriction, interpolation = self._transfers[depth]
            level.correct(restriction.T @ self.transposed(interpolation.T @ residual, depth + 1), guess, residual)
        level.push(-1, guess, residual)
        return guess


class Multigrid(Smoother):
    """Classical coarsening."""

    _coarsen = staticmethod(_coarsening.classical)

    def __init__(self, matrix: PolicyMatrix) -> None:
        super().__init__(matrix)
        current = matrix._thinned() if matrix._is_own_stand_in else matrix.stand_in()
        if current.indptr.dtype != np.int32:
            raise Unsuitable
        while self._levels[-1].dominance < _coarsening.DOMINANT and (transfer := self._coarsen(current)):
            self._transfers.append(transfer)
            current = _galerkin(transfer[0], current, transfer[1])
            if current.shape[0] <= _COARSEST:
                self._coarsest = _factorise(current)
                break
            self._levels.append(Sweeps(current))


class UpwindMultigrid(Multigrid):
    """Approximate ideal restriction, for transport on which classical coarsening stalls."""

    cost = 100.0
    _coarsen = staticmethod(_coarsening.upwind)


def _factorise(matrix: sparse.csr_array) -> Lu:
    try:
        return Lu(matrix)
    except RuntimeError:  # a coarse matrix need not be an M-matrix, and can be singular
        raise Unsuitable from None


def _galerkin(
    restriction: sparse.csr_array, matrix: sparse.csr_array, interpolation: sparse.csr_array
) -> sparse.csr_array:
    """R·A·P by blocks of rows; SciPy's products release the GIL."""

    def block(first: int, last: int) -> sparse.csr_array:
        part = restriction if last - first == restriction.shape[0] else restriction[first:last]
        return part @ matrix @ interpolation

    return by_blocks(block, restriction.shape[0])


def _add_product(out: Floats, matrix: sparse.csr_array, vector: Floats) -> Floats:
    over_rows(add_product, out.size, matrix.indptr, matrix.indices, matrix.data, vector, out)
    return out
