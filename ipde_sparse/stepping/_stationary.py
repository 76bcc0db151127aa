"""Solving with u_t = 0.

Policy iteration moves a free boundary by about one node per iteration, so a problem with choices is started
from its solution on a grid with half the nodes, and so on down.
"""

import contextlib
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Floats
from ..assembly import Scheme, Step
from ..engine import Howard, Stats, check_tolerance
from ..engine.solvers import LinearSolver, make_solver, team_of
from ..errors import AccuracyWarning, IPDEError, ProblemError
from ..model import Coefficient, Control, Grid, Impulse, Jumps, Problem, Push, Regimes, frozen
from ._progress import Progress
from ._report import Decisions, report, warn_of_lost_digits
from ._solution import Solution

_SEARCHED = 2000  # nodes below which a search costs hardly less on a coarser grid
_COARSEST = 64  # nodes along the longest axis


def solve_stationary(
    problem: Problem | Regimes,
    grid: Grid,
    *,
    order: int = 2,
    linear_solver: str | LinearSolver = "auto",
    tol: float = 1e-9,
    progress: bool | None = None,
    start: Any = None,
) -> Solution:
    """Solve ``opt_k {L_k u + J_k u - c_k u + f_k} = 0``.

    The options are those of `solve`. A problem with no discount and no boundary value that can be reached is
    singular, and is refused. So is a negative discount, unless jumps out of the box outweigh it.

    `start` is a guess, which saves time in a loop over a parameter: a coefficient, or a `Solution` on any grid.

    Examples
    --------
    >>> from ipde_sparse import Control
    >>> slowest_exit = Problem([Control(diffusion=a, source=1) for a in (1, 2)], boundary=0, sense="max")
    >>> round(solve_stationary(slowest_exit, Grid(np.linspace(-1, 1, 11)))(0.0), 6)
    0.5
    """
    check_tolerance(tol)
    solver = make_solver(linear_solver)
    howard, team = Howard(solver), team_of(solver)
    with team.together(), Progress(progress if team.rank == 0 else False, None, "policy") as bar:
        scheme = Scheme(problem, grid, order, team)
        require_timeless(scheme)
        values, spent = (None, None) if start is not None else _coarse_guess(problem, scheme, order, linear_solver, tol)
        equation = scheme.equation(Step(0.0, 0.0, 1.0, np.zeros(scheme.partition.indices.size)))
        outcome = howard.solve(equation, starting_values(start if values is None else values, scheme), tol, bar.advance)
        stats = howard.stats
        if spent is not None:
            counts = ("policy_iterations", "linear_iterations", "setups")
            stats = replace(stats, **{name: getattr(stats, name) + getattr(spent, name) for name in counts})
        solution = report(scheme, Decisions.of(outcome, scheme, 0.0, tol), None, monotone=True, stats=stats)
        warn_of_lost_digits(solution, scheme)
        return solution


def require_timeless(scheme: Scheme) -> None:
    scheme.refuse_events()
    if scheme.timed:
        raise ProblemError(
            "A coefficient, boundary value or obstacle takes the argument t, but a stationary problem has no "
            "time. Remove that argument, or use solve."
        )


def starting_values(start: Any, scheme: Scheme) -> Floats:
    """The flat values of `start`, or zeros, with those that the boundary gives."""
    grid, partition = scheme.grid, scheme.partition
    if isinstance(start, Solution):
        if len(start.grid.axes) != len(grid.axes) or start.values.size // start.grid.size not in (
            1,
            scheme.stack.count,
        ):
            raise ProblemError(f"start has the shape {start.values.shape}, which does not fit {scheme.shape}.")
        start = _prolonged(start, grid)
    elif callable(start) or np.shape(start) != scheme.shape:
        start = Coefficient(0 if start is None else frozen(start), grid, "start").at(
            0.0, np.meshgrid(*grid.axes, indexing="ij") if callable(start) else ()
        )
    values, frame = np.broadcast_to(np.asarray(start, dtype=float), scheme.shape).ravel(), scheme.frame(0.0)
    values = partition.gather(frame.held.imposed(partition.local(values)))
    if not np.isfinite(values).all():
        node = int(np.isfinite(values).argmin()) % grid.size
        raise ProblemError(f"start is not finite at {grid._describe(node)}; give a number there.")
    return values


