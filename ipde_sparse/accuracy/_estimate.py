"""The limit of values on meshes h, h/2, h/4, …, and a cautious estimate of its error.

With d the last change and r the ratio of the last two, the observed order is log2 r and the changes still to come
sum to d / (r - 1). That is added only where the order is steady, and the error is then judged by how much the
extrapolated value itself still moves. Otherwise the finest value stands, and its error is the worst of several
readings of the changes. A small last change is never trusted alone: terms of two orders can cancel in it.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_STEADY = 0.35  # the most by which successive orders may differ, as a share of the order up to 1
_WHOLE = 0.1  # a lone observed order is steady if it is this close to 1 or 2
_SLOWEST = 0.25  # the order taken for changes that are erratic and hardly shrink
_FASTEST = 2.25  # no scheme here is above second order, so more is taken for a passing cancellation
_SAFETY = 3.0
# A term of lower order can hide behind a steady ratio, but less well with each level that confirms it.
# The share of the correction allowed for it after one, two, three and more orders that agree:
_HIDDEN = (4.0, 0.4, 0.12, 0.04)


class Estimate(NamedTuple):
    value: float
    error: float
    order: float | None
    steady: bool


def estimate(values: Sequence[float], noise: Sequence[float], rough: bool = False) -> Estimate:
    """Judge `values`, of which each is within its `noise` of the exact discrete solution.

    `rough` says that the problem has an edge which the grids place only to the nearest node. One node can stay the
    nearest for several levels, and the values then move steadily towards the answer for an edge at that node.
    """
    if len(values) < 3:
        return Estimate(values[-1], math.inf, None, False)
    changes = [new - old for old, new in itertools.pairwise(values)]
    floors = [new + old for old, new in itertools.pairwise(noise)]
    clear = [change if abs(change) > 2 * floor else 0.0 for change, floor in zip(changes, floors, strict=True)]
    orders = [_order(*pair) for pair in itertools.pairwise(clear)]
    if not any(clear[-3:]):
        return Estimate(values[-1], _SAFETY * (max(map(abs, changes[-2:])) + max(noise[-2:])), None, True)
    remaining = _remaining(changes, clear) * (4 if rough and len(values) == 3 else 1)
    if not (settled := _settled(orders)):
        stalled = all(order is not None and order < _SLOWEST / 2 for order in orders[-2:])
        return Estimate(values[-1], math.inf if stalled else remaining + noise[-1], orders[-1], False)
    value, error = _extrapolated(values, changes, settled, erratic=None in orders[-4:])
    ratio = 2 ** settled[-1]
    error += (ratio**2 * noise[-1] + 2 * ratio * noise[-2] + noise[-3]) / (ratio - 1) ** 2
    if rough or settled[-1] > _FASTEST:
        error = max(error, remaining)
    elif (second := _second_term(values, noise, settled)) and second.error < error:
        value, error = second.value, second.error
    return Estimate(value, error, orders[-1], True)


def _second_term(values: Sequence[float], noise: Sequence[float], orders: list[float]) -> Estimate | None:
    """Where the orders close in on 1, remove that term exactly, and see if what is left has a steady higher order."""
    if len(orders) < 2 or not abs(orders[-1] - 1) < min(_STEADY, abs(orders[-2] - 1)):
        return None
    rest = estimate(
        [2 * new - old for old, new in itertools.pairwise(values)],
        [2 * new + old for old, new in itertools.pairwise(noise)],
    )
    if not rest.steady or rest.order is None or rest.order < 1 + _STEADY:
        return None
    return rest._replace(error=1.5 * rest.error)  # a kink between nodes leaves a bias as large as the second term


def _order(before: float, last: float) -> float | None:
    return math.log2(before / last) if before and last and (before > 0) == (last > 0) else None


def _settled(orders: list[float | None]) -> list[float]:
    """The last orders, as far back as each agrees with the next; none if the order is not steady."""
    run: list[float] = []
    for order in reversed(orders):
        if order is None or order < _SLOWEST or (run and abs(order - run[0]) > _STEADY * min(1, order)):
            break
        run.insert(0, order)
    lone = len(orders) == len(run) == 1 and min(abs(run[0] - 1), abs(run[0] - 2)) <= _WHOLE
    return run if len(run) > 1 or lone else []


def _extrapolated(
    values: Sequence[float], changes: list[float], orders: list[float], erratic: bool
) -> tuple[float, float]:
    """The limit and its error, from the steady `orders` of the last levels; before them it may have been `erratic`."""
    count = len(orders)
    corrections = [change / (2**order - 1) for change, order in zip(changes[-count:], orders, strict=True)]
    limits = np.add(values[-count:], corrections)
    moves = np.abs(np.diff(limits))[-2:]
    hidden = _HIDDEN[min(count - erratic, len(_HIDDEN)) - 1] * max(abs(corrections[-1]), 0.75 * abs(changes[-1]))
    moving = max(moves[-1], moves[0] / 4) if moves.size else 0.0
    return float(limits[-1]), float(hidden + 4 * moving / min(1, 2 ** orders[-1] - 1))


def _remaining(changes: list[float], clear: list[float]) -> float:
    """A bound on the sum of the changes to come, where they follow no single order."""
    sizes = np.abs(changes[-3:])[::-1]
    rate = 1.0
    if any(clear[-2:]) and sizes[0] > 0:
        rate = math.log2(max(sizes[1], sizes[-1] ** 0.5 * sizes[0] ** 0.5, sizes[0]) / sizes[0])
    ratio = 2 ** min(1.0, max(_SLOWEST, rate))
    envelope = (sizes / ratio ** np.arange(sizes.size)).max() / (ratio - 1)
    return float(max(_SAFETY * envelope, 1.5 * _two_terms(changes[-2], changes[-1])))


def _two_terms(before: float, last: float) -> float:
    """The size of what is to come if the changes are a sum of terms of order 1 and 1/2, the slowest usual pair."""
    root = math.sqrt(2)
    first_order = (before - root * last) / (2 - root)
    return abs(first_order + (last - first_order) / (root - 1))
