"""Howard's policy iteration for max_k (A_k u - b_k) = 0, or min_k.

Each choice k offers a row for every node. Taking the best rows at the present values gives a policy, whose linear
system gives better values. Every A_k is an M-matrix, so the values move one way, and the residual bounds their error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from .._types import Floats, Ints
from .policy import Equation, Evaluator, Outcome, Pace, Rows, improve, is_creeping, largest, softened
from .solvers import Inverse, Krylov, LinearSolver, make_solver, team_of


@dataclass(frozen=True)
class Stats:
    """What a solve cost.

    Attributes
    ----------
    policy_iterations : int
        Policies evaluated, one linear solve each.
    linear_iterations : int
        Krylov iterations; a solve by a current factorisation counts as one.
    setups : int
        Multigrid hierarchies and factorisations built.
    seconds : float
        Wall-clock time.
    """

    policy_iterations: int
    linear_iterations: int
    setups: int
    seconds: float


class Howard:
    """Policy iteration that keeps its policy, matrix and preconditioner from one equation to the next."""

    def __init__(self, solver: LinearSolver) -> None:
        self.evaluator = Evaluator(solver.solve)
        self.action: Ints | None = None  # the choice that each row last took
        self._solver, self._started = solver, perf_counter()
        self._counted = self._solver_counts()
        self._aside: Howard | None = None

    def solve(self, equation: Equation, values: Floats, tol: float, tick: Callable[[], None] = lambda: None) -> Outcome:
        """Iterate from `values` until the error is proved within ``tol * max|u|``, or at the round-off floor."""
        evaluator = self.evaluator
        pace = Pace(tol, tol / evaluator.amplification, values.size, equation.linear)
        while True:
            # Improve: at each node, take the best row that any choice offers at these values.
            greedy = improve(equation, values, self.action, pace)
            self.action = greedy.action

            # Test: the residual of those rows bounds the distance to the solution.
            if pace.is_done(greedy) and (bound := evaluator.bound(greedy, values, pace)) is not None:
                return Outcome(values, greedy, bound)

            # Evaluate: solve their linear system, unless that has stopped helping.
            if pace.stalled:  # an error, unless a game can start again
                self.action = evaluator.restart(greedy, pace)
            elif is_creeping(greedy, pace):  # a free boundary is moving one node at a time
                values = softened(greedy, values, evaluator, pace)
            else:
                values = evaluator.evaluate(greedy, values, pace)
            tick()

    @property
    def inverse(self) -> Inverse | None:
        """The preconditioner with which the last policy was evaluated, if it was built for it."""
        return self._solver.fresh if isinstance(self._solver, Krylov) else None

    def outright(self, equation: Equation, guess: Callable[[], Floats], tol: float) -> Floats:
        """A better `guess` if the equation is linear: its solution, unproved, which spares a pass of the loop."""
        rows = equation.choices[0]
        if not (isinstance(rows, Rows) and equation.linear and isinstance(self._solver, Krylov)):
            return guess()
        if self.action is None or not np.isfinite(rows.rhs).all():
            return guess()
        (matrix := self.evaluator.matrix([rows]))._select([rows], self.action)
        if self.inverse is not None and self.inverse.exact:
            return self.evaluator.corrected(np.zeros(1), matrix, rows.rhs / -matrix._diagonals, 1e-12)
        residual = matrix @ (values := guess()) - rows.rhs / matrix._diagonals
        error = largest(0, values.size, residual / matrix._sums, equation.coupled)[1]
        size = largest(0, values.size, values, equation.coupled)[0] or error
        if not tol * size < error < 1e290:
            return values
        return self.evaluator.corrected(values, matrix, residual, min(max(0.3 * tol * size / error, 1e-12), 0.1))

    def aside(self) -> "Howard":
        """An iteration for equations of another kind, which leaves this one's policy and preconditioner alone."""
        if self._aside is None:
            self._aside = Howard(make_solver("petsc" if team_of(self._solver).count > 1 else "auto"))
        return self._aside

    def count_direct(self, policies: int) -> None:
        """Count policies that were evaluated elsewhere, by elimination."""
        self.evaluator.count += policies
        self._counted = self._counted[0] - policies, self._counted[1]

    def _solver_counts(self) -> tuple[int, int]:
        return getattr(self._solver, "iterations", 0), getattr(self._solver, "setups", 0)

    @property
    def stats(self) -> Stats:
        iterations, setups = (now - then for now, then in zip(self._solver_counts(), self._counted, strict=True))
        return Stats(self.evaluator.count, iterations, setups, perf_counter() - self._started)
