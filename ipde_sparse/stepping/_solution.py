"""The result of a solve on a grid."""

import os
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Flags, Floats, Ints
from ..engine import Stats
from ..errors import ProblemError
from ..formats import RESULT_FORMATS, Target, write_result
from ..model import Grid
from ..plotting import Choices, View, draw_solution, view_of
from ._dataset import dataset
from ._derivative import OUTSIDE, Derivative, differenced, space_axes
from ._interpolate import coordinates_of, interpolate
from ._times import saved_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution:
    """Values and policy on a grid. With `Regimes`, every array has a first axis with one entry per regime.

    Attributes
    ----------
    values : ndarray
    policy : ndarray of int
        The best control at each node; where it stops, switches or intervenes, the best if it were to continue.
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
        With `choose` it is proved for the rows that the search found; that no others are better rests on the search.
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
    intervention: Ints = None  # type: ignore[assignment]
    average: float | None = None
    _names: tuple[str | None, ...] = ()  # of the controls
    _intervention_names: tuple[str | None, ...] = ()
    _rate: Floats | None = None  # u_t, to the order of the time stepping; None if stationary or unknown
    _free: Flags | None = None  # where the equation holds, rather than a boundary value
    _saved: dict[float, "Solution"] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.intervention is None:
            object.__setattr__(self, "intervention", np.full(np.shape(self.values), -1))

    def __call__(self, *point: ArrayLike) -> Any:
        """The value at one point or, for arrays, at many; an error outside the box.

        Between nodes it is cubic, but kept within the values at the corners of the cell.
        """
        values = interpolate(self.grid, self.values, coordinates_of(self.grid, point))
        return values if values.ndim else float(values)

    def at(self, t: float) -> "Solution":
        """The solution at a time that was listed in ``save_at``, or at the horizon."""
        if self.time is None:
            raise ProblemError("A stationary solution has no times; use its values.")
        return saved_at({**self._saved, self.time: self}, t)

    def derivative(self, *axes: int | str) -> Derivative:
        """A first or second derivative, of second order in space. It has `values`, and is called at points.

        Beside a free boundary or the edge of the domain, each side has its own derivative.

        Parameters
        ----------
        *axes : int or "t"
            One or two, as in ``(0)``, ``(0, 0)``, ``(0, 1)`` or ``("t")``. In finance t is the time to maturity, so
            theta is minus the derivative in t.

        Examples
        --------
        >>> from ipde_sparse import Control, Grid, Problem, solve_stationary
        >>> solution = solve_stationary(Problem(Control(diffusion=1, source=1), boundary=0), Grid([-1, 0, 0.3, 1]))
        >>> round(solution.derivative(0)(0.5), 6), solution.derivative(0, 0).values.round(6)
        (-0.5, array([-1., -1., -1., -1.]))
        """
        space, values = space_axes(axes, self.grid), self.values
        if len(space) < len(axes):
            if self._rate is None:
                raise ProblemError(
                    "This solution has no derivative in t: it is stationary, is the data at t = 0, has just been "
                    "changed by an event or a sudden constraint, or was read from a file that does not hold one. "
                    "Take it from a result of solve, at a later time."
                )
            values = self._rate.copy()
        regions = self._regions()
        for axis in set(space):
            values = differenced(self.grid, values, regions, axis, space.count(axis))
        return Derivative(values, self.grid, axes, regions)

    def _regions(self) -> Ints:
        """A number for each thing that can be done at a node."""
        regions = np.where(self.stopped, 1, 2 * (self.intervention + 1))
        if self.switch is not None:
            regions = np.where(self.switch >= 0, 3 + 2 * self.switch, regions)
        # A value given on a side of the box continues the solution, unlike one given outside a domain.
        inner: Any = (..., *(slice(None) if wraps else slice(1, -1) for wraps in self.grid.periodic))
        return regions if self._free is None or self._free[inner].all() else np.where(self._free, regions, OUTSIDE)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `load_solution`. It appears whole or not at all, and replaces any of that name.

        Parameters
        ----------
        path : path
            Ending in ``.npz``, which holds everything, or in ``.mat`` or ``.csv``, which hold the arrays at `time`.
        """
        self._write(Target(os.fspath(path), "save", RESULT_FORMATS, force=True))

    def to_xarray(self, labels: Sequence[str] | None = None) -> Any:
        """An ``xarray.Dataset``, with saved times and regimes as dimensions. It needs the ``xarray`` extra.

        Parameters
        ----------
        labels : sequence of str, optional
            A name for each axis of the grid.
        """
        levels = [self._saved[time] for time in sorted(self._saved)] + [self]
        names = {"policy": self._names, "intervention": self._intervention_names}
        named = {key: each for key, each in names.items() if set(each) - {None}}
        listed = {key: [str(k if name is None else name) for k, name in enumerate(each)] for key, each in named.items()}
        return dataset(self.grid, [level._arrays() for level in levels], listed, labels)

    def _arrays(self) -> dict[str, Any]:
        """What differs from one saved time to the next, by its name in a file."""
        arrays = {name: getattr(self, name) for name in ("values", "policy", "stopped", "switch", "intervention")}
        arrays |= {f"chosen_{name}": array for name, array in self.chosen.items()}
        numbers = {"time": self.time, "average": self.average, "error_bound": self.error_bound}
        arrays |= {name: float(number) for name, number in numbers.items() if number is not None}
        arrays |= {"monotone": bool(self.monotone), "stats": np.array(astuple(self.stats), dtype=float)}
        arrays |= {"rate": self._rate, "free": self._free}
        return {name: array for name, array in arrays.items() if array is not None}

    def _write(self, target: Target) -> None:
        arrays = self._arrays() | {f"axis_{number}": line for number, line in enumerate(self.grid.axes)}
        for key, names in (("control_names", self._names), ("intervention_names", self._intervention_names)):
            arrays[key] = np.array(["" if name is None else str(name) for name in names], dtype=str)
        saved = [self._saved[time]._arrays() for time in sorted(self._saved)]
        write_result(target, arrays | {"periodic": np.array(self.grid.periodic)}, saved)

    def plot(self, *, at: Sequence[float | None] | None = None, labels: Sequence[str] | None = None) -> "Figure":
        """Draw the value, the chosen variables and the policy; see `plotting.plot_solution`."""
        return draw_solution(self._view(at, labels))

    def _view(self, at: Sequence[float | None] | None, labels: Sequence[str] | None) -> View:
        arrays = self.policy, self.stopped, self.switch, self.intervention, self.chosen, self._free
        choices = Choices(*arrays, self._names, self._intervention_names)
        return view_of(self.grid.axes, self.values, self.time, at, labels, None if self.time == 0 else choices)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before a field was added lacks it."""
        self.__dict__.update({"chosen": {}, **state})
        self.__post_init__()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        when = "stationary" if self.time is None else f"t={self.time:g}"
        if self.average is not None:
            when = f"average={self.average:.8g}"
        given = " given the search" * bool(self.chosen)
        stopped = f", {self.stopped.mean():.0%} stopped" if self.stopped.any() else ""
        return (
            f"Solution({'×'.join(map(str, self.values.shape))} nodes, {when}, "
            f"values in [{self.values.min():.6g}, {self.values.max():.6g}]{stopped}, "
            f"{'monotone' if self.monotone else 'not monotone'}, error_bound={self.error_bound:.1e}{given}, "
            f"{self.stats.seconds:.2g} s)"
        )
