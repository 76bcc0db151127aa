"""The result of a solve on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Flags, Floats, Ints
from ..engine import Stats
from ..errors import ProblemError
from ..model import Grid
from ..plotting import Choices, View, draw_solution, view_of
from ._interpolate import interpolate
from ._times import CLOSE

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution:
    """Values and policy on a grid. With `Regimes`, every array has a first axis with one entry per regime.

    Attributes
    ----------
    values : ndarray
    policy : ndarray of int
        The best control at each node; where it stops or switches, the best if it were to continue.
    stopped : ndarray of bool
        Where an obstacle binds.
    switch : ndarray of int or None
        With a switching cost, the regime to move to, and -1 where it is best to stay.
    chosen : dict of ndarray
        For each variable of a `choose`, its value at each node; NaN where it does not apply.
    intervention : ndarray of int
        The index of the intervention made at each node, or -1.
    average : float or None
        From `solve_ergodic`, the long-run average. `values` are then known up to a constant, and `error_bound`
        is that of the average.
    monotone : bool
        Whether every step obeyed the comparison principle.
    error_bound : float
        A bound on the distance to the exact discrete solution; `converge` estimates the error of the
        discretisation. It is proved if `monotone`, and otherwise assumes that the time stepping is stable.
    stats : Stats
    grid : Grid
    time : float or None
        None for a stationary problem.

    Examples
    --------
    >>> from ipde_sparse import Control, Grid, Problem, solve_stationary
    >>> exit_time = Problem(Control(diffusion=1, source=1), boundary=0)
    >>> round(solve_stationary(exit_time, Grid(np.linspace(-1, 1, 11)))(0.5), 6)
    0.375
    """

    values: Floats
    policy: Ints
    stopped: Flags
    switch: Ints | None
    monotone: bool
    error_bound: float
    stats: Stats
    grid: Grid
    time: float | None
    chosen: dict[str, Floats] = field(default_factory=dict)
    intervention: Ints
    average: float | None = None
    _names: tuple[str | None, ...] = ()  # of the controls
    _intervention_names: tuple[str | None, ...] = ()
    _rate: Floats | None = None  # u_t, to the order of the time stepping; None if stationary or unknown
    _free: Flags | None = None  # where the equation holds, rather than a boundary value
    _saved: dict[float, "Solution"] = field(default_factory=dict)

    def __call__(self, *point: ArrayLike) -> Any:
        """The value at one point or, for arrays, at many; an error outside the box.

        Between nodes it is cubic, but kept within the values at the corners of the cell.
        """
        if len(point) != len(self.grid.axes):
            raise ProblemError(
                f"Give one coordinate for each of the grid's {len(self.grid.axes)} axes, not {len(point)}."
            )
        try:
            coordinates = np.broadcast_arrays(*(np.asarray(x, dtype=float) for x in point))
        except (TypeError, ValueError) as error:
            raise ProblemError(
                f"The coordinates must be numbers, or arrays that broadcast together as np.ix_ makes them: {error}"
            ) from None
        values = interpolate(self.grid, self.values, coordinates)
        return values if values.ndim else float(values)

    def at(self, t: float) -> "Solution":
        """The solution at a time that was listed in ``save_at``, or at the horizon."""
        if self.time is None:
            raise ProblemError("A stationary solution has no times; use its values.")
        known = {**self._saved, self.time: self}
        nearest = min(known, key=lambda time: abs(time - t))
        if not abs(nearest - t) <= CLOSE * self.time:
            times = ", ".join(f"{time:g}" for time in sorted(known))
            raise ProblemError(
                f"The time {t:g} was not saved; those that were are {times}. Pass save_at=[{t:g}] to solve."
            )
        return known[nearest]

    def plot(self, *, at: Sequence[float | None] | None = None, labels: Sequence[str] | None = None) -> "Figure":
        """Draw the value, the chosen variables and the policy; see `plotting.plot_solution`."""
        return draw_solution(self._view(at, labels))

    def _view(self, at: Sequence[float | None] | None, labels: Sequence[str] | None) -> View:
        arrays = self.policy, self.stopped, self.switch, self.intervention, self.chosen, self._free
        choices = Choices(*arrays, self._names, self._intervention_names)
        return view_of(self.grid.axes, self.values, self.time, at, labels, None if self.time == 0 else choices)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before a field was added lacks it."""
        self.__dict__.update({"chosen": {}, "intervention": np.full(state["values"].shape, -1), **state})

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        when = "stationary" if self.time is None else f"t={self.time:g}"
        stopped = f", {self.stopped.mean():.0%} stopped" if self.stopped.any() else ""
        return (
            f"Solution({'×'.join(map(str, self.values.shape))} nodes, {when}, "
            f"values in [{self.values.min():.6g}, {self.values.max():.6g}]{stopped}, "
            f"{'monotone' if self.monotone else 'not monotone'}, error_bound={self.error_bound:.1e}, "
            f"{self.stats.seconds:.2g} s)"
        )
