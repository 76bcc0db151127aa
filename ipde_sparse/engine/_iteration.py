"""Howard's policy iteration.

Improve the policy at the current values, test the true residual, evaluate the policy; repeat. Evaluation solves
for a correction to the values, so every pass is also a step of iterative refinement, and no linear solver's own
claim of success is ever believed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

import numpy as np

from .._types import Flags, Floats, Ints
from ..errors import ConvergenceError
from .policy import (
    LOWER,
    UPPER,
    Barrier,
    Choice,
    Equation,
    Pace,
    PolicyMatrix,
    improve,
    is_game,
    make_proper,
    residual_of,
    singular,
)
from .solvers import LinearSolver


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


class Outcome(NamedTuple):
    values: Floats
    choice: Choice
    error_bound: float


class Howard:
    """Policy iteration that keeps its policy, matrix and preconditioner from one equation to the next."""

    def __init__(self, solver: LinearSolver) -> None:
        self._solver = solver
        self._started = perf_counter()
        self._counted = self._solver_counts()
        self._evaluations = 0
        self._choice: Choice | None = None
        self._proper: Ints | None = None
        self._matrix: PolicyMatrix | None = None
        self._barrier = Barrier(solver.solve)
        self._amplification = 1.0  # the bound over the scaled residual, where row sums vanish

    def solve(self, equation: Equation, values: Floats, tol: float, tick: Callable[[], None] = lambda: None) -> Outcome:
        """Iterate from `values` until the error is proved within ``tol * max|u|`` or at the round-off floor."""
        if self._matrix is None or self._matrix._family is not equation.family:
            self._matrix = PolicyMatrix(equation.family)
        matrix, choice = self._matrix, self._choice
        pace = Pace(
            tol / self._amplification,
            linear=len(equation.rhs) + equation.lower.size + equation.upper.size == 1,
        )
        restarted = False
        while True:
            choice = improve(equation, values, choice, pace.goal, pace.revise_below)

            if choice.error <= pace.goal * choice.size or (pace.stalled and choice.error <= 10 * choice.noise):
                bound = self._certify(equation, matrix, values, choice, pace, tol)
                if bound is not None:
                    self._choice = choice
                    return Outcome(values, choice, bound)
            elif pace.stalled or pace.iterations > 1000 + 20 * values.size:
                if restarted or equation.strict or not is_game(equation):
                    raise self._failure(equation, choice, pace)
                choice, pace, restarted = self._restart(equation, choice), Pace(pace.goal, linear=False), True
                pace.revise_below = 0
                continue

            residual, changed = self._adopt(equation, matrix, values, choice)
            values = values - self._solver.solve(matrix, residual, pace.accuracy(choice, changed))
            self._evaluations += 1
            tick()

    def _restart(self, equation: Equation, choice: Choice) -> Choice:
        """Give the opposing obstacle every row that it can hold, for Hoffman and Karp's iteration to start from.

        Without a discount the controller may gain for ever in a cycle that only this obstacle ends. Releasing
        rows from here, each time after solving the controller's problem, never opens such a cycle.
        """
        stop, obstacle = equation.opposing
        self._proper = None
        return choice._replace(action=np.where(np.isfinite(obstacle), stop, choice.policy).astype(np.int32))

    def _adopt(self, equation: Equation, matrix: PolicyMatrix, values: Floats, choice: Choice) -> tuple[Floats, bool]:
        """Put `matrix` on the chosen policy, or a nonsingular one near it; give its residual and if it is new."""
        is_new = matrix._select(equation, choice.action)
        if equation.strict:
            return choice.residual, choice.changed
        before = self._proper
        if equation.family.partition.max(is_new or before is None or not np.array_equal(before, choice.action))[0]:
            self._proper = make_proper(equation, matrix, choice.action, before)
        changed, repaired = equation.family.partition.max(
            before is None or not np.array_equal(matrix._action, before),
            not np.array_equal(matrix._action, choice.action),
        )
        return residual_of(equation, matrix, values) if repaired else choice.residual, bool(changed)

    def _certify(
        self, equation: Equation, matrix: PolicyMatrix, values: Floats, choice: Choice, pace: Pace, tol: float
    ) -> float | None:
        """The proved bound; None, with the goal lowered, if iterating further can and must improve it."""
        if equation.strict:
            return choice.error + 2 * choice.noise
        bound = self._barrier.bound(equation, matrix, values, choice)
        if bound > tol * choice.size and choice.error > 0 and not pace.stalled:
            pace.goal = (
                choice.error / choice.size * max(1e-4 if bound == np.inf else 0, 0.3 * tol * choice.size / bound)
            )
            self._amplification = tol / max(pace.goal, 1e-20)
            return None
        if bound < np.inf:
            return bound
        if self._barrier.stuck_row is not None:
            raise singular(equation, self._barrier.stuck_row, "under an optimal policy")
        raise ConvergenceError(
            "The residual is at round-off level, but the equation is so close to singular that no error bound "
            "follows from it. Add a discount or an absorbing boundary, or use a coarser grid."
        )

    def _failure(self, equation: Equation, choice: Choice, pace: Pace) -> Exception:
        if self._proper is not None:
            refused = equation.family.partition.gather(self._proper != choice.action)
            if refused.any():
                return singular(equation, int(refused.argmax()), "under the best policy")
        return ConvergenceError(
            f"Policy iteration made no more progress after {pace.iterations} iterations, at a relative residual of "
            f"{choice.error / choice.size:.1e} where {pace.goal:.1e} is needed. "
            "Try linear_solver='direct', or shorter time steps."
        )

    def _solver_counts(self) -> tuple[int, int]:
        return getattr(self._solver, "iterations", 0), getattr(self._solver, "setups", 0)

    @property
    def stats(self) -> Stats:
        iterations, setups = (now - then for now, then in zip(self._solver_counts(), self._counted, strict=True))
        return Stats(self._evaluations, iterations, setups, perf_counter() - self._started)


class Settled(NamedTuple):
    """An outcome made whole in every process."""

    values: Floats
    policy: Ints
    stopped: Flags
    error_bound: float


def settle(equation: Equation, outcome: Outcome, tol: float) -> Settled:
    """Put the values exactly on and within the obstacles, and tell where one binds rather than merely touches."""
    values, choice, bound = outcome
    partition = equation.family.partition
    stopped = np.zeros(choice.action.size, dtype=bool)
    if equation.lower.size or equation.upper.size:
        here = partition.local(values).copy()
        for stop, obstacle, limit in (
            (UPPER, equation.upper, np.minimum),
            (LOWER, equation.lower, np.maximum),
        ):
            if obstacle.size:
                here = np.where(choice.action == stop, obstacle, limit(here, obstacle))
        values, moved = partition.gather(here), values
        bound += float(np.abs(values - moved).max())
        pressure = improve(equation, values, choice, np.inf, np.inf).score * equation.sign
        level = max(choice.error, tol * choice.size if equation.strict else 0) + choice.noise
        stopped = ((choice.action == LOWER) & (pressure > level)) | ((choice.action == UPPER) & (pressure < -level))
    return Settled(values, partition.gather(choice.policy), partition.gather(stopped), bound)
