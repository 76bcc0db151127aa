"""Jumps that meet an `Outside` side, across which u is discontinuous, or a side with a `Slope`.

Weight that lands in the last cell must stay apart from weight that lands just beyond. A convolution therefore runs
on an axis with three places to a node, for the shares of atoms below, on and above it, of which the outer one at
the side lies outside. A scattered atom stands for a stretch of its density, and is cut where that crosses the side.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._types import Floats
from ...engine.operators import Convolution, Resampled, csr
from ...levy import Measure
from ..geometry import Boundary
from ._interpolation import SNAP, Atoms

Flow = Callable[[float], Floats]  # what comes in at a time, broadcasting to the grid's shape


def parted_factor(thirds: Floats, axis: int, boundary: Boundary) -> tuple[Convolution, Floats, list[Flow]]:
    """The factor of a kernel in `thirds` of cells, the weight that it sends just beyond the sides, and its inflow."""
    grid, centre = boundary.grid, thirds.size // 2
    count, opens = grid.shape[axis], [kind == "outside" for kind in boundary.kinds[axis]]
    leaving, flows = np.zeros(grid.shape), list[Flow]()
    for end, direction in enumerate((-1, 1)):
        weights = _along(thirds[centre + direction :: 3 * direction][:count][::-direction].copy(), axis, boundary)
        if opens[end] and weights.any():
            leaving += weights
            flows.append(functools.partial(_just_beyond, boundary, weights, *_face(boundary, axis, end, 2 * SNAP)))
    thirds[centre - 1 : centre + 2] = 0
    radius = np.abs(np.flatnonzero(thirds) - centre).max(initial=0)
    places = np.arange(opens[0] - 1, 3 * count - 1 - opens[1])
    line = Convolution(thirds[centre - radius : centre + radius + 1], places.shape, boundary.edges[axis : axis + 1])
    onto = csr(np.ones(places.size, dtype=int), (places + 1) // 3, np.ones(places.size), count)
    back = csr(np.ones(count, dtype=int), 3 * np.arange(count) - places[0], np.ones(count), places.size)
    return Resampled(back, line, onto, grid.shape, axis), leaving.ravel(), flows


def _just_beyond(boundary: Boundary, weights: Floats, points: list[Floats], shape: tuple[int, ...], t: float) -> Floats:
    return weights * boundary.at(t, points).reshape(shape)


def continuation(kernel: Floats, overshoot: Floats, axis: int, end: int, boundary: Boundary) -> list[Flow]:
    """Σ weight · slope · distance beyond one side. `overshoot` is weight times cells by which `kernel` falls short."""
    grid, direction, radius = boundary.grid, 2 * end - 1, kernel.shape[axis] // 2
    outward, further = (each.swapaxes(0, axis)[::-direction][:radius] for each in (kernel, overshoot))
    depths = np.zeros(kernel.swapaxes(0, axis).shape)  # a kernel, for each offset at which the side can lie
    depths[::-direction][1 : radius + 1] = outward.cumsum(axis=0).cumsum(axis=0) + further.sum(axis=0)
    if not depths.any():
        return []
    step, (points, shape) = direction * (grid._steps[axis] or 0), _face(boundary, axis, end, 0)
    total = depths.reshape(len(depths), -1).sum(axis=1)[radius::direction][: grid.shape[axis]]
    total = _along(step * total[::-direction], axis, boundary)
    edges = [("clamp", "clamp") if "absorb" in pair else pair for pair in boundary.edges]
    edges[axis] = "absorb", "absorb"
    spread = Convolution(depths.swapaxes(0, axis), grid.shape, tuple(edges)) if depths[0].size > 1 else None

    def flow(t: float) -> Floats:
        slopes = boundary.slope(t, axis, end, points).reshape(shape)
        if spread is None or not np.ptp(slopes):
            return total * slopes
        side = _along(np.arange(grid.shape[axis]) == end * (grid.shape[axis] - 1), axis, boundary)
        return step * spread.apply((side * slopes).ravel()).reshape(grid.shape)

    return [flow]


def _along(line: np.ndarray, axis: int, boundary: Boundary) -> Floats:
    return line.reshape([-1 if other == axis else 1 for other in range(len(boundary.kinds))])


def _face(boundary: Boundary, axis: int, end: int, cells: float) -> tuple[list[Floats], tuple[int, ...]]:
    """The nodes of a side, moved so many `cells` beyond it, and their shape."""
    lines = [*boundary.grid.axes]
    line = lines[axis][:: 1 - 2 * end]
    lines[axis] = line[:1] + cells * (line[0] - line[1])
    return [x.ravel() for x in np.meshgrid(*lines, indexing="ij")], tuple(x.size for x in lines)


def stretches(measure: Measure, points: Floats, weights: Floats) -> Floats:
    """The shares of the gaps to its two neighbours that each of the increasing atoms of a density stands for."""
    gaps, shares = np.diff(points), np.zeros((2, points.size))
    with np.errstate(all="ignore"):
        widths = np.fmin(weights / measure._values(points), np.ptp(points))
        meet = np.where(points[:-1] * points[1:] < 0, -points[:-1] / gaps, widths[:-1] / (widths[:-1] + widths[1:]))
        shares[0, 1:], shares[1, :-1] = np.fmin(1 - meet, widths[1:] / gaps), np.fmin(meet, widths[:-1] / gaps)
    return shares


def cut_at_side(atoms: Atoms, shares: Floats, axis: int, gaps: Floats, outward: float) -> tuple[Atoms, Floats]:
    """Give what lies beyond a side to new atoms, and return their compensator too.

    `gaps` lead from each row to the side, and `outward` is a step beyond it. Both parts keep the atom's mean.
    """
    count, sign = shares.shape[1], math.copysign(1, outward)
    depths = sign * (atoms.jumps[axis, :, :count] - gaps[:, None])
    changes = np.diff(depths, prepend=depths[:, :1], append=depths[:, -1:])
    ends = depths - shares[0] * changes[:, :-1], depths + shares[1] * changes[:, 1:]
    row, atom = np.nonzero((ends[0] > abs(outward)) != (ends[1] > abs(outward)))
    low, depth, high = np.sort([ends[0][row, atom], depths[row, atom], ends[1][row, atom]], axis=0)
    share = np.minimum(high / (high - low), 1)
    new = atoms.small.size + np.arange(row.size) - np.searchsorted(row, row)
    jumps, weights, small, compensated = atoms.widened(int(new.max(initial=0)) + 1)
    jumps[:, row, new], weights[row, new] = jumps[:, row, atom], share * weights[row, atom]
    jumps[axis, row, new] = gaps[row] + sign * np.maximum(share * (depth - low), abs(outward))
    jumps[axis, row, atom] = gaps[row] + sign * (1 - share) * (depth - high)
    weights[row, atom] *= 1 - share
    drift = np.zeros(jumps.shape[1::-1])
    np.subtract.at(drift, row, (jumps[:, row, new] * weights[row, new] * compensated[atom]).T)
    return Atoms(jumps, weights, small, compensated), drift
