"""Reading u at any point: by multilinear interpolation, whose weights are ≥ 0, or from the boundary."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Flags, Floats, Ints
from ._boundary import Boundary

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


def land(boundary: Boundary, t: float, points: Sequence[Floats], needed: Flags | None) -> Landing:
    """Where states that move to the flat `points` end up. The boundary is asked only for those that are `needed`."""
    grid, folded = boundary.grid, boundary.fold(points)
    columns, weights = np.zeros((1, points[0].size), dtype=np.int64), np.ones((1, points[0].size))
    for axis, (x, line) in enumerate(zip(folded, grid.axes, strict=True)):
        ends = np.append(line, line[0] + grid._length(axis)) if grid.periodic[axis] else line
        step = grid._steps[axis]
        place = ((x - line[0]) / step).clip(0, ends.size - 1) if step else np.interp(x, ends, np.arange(ends.size))
        cell = np.minimum(place.astype(np.int64), ends.size - 2)
        share = np.where(place - cell > 1 - _SNAP, 1.0, (place - cell) * (place - cell >= _SNAP))
        columns = np.vstack([columns * line.size + cell, columns * line.size + (cell + 1) % line.size])
        weights = np.vstack([weights * (1 - share), weights * share])
    inflow, crossing = np.zeros((2, points[0].size))
    leaves = boundary.beyond("value", points) | boundary.beyond("outside", points)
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
