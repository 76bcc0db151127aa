"""Algebraic multigrid: a V-cycle on the stand-in, with symmetric Gauss-Seidel on the way up.

The finest level always smooths with the current policy's matrix, so a hierarchy survives changes of policy.
"""

import numpy as np
from scipy import sparse

from ..._types import Floats
from ...parallel import over_rows
from ..operators import by_blocks
from ..policy import PolicyMatrix
from . import _coarsening, _kernels
from ._interface import Inverse, Unsuitable
from ._lu import Lu
from ._smoothing import Sweeps

_COARSEST = 200  # rows


class Smoother(Inverse):
    """Symmetric Gauss-Seidel: a hierarchy of one level, for matrices that need no more."""

    cost = 7.0

    def __init__(self, matrix: PolicyMatrix) -> None:
        self._levels = [Sweeps(matrix._thinned())]
        self._transfers: list[_coarsening.Transfer] = []
        self._coarsest: Lu | None = None

    def follow(self, matrix: PolicyMatrix) -> None:
        self._levels[0].take(matrix._thinned())

    def __call__(self, rhs: Floats, depth: int = 0) -> Floats:
        if depth == len(self._levels) and self._coarsest is not None:
            return self._coarsest(rhs)
        values = np.empty(2 * rhs.size)
        if depth < len(self._transfers):
            restriction, interpolation = self._transfers[depth]
            coarse = _multiply(restriction, rhs, np.empty(restriction.shape[0]))
            _multiply(interpolation, self(coarse, depth + 1), values[rhs.size :])
        else:
            values[rhs.size :] = 0
        return self._levels[depth].smooth(rhs, values)

    def transposed(self, rhs: Floats, depth: int = 0) -> Floats:
        if depth == len(self._levels) and self._coarsest is not None:
            return self._coarsest.transposed(rhs)
        guess = self._levels[depth].smooth_transposed(residual := rhs.copy())
        if depth < len(self._transfers):
            restriction, interpolation = self._transfers[depth]
            guess += restriction.T @ self.transposed(interpolation.T @ residual, depth + 1)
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


def _multiply(matrix: sparse.csr_array, vector: Floats, out: Floats) -> Floats:
    over_rows(_kernels.multiply, out.size, matrix.indptr, matrix.indices, matrix.data, vector, out)
    return out
