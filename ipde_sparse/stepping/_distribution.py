"""The law of the optimally controlled state: which problem to solve for the policy, and where the mass starts."""

import contextlib
import inspect
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, real_array
from ..assembly import Scheme
from ..engine import Howard, check_tolerance
from ..engine.solvers import make_solver, team_of
from ..errors import AccuracyWarning, IPDEError, ProblemError
from ..model import Grid, Problem, Regimes
from ..parallel import require
from ._ergodic import solve_ergodic, why_not_ergodic
from ._forward import Forward, Transposer
from ._interpolate import interpolate
from ._invariant import invariant_law
from ._law import Distribution
from ._methods import Stepper
from ._progress import Progress
from ._run import Run
from ._solution import Solution
from ._solve import solve
from ._stationary import solve_stationary
from ._times import times_of, with_saved
from ._trail import Entry, Policy, planned, policy_of


def distribution(
    problem: Problem | Regimes,
    grid: Grid,
    horizon: float | None = None,
    steps: int | ArrayLike | None = None,
    *,
    start: Any = None,
    policy: Solution | None = None,
    discounted: bool = False,
    **options: Any,
) -> Distribution:
    """The law of the optimally controlled state, from the transposes of the operators that `solve` uses.

    Parameters
    ----------
    problem : Problem or Regimes
    grid : Grid
    horizon, steps : optional
        As for `solve`: the process starts at t = `horizon`, and runs to t = 0. Without them, the invariant law.
    start : point, array or Distribution
        With a horizon, where the process starts: a point, after the regime's number if there are regimes, or
        masses like the values, which are scaled to sum to one. A point between nodes is shared linearly among them.
    policy : Solution, optional
        Its choices are held fixed; each step takes those of its next saved time. By default the problem is solved
        with the same arguments, and by `solve_ergodic` if it has no horizon, no discount and no exit.
    discounted : bool
        Give state prices, by the exact transpose of the steps of `solve`: times any initial values, they give what
        those add to the value at `start`. Otherwise an event's `factor`, up to 1, is the chance of going on.
    **options
        Those of `solve`, but for `moving`, or of `solve_stationary`. Stepping that is not monotone can leave small
        negative masses. State prices keep them; a law drops them, with an `AccuracyWarning` if they matter.

    Examples
    --------
    >>> from ipde_sparse import Control
    >>> law = distribution(Problem(Control(diffusion=1, drift=2)), Grid(np.linspace(-20, 20, 401)), 1, 50, start=0)
    >>> round(law.mean(lambda x: x), 6)
    2.0
    """
    if (horizon is None) != (steps is None):
        raise ProblemError("Give both horizon and steps, or neither for the invariant law.")
    if horizon is None and (discounted or start is not None):
        raise ProblemError(f"{'discounted' if discounted else 'start'} needs a horizon: an invariant law has none.")
    if policy is not None and not isinstance(policy, Solution):
        raise ProblemError(f"policy is {type(policy).__name__}; give a Solution, or None for the optimal one.")
    parameters = inspect.signature(solve_stationary if horizon is None else solve).parameters.values()
    known = {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY and p.name not in ("start", "moving")}
    if unknown := [name for name in options if name not in known]:
        raise ProblemError(f"{unknown[0]} is not an option of this distribution; those are {', '.join(known)}.")
    options = known | options
    check_tolerance(options["tol"])
    if horizon is None:
        return _invariant(problem, grid, policy, options)
    times, saved = with_saved(times_of(problem, horizon, steps), options["save_at"])
    solver, tol = make_solver(options["linear_solver"], repeats=times.size - 1), options["tol"] / (times.size - 1)
    team = team_of(solver)
    with team.together(), Progress(options["progress"] if team.rank == 0 else False, times.size - 1, "step") as bar:
        scheme = Scheme(problem, grid, options["order"], team)
        masses, stepper = _masses(start, scheme), Stepper(options["stepping"], scheme)
        arrays = 1 + 2 * sum(len(variables.names) for *_, variables in scheme.variables())
        size = (4 * arrays * times.size * scheme.has_choices + 56 * len(saved)) * scheme.partition.size
        require(size, f"Keeping the policies of {times.size:,} steps", "Take fewer steps, or give a stationary policy.")
        trail: list[Entry] = [] if policy is None else planned(scheme, stepper, times, policy)
        if policy is None or not scheme.has_choices:  # only a solve shows where its method starts afresh
            trail.clear()
            valued = scheme.has_choices or all(regime.problem.initial is not None for regime in scheme.regimes)
            initial = scheme.initial() if valued else np.zeros(scheme.partition.size)
            solution = Run(scheme, stepper, Howard(solver), times, tol, initial, trail=trail).through(
                saved, bar.advance
            )
            policy = policy or (solution if valued else None)
        laws = {}
        for t, mass, lost in Forward(scheme, solver, discounted).along(trail, masses, saved, tol):
            mass = _without_negatives(mass, options["tol"], signed=discounted and not stepper.monotone)
            laws[t] = Distribution(
                mass=mass.reshape(scheme.shape), lost=max(lost, 0.0), grid=grid, time=t, solution=policy
            )
        return replace(laws[0.0], _saved={t: law for t, law in laws.items() if t})


