"""The linear maps that a solve in time went through, with every choice held: what the forward equation transposes."""

from typing import NamedTuple

import numpy as np

from .._types import Flags, Floats, Ints
from ..assembly import Happened, Scheme, Step
from ..errors import ProblemError
from ..model import Chosen
from ._history import DAMPED, History
from ._methods import Stepper, bdf2_weights
from ._solution import Solution
from ._times import CLOSE, events_by_step


class Policy(NamedTuple):
    """The choice that each owned row takes, and the values of each set of the scheme's variables."""

    action: Ints
    chosen: list[Chosen]

    @classmethod
    def of(cls, scheme: Scheme, action: Ints) -> "Policy":
        return cls(action, [variables.chosen for *_, variables in scheme.variables()])


class Stepped(NamedTuple):
    """A step of length `dt`. It read `lead` times the last change, as `History` saw that."""

    step: Step
    policy: Policy
    dt: float
    lead: float
    dropped: Ints  # the rows whose change in this step is no part of the slope that the next one reads,
    repeated: Ints  # and those for which the slope of the step before stands in

    @classmethod
    def of(cls, step: Step, policy: Policy, stepper: Stepper, before: History, after: History) -> "Stepped":
        dt, nothing = before.length_to(step.t), np.zeros(0)
        step = step._replace(known=nothing, explicit=step.explicit and step.explicit._replace(values=nothing))
        sudden = np.zeros(0, dtype=int) if after.slope is None else np.flatnonzero(after.slope != after.rate)
        dropped = sudden[:0] if after.slope is None else sudden[after.slope[sudden] == 0]
        lead = bdf2_weights(dt, before.dt)[1] * stepper.two_step
        return cls(step, policy, dt, lead, dropped, np.setdiff1d(sudden, dropped))


class Projected(NamedTuple):
    """The values were brought within the constraints: on each set of rows, by a policy for those of some time."""

    parts: list[tuple[Flags, float, Policy]]


class Passed(NamedTuple):
    """An event in one regime."""

    regime: int
    happened: Happened


Entry = Stepped | Projected | Passed | float
"""A number is a time that has been reached, with its events."""


def policy_of(solution: Solution, scheme: Scheme, t: float) -> Policy:
    """The choices of `solution` on the rows of `scheme`. Any number past the last move stands for stopping."""
    first, grid = len(scheme.controls), solution.grid
    if solution.values.shape != scheme.shape or not all(map(np.allclose, grid.axes, scheme.grid.axes)):
        raise ProblemError(
            f"policy has the shape {solution.values.shape} on {grid}; solve for it with these regimes on {scheme.grid}."
        )
    switch = np.full(scheme.shape, -1) if solution.switch is None else solution.switch
    counts = first, scheme.switches, len(scheme.interventions)
    if any(
        made.max() >= count
        for made, count in zip((solution.policy, switch, solution.intervention), counts, strict=True)
    ):
        raise ProblemError("policy takes a control, a switch or an intervention that this problem does not have.")
    action = np.where(switch >= 0, first + switch, solution.policy)
    action = np.where(solution.intervention >= 0, first + scheme.switches + solution.intervention, action)
    action = scheme.partition.local(np.where(solution.stopped & scheme.bounded, sum(counts), action).ravel())
    scheme.fix(t, solution.chosen)
    return Policy.of(scheme, np.where(scheme.frame(t).free, action, 0).astype(np.int32))


def planned(scheme: Scheme, stepper: Stepper, times: Floats, solution: Solution) -> list[Entry]:
    """The trail of a solve that makes the choices of `solution`, as far as its saved times tell them."""
    horizon, zeros, events = float(times[-1]), np.zeros(scheme.partition.size), events_by_step(scheme, times)
    kept = sorted([*solution._saved.values(), solution], key=lambda one: one.time or 0.0)
    saved = np.array([np.inf if one.time is None else one.time for one in kept])
    busy = [place for place in sorted(events) if not all(scheme.regimes[i].events[k].is_idle for i, k in events[place])]
    dates, close = np.r_[0, times[busy], np.inf], CLOSE * horizon
    source, policy = solution, policy_of(solution, scheme, 0.0)
    history = History(0.0, zeros, rough=DAMPED * scheme.walled)
    trail: list[Entry] = []
    for place, t in enumerate(times.tolist()):
        later = min(int(saved.searchsorted(t - close)), saved.size - 1)
        if place:
            # Instant choices that are saved at an event were made after it, so earlier steps keep to an earlier time.
            coming = int(dates.searchsorted(t - close))
            since, until = dates[coming - 1] + close, dates[coming] - close
            early = scheme.has_instant_choices and later > 0 and since < saved[later - 1] and until <= saved[later]
            if (followed := kept[later - int(early)]) is not source:
                source, policy = followed, policy_of(followed, scheme, t)
            step, after = stepper.step(history, t), history.after(t, zeros, 0.0, None, horizon)
            trail.append(Stepped.of(step, policy, stepper, history, after))
            history = after
        if place in events:
            source, policy = kept[later], policy_of(kept[later], scheme, t)
            trail += [_passed(scheme, source, t, abs(saved[later] - t) <= close, *which) for which in events[place]]
            trail.append(Projected([(np.ones(zeros.size, dtype=bool), t, policy)]))
            history = History(t, zeros, rough=DAMPED)
        trail.append(t)
    return trail


def _passed(scheme: Scheme, source: Solution, t: float, is_saved: bool, regime: int, number: int) -> Passed:
    event, rows = scheme.regimes[regime].events[number], scheme.stack.whole[regime]
    if event.bounds and not is_saved:
        raise ProblemError(
            f"policy does not tell where {event.name} is exercised at t = {t:g}. Solve for it with the "
            "event's times in save_at, or leave policy out."
        )
    stopped = scheme.stack.alone.local(source.stopped.ravel()[rows]) & event.bounds
    return Passed(regime, event.happen(t, np.zeros(scheme.grid.size))._replace(stopped=stopped))
