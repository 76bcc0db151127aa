"""Solving in time: one Bellman equation per step, each started from the last two."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats
from ..assembly import Scheme
from ..engine import Howard, check_tolerance
from ..engine.solvers import LinearSolver, make_solver, team_of
from ..model import Grid, Problem, Regimes
from ..parallel import require
from ._methods import BDF2, Level, Theta, steps_of
from ._progress import Progress
from ._report import fields_of
from ._solution import Solution
from ._times import stated_times, with_saved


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
) -> Solution:
    """Solve from the initial values to the time `horizon`.

    Parameters
    ----------
    problem : Problem or Regimes
    grid : Grid
    horizon : float
        Time runs forward from the data: in finance it is time to maturity.
    steps : int or array_like
        A count, or the times from 0 to `horizon`.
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

    Examples
    --------
    >>> from ipde_sparse import Control
    >>> heat = Problem(Control(diffusion=1), initial=np.cos)
    >>> solution = solve(heat, Grid(np.linspace(0, np.pi, 101)), horizon=1, steps=100, stepping=BDF2())
    >>> round(solution(0.0), 3)  # exp(-1)
    0.368
    """
    check_tolerance(tol)
    times, saved = with_saved(stated_times(horizon, steps), save_at)
    solver = make_solver(linear_solver, repeats=times.size - 1)
    howard, team = Howard(solver), team_of(solver)
    with team.together(), Progress(progress if team.rank == 0 else False, times.size - 1, "step") as bar:
        scheme = Scheme(problem, grid, order, team)
        if saved:
            require(16 * len(saved) * scheme.partition.size, f"Saving {len(saved):,} times", "Save fewer.")
        stepper = steps_of(stepping, scheme)
        last, older = Level(0.0, 0.0, scheme.initial(), 0.0), None
        kept = {0.0: _initial_solution(scheme, last.values, howard)} if 0.0 in saved else {}
        step_tol, end = tol / (times.size - 1), float(times[-1])
        for t in times[1:].tolist():
            # Steps that differ by round-off are made equal, so that the matrices are too.
            dt = last.dt if abs(t - last.t - last.dt) <= 1e-15 * t else t - last.t
            equation, inherited = stepper.step(t, dt, last, older)
            outcome = howard.solve(equation, _guess(dt, last, older), step_tol)
            if t in saved or t == end:
                fields = fields_of(scheme, equation, outcome, t, step_tol)
                fields["error_bound"] += inherited
                earlier = dict(kept) if t == end else {}
                kept[t] = Solution(**fields, monotone=stepper.monotone, stats=howard.stats, time=t, _saved=earlier)
            last, older = Level(t, dt, outcome.values, inherited + outcome.error_bound), last
            bar.advance()
        return kept[end]


def _guess(dt: float, last: Level, older: Level | None) -> Floats:
    if older is None or older.t == 0:  # the first step smooths kinks, and tells nothing of the next
        return last.values
    return last.values + min(dt / last.dt, 2.0) * (last.values - older.values)


def _initial_solution(scheme: Scheme, values: Floats, howard: Howard) -> Solution:
    """The data as a `Solution`: no choice has been made yet."""
    shape = scheme.shape
    switch: Any = np.full(shape, -1) if scheme.switches(0.0) else None
    return Solution(
        values=values.reshape(shape).copy(),
        policy=np.zeros(shape, dtype=np.int32),
        stopped=np.zeros(shape, dtype=bool),
        switch=switch,
        intervention=np.full(shape, -1),
        monotone=True,
        error_bound=0.0,
        stats=howard.stats,
        grid=scheme.grid,
        time=0.0,
        _names=scheme.layout.names[: len(scheme.matrices)],
    )