def _coarse_guess(
    problem: Problem | Regimes, scheme: Scheme, order: int, linear_solver: str | LinearSolver, tol: float
) -> tuple[Solution | None, Stats | None]:
    searches = any(scheme.variables())
    has_choices = searches or len(scheme.controls) > 1 or scheme.bounded or scheme.switches or scheme.interventions
    coarse = _coarser(scheme.grid) if has_choices and scheme.grid.size > _SEARCHED * searches else None
    if coarse is not None and isinstance(linear_solver, str):
        # A coarser grid can be ill-posed or not fit a coefficient; it is only a guess.
        with (
            contextlib.suppress(IPDEError, IndexError),
            warnings.catch_warnings(action="ignore", category=AccuracyWarning),
        ):
            options: dict[str, Any] = {"order": order, "linear_solver": linear_solver, "tol": max(tol, 1e-7)}
            guess = solve_stationary(_restricted(problem, scheme.grid, coarse), coarse, progress=False, **options)
            return guess, guess.stats
    return None, None


def _coarser(grid: Grid) -> Grid | None:
    if max(grid.shape) < 2 * _COARSEST:
        return None
    lines = []
    for line, wraps in zip(grid.axes, grid.periodic, strict=True):
        count = (line.size + 1) // 2 if line.size > 16 else line.size
        places = np.linspace(0, line.size - (not wraps), count, endpoint=not wraps)
        lines.append(np.interp(places, np.arange(line.size), line))
    return Grid(*lines, periodic=grid.periodic)


def _restricted(stated: Any, grid: Grid, coarse: Grid) -> Any:
    """Any part of a problem, with its arrays of the grid's shape interpolated to `coarse`."""
    if isinstance(stated, tuple):
        return tuple(_restricted(part, grid, coarse) for part in stated)
    if isinstance(stated, dict):
        return {name: _restricted(part, grid, coarse) for name, part in stated.items()}
    if isinstance(stated, Regimes):
        return replace(stated, problems=_restricted(stated.problems, grid, coarse))
    if isinstance(stated, Problem | Control | Jumps | Impulse | Push):
        return replace(stated, **{name: _restricted(part, grid, coarse) for name, part in vars(stated).items()})
    if not isinstance(stated, np.ndarray) or stated.shape != grid.shape:
        return stated
    for axis, (old, new) in enumerate(zip(grid.axes, coarse.axes, strict=True)):
        places, along = np.interp(new, old, np.arange(old.size)), np.moveaxis(stated, axis, -1)
        low, high = along[..., np.floor(places).astype(int)], along[..., np.ceil(places).astype(int)]
        # Flags and absent obstacles have no values in between.
        smooth = stated.dtype.kind == "f" and np.isfinite(stated).all()
        stated = np.moveaxis(low + places % 1 * (high - low) if smooth else low, -1, axis)
    return stated


def _prolonged(coarse: Solution, grid: Grid) -> Floats:
    """Cubic splines: the first policy is chosen by second differences, which linear interpolation would ruin."""
    from scipy.interpolate import make_interp_spline

    values = coarse.values
    for axis, (old, new) in enumerate(
        zip(coarse.grid.axes, grid.axes, strict=True), start=values.ndim - len(grid.axes)
    ):
        if not np.array_equal(old, new):
            reach = new.clip(2 * old[0] - old[1], 2 * old[-1] - old[-2])
            values = make_interp_spline(old, values, min(3, old.size - 1), axis=axis)(reach)
    return values
