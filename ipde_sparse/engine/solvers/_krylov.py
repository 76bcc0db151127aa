"""The built-in solver: GMRES on the true operator, with a preconditioner that is kept while it works.

A preconditioner is rebuilt once the iterations wasted by its age would have paid for a new one. If a fresh one
fails, the next method in line takes over. Both decisions count iterations, not seconds, so runs repeat exactly.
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
        self._built = self._followed = -1  # versions of the matrix
        self._rate = self._wasted = 0.0  # digits per iteration when fresh; iterations lost since

    def solve(self, matrix: PolicyMatrix, rhs: Floats, rtol: float) -> Floats:
        inverse = self._current(matrix)
        if inverse.exact and self._built == matrix.version:
            self.iterations += 1
            self._rate = 8.0
            return inverse(rhs)

        gmres = self._gmres = self._gmres or Gmres(rhs.size)
        unit = float(np.abs(rhs).max()) or 1.0  # keeps squares in range
        residual = rhs = rhs / unit
        solution, before = np.zeros(rhs.size), gmres.length(rhs)
        goal = rtol * before
        while before > goal:
            fresh = self._built == matrix.version
            most = RESTART if fresh else max(2, math.ceil(inverse.cost - self._wasted))
            count, left = gmres.cycle(matrix, inverse, residual, goal, most, solution)
            self.iterations += count
            if not left <= goal:
                residual = rhs - matrix @ solution
                left = gmres.length(residual)
            digits = math.log10(before / max(left, 1e-8 * before))
            if fresh:
                self._rate = digits / count
            else:
                self._wasted += max(0.0, count - 1 - digits / max(self._rate, 1e-3))
            if left <= goal or left < 1e-14 * gmres.length(solution):  # the latter is round-off in the product
                break
            if fresh and digits < self._attempt.least_rate * count:
                self._give_way(matrix, left / gmres.length(rhs))
            elif not fresh and digits < 0.02 * count:
                self._inverse = None
            inverse, before = self._current(matrix), left
        return solution * unit

    def _current(self, matrix: PolicyMatrix) -> Inverse:
        """The preconditioner to use now, rebuilt if that pays."""
        inverse = self._inverse
        if inverse is not None and self._built == matrix.version:
            return inverse
        if inverse is not None and self._wasted < inverse.cost:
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
        self._built, self._wasted = matrix.version, 0.0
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
