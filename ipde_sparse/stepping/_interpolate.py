"""Values between nodes: local cubics, limited to the range of the cell's corners so that kinks do not ring."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats
from ..errors import ProblemError
from ..model import Grid


def coordinates_of(grid: Grid, point: Sequence[ArrayLike]) -> Sequence[Floats]:
    """A user's coordinates, as arrays of one shape."""
    if len(point) != len(grid.axes):
        raise ProblemError(f"Give one coordinate for each of the grid's {len(grid.axes)} axes, not {len(point)}.")
    try:
        arrays = [np.asarray(x, dtype=float) for x in point]
        return np.broadcast_arrays(*arrays) if len({x.shape for x in arrays}) > 1 else arrays
    except (TypeError, ValueError) as error:
        raise ProblemError(
            f"The coordinates must be numbers, or arrays that broadcast together as np.ix_ makes them: {error}"
        ) from None


def interpolate(grid: Grid, values: Floats, points: Sequence[Floats]) -> Floats:
    """`values`, whose last axes are the grid's, at points given as one array per axis, all of one shape."""
    total: Any = 0.0
    low: Any = np.inf
    high: Any = -np.inf
    for index, weight, of_cell in neighbours(grid, points, 4):
        value = values[index][()]  # a scalar, if it is one number: those are quicker than arrays
        total = total + weight * value
        if of_cell is not False:
            inside = value if of_cell is True else np.where(of_cell, value, np.nan)
            low, high = np.fmin(low, inside), np.fmax(high, inside)
    return np.minimum(np.maximum(total, low), high)


def neighbours(grid: Grid, points: Sequence[Floats], width: int) -> Iterator[tuple[Any, Any, Any]]:
    """The nodes around the points, `width` along each axis: index, Lagrange weight, and whether it bounds the cell."""
    for corner in itertools.product(*(_stencil(grid, axis, point, width) for axis, point in enumerate(points))):
        index, weights, near = zip(*corner, strict=True)
        yield (..., *index), math.prod(weights), functools.reduce(operator.and_, near)


def lagrange(nodes: Sequence[Floats], point: Floats, order: int = 0) -> Iterator[Any]:
    """The weight of each node in the polynomial through them all, or in its derivative of this order, at `point`."""
    for place, node in enumerate(nodes):
        others = [*nodes[:place], *nodes[place + 1 :]]
        weight: Any = 0.0
        # The product rule: each differentiation turns one of the linear factors into its slope.
        for turned in itertools.permutations(range(len(others)), order):
            term: Any = 1
            for k, other in enumerate(others):
                term = term * ((1 if k in turned else point - other) / (node - other))
            weight = weight + term
        yield weight


def _stencil(grid: Grid, axis: int, point: Any, width: int) -> list[tuple[Any, Any, Any]]:
    line, length = grid.axes[axis], grid._length(axis)
    count = line.size
    wraps = grid.periodic[axis]
    point = point[()]
    inside = np.isfinite(point) if wraps else (point >= line[0] - 1e-12 * length) & (point <= line[-1] + 1e-12 * length)
    if not inside.all():
        stray = np.extract(~inside, point)[0]
        raise ProblemError(
            f"The point {stray:g} is outside the box, which runs from {line[0]:g} to {line[-1]:g} "
            f"on axis {axis}. Ask inside it, or solve on a wider grid."
        )
    if wraps:
        point = line[0] + (point - line[0]) % length
    cell = line[1 : count - 1 + wraps].searchsorted(point, side="right")
    least, most = np.minimum, np.maximum
    if not point.ndim:  # Python's numbers are many times quicker than NumPy's
        point, cell, least, most = point.item(), cell.item(), min, max  # type: ignore[assignment]
    width = width if wraps else min(width, count)
    first = cell + 1 - width // 2 if wraps else least(most(cell + 1 - width // 2, 0), count - width)
    places = [first + step for step in range(width)]
    weights = lagrange([line[place % count] + length * (place // count) for place in places], point)
    return [
        (place % count, weight, (place == cell) | (place == cell + 1))
        for place, weight in zip(places, weights, strict=True)
    ]
