"""Solving in time."""

import contextlib
from collections.abc import Iterable

from numpy.typing import ArrayLike

from ..assembly import Scheme, speed_of
from ..engine import Howard, check_tolerance
from ..engine.solvers import LinearSolver, make_solver, team_of
from ..model import Grid, Problem, Regimes
from ..parallel import require
from ._methods import BDF2, Stepper, Theta
from ._moving import Travel
from ._progress import Progress
from ._report import warn_of_lost_digits
from ._run import Run
from ._solution import Solution
from ._times import times_of, with_saved


def solve(
    problem: Problem | Regimes,
    grid: Grid,
    horizon: float,
    steps: int | ArrayLike,
    *,
    stepping: Theta | BDF2 = Theta(),
    order: int = 2,
    linear_solver: str | LinearSolver = "auto",
    tol: float = 1e-9,
    save_at: Iterable[float] = (),
    progress: bool | None = None,
    moving: bool = False,
) -> Solution:
    """Solve from the initial values to the time `horizon`.

    Parameters
    ----------
    problem : Problem or Regimes
    grid : Grid
    horizon : float
        Time runs forward from the data: in finance it is time to maturity.
    steps : int or array_like
        A count, or the times from 0 to `horizon`. The times of events become steps too, and a count is shared out
        among the intervals between them.
    stepping : Theta or BDF2
    order : {2, 1}
        Second order in space wherever that stays monotone, or the paper's first-order discretisation.
    linear_solver : {"auto", "amg", "direct", "suitesparse", "petsc"} or LinearSolver
    tol : float
        The algebraic error allowed over the whole run, relative to the largest value.
    save_at : sequence of float
        Times to keep for `Solution.at`. One that falls between two steps becomes a step.
    progress : bool, optional
        By default a bar shows on a terminal or in a notebook once a run passes two seconds.
    moving : bool
        Let the grid travel with the constant part of the net drift, and end on the given nodes. That keeps the second
        order where drift outweighs diffusion, as under variance gamma. The sides travel too, so this is for a box
        that stands for the whole space; coefficients must be numbers or functions.

    Examples
    --------
    >>> import numpy as np
    >>> from ipde_sparse import Control
    >>> heat = Problem(Control(diffusion=1), initial=np.cos)
    >>> solution = solve(heat, Grid(np.linspace(0, np.pi, 101)), horizon=1, steps=100, stepping=BDF2())
    >>> round(solution(0.0), 3)  # exp(-1)
    0.368
    """
    check_tolerance(tol)
    times, saved = with_saved(times_of(problem, horizon, steps), save_at)
    solver = make_solver(linear_solver, repeats=times.size - 1)
    howard, team = Howard(solver), team_of(solver)
    with team.together(), Progress(progress if team.rank == 0 else False, times.size - 1, "step") as bar:
        scheme = Scheme(problem, grid, order, team)
        travel = Travel(grid, speed, float(times[-1])) if moving and (speed := speed_of(scheme, times)).any() else None
        if travel:
            scheme = Scheme(travel.problem(problem), grid, order, team)
        if saved:
            arrays = 5 + sum(len(variables.names) for *_, variables in scheme.variables())
            require(8 * arrays * len(saved) * scheme.partition.size, f"Saving {len(saved):,} times", "Save fewer.")
        direct = isinstance(linear_solver, str) and linear_solver in ("auto", "direct")
        with travel or contextlib.nullcontext():
            run = Run(
                scheme, Stepper(stepping, scheme), howard, times, tol / (times.size - 1), scheme.initial(), direct
            )
            solution = run.through(saved, bar.advance)
        warn_of_lost_digits(solution, scheme)
        return travel.restored(solution, scheme) if travel else solution
