"""Values between nodes: local cubics, limited to the range of the cell's corners so that kinks do not ring."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._types import Floats
from ..errors import ProblemError
from ..model import Grid


def interpolate(grid: Grid, values: Floats, points: Sequence[Floats]) -> Floats:
    """`values`, whose last axes are the grid's, at points given as one array per axis, all of one shape."""
    stencils = [_stencil(grid, axis, point) for axis, point in enumerate(points)]
    total, low, high = np.array(0.0), np.array(np.inf), np.array(-np.inf)
    for corner in itertools.product(*stencils):
        index, weights, near = zip(*corner, strict=True)
        value = values[(..., *index)]
        total = total + np.prod(weights, axis=0) * value
        of_cell = np.all(near, axis=0)
        low = np.where(of_cell, np.minimum(low, value), low)
        high = np.where(of_cell, np.maximum(high, value), high)
    return np.clip(total, low, high)


def _stencil(grid: Grid, axis: int, point: Floats) -> list[tuple[np.ndarray, Floats, np.ndarray]]:
    """For each of up to four nodes: its index, its Lagrange weight, and whether it bounds the point's cell."""
    line, length = grid.axes[axis], grid._length(axis)
    count = line.size
    wraps = grid.periodic[axis]
    inside = np.isfinite(point) if wraps else (point >= line[0] - 1e-12 * length) & (point <= line[-1] + 1e-12 * length)
    if not inside.all():
        raise ProblemError(
            f"The point {point[~inside].flat[0]:g} is outside the box, which runs from {line[0]:g} to {line[-1]:g} "
            f"on axis {axis}. Ask inside it, or solve on a wider grid."
        )
    if wraps:
        point = line[0] + (point - line[0]) % length
    cell = np.clip(np.searchsorted(line, point, side="right") - 1, 0, count - 2 + wraps)
    width = 4 if wraps else min(4, count)
    first = cell - 1 if wraps else np.clip(cell - 1, 0, count - width)
    places = [first + step for step in range(width)]
    nodes = [line[place % count] + length * (place // count) for place in places]
    return [
        (
            place % count,
            np.prod([(point - other) / (node - other) for other in nodes if other is not node], axis=0),
            (place == cell) | (place == cell + 1),
        )
        for place, node in zip(places, nodes, strict=True)
    ]
