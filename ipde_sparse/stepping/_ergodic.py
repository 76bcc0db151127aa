"""The long-run average: opt{Lu + Ju + f} = average.

A very long implicit time step S is monotone and commutes with adding a constant, and over many steps u grows by
dt·average in each. So the least and the greatest entry of (S u - u)/dt enclose the average, whatever u is, and
repeating the step closes the gap as the process forgets its start. Each step is an ordinary Bellman equation, in which
no policy is singular for having several closed classes.
"""

from typing import Any

import numpy as np

from .._types import EPS, Floats
from ..assembly import Scheme, Step
from ..engine import Howard, check_tolerance
from ..engine.policy import Greedy, Outcome, best_of
from ..engine.solvers import LinearSolver, make_solver, team_of
from ..errors import IllPosedError, ProblemError
from ..model import Grid, Problem, Regimes
from ._guess import Guess, first_guess
from ._progress import Progress
from ._report import Decisions, report
from ._solution import Solution

_LONGEST = 1e13  # step, times the largest diagonal; beyond it the row sums are lost to round-off


def solve_ergodic(
    problem: Problem | Regimes,
    grid: Grid,
    *,
    order: int = 2,
    linear_solver: str | LinearSolver = "auto",
    tol: float = 1e-9,
    progress: bool | None = None,
    start: Any = None,
) -> Solution:
    """Solve ``opt_k {L_k u + J_k u + f_k} = average``, for the best long-run average cost or reward.

    The options are those of `solve_stationary`. The problem has no discount and no way out, and its best average must
    not depend on the start. The solution has `average`, whose error is within `error_bound`, and relative `values`,
    of which the best is zero.

    Examples
    --------
    >>> from ipde_sparse import Control
    >>> steer = Control(diffusion=1, drift=lambda x, u: u, source=lambda x, u: x**2 + u**2, choose={"u": (-9, 9)})
    >>> round(solve_ergodic(Problem(steer), Grid(np.linspace(-6, 6, 241))).average, 4)
    2.0
    """
    check_tolerance(tol)
    solver = make_solver(linear_solver)
    howard, team = Howard(solver), team_of(solver)
    with team.together(), Progress(progress if team.rank == 0 else False, None, "policy") as bar:
        scheme = Scheme(problem, grid, order, team)
        scheme.require_timeless()
        if reason := why_not_ergodic(scheme):
            raise ProblemError(reason)
        options = {"order": order, "linear_solver": linear_solver, "tol": max(tol, 1e-7)}
        guess = first_guess(start, problem, scheme, solve_ergodic, options)
        outcome, average, bound = _relax(scheme, howard, guess, tol, bar)
        decisions = Decisions.of(outcome, scheme, 0.0, tol)
        values = decisions.values - scheme.sign * np.min(scheme.sign * decisions.values)
        decisions = decisions._replace(values=values, error_bound=bound)
        return report(scheme, decisions, None, monotone=True, stats=guess.added_to(howard.stats), average=average)


def why_not_ergodic(scheme: Scheme) -> str | None:
    for regime in scheme.regimes:
        problem, boundary = regime.problem, regime.setting.boundary
        ways = {
            "an obstacle": any(regime.obstacles),
            "a domain": problem.domain is not None,
            "a boundary value": boundary.has("value") or boundary.has("outside"),
        }
        if exits := [way for way, is_open in ways.items() if is_open]:
            return (
                f"The problem{regime.setting.suffix} has an exit, through {exits[0]}, so it has no long-run average. "
                "Use sides that reflect, are constrained or have a Slope, or use solve_stationary."
            )
        if names := [control.name for control in regime.controls if control.discounts()]:
            return f"The discount of {names[0]} is not zero, as an average needs. Drop it, or use solve_stationary."
    return None


def _relax(scheme: Scheme, howard: Howard, guess: Guess, tol: float, bar: Progress) -> tuple[Outcome, float, float]:
    """The last step's outcome, the average, and a bound on its error."""
    values, average = guess.values, guess.average
    equation = scheme.equation(_step(scheme, values, 1.0, 0.0))
    greedy = best_of(equation, [one.best_rows(values, False) for one in equation.choices], values)
    length, last, idle = min(30.0 * max(scheme.grid.shape) ** 2, _LONGEST), np.inf, 0
    while True:
        dt = length / _fastest(greedy)
        outcome = howard.solve(scheme.equation(_step(scheme, values, dt, average)), values, tol, bar.advance)
        greedy = outcome.greedy
        change, error = outcome.values - values, outcome.error_bound + 4 * EPS * dt * abs(average)
        spread, shift, size = float(np.ptp(change)), float(change.max() + change.min()) / 2, np.ptp(outcome.values)
        values, average = outcome.values - outcome.values.mean(), float(average + shift / dt)
        settled = spread <= tol * size or 0.3 * last * dt <= spread <= 4 * error
        if settled and abs(shift) <= size + 4 * error:
            return outcome, average, float((spread / 2 + error) / dt)
        idle = idle + 1 if length == _LONGEST and spread / dt > 0.7 * last else 0
        if idle == 3:
            ends = [
                f"{average + (change[row] - shift) / dt:.6g} from {scheme.describe(row)}"
                for row in (int(change.argmin()), int(change.argmax()))
            ]
            raise IllPosedError(
                f"The long-run average depends on the start: it is about {ends[0]}, and {ends[1]}. Either these do not "
                "communicate, or they do so too rarely to tell from round-off. Solve on each part by itself, or add "
                "a discount."
            )
        length, last = min(length * (100 if spread / dt > 0.03 * last else 1), _LONGEST), spread / dt


def _fastest(greedy: Greedy) -> float:
    """The largest diagonal among the controls that are chosen."""
    rates = (rows.generator.outflow.max(where=greedy.policy == k, initial=0) for k, rows in enumerate(greedy.offers))
    return greedy.equation.partition.max(max(rates))[0] or 1.0


def _step(scheme: Scheme, values: Floats, dt: float, average: float) -> Step:
    return Step(0.0, 1.0, dt, scheme.partition.local(values) - dt * average)
