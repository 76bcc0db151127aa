"""The nodes that this process assembles, and coefficients sampled on them."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Flags, Floats, Ints
from ...errors import ProblemError
from ...model import Coefficient, Field, Grid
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
        self._kept: dict[Coefficient, Field | None] = {}
        self.index_type = sparse.get_index_dtype(maxval=grid.size)

    @cached_property
    def rows(self) -> Ints:
        return np.arange(self.first, self.first + self.size, dtype=self.index_type)

    def spread(self, axis: int, line: Any) -> Any:
        """One value per node of `axis`, shaped to broadcast over these nodes."""
        line = line[self.part] if axis == 0 else line
        return line.reshape([-1 if other == axis else 1 for other in range(self.dim)])

    @cached_property
    def points(self) -> list[Floats]:
        """Coordinates, one read-only array of `shape` per axis."""
        return [np.broadcast_to(self.spread(axis, line), self.shape) for axis, line in enumerate(self.grid.axes)]

    def describe(self, row: int) -> str:
        return self.grid._describe(self.first + row)

    def keep(self, *coefficients: Coefficient | None) -> None:
        """These will be sampled at every time, so remember the values of those that do not depend on it."""
        self._kept.update((one, None) for one in coefficients if one is not None and not one.timed)

    def _evaluate(self, coefficient: Coefficient, t: float) -> Field:
        field = self._kept.get(coefficient)
        if field is None:
            # Copies, since the function may write to its arguments.
            points = [np.array(axis) for axis in self.points] if coefficient.function is not None else ()
            field = coefficient.at(t, points, self.part)
            if coefficient in self._kept:
                self._kept[coefficient] = field if isinstance(field, float) else field.copy()
        return field

    def sample(
        self,
        coefficient: Coefficient,
        t: float,
        needed: Flags | None = None,
        *,
        infinite: bool = False,
        sign: bool = False,
    ) -> Field:
        """The coefficient as a number or a flat array, whose entries are zero where they are not `needed`.

        It must be finite unless `infinite`, and non-negative if `sign`.
        """
        field = self._evaluate(coefficient, t)
        if isinstance(field, float):
            if math.isfinite(field) and not (sign and field < 0):
                return field
            values = np.full(self.size, field)
        else:
            values = field.flatten() if needed is None else np.where(needed, field.ravel(), 0.0)
        wrong = np.isnan(values) if infinite else ~np.isfinite(values)
        if sign:
            wrong |= values < 0
        if wrong.any():
            row = int(wrong.argmax())
            place = "" if isinstance(field, float) else f" at {self.describe(row)}"
            when = f", t = {t:g}" if coefficient.timed else ""
            remedy = "it must be ≥ 0" if values[row] < 0 and sign else "it must be finite"
            remedy = "it must be a number, or infinite where there is none" if infinite else remedy
            raise ProblemError(f"The {coefficient.what} is {values[row]:g}{place}{when}; {remedy}.")
        return values

    def full(self, field: Field) -> Floats:
        return np.full(self.size, field) if isinstance(field, float) else field


class Geometry:
    """A grid as the flat arrays that compiled kernels take."""

    def __init__(self, grid: Grid) -> None:
        self.counts = np.array(grid.shape)
        self.lines = np.zeros((len(grid.axes), max(grid.shape) + 1))  # a periodic axis ends with its first image
        for axis, nodes in enumerate(grid.axes):
            self.lines[axis, : nodes.size] = nodes
            self.lines[axis, nodes.size] = nodes[0] + grid._length(axis)
        self.periodic = np.array(grid.periodic)

    @property
    def arrays(self) -> tuple[Floats, Ints, Flags]:
        return self.lines, self.counts, self.periodic
