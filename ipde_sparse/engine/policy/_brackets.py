"""One round of many searches along a line, each for the highest point near one peak of its samples.

A bracket of five points gives both the next trials and an estimate of what is still to be gained. Trials aim by
Newton's method where the points look smooth, and at the crossing of two secants where they show a kink. Where neither
helps, as at a step or at the edge of what is allowed, the bracket is simply divided.
"""

from typing import NamedTuple

import numpy as np

from ..._types import EPS, Floats, Ints
from ...parallel import kernel

_PEAKS = 16  # refined along one line
_CHEAP = 1500  # trials that cost no more than asking for them does
_RUNGS = 8  # the most trials on either side of the aim

Five = tuple[float, float, float, float, float]


class Brackets(NamedTuple):
    """Around each peak that is being refined: the best point, and two on either side; NaN where there is none."""

    line: Ints  # the search along one variable to which it belongs
    points: Floats
    merits: Floats
    hope: Floats  # what seemed to be left to gain before the last trials; negative before the first


@kernel
def first_trials(low: Floats, high: Floats, held: Floats, shares: Floats, near: float) -> tuple[Ints, Floats]:
    """For each line: the held point, two `near` it, and samples at these shares of its range.

    They count from the lower bound. If they begin below zero they count from the held point, and close in on a bound
    that they would pass.
    """
    samples = shares.size
    lines, trials = np.empty(low.size * (samples + 3), dtype=np.int64), np.empty(low.size * (samples + 3))
    for line in range(low.size):
        start, width, here = line * (samples + 3), high[line] - low[line], held[line]
        step = near * width
        trials[start] = here
        trials[start + 1] = here - step if here - step >= low[line] else here + 2 * step
        trials[start + 2] = here + step if here + step <= high[line] else here - 2 * step
        lines[start : start + samples + 3] = line
        for k in range(samples):
            trial = low[line] + width * shares[k] if shares[k] < 1 else high[line]
            if shares[0] < 0:
                room = (low[line] if shares[k] < 0 else high[line]) - here
                trial = here - room * np.expm1(-abs(width * shares[k] / room)) if room else here
            trials[start + 3 + k] = min(max(trial, low[line]), high[line])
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
def peaks(trials: Floats, tried: Floats, each: int) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    """The fields of `Brackets` around the highest peaks among each line's first trials, and each line's best merit."""
    lines, filled = trials.size // each, 0
    most = lines * min(_PEAKS, (each + 1) // 2)
    brackets = Brackets(np.empty(most, dtype=np.int64), np.empty((most, 5)), np.empty((most, 5)), np.empty(most))
    found, points, merits, heights, places = (
        np.empty(lines),
        np.empty(each),
        np.empty(each),
        np.empty(each),
        np.empty(each),
    )
    for line in range(lines):
        start, count, tops = line * each, 0, 0
        for trial in range(start + 3, start + each):  # the samples, which come in order
            if not count or trials[trial] > points[count - 1]:
                points[count], merits[count], count = trials[trial], tried[trial], count + 1
        for trial in range(start, start + 3):
            count = _insert(points, merits, count, trials[trial], tried[trial])
        for k in range(count):
            if merits[k] > (merits[k - 1] if k else -np.inf) and (k == count - 1 or merits[k] >= merits[k + 1]):
                tops = _insert(heights, places, tops, -merits[k], float(k))  # of equal peaks, the first
        found[line] = -heights[0] if tops else -np.inf
        for top in range(min(tops, _PEAKS)):
            _bracket(points, merits, count, int(places[top]), brackets, filled)
            brackets.line[filled], brackets.hope[filled] = line, -1.0
            filled += 1
    return brackets.line[:filled], brackets.points, brackets.merits, brackets.hope, found


@kernel
def absorb(brackets: Brackets, active: int, trials: Floats, tried: Floats, found: Floats) -> None:
    """Take in the merits of the last trials, of which each active bracket had the same number."""
    each = trials.size // active
    points, merits = np.empty(each + 5), np.empty(each + 5)
    for slot in range(active):
        count, here, height = 0, brackets.points[slot, 2], brackets.merits[slot, 2]
        for k in range(5):
            if not np.isnan(brackets.points[slot, k]):
                count = _insert(points, merits, count, brackets.points[slot, k], brackets.merits[slot, k])
        for trial in range(each * slot, each * (slot + 1)):
            known, count = count, _insert(points, merits, count, trials[trial], tried[trial])
            if count > known and tried[trial] > height:
                here, height = trials[trial], tried[trial]
        centre = 0
        while points[centre] != here:
            centre += 1
        _bracket(points, merits, count, centre, brackets, slot)
        found[brackets.line[slot]] = max(found[brackets.line[slot]], height)


@kernel
def propose(
    brackets: Brackets, active: int, found: Floats, widths: Floats, noise: Floats, slack: tuple[float, float]
) -> tuple[int, Ints, Floats]:
    """Drop the brackets that have nothing left to gain. Return how many remain, and their lines and next trials."""
    kept, plans = 0, np.empty((active, 3))
    for slot in range(active):
        line, x, f = brackets.line[slot], _five(brackets.points, slot), _five(brackets.merits, slot)
        finest, enough = (
            4 * EPS * (abs(x[2]) + 0.01 * widths[line]),
            max(noise[line], -slack[0] * f[2], slack[1] * f[2]),
        )
        left, right = _rises(x, f, -1, finest, noise[line]), _rises(x, f, 1, finest, noise[line])
        side, (inner, outer) = (1, right) if min(right) > min(left) else (-1, left)
        hope, last, wider = min(inner, outer), brackets.hope[slot], x[2 + side] - x[2]
        # A lesser peak is given a wide margin, and a wider one until it has been looked at closely.
        most = max(hope, left[0] if left[0] < np.inf else 0.0, right[0] if right[0] < np.inf else 0.0)
        if hope <= enough or f[2] + (50 if last < 0 else 2) * most < found[line]:
            continue
        aim, step = _aim(x, f, side, inner, outer, enough, widths[line])
        if np.isnan(aim) or (last > 0 and hope > 0.5 * last):
            aim, hope = np.nan, np.inf
        plans[kept, 0], plans[kept, 1], plans[kept, 2] = aim, max(step, finest), wider
        brackets.line[kept], brackets.hope[kept] = line, hope
        for k in range(5):
            brackets.points[kept, k], brackets.merits[kept, k] = x[k], f[k]
        kept += 1

    rungs = max(1, min(_RUNGS, _CHEAP // (2 * kept + 1)))
    each = 2 * rungs + 1
    lines, trials = np.empty(each * kept, dtype=np.int64), np.empty(each * kept)
    for slot in range(kept):
        x, aim, step, wider = _five(brackets.points, slot), plans[slot, 0], plans[slot, 1], plans[slot, 2]
        narrower = abs(x[1] - x[2] if wider > 0 else x[3] - x[2])
        for k in range(each):
            rung, share = k - rungs, (k + 1) / (each + 1)
            if np.isnan(aim):  # evenly, or by equal ratios if the other side is far closer
                trial = x[2] + wider * (
                    (narrower / abs(wider)) ** (1 - share) if narrower < 1e-3 * abs(wider) else share
                )
            else:  # a ladder from the aim towards the ends, since the aim's error is not known
                end = x[3] if rung > 0 else x[1]
                room = (x[2] if np.isnan(end) else end) - aim
                near = min(step / abs(room), 1 / (rungs + 1))
                trial = aim + room * (near ** (1 - (abs(rung) - 1) / rungs) if rungs > 1 else near) if rung else aim
                # Round-off could make a point next to the best look worse, and so hide all that lies beyond it.
                if not abs(trial - x[2]) > 0.1 * min(step, abs(wider)):
                    trial = x[2] + wider * np.sqrt(min(step / abs(wider), 0.2))
            lines[each * slot + k], trials[each * slot + k] = brackets.line[slot], trial
    return kept, lines, trials


@kernel
def _five(table: Floats, row: int) -> Five:
    return table[row, 0], table[row, 1], table[row, 2], table[row, 3], table[row, 4]


@kernel
def _rises(x: Five, f: Five, side: int, finest: float, noise: float) -> tuple[float, float]:
    """How far the secants on either hand of the gap on one `side` of the best point rise above it, across that gap."""
    gap = x[2 + side] - x[2]
    if not abs(gap) > finest:
        return 0.0, 0.0
    inner = (f[2] - f[2 - side] + noise / 8) * gap / (x[2] - x[2 - side])
    stretch = gap / (x[2 + 2 * side] - x[2 + side])
    outer = abs(f[2 + side] + (f[2 + side] - f[2 + 2 * side]) * stretch - f[2]) + noise / 8 * stretch
    return inner if inner >= 0 else np.inf, outer if outer >= 0 else np.inf


@kernel
def _aim(x: Five, f: Five, side: int, inner: float, outer: float, enough: float, width: float) -> tuple[float, float]:
    """Where the optimum seems to be, or NaN, and how close to that to look."""
    slopes = (
        (f[1] - f[0]) / (x[1] - x[0]),
        (f[2] - f[1]) / (x[2] - x[1]),
        (f[3] - f[2]) / (x[3] - x[2]),
        (f[4] - f[3]) / (x[4] - x[3]),
    )
    bends = (
        (slopes[1] - slopes[0]) / (x[2] - x[0]),
        (slopes[2] - slopes[1]) / (x[3] - x[1]),
        (slopes[3] - slopes[2]) / (x[4] - x[2]),
    )
    gap, on_bound = x[2 + side] - x[2], np.isnan(x[2 - side])
    share = outer / (inner + outer + f[2] - f[2 + side])  # of the gap, to where the secants cross
    # The parabola through the three closest points; but not across the gap, if that bends far more than the rest.
    kinked, k = abs(bends[1]) > 4 * abs(bends[1 - side]), 1 + side * on_bound
    for other in (0, 2):
        k = other if x[other + 2] - x[other] < x[k + 2] - x[k] and np.isfinite(bends[other]) else k
    k = 1 - side if kinked else k
    move = ((x[k] + x[k + 1] - slopes[k] / bends[k]) / 2 - x[2]) / gap
    close, behind = 0.3 * np.sqrt(enough / abs(bends[k])), 0.0 if on_bound else (x[2 - side] - x[2]) / gap
    if -np.inf < bends[k] < 0 and behind < move < (share if kinked else 1.0):
        return x[2] + move * gap, max(close, 0.1 * abs(move * gap))
    if on_bound and close > 0:
        step = min(close, abs(gap) / 4)
        return x[2] + 2 * side * step, step
    if not (np.isfinite(inner + outer) and 0 <= share < 1):
        return np.nan, 0.0
    return x[2] + share * gap, abs(gap) * max(min(0.05, 2 * abs(gap) / width), min(0.3 * enough / inner, 0.1))
