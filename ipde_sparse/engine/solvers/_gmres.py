"""Flexible GMRES with right preconditioning, on threaded kernels.

SciPy's and PyAMG's versions orthogonalise in Python, stop on a preconditioned residual, and cannot say how far
they got; the callers here need the true reduction to decide when a preconditioner has worn out.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._types import Floats
from ...parallel import over_rows
from ..policy import PolicyMatrix
from . import _kernels
from ._transposed import Transposed

RESTART = 20
_CYCLE_REDUCTION = 1e-6  # classical Gram-Schmidt loses orthogonality beyond this, so a cycle ends there
_over_entries = functools.partial(over_rows, block=65_536)  # longer, as these loops do so little for each entry


class Gmres:
    """Keeps its basis between solves; pages of it that are never reached take no memory."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.restart = RESTART if size < 100_000 else RESTART // 2  # the basis would outweigh the matrices
        self._basis, self._directions = np.empty((self.restart, size)), np.empty((self.restart, size))

    def length(self, vector: Floats) -> float:
        return math.sqrt(sum(_over_entries(_kernels.combine, self.size, self._basis, np.empty(0), vector)))

    def cycle(
        self,
        matrix: PolicyMatrix | Transposed,
        inverse: Callable[[Floats], Floats],
        residual: Floats,
        goal: float,
        most: int,
        solution: Floats,
    ) -> tuple[int, float]:
        """Improve `solution`, whose residual is given, towards a residual of length `goal`.

        Returns the iterations taken, at most `most`, and the length reached.
        """
        size, basis, directions = self.size, self._basis, self._directions
        triangle, rotations, target = np.empty((RESTART, RESTART)), np.empty((RESTART, 2)), np.zeros(RESTART + 1)
        target[0] = left = length = self.length(residual)
        goal = max(goal, _CYCLE_REDUCTION * left)
        vector, count = residual, 0
        while count < min(most, self.restart) and left > goal and length > 0:
            _over_entries(_kernels.scale, size, vector, 1 / length, basis[count])
            _over_entries(_kernels.scale, size, inverse(basis[count]), 1.0, directions[count])  # a copy, on threads
            vector = matrix @ directions[count]
            count += 1
            parts = _over_entries(_kernels.project, size, basis, count, vector)
            column = sum(parts[1:], parts[0])
            length = math.sqrt(sum(_over_entries(_kernels.combine, size, basis, -column, vector)))
            left = _kernels.rotate(triangle, rotations, target, column, length)
        if math.isfinite(left):
            _over_entries(
                _kernels.combine, size, directions, _kernels.back_substitute(triangle, target, count), solution
            )
        return count, left
