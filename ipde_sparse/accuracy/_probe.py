"""One problem and one point, checked once and then solved on several grids."""

import inspect
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..model import Grid, Problem, Regimes
from ..stepping import Solution, interpolate, solve, solve_stationary, stated_times
from ._survey import require_functions

SOLVER_TOL = 1e-9  # the default of `solve`
TIGHTEST = 1e-13  # that is worth asking of it


class Probe:
    """`grid` and `steps` are those that the user gave."""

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
        if horizon is not None:
            times = stated_times(horizon, steps)
            steps = int(steps) if isinstance(steps, int | np.integer) else times
        parameters = inspect.signature(solve_stationary if horizon is None else solve).parameters
        known = [name for name, parameter in parameters.items() if parameter.kind == parameter.KEYWORD_ONLY]
        if unknown := [name for name in options if name not in known]:
            kind = "stationary" if horizon is None else "time-dependent"
            raise ProblemError(f"{unknown[0]} is not an option of a {kind} solve; those are {', '.join(known)}.")
        require_functions(problem, grid)
        self.problem, self.grid, self.horizon, self.steps, self.options = problem, grid, horizon, steps, options
        self.at = _point(at, grid)

    def solve(self, grid: Grid, steps: Any, tol: float, variant: Problem | Regimes | None = None) -> Solution:
        problem, options = variant or self.problem, {**self.options, "tol": tol}
        if self.horizon is None:
            return solve_stationary(problem, grid, **options)
        return solve(problem, grid, self.horizon, steps, **options)


def _point(at: Any, grid: Grid) -> tuple[float, ...]:
    try:
        point = np.atleast_1d(np.asarray(at, dtype=float))
    except (TypeError, ValueError):
        point = np.empty(0)
    if point.shape != (len(grid.axes),):
        raise ProblemError(f"at is {at!r}; give one point, a tuple with one coordinate for each axis of {grid}.")
    interpolate(grid, np.broadcast_to(0.0, grid.shape), [np.asarray(x) for x in point])  # raises outside the box
    return tuple(point.tolist())


def largest(value: Any) -> float:
    """The size of a number, or the largest over regimes; 0 for None."""
    return 0.0 if value is None else float(np.abs(value).max())


def shown(value: Any, form: str) -> str:
    """A number, or one for each regime."""
    return "" if value is None else ", ".join(format(entry, form) for entry in np.atleast_1d(value))
