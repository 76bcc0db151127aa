"""The result of a refinement study, and its table."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats
from ..model import describe_point
from ..plotting import Figure, Refinement, draw_convergence
from ..stepping import Solution
from ._box import BoxCheck
from ._probe import shown


class Row(NamedTuple):
    """One level. `change` is from the level before, and `order` is None where it cannot be observed."""

    nodes: tuple[int, ...]
    steps: int | None
    value: Any
    change: Any
    order: float | None
    seconds: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Convergence:
    """What `converge` found; it prints as a table, followed by anything that limits the answer.

    Attributes
    ----------
    value : float or ndarray
        Extrapolated if `steady`, and otherwise that of the finest level. With `Regimes`, one for each regime;
        with a list of points, these make a last axis. Each point is judged on its own.
    error : float or ndarray
        A cautious estimate of the error of `value` from the mesh, the time step and the algebra, at each point and
        the largest over regimes. It is infinite where the levels give no ground for one. It includes the effect of
        the box only for the `sides` that were named.
    order : float or None
        The order observed on the last three levels, and the lowest over regimes and points. None if there are fewer,
        or if their changes differ in sign or are lost in round-off.
    steady : bool
        Whether the order has settled, at every point.
    converged : bool
        Whether all of `error` is within `tol`; without a `tol`, whether all levels were solved and it is finite.
    rows : tuple of named tuples
        For each level ``nodes`` (per axis), ``steps``, ``value``, ``change``, ``order`` and ``seconds``.
    solution : Solution
        That of the finest level.
    box : BoxCheck
        The change of the value when the sides of the box move, on a coarse level.
    notes : tuple of str
        The remarks under the table.

    Examples
    --------
    >>> import numpy as np
    >>> from ipde_sparse import Control, Grid, Problem, converge
    >>> waves = Problem(Control(diffusion=1, discount=1, source=np.cos))
    >>> result = converge(waves, Grid(np.arange(16) * np.pi / 8, periodic=True), at=(0,))
    >>> [row.nodes for row in result.rows], round(result.order, 1)
    ([(16,), (32,), (64,), (128,)], 2.0)
    """

    value: Any
    error: Any
    order: float | None
    steady: bool
    converged: bool
    rows: tuple[Row, ...]
    solution: Solution
    box: BoxCheck
    notes: tuple[str, ...]
    _points: Floats = field(default_factory=lambda: np.zeros((1, 1)))  # by point and axis

    def plot(self) -> Figure:
        """Draw the values and their changes, level by level; see `plotting.plot_convergence`."""
        return draw_convergence(self._refinement())

    def _refinement(self) -> Refinement:
        count = len(self._points)
        return Refinement(
            nodes=[row.nodes for row in self.rows],
            steps=[row.steps for row in self.rows],
            values=np.array([np.reshape(row.value, (-1, count)) for row in self.rows]),
            limits=np.reshape(self.value, (-1, count)),
            errors=np.reshape(self.error, count),
            points=self._points,
            regimes=np.ndim(self.value) > np.ndim(self.error),
            order=self.order,
            steady=self.steady,
        )

    def __repr__(self) -> str:
        table = [Row._fields] + [
            (
                "×".join(map(str, row.nodes)),
                shown(row.steps, "d") or "-",
                shown(row.value, "#.9g"),
                shown(row.change, "+.2e") or "-",
                shown(row.order, ".2f") or "-",
                f"{row.seconds:.2f}",
            )
            for row in self.rows
        ]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in table]
        origin = f"extrapolated; observed order {self.order:.2f}" if self.steady and self.order else "finest level"
        places = [f"at {describe_point(point)}" for point in self._points] if np.ndim(self.error) else [f"({origin})"]
        values, errors = np.reshape(self.value, (-1, len(places))).T, np.ravel(self.error)
        for value, error, place in zip(values, errors, places, strict=True):
            lines.append(f"value {shown(value, '#.9g', np.inf)} ± {error:.1e} {place}")
        if len(places) > 20:
            lines[len(table) + 8 : -8] = [f"and {len(places) - 16:,} more points"]
        return "\n".join([*lines, *self.notes])
