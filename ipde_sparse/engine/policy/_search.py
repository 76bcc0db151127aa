"""The best value of a few continuous variables, at many nodes at once, with no derivative and no concavity.

Along one variable, the whole range is sampled, and then the samples' peaks are refined (`_brackets`).

With more variables the searches nest: the merit of the outer variable is the best over the inner ones. That follows
ridges, on which a search along one variable at a time would stall. Memory depends on neither the precision nor,
as work is cut into batches, on the number of trials.
"""

from collections.abc import Callable

import numpy as np

from ..._types import Floats, Ints
from ...parallel import kernel
from . import _brackets

Merit = Callable[[Ints, Floats], Floats]
"""Of the problems' numbers, which may repeat, and their trial points, shaped (variable, trial). -inf forbids."""

QUICK, WIDE, CLOSE = range(3)  # how to look: at a few even samples, at many, or at a ladder around the held point
# For one, two and three variables: the samples of each, and a ladder's least share of the range and its rungs.
_EVEN = {QUICK: [np.linspace(0, 1, 3)] * 3, WIDE: [np.linspace(0, 1, count) for count in (49, 17, 9)]}
_LADDERS = (1e-4, 24), (2e-3, 10), (1e-2, 5)
_SHARE = 0.03  # of a positive merit, which is a gain, that may be left for the next search
_BATCH = 16_384  # trials at once
_ROUNDS = 200  # of refinement; every two at least quarter a bracket


def maximise(
    merit: Merit, low: Floats, high: Floats, held: Floats, noise: Floats, look: int, slack: float
) -> tuple[Floats, Floats, Floats]:
    """For each problem: the best point, its merit, and the merit of the point `held`, which wins ties.

    Points are shaped (variable, problem). A search ends when it can hope to gain no more than `noise`, or than the
    share `slack` of a negative merit. `look` is the kind of samples that it begins with.
    """
    count, last = low.shape[1], len(low) - 1
    best, (top, first) = held.copy(), np.full((2, count), np.nan)
    each_variable = zip(held, high - low, strict=True)
    shares = [_ladder(*_LADDERS[last], *one) if look == CLOSE else _EVEN[look][last] for one in each_variable]

    def tried(problems: Ints, outer: Floats, lines: Ints, trials: Floats) -> Floats:
        problems, points = problems[lines], np.vstack([outer[:, lines], trials]) if len(outer) else trials[None]
        if len(points) <= last:
            return along(problems, points)
        merits = merit(problems, points)
        _keep_best(problems, points, merits, best, top, first)
        return merits

    def along(problems: Ints, outer: Floats) -> Floats:
        """The best merits along the next variable, with the earlier ones held at `outer`."""
        each = shares[level := len(outer)].size + 3
        if problems.size > (size := _BATCH // each):
            return np.concatenate(
                [along(problems[i : i + size], outer[:, i : i + size]) for i in range(0, problems.size, size)]
            )
        ranges = low[level, problems], high[level, problems]
        lines, trials = _brackets.first_trials(
            *ranges, best[level, problems], shares[level], 1e-6 if level == last else 1e-4
        )
        line, points, merits, hope, found = _brackets.peaks(trials, tried(problems, outer, lines, trials), each)
        brackets = _brackets.Brackets(line, points, merits, hope)
        limits = (
            ranges[1] - ranges[0],
            noise[problems] * 4.0 ** (last - level),
            (slack / 10**level, _SHARE / 10**level),
        )
        active = brackets.line.size
        for _ in range(_ROUNDS):
            active, lines, trials = _brackets.propose(brackets, active, found, *limits)
            if not active:
                break
            _brackets.absorb(brackets, active, trials, tried(problems, outer, lines, trials), found)
        return found

    if count:
        along(np.arange(count), np.empty((0, count)))
    return best, top, first


def _ladder(least: float, rungs: int, held: Floats, widths: Floats) -> Floats:
    """Shares of the range that shrink by equal ratios, which show a second optimum however near the first it is.

    Where the bounds are far wider than the values that are held, it has up to twice the `rungs`, and reaches lower.
    """
    used = np.clip(10 * np.abs(held).max(initial=0) / (widths.max(initial=0) or 1), 1e-8, 1)
    more = min(2, 1 + np.log(used) / np.log(4 * least))
    steps = np.geomspace(least * used, 0.25, round(rungs * more))
    return np.concatenate([-steps[::-1], steps])


@kernel
def _keep_best(problems: Ints, points: Floats, merits: Floats, best: Floats, top: Floats, first: Floats) -> None:
    for trial in range(problems.size):
        problem = problems[trial]
        if np.isnan(top[problem]):
            first[problem] = merits[trial]
        if not merits[trial] <= top[problem]:
            top[problem] = merits[trial]
            for variable in range(points.shape[0]):
                best[variable, problem] = points[variable, trial]
