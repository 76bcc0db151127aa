"""Reading u at any point: by multilinear interpolation, whose weights are ≥ 0, or from the boundary."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Flags, Floats, Ints
from ...parallel import kernel
from ._boundary import Boundary
from ._domain import Domain

_SNAP = 1e-11  # a point this close to a node, in cells, is on it


class Landing(NamedTuple):
    """u(point) = Σ weights·u[columns] + inflow, with one line of `columns` and `weights` for each corner of a cell."""

    columns: Ints
    weights: Floats
    inflow: Floats
    leaves: Flags  # where the point lies outside, and the weights are zero
    crossing: Floats  # how far it lies past a constrained side

    def read(self, values: Floats) -> Floats:
        return np.einsum("ij,ij->j", self.weights, values[self.columns]) + self.inflow


def land(
    boundary: Boundary, domain: Domain | None, t: float, points: Sequence[Floats], needed: Flags | None
) -> Landing:
    """Where states that move to the flat `points` end up. The boundary is asked only for those that are `needed`."""
    grid, folded = boundary.grid, boundary.fold(points)
    columns: Ints = np.zeros((1, points[0].size), dtype=np.int64)
    weights: Floats = np.ones(columns.shape)
    for axis, (x, line) in enumerate(zip(folded, grid.axes, strict=True)):
        ends = np.append(line, line[0] + grid._length(axis)) if grid.periodic[axis] else line
        columns, weights = _along(np.array(x, dtype=float), ends, grid._steps[axis] or 0.0, line.size, columns, weights)
    inflow, crossing = np.zeros((2, points[0].size))
    leaves = boundary.beyond("value", points) | boundary.beyond("outside", points)
    if domain is not None and domain.exact:
        near = np.flatnonzero(~leaves & ~domain.inside[columns].all(axis=0))
        leaves[near] = ~domain.contains(np.array([x[near] for x in folded]))
    if (asked := leaves if needed is None else leaves & needed).any():
        inflow[asked] = boundary.at(t, [x[asked] for x in folded])
    weights[:, leaves] = 0
    if boundary.has("slope"):
        inflow += boundary.continued(
            t, [x if needed is None else np.where(needed, x, at) for x, at in zip(points, folded, strict=True)]
        )
    if boundary.has("constrained"):
        past = boundary.beyond("constrained", points)
        crossing[past] = sum(np.abs(x[past] - at[past]) for x, at in zip(points, folded, strict=True))
    return Landing(columns, weights, inflow, leaves, crossing)


@kernel
def _along(points: Floats, ends: Floats, step: float, size: int, columns: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """Split each corner found so far between the two ends of its point's cell, along one more axis of `size` nodes."""
    count = len(columns)
    corners, shares = np.empty((2 * count, points.size), dtype=np.int64), np.empty((2 * count, points.size))
    for i in range(points.size):
        x = min(max(points[i], ends[0]), ends[-1]) if points[i] == points[i] else ends[0]
        cell = min(int((x - ends[0]) / step) if step else np.searchsorted(ends, x, "right") - 1, ends.size - 2)
        share = (x - ends[cell]) / (ends[cell + 1] - ends[cell])
        share = 0.0 if share < _SNAP else 1.0 if share > 1 - _SNAP else share
        for k in range(count):
            corners[k, i], corners[count + k, i] = columns[k, i] * size + cell, columns[k, i] * size + (cell + 1) % size
            shares[k, i], shares[count + k, i] = weights[k, i] * (1 - share), weights[k, i] * share
    return corners, shares
