"""How accurately each policy is evaluated, and when iterating has stopped helping.

Early policies are solved loosely. Every iteration that sets no record tightens the solves, so the method tends
to exact policy iteration, which ends after finitely many steps.

In a game both players revise at once, which is fast but can cycle. A cycle needs the opposing obstacle to take
new rows, so that is allowed only so often. After that it revises only once the controller's problem is solved
(Hoffman and Karp's iteration, which ends), or when the error has halved since its best revision.

A search is quick until the iteration seems done or crawls; a thorough one then has the last word.
"""

import math

from ._equation import MOVE, Greedy

_LOOSE = 0.1
_LOOSE_WITH_MOVES = 1e-4
_BRISK = 10  # iterations
_TIGHTEST = 1e-11
_TAKINGS = 40
_LONG, _LAPS = 100, 20  # iterations after which cycles are watched for, and returns to one state that make a cycle
_PATIENCE = 4  # evaluations of one policy that may fail to halve the error


class Pace:
    """The state of one policy iteration on so many `rows`. `goal` is the residual to reach, relative to max|u|."""

    def __init__(self, tol: float, goal: float, rows: int, linear: bool) -> None:
        self.tol, self.goal, self._most, self._linear = tol, goal, 1000 + 20 * rows, linear
        self.misled, self.restarted = 0, False  # how often a thorough search has overruled a quick one
        self.revise_below = math.inf
        self.iterations = self.softenings = self._takings = 0
        self._forget()

    def _forget(self) -> None:
        self._ceiling, self._idle = _LOOSE, 0
        self._record = self._last = math.inf
        self._size = 0.0
        self._errors: list[float] = []
        self._states: dict[tuple[int, int, str], int] = {}
        self._cycling = False
        self._moving = self._doubted = 0  # iterations since the actions stood still, and before a search is doubted

    def restart(self) -> None:
        self._forget()
        self.restarted, self.revise_below, self.iterations = True, 0.0, 0

    def soften(self) -> None:
        self._forget()
        self.softenings += 1

    def is_slow(self, greedy: Greedy) -> bool:
        """Whether sweeps should help the iteration. A game that has had to hold its opponent back gets none."""
        brisk = 2 if greedy.is_game else _BRISK
        return self.iterations > brisk and len(greedy.offers) > 1 and self.revise_below == math.inf

    def loosest(self, greedy: Greedy) -> float:
        # Next to its diagonal, a move's residual dwarfs a control's, which a loose solve would then not see at all.
        return min(self._ceiling, _LOOSE_WITH_MOVES if any(rows.role == MOVE for rows in greedy.offers) else _LOOSE)

    def is_done(self, greedy: Greedy) -> bool:
        """Whether the residual is at its goal, or at the floor that round-off sets."""
        return greedy.error <= self.goal * greedy.size or (self.stalled and greedy.error <= 10 * greedy.noise)

    @property
    def wants_thorough(self) -> bool:
        """Whether quick searches have misled too often, or the next is likely to be the last and so to be repeated."""
        shrinking = self._last / min(self._errors[-2], self._size) if len(self._errors) > 1 else math.inf
        return self.misled > 1 or shrinking * self._last < self.goal * self._size

    def doubts(self, greedy: Greedy) -> bool:
        """Whether quick searches seem to crawl, as they can along a ridge. It says so ever more rarely."""
        count = len(self._errors)
        if count < max(self._doubted, 5) or greedy.moved or greedy.error < 0.5 * self._errors[-2]:
            return False
        self._doubted = count * 3 // 2
        return True

    def accuracy(self, greedy: Greedy, changed: bool) -> float:
        """The factor by which the next linear solve should reduce the residual."""
        error, self._ceiling = greedy.held_error + greedy.noise, self.loosest(greedy)
        # From a poor start the values say little about the size of the solution, and the error says more.
        needed = min(_LOOSE, 0.3 * (self.goal * max(greedy.size, 0.1 * error) + greedy.noise) / error)
        # At the floor, round-off alone can keep changing the policy.
        advancing = error < 0.5 * self._last or (changed and greedy.error > 10 * greedy.noise)
        self._idle = 0 if advancing else self._idle + 1
        if self._idle:
            self._ceiling *= 0.01
        elif error >= self._record:
            self._ceiling *= 0.7
        # Solvers reduce another norm, so what looks enough can fall short; the ceiling must be able to overrule it.
        needed = min(needed, max(self._ceiling, _TIGHTEST))
        # Where the last solve brought what it promised the policy has settled, and more can be asked.
        loose = min(self._ceiling, (error / self._last) ** 1.5) if self._errors else self._ceiling
        self._note(greedy, error)
        return max(1e-14, needed if self._linear or not changed else max(needed, loose))

    def _note(self, greedy: Greedy, error: float) -> None:
        self._record, self._last, self._size = min(self._record, error), error, greedy.size
        self.iterations += 1
        self._errors.append(error)
        self._moving = self._moving + 1 if greedy.moved else 1
        if self.iterations > _LONG:  # round-off can lead a nearly singular problem in circles
            state = hash(greedy.action.tobytes()), int(abs(greedy.score).argmax()), f"{error:.6e}"
            self._states[state] = self._states.get(state, 0) + 1
            self._cycling = not greedy.equation.partition.max(self._states[state] < _LAPS)[0]
        self._takings += greedy.taken and greedy.is_game
        if self._takings >= _TAKINGS and greedy.error <= self.revise_below * greedy.size:
            self.revise_below = 0.5 * greedy.error / greedy.size

    @property
    def stalled(self) -> bool:
        return self._idle >= _PATIENCE or self._cycling or self.iterations > self._most

    @property
    def remaining(self) -> float:
        """The iterations still to come, if the error goes on falling in a straight line or half are done."""
        if self._moving < 5:
            return 0.0
        earlier, error = max(self._errors[-4:-2]), min(self._errors[-2:])
        return max(3 * error / (earlier - error) if earlier > error else math.inf, self._moving / 2)
