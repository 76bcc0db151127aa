"""Tensor grids."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, real_array
from ..errors import ProblemError


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Grid:
    """A tensor grid. Every node is an unknown, in C order.

    Parameters
    ----------
    *axes : array_like
        One increasing array of nodes per axis, uniform or not.
    periodic : bool or sequence of bool
        One flag, or one per axis. n periodic nodes h apart have period n·h.

    Examples
    --------
    >>> grid = Grid(np.linspace(0, 1, 11), [0.0, 0.1, 0.4])
    >>> grid.shape, grid.size
    ((11, 3), 33)
    """

    axes: tuple[Floats, ...]
    periodic: tuple[bool, ...]
    _steps: tuple[float | None, ...]  # of the uniform axes

    def __init__(self, *axes: ArrayLike, periodic: bool | Sequence[bool] = False) -> None:
        if not axes:
            raise ProblemError("A grid needs at least one axis, as in Grid(np.linspace(0, 1, 101)).")
        nodes = tuple(_checked_axis(axis, number) for number, axis in enumerate(axes))
        flags = np.asarray(periodic)
        if flags.dtype.kind not in "bi" or flags.shape not in ((), (len(nodes),)):
            raise ProblemError(f"periodic is {periodic!r}; give True or False, or one of them for each axis.")
        object.__setattr__(self, "axes", nodes)
        object.__setattr__(self, "periodic", tuple(map(bool, flags if flags.ndim else [flags] * len(nodes))))
        object.__setattr__(self, "_steps", tuple(uniform_step(axis) for axis in nodes))
        for number, (wraps, step) in enumerate(zip(self.periodic, self._steps, strict=True)):
            if wraps and step is None:
                raise ProblemError(
                    f"Axis {number} is periodic but not evenly spaced, so it has no period; "
                    "use np.linspace(start, stop, count, endpoint=False)."
                )

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Nodes per axis."""
        return tuple(axis.size for axis in self.axes)

    @cached_property
    def size(self) -> int:
        """Nodes in all."""
        return math.prod(self.shape)

    def _length(self, axis: int) -> float:
        """The width of the box, or the period."""
        nodes = self.axes[axis]
        return float(nodes[-1] - nodes[0]) * (nodes.size / (nodes.size - 1) if self.periodic[axis] else 1)

    def _describe(self, node: int) -> str:
        index = np.unravel_index(node, self.shape)
        return f"node {node} ({describe_point([axis[i] for axis, i in zip(self.axes, index, strict=True)])})"

    def __repr__(self) -> str:
        parts = (
            f"{axis.size} nodes on [{axis[0]:g}, {axis[-1]:g}]" + " periodic" * wraps
            for axis, wraps in zip(self.axes, self.periodic, strict=True)
        )
        return f"Grid({' × '.join(parts)})"


def describe_point(point: Sequence[Any]) -> str:
    text = ", ".join(f"{float(coordinate):.6g}" for coordinate in point)
    return f"x = {text}" if len(point) == 1 else f"x = ({text})"


def _checked_axis(axis: ArrayLike, number: int) -> Floats:
    nodes = real_array(axis, "iuf")
    if nodes is None or nodes.ndim != 1 or nodes.size < 2:
        raise ProblemError(
            f"Axis {number} must be a one-dimensional array of at least 2 real nodes. "
            "Give each axis as its own argument: Grid(x) or Grid(x, y)."
        )
    stated, nodes = nodes, nodes.astype(float)
    if not np.isfinite(nodes).all():
        place = int(np.isfinite(nodes).argmin())
        raise ProblemError(f"Node {place} of axis {number} is {nodes[place]}; nodes must be finite.")
    if not (rising := nodes[1:] > nodes[:-1]).all():
        place = int(rising.argmin())
        raise ProblemError(
            f"The nodes of axis {number} must be strictly increasing, but node {place + 1} is "
            f"{nodes[place + 1]:g} after {nodes[place]:g}. Sort them and drop repeats, as np.unique does."
        )
    if stated.dtype == np.float32:
        # Even spacing, on which the FFT and periods depend, would be lost to single precision's round-off.
        even = np.linspace(nodes[0], nodes[-1], nodes.size)
        nodes = even if np.abs(even - nodes).max() <= 2 * np.spacing(np.abs(stated).max()) else nodes
    nodes.flags.writeable = False
    return nodes


def uniform_step(nodes: Floats) -> float | None:
    step = float(nodes[-1] - nodes[0]) / (nodes.size - 1)
    slack = 1e-10 * step + 8 * math.ulp(max(abs(nodes[0]), abs(nodes[-1])))
    return step if np.abs(nodes[1:] - nodes[:-1] - step).max() <= slack else None


def clustered(low: float, high: float, count: int, *, around: float, width: float) -> Floats:
    """Nodes from `low` to `high`, graded smoothly and densest at `around`, which is one of them.

    The spacing grows like ``hypot(width, x - around)``.

    Parameters
    ----------
    low, high : float
    count : int
    around : float
        A point of ``[low, high]``, such as a strike.
    width : float
        How far from `around` the spacing stays near its least.

    Examples
    --------
    >>> clustered(-4, 4, 5, around=0, width=1).round(2)
    array([-4.  , -1.25,  0.  ,  1.25,  4.  ])
    """
    if not isinstance(count, numbers.Integral) or count < 3:
        raise ProblemError(f"count is {count!r}; give a whole number of nodes, at least 3.")
    if not (-np.inf < low <= around <= high < np.inf and low < high and 0 < width < np.inf):
        raise ProblemError(
            f"clustered needs finite low ≤ around ≤ high and width > 0, not low={low}, around={around}, "
            f"high={high}, width={width}."
        )
    first, last = np.arcsinh((low - around) / width), np.arcsinh((high - around) / width)
    share = np.linspace(0, 1, count)
    centre = round(-first / (last - first) * (count - 1))
    centre = min(max(centre, low < around), count - 1 - (around < high))
    if low < around < high:
        # A Möbius map of [0, 1] moves the nearest node onto `around` and keeps the grading smooth.
        bend = (-first / last) * (count - 1 - centre) / centre
        share = bend * share / (1 + (bend - 1) * share)
    nodes = around + width * np.sinh(first + (last - first) * share)
    nodes[[0, centre, -1]] = low, around, high
    return nodes
