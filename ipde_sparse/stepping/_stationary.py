"""Solving with u_t = 0."""

from typing import Any

import numpy as np

from ..assembly import Scheme, Step
from ..engine import Howard, check_tolerance
from ..engine.solvers import LinearSolver, make_solver, team_of
from ..model import Grid, Problem, Regimes
from ._guess import first_guess
from ._progress import Progress
from ._report import Decisions, report, warn_of_lost_digits
from ._solution import Solution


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
        scheme.require_timeless()
        options = {"order": order, "linear_solver": linear_solver, "tol": max(tol, 1e-7)}
        guess = first_guess(start, problem, scheme, solve_stationary, options)
        equation = scheme.equation(Step(0.0, 0.0, 1.0, np.zeros(scheme.partition.indices.size)))
        decisions = Decisions.of(howard.solve(equation, guess.values, tol, bar.advance), scheme, 0.0, tol)
        solution = report(scheme, decisions, None, monotone=True, stats=guess.added_to(howard.stats))
        warn_of_lost_digits(solution, scheme)
        return solution
