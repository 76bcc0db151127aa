"""Solving with u_t = 0.

Policy iteration moves a free boundary by about one node per iteration, so a problem with choices is started
from its solution on a grid with half the nodes, and so on down.
"""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Floats
from ..assembly import Scheme, Side
from ..engine import Howard, Stats, check_tolerance
from ..engine.policy import Equation
from ..engine.solvers import LinearSolver, make_solver, team_of
from ..errors import IPDEError, ProblemError
from ..model import Control, Grid, Jumps, Problem, Regimes
from ._progress import Progress
from ._report import fields_of
from ._solution import Solution

_COARSEST = 64  # nodes along the longest axis


def solve_stationary(
    problem: Problem | Regimes,
    grid: Grid,
    *,
    order: int = 2,
    linear_solver: str | LinearSolver = "auto",
    tol: float = 1e-9,
    progress: bool | None = None,
) -> Solution:
    """Solve ``opt_k {L_k u + J_k u - c_k u + f_k} = 0``.

    The options are those of `solve`. A problem with no discount and no boundary value that can be reached is
    singular, and is refused. So is a negative discount, unless jumps out of the box outweigh it.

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
        if scheme.timed:
            raise ProblemError(
                "A coefficient, boundary value or obstacle takes the argument t, but a stationary problem has no "
                "time. Remove that argument, or use solve."
            )
        equation = _equation(scheme)
        start, spent = np.zeros(scheme.partition.size), Stats(0, 0, 0, 0.0)
        if equation.lower.size or equation.upper.size or len(equation.rhs) > 1:
            coarse = _coarser(grid)
            # A coarser grid can be ill-posed or not fit a coefficient; it is only a guess.
            if coarse is not None and isinstance(linear_solver, str):
                with contextlib.suppress(IPDEError):
                    guess = solve_stationary(
                        _restricted(problem, grid, coarse),
                        coarse,
                        order=order,
                        linear_solver=linear_solver,
                        tol=max(tol, 1e-7),
                        progress=False,
                    )
                    start, spent = _prolonged(guess, grid), guess.stats
        outcome = howard.solve(equation, start, tol, bar.advance)
        fields, own = fields_of(scheme, equation, outcome, 0.0, tol), howard.stats
        counts = {
            name: getattr(own, name) + getattr(spent, name)
            for name in ("policy_iterations", "linear_iterations", "setups")
        }
        return Solution(**fields, monotone=True, stats=replace(own, **counts), time=None)


def _equation(scheme: Scheme) -> Equation:
    return Side(scheme, stationary=True).equation(0.0, 1.0, np.zeros(scheme.partition.indices.size))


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
    if isinstance(stated, Regimes):
        return replace(stated, problems=_restricted(stated.problems, grid, coarse))
    if isinstance(stated, Problem | Control | Jumps):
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
        if old.size < new.size:
            values = make_interp_spline(old, values, axis=axis)(new)
    return values.flatten()
