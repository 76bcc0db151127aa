"""The mean of a function under each node's hat function, by adaptive quadrature along one axis after another.

A node's mean depends on nothing but its own samples, so it is the same whichever other nodes are asked for.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Floats, Ints
from ..errors import ProblemError
from ._grid import Grid

_Evaluate = Callable[[Ints, Sequence[Floats]], Any]

# Boole's rule. It samples the ends, so no step escapes it, but from just inside, so that one on a node costs nothing.
_PLACES = np.linspace(0, 1, 5).clip(1e-11, 1 - 1e-11)[:, None]
_WEIGHTS = np.array([7, 32, 12, 32, 7]) / 90
_THIRD_DIFFERENCES = np.diff(np.eye(5), 3, axis=0)  # a kink can cancel in one of them, but not in both
# For 1, 2 and more axes, whose costs multiply: the relative error allowed, and the pieces that a rough one is cut into.
_EFFORT = ((1e-7, 8), (1e-5, 4), (2e-2, 4))
_MOST_ROUGH = 16  # pieces under one hat; more are noise, which no cutting resolves
_BATCH = 2048  # hats integrated at once


@dataclass(frozen=True)
class Averaged:
    """What `averaged` returns. Called, it is the function itself."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    @property
    def __wrapped__(self) -> Callable[..., Any]:  # for inspect.signature
        return self.function


def averaged(f: Callable[..., Any]) -> Averaged:
    """A coefficient: the mean of `f` under each node's hat function, on whatever grid it meets.

    The error that a kink or a step leaves then no longer depends on where it lies between the nodes, so refinement
    shows a steady second order. A feature narrower than a quarter of a cell can be missed.

    Parameters
    ----------
    f : callable
        A coefficient's function. True and False count as 1 and 0. Where it is not finite somewhere under a hat, and
        at points that are not nodes, its own value is taken.

    Examples
    --------
    >>> from ipde_sparse import Control, Problem, solve_stationary
    >>> digital = Problem(Control(discount=1, source=averaged(lambda x: x > 1.5)))
    >>> solve_stationary(digital, Grid([0, 1, 2, 3])).values.round(6)
    array([0.   , 0.125, 0.875, 1.   ])
    """
    if not callable(f):
        raise ProblemError(f"averaged needs a function, such as `lambda x: x > 0`, not {type(f).__name__}.")
    return f if isinstance(f, Averaged) else Averaged(f)


def hat_means(evaluate: _Evaluate, grid: Grid, points: Sequence[Floats]) -> Floats:
    """The means at `points`, one flat array per axis; f itself where there is no node, or no finite mean.

    ``evaluate(owners, coordinates)`` gives f at flat coordinates, each sampled for the point of index ``owners``.
    """
    tolerance, pieces = _EFFORT[min(len(points), len(_EFFORT)) - 1]
    arms = [_arms(grid, axis, point) for axis, point in enumerate(points)]

    def means(owners: Ints, fixed: list[Floats]) -> Floats:
        """Over the axes that follow those with `fixed` coordinates."""
        axis, result = len(fixed), np.empty(owners.size)
        if axis == len(points):
            result[:] = evaluate(owners, fixed)
            return result
        for first in range(0, owners.size, _BATCH):

            def sample(hats: Ints, offsets: Floats, first: int = first) -> Floats:
                rows = np.broadcast_to(first + hats, offsets.shape).ravel()
                x = (points[axis][owners[first + hats]] + offsets).ravel()
                if grid.periodic[axis]:
                    x = grid.axes[axis][0] + (x - grid.axes[axis][0]) % grid._length(axis)
                return means(owners[rows], [*(given[rows] for given in fixed), x]).reshape(offsets.shape)

            batch = slice(first, first + _BATCH)
            result[batch] = _line_means(sample, arms[axis][:, owners[batch]], tolerance, pieces)
        return result

    result = np.full(points[0].size, np.nan)
    nodes = np.flatnonzero(np.all([arm.any(axis=0) for arm in arms], axis=0))
    with np.errstate(invalid="ignore", over="ignore"):
        result[nodes] = means(nodes, [])
    if (others := np.flatnonzero(~np.isfinite(result))).size:
        result[others] = evaluate(others, [point[others] for point in points])
    return result


def _arms(grid: Grid, axis: int, point: Floats) -> Floats:
    """The offsets from each point to the nodes below and above it: 0 beyond an edge, and both if it is no node."""
    line = grid.axes[axis]
    gaps = np.diff(line)
    index = np.searchsorted(line[:-1] + gaps / 2, point)
    beyond = gaps[:1] * grid.periodic[axis]
    gaps = np.concatenate([beyond, gaps, beyond])
    arms = np.array([-gaps[index], gaps[index + 1]])
    return arms * (np.abs(point - line[index]) <= 1e-9 * (arms[1] - arms[0]))


def _line_means(sample: Callable[[Ints, Floats], Floats], arms: Floats, tolerance: float, pieces: int) -> Floats:
    """Along one axis. Each piece runs from `starts` to `starts + width`, as shares of one arm of a hat."""
    count = arms.shape[1]
    hats, reach = np.nonzero(arms)[1], arms[arms != 0]
    starts, width, total, scale = np.zeros(hats.size), 1.0, np.zeros(count), np.zeros(count)
    while hats.size:
        shares = starts + width * _PLACES
        values = sample(hats, shares * reach)
        np.maximum.at(scale, hats, np.abs(values).max(axis=0))
        rough = width * np.abs(_THIRD_DIFFERENCES @ values).max(axis=0) > tolerance * scale[hats]
        rough &= (np.bincount(hats, rough) <= _MOST_ROUGH)[hats] & (width > tolerance)
        total += np.bincount(hats, _WEIGHTS @ (values * (1 - shares)) * np.abs(reach) * ~rough, count) * width
        width /= pieces
        hats, reach = hats[rough].repeat(pieces), reach[rough].repeat(pieces)
        starts = (starts[rough, None] + width * np.arange(pieces)).ravel()
    return 2 * total / (arms[1] - arms[0])
