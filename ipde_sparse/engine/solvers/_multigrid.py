"""Algebraic multigrid: PyAMG's coarsening and transfer operators under a compiled, threaded V-cycle.

The finest level always smooths with the current policy's stand-in, so a hierarchy survives changes of policy.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._compiled import over_rows
from ..._types import Floats
from .._policy_matrix import PolicyMatrix, canonical
from . import _kernels
from ._interface import Inverse
from ._krylov import Unsuitable
from ._lu import factorise

_COARSEST = 200  # rows
_DOMINANT = 0.25  # row sum over diagonal from which smoothing alone solves a level
_EMPTY: Floats = np.empty(0)


@dataclass
class _Level:
    matrix: sparse.csr_array  # each row's diagonal first
    restriction: sparse.csr_array | None = None
    interpolation: sparse.csr_array | None = None


class Smoother(Inverse):
    """Symmetric Gauss-Seidel: a hierarchy of one level, for matrices that need no more."""

    def __init__(self, matrix: PolicyMatrix) -> None:
        self._levels = [_Level(matrix._thinned())]
        self._coarsest: Any = None

    def follow(self, matrix: PolicyMatrix) -> None:
        if self._levels:
            self._levels[0].matrix = matrix._thinned()

    def __call__(self, rhs: Floats, depth: int = 0) -> Floats:
        if depth == len(self._levels):
            return self._coarsest(rhs)
        level, size = self._levels[depth], rhs.size
        rows = level.matrix.indptr, level.matrix.indices, level.matrix.data
        guess, spare = np.empty(size), np.empty(size)
        over_rows(_kernels.sweep_down, size, *rows, rhs, guess)
        if level.restriction is not None and level.interpolation is not None:
            _add_product(level.matrix, guess, -1.0, rhs, spare)
            coarse = _add_product(level.restriction, spare, 1.0, _EMPTY, np.empty(level.restriction.shape[0]))
            _add_product(level.interpolation, self(coarse, depth + 1), 1.0, guess, guess)
        over_rows(_kernels.sweep_up, size, *rows, rhs, guess, spare)
        return spare


class Multigrid(Smoother):
    """Classical Ruge-Stüben coarsening, for diffusion and jumps."""

    cost = 25.0

    def __init__(self, matrix: PolicyMatrix) -> None:
        self._levels, self._coarsest = [], None
        current = matrix.stand_in()
        if current.nnz > np.iinfo(np.int32).max:
            raise Unsuitable
        while True:
            size = current.shape[0]
            if size <= _COARSEST and self._levels:
                self._coarsest = _factorise(current)
                break
            level = _Level(current)
            self._levels.append(level)
            coarse = None
            if np.any(current @ np.ones(size) < _DOMINANT * current.diagonal()) and (pair := self._transfer(current)):
                level.restriction, level.interpolation = pair
                coarse = _galerkin(pair[0], current, pair[1])
            if not all(over_rows(_kernels.diagonal_first, size, current.indptr, current.indices, current.data)):
                raise Unsuitable
            if coarse is None:
                break
            current = coarse

    def _transfer(self, matrix: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array] | None:
        """Restriction and interpolation; None if the matrix does not coarsen."""
        from pyamg.classical.interpolate import classical_interpolation
        from pyamg.classical.split import RS
        from pyamg.strength import classical_strength_of_connection

        strength = classical_strength_of_connection(matrix, theta=0.25, norm="min")
        coarse = RS(strength)
        if not 0 < coarse.sum() < 0.9 * coarse.size:
            return None
        interpolation = sparse.csr_array(classical_interpolation(matrix, strength, coarse))
        if not np.isfinite(interpolation.data).all():
            raise Unsuitable
        return interpolation.T.tocsr(), interpolation


class UpwindMultigrid(Multigrid):
    """Approximate ideal restriction (AIR), for matrices in which drift dominates."""

    cost = 100.0

    def _transfer(self, matrix: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array] | None:
        from pyamg.classical.interpolate import local_air, one_point_interpolation
        from pyamg.classical.split import RS
        from pyamg.strength import classical_strength_of_connection

        strength = classical_strength_of_connection(matrix, theta=0.3, norm="min")
        coarse = RS(strength, second_pass=True)
        if not 0 < coarse.sum() < 0.9 * coarse.size:
            return None
        restriction = local_air(matrix, coarse, theta=0.05, norm="abs", degree=1)
        return sparse.csr_array(restriction), sparse.csr_array(one_point_interpolation(matrix, strength, coarse))


def _factorise(matrix: sparse.csr_array) -> Any:
    try:
        return factorise(matrix)
    except RuntimeError:  # a coarse matrix need not be an M-matrix, and can be singular
        raise Unsuitable from None


def _galerkin(
    restriction: sparse.csr_array, matrix: sparse.csr_array, interpolation: sparse.csr_array
) -> sparse.csr_array:
    """R·A·P by blocks of rows; SciPy's products release the GIL."""
    blocks = over_rows(
        lambda first, last: canonical(restriction[first:last] @ matrix @ interpolation), restriction.shape[0]
    )
    return sparse.vstack(blocks, format="csr") if len(blocks) > 1 else blocks[0]


def _add_product(matrix: sparse.csr_array, vector: Floats, sign: float, base: Floats, out: Floats) -> Floats:
    over_rows(_kernels.add_product, out.size, matrix.indptr, matrix.indices, matrix.data, vector, sign, base, out)
    return out