def _invariant(
    problem: Problem | Regimes, grid: Grid, policy: Solution | None, options: dict[str, Any]
) -> Distribution:
    solver = make_solver(options["linear_solver"])
    team = team_of(solver)
    with team.together():
        scheme = Scheme(problem, grid, options["order"], team)
        scheme.require_timeless()
        find = solve_stationary if why_not_ergodic(scheme) else solve_ergodic
        if policy is None and scheme.has_choices:
            policy = find(problem, grid, **options)
        idle = Policy(np.zeros(scheme.partition.indices.size, dtype=np.int32), [])
        held = idle if policy is None else policy_of(policy, scheme, 0.0)
        mass = _without_negatives(
            invariant_law(Transposer(scheme, solver, False), held, options["tol"]), options["tol"]
        )
    if policy is None:
        with contextlib.suppress(IPDEError):  # the law does not depend on there being values
            policy = find(problem, grid, **options)
    return Distribution(mass=mass.reshape(scheme.shape), lost=0.0, grid=grid, time=None, solution=policy)


def _masses(start: Any, scheme: Scheme) -> Floats:
    grid, stacked = scheme.grid, scheme.stack.stacked
    given = real_array(start.mass if isinstance(start, Distribution) else start)
    if given is not None and given.shape == scheme.shape:
        if not (np.isfinite(given).all() and given.min() >= 0 < given.max()):
            raise ProblemError("The masses of start must be finite and not negative, and not all zero.")
        return given.ravel() / given.sum()
    point = np.zeros(0) if given is None else np.atleast_1d(given).astype(float)
    if point.shape != (len(scheme.shape),) or (stacked and point[0] not in range(scheme.stack.count)):
        raise ProblemError(
            f"start must be masses of the shape {scheme.shape}, or a point: "
            f"{'the number of a regime, and then ' * stacked}one coordinate for each axis of {grid}."
        )
    interpolate(
        grid, np.broadcast_to(0.0, grid.shape), [np.asarray(x) for x in point[int(stacked) :]]
    )  # raises outside
    masses = np.zeros((scheme.stack.count, grid.size))
    masses[int(point[0]) * stacked] = scheme.shared_among_nodes(point[int(stacked) :])
    return masses.ravel()


def _without_negatives(mass: Floats, tol: float, signed: bool = False) -> Floats:
    """An FFT's error is relative to the largest entry, so it leaves tiny negative masses far from the peak."""
    negative, total = -mass[mass < 0].sum(), mass.sum()
    if not negative or (signed and negative > tol * total):
        return mass
    if negative > 1e-4 * total + tol:
        warnings.warn(
            f"Negative masses of {negative:.1e} in all were dropped. Take more steps, or use the monotone Theta().",
            AccuracyWarning,
            stacklevel=3,
        )
    return np.maximum(mass, 0) * (max(total, 0) / (total + negative or 1))
