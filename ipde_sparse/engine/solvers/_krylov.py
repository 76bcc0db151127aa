"""The built-in solver: GMRES on the true operator, with a preconditioner that is kept while it works.

If a fresh preconditioner fails, the next method in line takes over.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Floats
from ...errors import ConvergenceError
from ..policy import PolicyMatrix
from ._gmres import RESTART, Gmres
from ._interface import Inverse, Unsuitable
from ._transposed import Transposed, original
from ._wear import Wear

_ROUND_OFF = 1e-14  # of a product, relative to the vector

Method = Callable[[PolicyMatrix], Inverse]


class Attempt(NamedTuple):
    """A method, and when to give it up."""

    method: Method
    least_rate: float = 0.005  # digits per iteration, when fresh
    builds: float = math.inf


Plan = Callable[[PolicyMatrix], Iterator[Attempt]]


class Krylov:
    """A `LinearSolver` that follows a plan."""

    def __init__(self, plan: Plan) -> None:
        self.iterations = self.setups = 0
        self._plan = plan
        self._attempts: Iterator[Attempt] | None = None
        self._inverse: Inverse | None = None
        self._builds = 0  # under the present attempt
        self._gmres: Gmres | None = None
        self._wear = Wear(-1, 0.0)
        self._followed = -1  # a version of the matrix

    def solve(self, matrix: PolicyMatrix | Transposed, rhs: Floats, rtol: float) -> Floats:
        system, matrix = matrix, original(matrix)
        inverse = self._current(matrix)
        if inverse.exact and self._wear.version == matrix.version:
            self.iterations += 1
            return inverse(rhs) if system is matrix else inverse.transposed(rhs)

        gmres = self._gmres = self._gmres or Gmres(rhs.size)
        unit = float(np.abs(rhs).max()) or 1.0  # keeps squares in range
        residual = rhs = rhs / unit
        solution, first = np.zeros(rhs.size), gmres.length(rhs)
        before, goal, floor = first, rtol * first, 0.0
        if system is not matrix and np.isfinite(guess := inverse.transposed(rhs)).all():
            # Near a singular matrix this gets the total mass right, but raises the residual, which GMRES never would.
            solution, residual = guess, rhs - system @ guess
            before, self.iterations = gmres.length(residual), self.iterations + 1
            floor = _ROUND_OFF * gmres.length(guess)
        while before > goal:
            fresh = self._wear.version == matrix.version
            most = RESTART if fresh else self._wear.allowance(max(goal / before, 1e-6))
            apply = inverse if system is matrix else inverse.transposed
            count, left = gmres.cycle(system, apply, residual, max(goal, 0.3 * floor), most, solution)
            self.iterations += count
            if not left <= goal:
                residual = rhs - system @ solution
                left = gmres.length(residual)
            rate = self._wear.note(fresh, count, before, left)
            if left <= goal or left < (floor := _ROUND_OFF * gmres.length(solution)):
                break
            if fresh and rate < self._attempt.least_rate:
                self._give_way(matrix, left / first)
                if left > first:
                    solution, residual, left, floor = np.zeros(rhs.size), rhs, first, 0.0
            inverse, before = self._current(matrix), left
        return solution * unit

    @property
    def fresh(self) -> Inverse | None:
        """The preconditioner of the last solve, if it was built for that very matrix."""
        return self._inverse if self._followed <= self._wear.version else None

    def _current(self, matrix: PolicyMatrix) -> Inverse:
        """The preconditioner to use now, rebuilt if that pays."""
        inverse = self._inverse
        if inverse is not None and self._wear.version == matrix.version:
            return inverse
        if inverse is not None and not self._wear.spent:
            if self._followed != matrix.version:
                inverse.follow(matrix)
                self._followed = matrix.version
            return inverse
        if self._attempts is None or self._builds >= self._attempt.builds:
            self._give_way(matrix, 1.0)
        self._inverse = inverse = None  # free the old one first
        while self._inverse is None:
            try:
                self._inverse = self._attempt.method(matrix)
            except Unsuitable:
                self._give_way(matrix, 1.0)
        # With one control, a matrix that changes after the first is most often BDF2's, which then stays.
        is_first = self._inverse.exact and not self.setups and not matrix._has_choices
        self._wear = Wear(matrix.version, min(self._inverse.cost, 2 if is_first else math.inf))
        self.setups += 1
        self._builds += 1
        return self._inverse

    def _give_way(self, matrix: PolicyMatrix, reduction: float) -> None:
        self._attempts = self._attempts or self._plan(matrix)
        following = next(self._attempts, None)
        if following is None:
            raise ConvergenceError(
                f"The linear solve on {matrix.shape[0]:,} rows stalled at {reduction:.1e} of its first residual. "
                "Try linear_solver='direct', shorter time steps or a coarser grid."
            )
        self._attempt: Attempt = following
        self._inverse, self._builds = None, 0
