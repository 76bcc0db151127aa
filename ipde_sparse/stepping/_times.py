"""The times that a solve passes through."""

import numbers
from collections.abc import Iterator, Mapping, Set
from typing import Any, TypeVar

import numpy as np

from .._types import Floats
from ..assembly import Scheme, check_positive
from ..errors import ProblemError
from ..model import Regimes
from ..parallel import require

CLOSE = 1e-9  # times this close, as a share of the horizon, are the same
_Result = TypeVar("_Result")


def _numbers(value: Any) -> Floats | None:
    try:
        return np.array(list(value) if isinstance(value, Set | Iterator) else value, dtype=float)
    except (TypeError, ValueError):
        return None


def stated_times(horizon: float, steps: Any) -> Floats:
    """The times from 0 to `horizon` that `steps`, a count or an array, stands for."""
    check_positive(horizon, "horizon")
    horizon = float(horizon)
    if isinstance(steps, numbers.Integral) and not isinstance(steps, bool) and int(steps) >= 1:
        require(64 * int(steps), f"The times of {steps:,} steps", "Take fewer steps.")
        return np.linspace(0, horizon, int(steps) + 1)
    times = _numbers(steps)
    if times is None or times.ndim != 1 or times.size < 2:
        raise ProblemError(f"steps is {steps!r}; give a positive integer, or the array of times from 0 to the horizon.")
    if not (abs(times[0]) <= CLOSE * horizon and abs(times[-1] - horizon) <= CLOSE * horizon):
        raise ProblemError(
            f"The times in steps run from {times[0]:g} to {times[-1]:g}; they must run from 0 to {horizon:g}."
        )
    times[[0, -1]] = 0, horizon
    if not (rising := times[1:] > times[:-1]).all():
        place = int(rising.argmin())
        raise ProblemError(f"The times in steps must increase, but {times[place + 1]:g} follows {times[place]:g}.")
    return times


def times_of(problem: Any, horizon: float, steps: Any) -> Floats:
    """The times of `steps` with those of the problem's events. A count becomes equal steps between any two events."""
    times, dates = stated_times(horizon, steps), []
    for one in problem.problems if isinstance(problem, Regimes) else [problem]:
        for number, event in enumerate(getattr(one, "events", ())):
            if outside := [t for t in event.times if not -CLOSE * horizon <= t <= (1 + CLOSE) * horizon]:
                raise ProblemError(
                    f"Event {number} has the time {outside[0]:g}, outside the horizon from 0 to {horizon:g}. Its times "
                    "are the solver's: in finance, maturity less the date."
                )
            dates += event.times
    if dates and not np.ndim(steps):
        ends = with_saved(times[[0, -1]], dates)[0]
        counts = np.maximum(np.diff(np.rint(ends / horizon * steps)), 1).astype(int)
        return np.r_[0, *(np.linspace(a, b, n + 1)[1:] for a, b, n in zip(ends[:-1], ends[1:], counts, strict=True))]
    return with_saved(times, dates)[0] if dates else times


def events_by_step(scheme: Scheme, times: Floats) -> dict[int, list[tuple[int, int]]]:
    """For each place among the `times` that has events, their regimes and their numbers."""
    found: dict[int, list[tuple[int, int]]] = {}
    for index, regime in enumerate(scheme.regimes):
        for number, event in enumerate(regime.events):
            for place in np.searchsorted(times, np.array(event.times) - CLOSE * times[-1]).tolist():
                found.setdefault(place, []).append((index, number))
    return found


def saved_at(known: Mapping[float, _Result], t: float) -> _Result:
    nearest = min(known, key=lambda time: abs(time - t))
    if not abs(nearest - t) <= CLOSE * max(known):
        times = ", ".join(f"{time:g}" for time in sorted(known))
        raise ProblemError(f"The time {t:g} was not saved; those that were are {times}. Pass save_at=[{t:g}].")
    return known[nearest]


def with_saved(times: Floats, save_at: Any) -> tuple[Floats, set[float]]:
    """`times` with those of `save_at` that fall between two, and which of the result to save."""
    wanted, horizon = _numbers(save_at), times[-1]
    if wanted is None or wanted.ndim > 1 or not all(-CLOSE <= t / horizon <= 1 + CLOSE for t in wanted.flat):
        raise ProblemError(f"save_at is {save_at!r}; give times from 0 to the horizon {horizon:g}.")
    saved = set()
    for time in wanted.ravel():
        place = min(int(np.searchsorted(times, time - CLOSE * horizon)), times.size - 1)
        if abs(times[place] - time) > CLOSE * horizon and 0 < time < horizon:
            times = np.insert(times, place, time)
        saved.add(float(times[place]))
    return times, saved
