"""One problem and its points, checked once and then solved on several grids."""

import inspect
from typing import Any

import numpy as np

from .._types import Floats
from ..assembly import Scheme
from ..errors import ProblemError
from ..model import Grid, Problem, Regimes
from ..parallel import Team
from ..stepping import Solution, interpolate, solve, solve_ergodic, solve_stationary, times_of, why_not_ergodic
from ._survey import members, require_functions

SOLVER_TOL = 1e-9  # the default of `solve`
TIGHTEST = 1e-13  # that is worth asking of it


class Probe:
    """`grid` and `steps` are those that the user gave. `at` has, for each axis, one coordinate or an array of them."""

    def __init__(
        self,
        problem: Problem | Regimes,
        grid: Grid,
        horizon: float | None,
        steps: Any,
        at: Any,
        options: dict[str, Any],
    ) -> None:
        if not isinstance(problem, Problem | Regimes) or not isinstance(grid, Grid):
            raise ProblemError(
                f"Give a Problem and then a Grid, not {type(problem).__name__} and {type(grid).__name__}."
            )
        if (horizon is None) != (steps is None):
            raise ProblemError("Give both horizon and steps, or None for both if the problem is stationary.")
        self.dates = [time for one in members(problem) for event in one.events for time in event.times]
        self.times = np.zeros(1) if horizon is None else times_of(problem, horizon, steps)
        if horizon is not None:
            steps = int(steps) if isinstance(steps, int | np.integer) and not self.dates else self.times
        parameters = inspect.signature(solve_stationary if horizon is None else solve).parameters
        known = [name for name, parameter in parameters.items() if parameter.kind == parameter.KEYWORD_ONLY]
        if unknown := [name for name in options if name not in known]:
            kind = "stationary" if horizon is None else "time-dependent"
            raise ProblemError(f"{unknown[0]} is not an option of a {kind} solve; those are {', '.join(known)}.")
        require_functions(problem, grid)
        self.problem, self.grid, self.horizon, self.steps, self.options = problem, grid, horizon, steps, options
        self.at = _points(at, grid)
        self.ergodic = horizon is None and not why_not_ergodic(Scheme(problem, grid, 2, Team()))

    def solve(self, grid: Grid, steps: Any, tol: float, variant: Problem | Regimes | None = None) -> Solution:
        problem, options = variant or self.problem, {**self.options, "tol": tol}
        if grid is not self.grid and np.iterable(options.get("start")):
            del options["start"]  # an array has no values on this grid, and a guess changes no answer
        if self.horizon is None:
            return (solve_ergodic if self.ergodic else solve_stationary)(problem, grid, **options)
        return solve(problem, grid, self.horizon, steps, **options)

    def read(self, solution: Solution) -> Any:
        """The value in each regime and at each point. A long-run average is the same at all."""
        values = solution(*self.at)
        return 0 * values + solution.average if self.ergodic else values

    def sizes(self, value: Any) -> Any:
        """The size at each point, and the largest over regimes; 0 for None."""
        return 0.0 if value is None else np.abs(value).reshape(-1, *self.at.shape[1:]).max(axis=0)


def _points(at: Any, grid: Grid) -> Floats:
    try:
        points = np.array(at, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        points = np.empty(0)
    if len(grid.axes) == points.ndim == 1 and points.size > 1:
        points = points[:, None]
    if points.ndim > 2 or points.shape[-1] != len(grid.axes) or not points.size:
        raise ProblemError(
            f"at is {at!r}; give one point, a tuple with one coordinate for each axis of {grid}, or a list of points."
        )
    interpolate(grid, np.broadcast_to(0.0, grid.shape), [np.asarray(x) for x in points.T])  # raises outside the box
    return points.T


def largest(value: Any) -> float:
    """The size of a number, or the largest over regimes and points; 0 for None."""
    return 0.0 if value is None else float(np.abs(value).max())


def shown(value: Any, form: str, most: float = 4) -> str:
    """A number, or one for each regime and point; of more than `most`, their range."""
    entries = np.ravel([] if value is None else value)
    if entries.size > most:
        return f"{entries.min():{form}} to {entries.max():{form}}"
    return ", ".join(format(entry, form) for entry in entries)
