"""Σ weight · value(t, point) over many points beyond the ends of a line, for one time after another.

The points' weights are moved once onto Chebyshev polynomials, on panels that widen with distance from the box, so
that each time costs a few values a panel. A panel on which the series has not converged is summed point by point.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from ..._types import Floats, Ints
from ...parallel import kernel

Value = Callable[[float, list[Floats]], Floats]  # of t and flat points

_TERMS = 16
_NODES = chebyshev.chebpts2(_TERMS)
_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _TERMS - 1)).T
_TOLERANCE = 1e-11  # relative to what a panel and those nearer to the box bring in, so that growth does no harm


class Panels:
    """`weights` @ value(t, `points`), for a dense or CSC matrix. All points lie beyond an end of `line`."""

    def __init__(self, value: Value, line: Floats, points: Floats, weights: Any) -> None:
        self._value, size = value, weights.shape[0]
        offsets = (2 * points - line[0] - line[-1]) / (line[-1] - line[0])
        keys = (np.sign(offsets) * (1 + np.floor(2 * np.log2(np.maximum(np.abs(offsets), 1))))).astype(np.int16)
        order = np.argsort(keys, kind="stable")
        keys, starts = np.unique(keys[order], return_index=True)
        self._blocks = [(points[each], weights[:, each]) for each in np.split(order, starts[1:])]
        moments, nodes = np.zeros((keys.size, _TERMS, size)), np.zeros((keys.size, _TERMS))
        for panel, (points, weights) in enumerate(self._blocks):
            low, high = points.min(), points.max()
            nodes[panel] = np.interp(_NODES, [-1, 1], [low, high])
            along = (2 * points - low - high) / ((high - low) or 1)
            before, term = along, np.ones(points.size)
            for moment in moments[panel]:
                moment[:], before, term = weights @ term, term, 2 * along * term - before
        self._nodes, self._moments, self._totals = nodes.ravel(), moments, moments.sum(axis=2)
        self._masses = masses = np.maximum(self._totals[:, 0], 1e-200)
        nearer = (keys * np.sign(keys)[:, None] > 0) & (np.abs(keys) <= np.abs(keys)[:, None])
        self._allowed = _TOLERANCE * nearer * np.minimum(masses / masses[:, None], 1e30)
        self._missed: Floats | None = None

    def __call__(self, t: float) -> Floats:
        series = self._value(t, [self._nodes]).reshape(-1, _TERMS) @ _SERIES
        if self._missed is None:  # a narrow feature can lie between the nodes, so the first time checks every point
            sums = [np.sum(weights @ self._value(t, [points])) for points, weights in self._blocks]
            errors = np.abs(sums - np.sum(series * self._totals, axis=1)) / self._masses
            self._missed = np.where(errors > 10 * self._allowed @ np.abs(series[:, 0]), np.inf, 0)
        total, rough = _converged(series, self._moments, self._allowed, self._missed)
        for panel in rough.tolist():
            points, weights = self._blocks[panel]
            total += weights @ self._value(t, [points])
        return total


@kernel
def _converged(series: Floats, moments: Floats, allowed: Floats, missed: Floats) -> tuple[Floats, Ints]:
    """The sum over the panels whose series has converged, and the other panels."""
    total, rough, count = np.zeros(moments.shape[2]), np.zeros(len(series), dtype=np.int64), 0
    for panel in range(len(series)):
        excess = abs(series[panel, -1]) + abs(series[panel, -2]) + missed[panel]
        for other in range(len(series)):
            excess -= allowed[panel, other] * abs(series[other, 0])
        if excess > 0:
            rough[count], count = panel, count + 1
            continue
        for degree in range(_TERMS):
            coefficient = series[panel, degree]
            for row in range(total.size if coefficient else 0):
                total[row] += coefficient * moments[panel, degree, row]
    return total, rough[:count]


def pointwise(rows: Ints, weights: Floats, size: int) -> sparse.csc_array:
    """The matrix with a column for each point, whose weight goes to one of `size` rows."""
    return sparse.csc_array((weights, rows, np.arange(rows.size + 1)), (size, rows.size))
