"""What happens at each side of the box, and the value of u on and beyond the sides that have one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._types import Flags, Floats
from ...errors import ProblemError
from ...model import Coefficient, Grid, Outside, Slope, describe_point, frozen
from ._nodes import Nodes

_FORMS = (
    "a number, a function, 'reflecting', 'constrained', Outside(value), Slope(value), or a list with one entry per "
    "axis, each one of these or a (low, high) pair of them"
)
# What a convolution sees past each kind of side.
_EDGES = {"value": "absorb", "outside": "absorb", "periodic": "wrap"}


class Boundary:
    """For each axis, pairs for its low and its high side.

    `kinds` are "value", "outside", "slope", "reflecting", "constrained" or "periodic". `sides` holds the value of u
    beyond the first two kinds, and `slopes` the derivative on the third; both are None on other sides.
    """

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
        pairs = [entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, entry) for entry in entries]
        parsed = [
            [first := self._side(low, wraps), first if high is low else self._side(high, wraps)]
            for (low, high), wraps in zip(pairs, grid.periodic, strict=True)
        ]
        self.kinds = [
            tuple("periodic" if wraps else kind for kind, _ in pair)
            for pair, wraps in zip(parsed, grid.periodic, strict=True)
        ]
        self.edges = tuple((_EDGES.get(low, "clamp"), _EDGES.get(high, "clamp")) for low, high in self.kinds)
        self.sides, self.slopes = (
            [
                tuple(data if kind in wanted else None for kind, (_, data) in zip(*pair, strict=True))
                for pair in zip(self.kinds, parsed, strict=True)
            ]
            for wanted in (("value", "outside"), ("slope",))
        )
        self.values = list(self._made.values())
        self.timed = any(data is not None and data.timed for pair in parsed for _, data in pair)

    def _side(self, stated: Any, wraps: bool) -> tuple[str, Coefficient | None]:
        if stated is None or isinstance(stated, str):
            if stated in ("reflecting", "constrained") or (wraps and stated in (None, "periodic")):
                return str(stated), None
            hint = " Periodic axes belong to the grid: Grid(x, periodic=True)." if stated == "periodic" else ""
            raise ProblemError(f"The {self.what} {stated!r} is unknown; the boundary must be {_FORMS}.{hint}")
        kind = "outside" if isinstance(stated, Outside) else "slope" if isinstance(stated, Slope) else "value"
        stated = stated if kind == "value" else stated.value
        if isinstance(stated, tuple) or (not callable(stated) and np.ndim(stated)):
            raise ProblemError(f"The {self.what} cannot be an array, since it is needed off the grid; give {_FORMS}.")
        if kind == "slope":
            return kind, Coefficient(stated, self.grid, self.what.replace("value", "slope", 1))
        value = Coefficient(stated, self.grid, self.what)
        return kind, self._made.setdefault(id(stated) if callable(stated) else value.given, value)

    def has(self, kind: str) -> bool:
        """Whether any side is of this kind."""
        return any(kind in pair for pair in self.kinds)

    @property
    def constant(self) -> float | None:
        """The value, if it is one finite number on every side that has one."""
        given = self.values[0].given if len(self.values) == 1 else None
        return given if isinstance(given, float) and np.isfinite(given) else None

    def on_edge(self, nodes: Nodes) -> Flags:
        """The nodes on a side that has a value."""
        fixed = np.zeros(nodes.shape, dtype=bool)
        for axis, (low, high) in enumerate(self.kinds):
            line = np.zeros(self.grid.shape[axis], dtype=bool)
            line[[0, -1]] = low == "value", high == "value"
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

    def beyond(self, kind: str, points: Sequence[Floats]) -> Flags:
        """Which `points` are past a side of this kind, by more than round-off."""
        found = np.zeros(points[0].shape, dtype=bool)
        for values, line, (low, high) in zip(points, self.grid.axes, self.kinds, strict=True):
            if low == kind:
                found |= values < line[0] - 1e-9 * (line[1] - line[0])
            if high == kind:
                found |= values > line[-1] + 1e-9 * (line[-1] - line[-2])
        return found

    def slope(self, t: float, axis: int, end: int, points: Sequence[Floats]) -> Floats:
        """The derivative on the low (`end` 0) or high side of `axis`, at flat points of that side."""
        slope = self.slopes[axis][end]
        assert slope is not None
        out = np.broadcast_to(slope.at(t, [x.copy() for x in points]), points[0].shape)
        if not np.isfinite(out).all():
            place = describe_point([x[np.isfinite(out).argmin()] for x in points])
            raise ProblemError(f"The {slope.what} is not finite at {place}, t = {t:g}; give a number there.")
        return out

    def continued(self, t: float, points: Sequence[Floats]) -> Floats:
        """What the sides with a slope add to u at flat `points`, beyond its value where they are folded to."""
        out, folded = np.zeros(points[0].size), self.fold(points)
        for axis, pair in enumerate(self.slopes):
            past = points[axis] - folded[axis]
            for end, mine in enumerate((past < 0, past > 0)):
                if pair[end] is not None and mine.any():
                    out[mine] += past[mine] * self.slope(t, axis, end, [x[mine] for x in folded])
        return out

    def at(self, t: float, points: Sequence[Floats]) -> Floats:
        """The value at folded points, flat and not inside the domain. At a corner the first axis decides."""
        out = np.zeros(points[0].size)
        if len(self.values) == 1 and out.size:
            out[:] = self.values[0].at(t, [axis.copy() for axis in points])
        elif out.size:
            open_points = np.ones(out.size, dtype=bool)
            # A point on the edge of an `Outside` side is not beyond it, so other sides have the first say.
            for kinds in (("value",), ("value", "outside"))[: 1 + self.has("outside")]:
                for x, line, sides, named in zip(points, self.grid.axes, self.sides, self.kinds, strict=True):
                    for side, kind, past in zip(sides, named, (line[0] - x, x - line[-1]), strict=True):
                        if (
                            side is not None
                            and (mine := (past >= 0 if kind in kinds else past > 0) & open_points).any()
                        ):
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
