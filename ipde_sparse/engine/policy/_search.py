"""The best value of a few continuous variables, at many nodes at once, with no derivative and no concavity.

Along one variable, the whole range is sampled, and then several of the samples' peaks are refined. Each keeps a
bracket of five points, from which come both the next trials and an estimate of what is still to be gained. The trials
are Newton's where the points look smooth, and the crossing of two secants where they show a kink; where neither
helps, as at a step or at the edge of what is allowed, the bracket is quartered.

With more variables the searches nest: the merit of the outer variable is the best over the inner ones. That follows
ridges, on which a search along one variable at a time would stall. Memory depends on neither the precision nor,
as work is cut into batches, on the number of trials.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import EPS, Floats, Ints
from ...parallel import kernel

Merit = Callable[[Ints, Floats], Floats]
"""Of the problems' numbers, which may repeat, and their trial points, shaped (variable, trial). -inf forbids."""

_SAMPLES = {False: (5, 3, 3), True: (49, 17, 9)}  # along each of one, two or three variables, by thoroughness
_PEAKS = 6  # refined along one variable
_BATCH = 32_768  # trials at once
_ROUNDS = 100  # of refinement; every two at least quarter a bracket


class Brackets(NamedTuple):
    """Around each peak that is being refined: the best point, and two on either side; NaN where there is none."""

    line: Ints  # the search along one variable to which it belongs
    points: Floats
    merits: Floats
    hope: Floats  # what seemed to be left to gain before the last trials


def maximise(
    merit: Merit, low: Floats, high: Floats, held: Floats, noise: Floats, thorough: bool, slack: float
) -> tuple[Floats, Floats, Floats]:
    """For each problem: the best point, its merit, and the merit of the point `held`, which wins ties.

    Points are shaped (variable, problem). A search ends when it can hope to gain no more than `noise`, or than the
    share `slack` of the merit's size. Unless `thorough`, it takes only a few samples beside the held point.
    """
    count, last = low.shape[1], len(low) - 1
    best, (top, first) = held.copy(), np.full((2, count), np.nan)
    samples = _SAMPLES[thorough][last]

    def tried(problems: Ints, outer: Floats, lines: Ints, trials: Floats) -> Floats:
        problems, points = problems[lines], np.vstack([outer[:, lines], trials]) if len(outer) else trials[None]
        if len(points) <= last:
            return along(problems, points)
        merits = merit(problems, points)
        _keep_best(problems, points, merits, best, top, first)
        return merits

    def along(problems: Ints, outer: Floats) -> Floats:
        """The best merits along the next variable, with the earlier ones held at `outer`."""
        level, size = len(outer), _BATCH // (samples + 3)
        if problems.size > size:
            return np.concatenate(
                [along(problems[i : i + size], outer[:, i : i + size]) for i in range(0, problems.size, size)]
            )
        ranges = low[level, problems], high[level, problems]
        lines, trials = _first_trials(*ranges, best[level, problems], samples, 1e-6 if level == last else 1e-4)
        brackets, found = _peaks(trials, tried(problems, outer, lines, trials), samples + 3)
        limits = ranges[1] - ranges[0], noise[problems] * 4.0 ** (last - level), slack / 10**level
        merits = trials = np.empty(0)
        active = brackets.line.size
        for _ in range(_ROUNDS):
            active, lines, trials = _refine(brackets, active, trials, merits, found, *limits)
            if not active:
                break
            merits = tried(problems, outer, lines, trials)
        return found

    if count:
        along(np.arange(count), np.empty((0, count)))
    return best, top, first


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


@kernel
def _first_trials(low: Floats, high: Floats, held: Floats, samples: int, near: float) -> tuple[Ints, Floats]:
    """For each line: the held point, two close beside it, and even samples from bound to bound."""
    lines, trials = np.empty(low.size * (samples + 3), dtype=np.int64), np.empty(low.size * (samples + 3))
    for line in range(low.size):
        start, width, here = line * (samples + 3), high[line] - low[line], held[line]
        step = near * width
        trials[start] = here
        trials[start + 1] = here - step if here - step >= low[line] else here + 2 * step
        trials[start + 2] = here + step if here + step <= high[line] else here - 2 * step
        for k in range(samples + 3):
            lines[start + k] = line
            if k >= 3:
                trials[start + k] = low[line] + width * (k - 3) / (samples - 1) if k < samples + 2 else high[line]
    return lines, trials


