"""Policy evaluation, and the proof that it has come close enough.

Evaluation solves for a correction to the values, so every pass is also a step of iterative refinement, and no
linear solver's own claim of success is ever believed.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._types import Flags, Floats, Ints
from ...errors import ConvergenceError
from ._barrier import Barrier
from ._equation import STOP, Greedy, Rows, stopping
from ._pace import Pace
from ._policy_matrix import PolicyMatrix
from ._proper import make_proper, refuse_cycles, residual_of, singular, stuck_rows
from ._sweeps import swept

_LINGERING = 30  # evaluations in which stuck rows must become fewer
_LEAK = 1e-6  # as a share of the diagonal


class Evaluator:
    """Keeps the policy's matrix, the last proper policy and the barrier from one equation to the next."""

    def __init__(self, solve: Callable[[PolicyMatrix, Floats, float], Floats]) -> None:
        self.count = 0  # of policies evaluated
        self.amplification = 1.0  # the bound over the scaled residual, where row sums vanish
        self._solve, self._barrier = solve, Barrier(solve)
        self._matrix: PolicyMatrix | None = None
        self._proper: Ints | None = None
        self._stuck: list[int] = []  # how many rows were, since a policy was last proper

    def matrix(self, offers: Sequence[Rows]) -> PolicyMatrix:
        self._matrix = PolicyMatrix(offers) if self._matrix is None else self._matrix._for(offers)
        return self._matrix

    def corrected(self, values: Floats, matrix: PolicyMatrix, residual: Floats, accuracy: float) -> Floats:
        self.count += 1
        return values - self._solve(matrix, residual, accuracy)

    def evaluate(self, greedy: Greedy, values: Floats, pace: Pace) -> Floats:
        """The values of the greedy policy, or of a nonsingular one near it, as accurately as the pace asks."""
        matrix, residual, changed = self.matrix(greedy.offers), greedy.residual, greedy.changed
        is_new = matrix._select(greedy.offers, greedy.action)
        if not greedy.strict:
            before, anywhere = self._proper, greedy.equation.partition.max
            if anywhere(is_new or before is None or not np.array_equal(before, greedy.action))[0]:
                gaining = greedy.equation.sign * residual >= 0
                action, stuck = make_proper(greedy.equation, greedy.offers, matrix, greedy.action, before, gaining)
                if stuck.any():
                    return self._lingering(greedy, values, stuck, pace)
                self._proper, self._stuck = action, []
            differs, repaired = anywhere(
                before is None or not np.array_equal(matrix._action, before),
                not np.array_equal(matrix._action, greedy.action),
            )
            changed = bool(differs or (changed and not repaired))
            if repaired:
                residual = residual_of(greedy.offers, matrix, values)
                greedy.action[:] = matrix._action  # so that the next ties go to the policy that was evaluated
        found = self.corrected(values, matrix, residual, pace.accuracy(greedy, changed))
        if not greedy.strict:  # where a huge value has cancelled, its round-off would attract the next policy
            found[np.abs(found) < 1e-13 * np.abs(values)] = 0
        return swept(greedy, found) if changed and pace.is_slow(greedy) else found

    def _lingering(self, greedy: Greedy, values: Floats, stuck: Flags, pace: Pace) -> Floats:
        """The values if rows that no offer frees leak slowly to the worst of the values.

        A search has rows that are not at hand to fall back on. But a long stay makes itself costly, and the next
        search then looks for a way out. If that frees no row, the problem is taken to be singular.
        """
        equation, matrix, counts = greedy.equation, self.matrix(greedy.offers), self._stuck
        counts.append(int(stuck.sum()))
        hopeless = len(counts) > _LINGERING and min(counts[-_LINGERING:]) >= min(counts[:-_LINGERING])
        if hopeless or not any(rows.searched for rows in greedy.offers):
            raise singular(equation, int(stuck.argmax()), "under the best policy" if hopeless else "under every policy")
        local, worst = equation.partition.local, equation.sign * np.max(equation.sign * values[equation.coupled])
        matrix._select(greedy.offers, np.where(local(stuck), greedy.action, matrix._action))
        residual = residual_of(greedy.offers, matrix, values) + _LEAK * local(stuck * (values - worst))
        stay = Rows(stopping(equation.partition), residual, role=STOP)
        matrix._blend([stay], local(stuck).astype(np.int32) - 1, _LEAK)
        return self.corrected(values, matrix, residual, min(pace.accuracy(greedy, True), 1e-9))

    def bound(self, greedy: Greedy, values: Floats, pace: Pace) -> float | None:
        """The proved distance to the solution; None, with the goal lowered, if iterating can and must improve it."""
        if greedy.strict:
            return greedy.error + 2 * greedy.noise
        matrix, wanted = self.matrix(greedy.offers), pace.tol * greedy.size
        bound = self._barrier.bound(greedy, matrix, values)
        if bound > wanted and greedy.error > 0 and not pace.stalled:
            pace.goal = greedy.error / greedy.size * max(1e-4 if bound == np.inf else 0, 0.3 * wanted / bound)
            self.amplification = pace.tol / max(pace.goal, 1e-20)
            return None
        if bound < np.inf:
            return bound
        if (stuck := stuck_rows(matrix)).any():
            refuse_cycles(greedy.equation, greedy.offers, matrix, True)
            raise singular(greedy.equation, int(stuck.argmax()), "under an optimal policy")
        raise ConvergenceError(
            "The residual is at round-off level, but the equation is so close to singular that no error bound "
            "follows from it. Add a discount or an absorbing boundary, or use a coarser grid."
        )

    def restart(self, greedy: Greedy, pace: Pace) -> Ints:
        """Actions from which a stalled game can start again. Any other stall is an error.

        Without a discount the controller may gain for ever in a cycle that only the opposing obstacle ends. So that
        obstacle gets every row that it can hold. Releasing rows from there, each time after solving the controller's
        problem, is Hoffman and Karp's iteration, and never opens such a cycle.
        """
        if greedy.is_game and not greedy.strict and not pace.restarted:
            pace.restart()
            self._proper = None
            held = np.isfinite(greedy.offers[-1].rhs)
            return np.where(held, len(greedy.offers) - 1, greedy.policy).astype(np.int32)
        if self._proper is not None and not greedy.strict:
            refused = greedy.equation.partition.gather(self._proper != greedy.action)
            if refused.any():
                (matrix := self.matrix(greedy.offers))._select(greedy.offers, greedy.action)
                refuse_cycles(greedy.equation, greedy.offers, matrix, True)
                raise singular(greedy.equation, int(refused.argmax()), "under the best policy")
        raise ConvergenceError(
            f"Policy iteration made no more progress after {pace.iterations} iterations, at a relative residual of "
            f"{greedy.error / greedy.size:.1e} where {pace.goal:.1e} is needed. "
            "Try linear_solver='direct', or shorter time steps."
            + " With no discount, an exit that takes very long to reach can cause this."
            * (not greedy.strict)
        )
