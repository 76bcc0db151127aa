"""Whether the box is wide enough: solve again with one side moved outwards, and see what the value does.

The old nodes are all kept, so the error of the mesh is nearly the same in both solves and the difference is that
of truncation. Where the problem is undefined beyond a side, that is reported and is no error.
"""

import math
import numbers
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import AccuracyWarning, IPDEError, ProblemError
from ..model import Grid, Problem, Regimes
from ._probe import SOLVER_TOL, TIGHTEST, Probe, largest, shown
from ._survey import is_constrained

_ENDS = ("low", "high")


class Side(NamedTuple):
    """One side of the box, where it was moved to, and the change of the value, or why there is none."""

    axis: int
    end: str
    edge: float
    moved_to: float
    change: Any
    note: str = ""

    def __str__(self) -> str:
        place = f"axis {self.axis}, {self.end} side, from {self.edge:.4g} to {self.moved_to:.4g}"
        return f"{place}: " + (f"not tried. {self.note}" if self.change is None else f"{shown(self.change, '+.1e')}")


@dataclass(frozen=True, eq=False, repr=False)
class BoxCheck:
    """What `check_box` found; it prints one line for each side.

    Attributes
    ----------
    value : float or ndarray
        In the box as given, for each regime and point.
    sides : tuple of named tuples
        Each has ``axis``, ``end`` ("low" or "high"), ``edge``, ``moved_to``, ``change`` and ``note``. Where the
        wider problem could not be solved, ``change`` is None and ``note`` says why.
    change : float
        The sum of the sizes of the changes, each the largest over regimes and points.

    Examples
    --------
    >>> from ipde_sparse import Control
    >>> heat = Problem(Control(diffusion=1), initial=1, boundary=0)
    >>> [side.end for side in check_box(heat, Grid(np.linspace(-1, 1, 21)), 1, 10, at=(0,)).sides]
    ['low', 'high']
    """

    value: Any
    sides: tuple[Side, ...]

    @property
    def change(self) -> float:
        return float(sum(largest(side.change) for side in self.sides))

    def __repr__(self) -> str:
        if not self.sides:
            return "The box has no side to move."
        lines = [f"Change of the value {shown(self.value, '.8g')} when one side of the box moves:"]
        return "\n  ".join(lines + [str(side) for side in self.sides])


def check_box(
    problem: Problem | Regimes,
    grid: Grid,
    horizon: float | None = None,
    steps: int | ArrayLike | None = None,
    *,
    at: ArrayLike,
    sides: Any = None,
    widen: float = 0.5,
    **options: Any,
) -> BoxCheck:
    """Move each side of the box outwards in turn, and report the change of the value at `at`.

    Refinement cannot show this error. A coarse grid is enough to measure it.

    Parameters
    ----------
    problem, grid, horizon, steps
        As for `solve`; without `horizon` and `steps` the problem is stationary, or ergodic as for
        `converge`. Coefficients may not be arrays.
    at : tuple of float, or a list of them
    sides : list, optional
        The sides to move: an axis number for both of its sides, or a pair such as ``(0, "low")``. Leave out
        those that belong to the problem, such as a barrier. By default, all but periodic and constrained ones.
    widen : float
        How far a side moves, as a share of the box's width. The new nodes continue the spacing at that side.
    **options
        For `solve` or `solve_stationary`.

    Examples
    --------
    >>> from ipde_sparse import Control
    >>> heat = Problem(Control(diffusion=1), initial=np.cos, boundary=0)
    >>> narrow, wide = (Grid(np.linspace(-end, end, 101)) for end in (2, 10))
    >>> [check_box(heat, grid, 1, 20, at=(0,)).change < 1e-6 for grid in (narrow, wide)]
    [False, True]
    """
    if not isinstance(widen, numbers.Real) or not 0 < widen < math.inf:
        raise ProblemError(f"widen is {widen!r}; give a positive share of the box's width, such as 0.5.")
    probe = Probe(problem, grid, horizon, steps, at, options)
    chosen = chosen_sides(sides, problem, grid)
    tol = options.get("tol", SOLVER_TOL)
    return moved_sides(probe, grid, probe.steps, tol, probe.read(probe.solve(grid, probe.steps, tol)), chosen, widen)


def chosen_sides(sides: Any, problem: Problem | Regimes, grid: Grid) -> list[tuple[int, str]]:
    """`sides` as pairs of an axis and an end."""
    every = [(axis, end) for axis, wraps in enumerate(grid.periodic) if not wraps for end in _ENDS]
    if sides is None:
        return [(axis, end) for axis, end in every if not is_constrained(problem, grid, axis, _ENDS.index(end))]
    single = not isinstance(sides, list | tuple | set | range) or (isinstance(sides, tuple) and sides in every)
    chosen = []
    for entry in [sides] if single else sides:
        pair = tuple(entry) if isinstance(entry, list) else entry
        found = [side for side in every if not isinstance(pair, bool) and pair in (side, side[0])]
        if not found:
            raise ProblemError(
                f"{entry!r} is not a side of this box. Give sides as a list of axis numbers or pairs from "
                f"{every}, or () for none; a periodic axis has no sides."
            )
        chosen += found
    return [side for side in every if side in chosen]


def moved_sides(
    probe: Probe, grid: Grid, steps: Any, tol: float, value: Any, sides: list[tuple[int, str]], widen: float = 0.5
) -> BoxCheck:
    """The check, given the `value` that `grid` and `steps` gave."""
    found = []
    for axis, end in sides:
        wider, place = _widened(grid, axis, end, widen), -(end == "high")
        side = Side(axis, end, float(grid.axes[axis][place]), float(wider.axes[axis][place]), None)
        try:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # of a box that is not the user's
                found.append(side._replace(change=_wider_value(probe, wider, steps, tol, value) - value))
        except IPDEError as error:
            found.append(side._replace(note=str(error)))
        except Exception as error:  # the stated box was solved, so it is a user's table or formula that ends here
            found.append(side._replace(note=f"The wider problem raised {error!r}."))
    return BoxCheck(value, tuple(found))


def _wider_value(probe: Probe, grid: Grid, steps: Any, tol: float, value: Any) -> Any:
    """Data that grow outwards loosen the solver's relative tolerance, which could then pass for a change."""
    solution = probe.solve(grid, steps, tol)
    change = probe.sizes(probe.read(solution) - value)
    if np.any((tol * probe.sizes(value) < change) & (change < 10 * solution.error_bound)) and tol > TIGHTEST:
        solution = probe.solve(grid, steps, TIGHTEST)
    return probe.read(solution)


def _widened(grid: Grid, axis: int, end: str, widen: float) -> Grid:
    line, reach = grid.axes[axis], widen * grid._length(axis)
    edge, inner = (line[0], line[1]) if end == "low" else (line[-1], line[-2])
    # Where nodes cluster at the side, its spacing would take a great many; the side then moves less far.
    count = max(1, min(round(reach / abs(edge - inner)), math.ceil(4 * widen * line.size)))
    if grid._steps[axis] is None:
        line = np.sort(np.r_[line, edge + (edge - inner) * np.arange(1, count + 1)])
    else:
        beyond = edge + math.copysign(count * grid._length(axis) / (line.size - 1), edge - inner)
        line = np.linspace(min(line[0], beyond), max(line[-1], beyond), line.size + count)
    return Grid(*grid.axes[:axis], line, *grid.axes[axis + 1 :], periodic=grid.periodic)
