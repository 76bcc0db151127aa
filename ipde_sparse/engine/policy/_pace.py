"""How accurately each policy is evaluated, and when iterating has stopped helping.

Early policies are solved loosely. Every iteration that sets no record tightens the solves, so the method tends
to exact policy iteration, which ends after finitely many steps.

In a game both players revise at once, which is fast but can cycle. A cycle needs the opposing obstacle to take
new rows, so that is allowed only so often. After that it revises only once the controller's problem is solved
(Hoffman and Karp's iteration, which ends), or when the error has halved since its best revision.
"""

import math

from ._improve import Choice

_LOOSE = 0.1
_TIGHTEST = 1e-11
_TAKINGS = 40
_PATIENCE = 4  # evaluations of one policy that may fail to halve the error


class Pace:
    """The state of one policy iteration. `goal` is the error to reach, relative to max|u|."""

    def __init__(self, goal: float, linear: bool) -> None:
        self.goal = goal
        self.revise_below = math.inf
        self.iterations = 0
        self._linear = linear
        self._ceiling = _LOOSE
        self._record = self._last = math.inf
        self._idle = self._takings = 0

    def accuracy(self, choice: Choice, changed: bool) -> float:
        """The factor by which the next linear solve should reduce the residual."""
        error = choice.held_error + choice.noise
        # From a poor start the values say little about the size of the solution, and the error says more.
        needed = min(_LOOSE, 0.3 * (self.goal * max(choice.size, 0.1 * error) + choice.noise) / error)
        self._idle = 0 if changed or error < 0.5 * self._last else self._idle + 1
        if self._idle:
            self._ceiling *= 0.01
        elif error >= self._record:
            self._ceiling *= 0.7
        # Solvers reduce another norm, so what looks enough can fall short; the ceiling must be able to overrule it.
        needed = min(needed, max(self._ceiling, _TIGHTEST))
        # Where the last solve brought what it promised the policy has settled, and more can be asked.
        loose = min(self._ceiling, (error / self._last) ** 1.5) if self.iterations else self._ceiling
        self._record, self._last = min(self._record, error), error
        self.iterations += 1
        self._takings += choice.taken
        if self._takings >= _TAKINGS and choice.error <= self.revise_below * choice.size:
            self.revise_below = 0.5 * choice.error / choice.size
        return max(1e-14, needed if self._linear or not changed else max(needed, loose))

    @property
    def stalled(self) -> bool:
        return self._idle >= _PATIENCE