@kernel
def _insert(points: Floats, merits: Floats, count: int, point: float, merit: float) -> int:
    """Put a point among the first `count`, which are in order, unless it is there; return how many there are."""
    place = count
    while place and points[place - 1] > point:
        place -= 1
    if place and points[place - 1] == point:
        return count
    for k in range(count, place, -1):
        points[k], merits[k] = points[k - 1], merits[k - 1]
    points[place], merits[place] = point, merit
    return count + 1


@kernel
def _bracket(points: Floats, merits: Floats, count: int, centre: int, brackets: Brackets, slot: int) -> None:
    for k in range(5):
        known = 0 <= centre + k - 2 < count
        brackets.points[slot, k] = points[centre + k - 2] if known else np.nan
        brackets.merits[slot, k] = merits[centre + k - 2] if known else np.nan


@kernel
def _peaks(trials: Floats, tried: Floats, each: int) -> tuple[Brackets, Floats]:
    """Brackets around the highest peaks among each line's first trials, and each line's best merit."""
    lines, filled = trials.size // each, 0
    most = lines * min(_PEAKS, (each + 1) // 2)
    brackets = Brackets(np.empty(most, dtype=np.int64), np.empty((most, 5)), np.empty((most, 5)), np.empty(most))
    found, points, merits, heights = np.empty(lines), np.empty(each), np.empty(each), np.empty(each)
    for line in range(lines):
        count = 0
        for k in range(each):  # the samples first, which come in order
            trial = line * each + (k + 3) % each
            count = _insert(points, merits, count, trials[trial], tried[trial])
        for k in range(count):
            rises, falls = k == 0 or merits[k] > merits[k - 1], k == count - 1 or merits[k] >= merits[k + 1]
            heights[k] = merits[k] if rises and falls else -np.inf
        found[line] = -np.inf
        for _ in range(_PEAKS):
            centre = 0
            for k in range(count):
                centre = k if heights[k] > heights[centre] else centre
            if heights[centre] == -np.inf:
                break
            _bracket(points, merits, count, centre, brackets, filled)
            found[line], heights[centre] = max(found[line], heights[centre]), -np.inf
            brackets.line[filled], brackets.hope[filled] = line, np.inf
            filled += 1
    return Brackets(brackets.line[:filled], brackets.points, brackets.merits, brackets.hope), found


@kernel
def _refine(
    brackets: Brackets,
    active: int,
    trials: Floats,
    tried: Floats,
    found: Floats,
    widths: Floats,
    noise: Floats,
    slack: float,
) -> tuple[int, Ints, Floats]:
    """Take in the last trials, three for each active bracket. Return how many stay active, and their next trials."""
    points, merits = np.empty(8), np.empty(8)
    for slot in range(active if trials.size else 0):
        count, here, height = 0, brackets.points[slot, 2], brackets.merits[slot, 2]
        for k in range(5):
            if not np.isnan(brackets.points[slot, k]):
                count = _insert(points, merits, count, brackets.points[slot, k], brackets.merits[slot, k])
        for trial in range(3 * slot, 3 * slot + 3):
            count = _insert(points, merits, count, trials[trial], tried[trial])
            if tried[trial] > height:
                here, height = trials[trial], tried[trial]
        centre = 0
        while points[centre] != here:
            centre += 1
        _bracket(points, merits, count, centre, brackets, slot)
        found[brackets.line[slot]] = max(found[brackets.line[slot]], height)

    kept, lines, trials = 0, np.empty(3 * active, dtype=np.int64), np.empty(3 * active)
    for slot in range(active):
        line, x, f = brackets.line[slot], _five(brackets.points, slot), _five(brackets.merits, slot)
        finest, enough = 4 * EPS * (abs(x[2]) + 0.01 * widths[line]), max(noise[line], slack * abs(f[2]))
        left, right = _hope(x, f, -1, finest), _hope(x, f, 1, finest)
        hope = max(left, right)
        # A lesser peak gets one round, and then a wide margin.
        if hope <= enough or (f[2] + 4 * hope < found[line] and (tried.size > 0 or f[2] + 50 * hope < found[line])):
            continue
        aim, step = _aim(x, f, enough, finest, widths[line])
        if np.isnan(aim) or hope > 0.5 * brackets.hope[slot]:
            step, hope = (x[3] - x[2] if right > left else x[1] - x[2]) / 4, np.inf
            aim, step = x[2] + 2 * step, abs(step)
        low, high = x[2] if np.isnan(x[1]) else x[1], x[2] if np.isnan(x[3]) else x[3]
        trials[3 * kept], trials[3 * kept + 1] = aim, max(aim - step, (low + aim) / 2)
        trials[3 * kept + 2] = min(aim + step, (aim + high) / 2)
        brackets.line[kept], brackets.hope[kept] = line, hope
        for k in range(5):
            brackets.points[kept, k], brackets.merits[kept, k] = x[k], f[k]
        lines[3 * kept] = lines[3 * kept + 1] = lines[3 * kept + 2] = line
        kept += 1
    return kept, lines[: 3 * kept], trials[: 3 * kept]


Five = tuple[float, float, float, float, float]


@kernel
def _five(table: Floats, row: int) -> Five:
    return table[row, 0], table[row, 1], table[row, 2], table[row, 3], table[row, 4]


@kernel
def _slope(x: Five, f: Five, k: int) -> float:
    return (f[k + 1] - f[k]) / (x[k + 1] - x[k])


@kernel
def _hope(x: Five, f: Five, side: int, finest: float) -> float:
    """What may be gained between the best point and its neighbour on one side, going by the secants on either hand."""
    gap = x[2 + side] - x[2]
    if not abs(gap) > finest:
        return 0.0
    inner = _slope(x, f, 1 if side > 0 else 2) * gap
    outer = abs(f[2 + side] - _slope(x, f, 3 if side > 0 else 0) * gap - f[2])
    return min(inner if inner >= 0 else np.inf, outer if outer >= 0 else np.inf)


@kernel
def _aim(x: Five, f: Five, enough: float, finest: float, width: float) -> tuple[float, float]:
    """Where the optimum seems to be, or NaN, and how far on either side of that to look."""
    slopes = _slope(x, f, 0), _slope(x, f, 1), _slope(x, f, 2), _slope(x, f, 3)
    bends = (
        (slopes[1] - slopes[0]) / (x[2] - x[0]),
        (slopes[2] - slopes[1]) / (x[3] - x[1]),
        (slopes[3] - slopes[2]) / (x[4] - x[2]),
    )
    if np.isnan(x[1]) or np.isnan(x[3]):  # on a bound
        k, way = (2, 1) if np.isnan(x[1]) else (0, -1)
        gap, vertex = abs(x[2 + way] - x[2]), (x[k] + x[k + 1] - slopes[k] / bends[k]) / 2
        if not np.isfinite(bends[k]):
            return np.nan, 0.0
        step = min(gap / 4, max(0.3 * np.sqrt(enough / abs(bends[k])), finest))
        inside = bends[k] < 0 and 2 * step < way * (vertex - x[2]) < gap
        return (vertex, max(step, 0.1 * abs(vertex - x[2]))) if inside else (x[2] + 2 * way * step, step)

    # A kink lies beyond the side that bends much less than the middle does.
    flatter = 0 if abs(bends[0]) < abs(bends[2]) or np.isnan(bends[2]) else 2
    kinked, k = abs(bends[1]) > 4 * abs(bends[flatter]), 1
    if kinked:
        k = flatter
    else:
        for other in (0, 2):
            k = other if x[other + 2] - x[other] < x[k + 2] - x[k] and np.isfinite(bends[other]) else k
    vertex, low, high = (x[k] + x[k + 1] - slopes[k] / bends[k]) / 2, x[1], x[3]
    if kinked:
        near = 2 - flatter // 2  # the kink is between this point and the next
        before, after = slopes[near - 1], slopes[near + 1]
        gap = x[near + 1] - x[near]
        kink = x[near] + gap * min(max((slopes[near] - after) / (before - after), 0.0), 1.0)
        low, high = (x[1], kink) if flatter == 0 else (kink, x[3])
        if not (bends[k] < 0 and low < vertex < high):
            sure = np.isfinite(before - after) and before > after and x[1] < kink < x[3]
            step = max(
                gap * min(0.05, 2 * gap / width), finest, min(0.3 * enough / min(abs(before), abs(after)), gap / 8)
            )
            return kink if sure else np.nan, step
    if not (-np.inf < bends[k] < 0 and low < vertex < high):
        return np.nan, 0.0
    return vertex, max(0.3 * np.sqrt(enough / -bends[k]), 0.1 * abs(vertex - x[2]), finest)
