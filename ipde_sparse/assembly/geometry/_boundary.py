"""What happens at each side of the box, and the value of u on and beyond the sides that have one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._types import Flags, Floats
from ...errors import ProblemError
from ...model import Coefficient, Grid, describe_point, frozen
from ._nodes import Nodes

_FORMS = (
    "a number, a function, 'reflecting', or a list with one entry per axis, each one of these or a "
    "(low, high) pair of them"
)


class Boundary:
    """`sides[axis]` holds the low and the high value, with None where the side reflects or wraps."""

    def __init__(self, stated: Any, grid: Grid, owner: str) -> None:
        self.grid = grid
        self.what = f"boundary value{owner}"
        self._made: dict[Any, Coefficient] = {}
        dim = len(grid.axes)
        if isinstance(stated, np.ndarray) and stated.shape in ((dim,), (dim, 2), (2 * dim,)):
            stated = frozen(stated.tolist())
        if not isinstance(stated, tuple) or (dim == 1 and len(stated) == 2):
            entries = [stated] * dim
        elif len(stated) == dim:
            entries = list(stated)
        else:
            raise ProblemError(f"The boundary{owner} has {len(stated)} entries for {dim} axes; it must be {_FORMS}.")
        self.sides: list[tuple[Coefficient | None, ...]] = []
        for entry, wraps in zip(entries, grid.periodic, strict=True):
            pair = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, entry)
            values = tuple(self._side(side, wraps) for side in pair)
            self.sides.append((None, None) if wraps else values)
        self.values = list(self._made.values())
        self.timed = any(value.timed for value in self.values)
        self.edges = tuple(
            ("wrap", "wrap") if wraps else ("clamp" if low is None else "absorb", "clamp" if high is None else "absorb")
            for (low, high), wraps in zip(self.sides, grid.periodic, strict=True)
        )

    def _side(self, stated: Any, wraps: bool) -> Coefficient | None:
        if stated is None or isinstance(stated, str):
            if stated == "reflecting" or (wraps and stated in (None, "periodic")):
                return None
            hint = " Periodic axes belong to the grid: Grid(x, periodic=True)." if stated == "periodic" else ""
            raise ProblemError(f"The {self.what} {stated!r} is unknown; the boundary must be {_FORMS}.{hint}")
        if isinstance(stated, tuple) or (not callable(stated) and np.ndim(stated)):
            raise ProblemError(f"The {self.what} cannot be an array, since it is needed off the grid; give {_FORMS}.")
        value = Coefficient(stated, self.grid, self.what)
        return self._made.setdefault(id(stated) if callable(stated) else value.given, value)

    @property
    def constant(self) -> float | None:
        """The value, if it is one finite number on every side that has one."""
        given = self.values[0].given if len(self.values) == 1 else None
        return given if isinstance(given, float) and np.isfinite(given) else None

    def on_edge(self, nodes: Nodes) -> Flags:
        """The nodes on a side that has a value."""
        fixed = np.zeros(nodes.shape, dtype=bool)
        for axis, (low, high) in enumerate(self.sides):
            line = np.zeros(self.grid.shape[axis], dtype=bool)
            line[[0, -1]] = low is not None, high is not None
            fixed |= nodes.spread(axis, line)
        return fixed.ravel()

    def fold(self, points: Sequence[Floats]) -> list[Floats]:
        """Where states at `points` are put by the sides that reflect or wrap."""
        folded = []
        for axis, (values, line, (low, high)) in enumerate(zip(points, self.grid.axes, self.edges, strict=True)):
            if low == "wrap":
                values = line[0] + (values - line[0]) % self.grid._length(axis)
            elif "clamp" in (low, high):
                values = values.clip(line[0] if low == "clamp" else -np.inf, line[-1] if high == "clamp" else np.inf)
            folded.append(values)
        return folded

    def at(self, t: float, points: Sequence[Floats]) -> Floats:
        """The value at folded points, flat and not inside the domain. At a corner the first axis decides."""
        out = np.zeros(points[0].size)
        if len(self.values) == 1 and out.size:
            out[:] = self.values[0].at(t, [axis.copy() for axis in points])
        elif out.size:
            open_points = np.ones(out.size, dtype=bool)
            for values, line, (low, high) in zip(points, self.grid.axes, self.sides, strict=True):
                for side, beyond in ((low, values <= line[0]), (high, values >= line[-1])):
                    if side is not None and (mine := beyond & open_points).any():
                        out[mine] = side.at(t, [axis[mine] for axis in points])
                        open_points &= ~mine
        if not np.isfinite(out).all():
            place = int(np.isfinite(out).argmin())
            raise ProblemError(
                f"The {self.what} is {out[place]:g} at {describe_point([axis[place] for axis in points])}, "
                f"t = {t:g}. It must be finite on the edge, outside the domain and wherever jumps land, and "
                "may not grow faster than a measure's tail falls."
            )
        return out
