"""Derivatives by differences of second order that stay within one region of the solution.

A solution is smooth where one thing is done, and loses a derivative where continuing turns into stopping, switching or
intervening, or where the domain ends. Differences are central inside such a region, and one-sided at its ends.
"""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, Ints
from ..errors import ProblemError
from ..model import Grid
from ._interpolate import coordinates_of, lagrange, neighbours

OUTSIDE = -1  # the region beyond the domain
_FAINT = 1e-6  # the weight of a node outside the domain, beside one inside


@dataclass(frozen=True, repr=False, eq=False)
class Derivative:
    """What `Solution.derivative` returns. It is called at points as the solution is.

    Attributes
    ----------
    values : ndarray
        At the nodes, shaped like those of the solution.
    grid : Grid
    axes : tuple
        What it was taken along.
    """

    values: Floats
    grid: Grid
    axes: tuple[int | str, ...]
    _regions: Ints

    def __call__(self, *point: ArrayLike) -> Any:
        """Cubic between nodes, and linear where a cubic would reach into another region."""
        points = coordinates_of(self.grid, point)
        cubic = linear = total = np.float64(0)
        for index, weight, _ in neighbours(self.grid, points, 2):
            region = self._regions[index]
            weight = weight.clip(0) * np.where(region == OUTSIDE, _FAINT, 1)
            linear, total = linear + weight * self.values[index], total + weight
        smooth = np.ones(region.shape, dtype=bool)
        for index, weight, _ in neighbours(self.grid, points, 4):
            cubic = cubic + weight * self.values[index]
            smooth &= self._regions[index] == region
        values = np.where(smooth, cubic, linear / total)
        return values if values.ndim else float(values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        along = " and ".join(axis if isinstance(axis, str) else f"axis {axis}" for axis in self.axes)
        return f"Derivative(along {along}, values in [{self.values.min():.6g}, {self.values.max():.6g}])"


def space_axes(axes: tuple[Any, ...], grid: Grid) -> list[int]:
    """Those of `axes` that are not "t"; an error unless they ask for a derivative that can be given."""
    space = [axis for axis in axes if not (isinstance(axis, str) and axis == "t")]
    whole = all(isinstance(axis, numbers.Integral) and not isinstance(axis, bool) for axis in space)
    if not (whole and all(0 <= axis < len(grid.axes) for axis in space)) or len(axes) not in (1, 2):
        raise ProblemError(
            f"There is no derivative({', '.join(map(repr, axes))}). Give one or two axes by number, from 0 to "
            f"{len(grid.axes) - 1}, or 't': derivative(0), derivative(0, 0) or derivative('t')."
        )
    if len(axes) - len(space) > 1:
        raise ProblemError("Only the first derivative in t is kept. Take differences of it between saved times.")
    return [int(axis) for axis in space]


def differenced(grid: Grid, values: Floats, regions: Ints, axis: int, order: int) -> Floats:
    """The first or second derivative of `values`, whose last axes are the grid's, along one of these."""
    line, place = grid.axes[axis], axis - len(grid.axes)
    values, regions = values.swapaxes(place, -1), regions.swapaxes(place, -1)
    count, margin = line.size, 3 * grid.periodic[axis]
    if margin:
        laps, wrapped = np.divmod(np.arange(-margin, count + margin), count)
        line, values, regions = line[wrapped] + laps * grid._length(axis), values[..., wrapped], regions[..., wrapped]
    if line.size <= order:
        raise ProblemError(f"A second derivative needs 3 nodes, and axis {axis} has 2. Solve on a finer grid.")
    result = np.empty(values.shape)
    thirds = slice(None, -2), slice(1, -1), slice(2, None)
    weights = lagrange([line[third] for third in thirds], line[1:-1], order)
    result[..., 1:-1] = sum(weight * values[..., third] for weight, third in zip(weights, thirds, strict=True))

    def one_sided(rows: list[Ints], ends: Ints, inwards: int, width: int) -> None:
        stencil = [ends + inwards * step for step in range(width)]
        weights = lagrange([line[nodes] for nodes in stencil], line[ends], order)
        result[*rows, ends] = sum(w * values[*rows, nodes] for w, nodes in zip(weights, stencil, strict=True))

    width, changes = min(order + 2, line.size), np.diff(regions) != 0
    edge = np.ones((*changes.shape[:-1], 1), dtype=bool)
    for inwards, borders in ((1, [edge, changes]), (-1, [changes, edge])):
        *rows, ends = np.nonzero(np.concatenate(borders, axis=-1))
        reach = (ends + inwards * np.arange(width)[:, None]).clip(0, line.size - 1)
        within = (regions[*rows, reach] == regions[*rows, ends]).all(axis=0) & (abs(reach[-1] - ends) == width - 1)
        # A region too narrow for the stencil keeps the central one, but an edge of the box has no such choice.
        fits = within | (ends == (0 if inwards > 0 else line.size - 1))
        one_sided([row[fits] for row in rows], ends[fits], inwards, width)
    return result[..., margin : margin + count].swapaxes(place, -1)
