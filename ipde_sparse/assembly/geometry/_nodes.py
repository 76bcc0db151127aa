"""The nodes that this process assembles."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ..._types import Flags, Floats, Ints
from ...model import Field, Grid
from ...parallel import Team


class Nodes:
    """The slabs `part` of the grid's first axis: consecutive rows, and all of them in a single process."""

    def __init__(self, grid: Grid, team: Team) -> None:
        self.grid, self.team = grid, team
        part = team.share(grid.shape[0])
        self.dim = len(grid.axes)
        self.part = slice(part.start, part.stop)
        self.shape = (len(part), *grid.shape[1:])
        self.size = math.prod(self.shape)
        self.first = part.start * math.prod(grid.shape[1:])
        self.index_type: Any = np.int32 if grid.size < 2**31 else np.int64

    @cached_property
    def rows(self) -> Ints:
        return np.arange(self.first, self.first + self.size, dtype=self.index_type)

    @cached_property
    def owned(self) -> Ints:
        """The same rows, counted from this process's first."""
        return np.arange(self.size)

    def spread(self, axis: int, line: Any) -> Any:
        """One value per node of `axis`, shaped to broadcast over these nodes."""
        line = line[self.part] if axis == 0 else line
        return line.reshape([-1 if other == axis else 1 for other in range(self.dim)])

    @cached_property
    def points(self) -> list[Floats]:
        """Coordinates, one read-only array of `shape` per axis."""
        return [np.broadcast_to(self.spread(axis, line), self.shape) for axis, line in enumerate(self.grid.axes)]

    @cached_property
    def coordinates(self) -> list[Floats]:
        """The same, flat."""
        return [axis.ravel() for axis in self.points]

    def describe(self, row: int) -> str:
        return self.grid._describe(self.first + row)

    def positions(self, rows: Ints) -> Floats:
        """The coordinates of some owned rows, shaped (axis, row)."""
        index = np.unravel_index(self.first + rows, self.grid.shape)
        return np.array([line[i] for line, i in zip(self.grid.axes, index, strict=True)])

    def full(self, field: Field) -> Floats:
        return np.full(self.size, field) if isinstance(field, float) else field


def flat_grid(grid: Grid) -> tuple[Floats, tuple[int, ...] | Ints, Flags]:
    """For compiled kernels: a line of nodes for each axis, the shape (on a plane, a tuple), and which are periodic."""
    lines = np.zeros((len(grid.axes), max(grid.shape) + 1))  # a periodic axis ends with its first image
    for axis, nodes in enumerate(grid.axes):
        lines[axis, : nodes.size + 1] = np.append(nodes, nodes[0] + grid._length(axis))
    return lines, grid.shape if len(lines) == 2 else np.array(grid.shape), np.array(grid.periodic)
