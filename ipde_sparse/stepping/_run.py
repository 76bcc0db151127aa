"""The passage from the initial values to the horizon: one Bellman equation for each step, and events between them."""

import functools
from collections.abc import Callable, Collection

import numpy as np

from .._types import Flags, Floats
from ..assembly import Scheme, is_line, is_repeated
from ..engine import Howard
from ._history import DAMPED, STIFF, History
from ._march import March
from ._methods import Stepper
from ._report import Decisions, report
from ._solution import Solution
from ._times import events_by_step
from ._trail import Entry, Passed, Policy, Projected, Stepped


class Run:
    """`tol` is that of one step. `direct` tells whether the compiled loop may solve the linear systems.

    Given a `trail`, the run adds to it every map that it applies.
    """

    def __init__(
        self, scheme: Scheme, stepper: Stepper, howard: Howard, times: Floats, tol: float, initial: Floats,
        direct: bool = False, trail: list[Entry] | None = None,
    ) -> None:  # fmt: skip
        self.scheme, self.stepper, self.howard, self.times, self.tol = scheme, stepper, howard, times, tol
        self.history, self._trail = History(0.0, initial), trail
        self._horizon = float(times[-1])
        self._instant = scheme.has_instant_choices
        # A node next to the outside takes the boundary value in the first step, and so does what moves there.
        self._dragged = bool(scheme.switches or scheme.interventions) and any(
            regime.setting.reads_edges for regime in scheme.regimes
        )
        # Otherwise only a constraint that depends on time, or on what does, can make the values jump.
        timed = (self._instant and scheme.timed) or any(regime.held_timed for regime in scheme.regimes)
        self._watched = timed or self._dragged
        marches = direct and stepper.implicit and (is_line(scheme) or is_repeated(scheme))
        self._march = March(scheme, howard, times, stepper.two_step, self._watched, tol) if marches else None
        self._events = events_by_step(scheme, times)

    def through(self, saved: Collection[float], advance: Callable[[int], None]) -> Solution:
        """The solution at the horizon, which keeps those at the `saved` times."""
        times = self.times
        kept: dict[float, Solution] = {}
        stops = sorted({0, times.size - 1, *self._events, *(int(times.searchsorted(t)) for t in saved)})
        decisions, place = Decisions.none(self.history.values), 0
        for stop in stops:
            t = float(times[stop])
            wanted = t in saved or t == self._horizon
            while place < stop:
                count, last = 0, stop + (not wanted or not self._instant)  # where a node stops, the general loop tells
                if self._march is not None and place + 1 < last:
                    count, self.history = self._march.to(self.history, place + 1, last)
                    if wanted and place + count == stop:
                        decisions = Decisions.none(self.history.values, self.howard.action, self.history.error)
                if not count:
                    decisions, count = self._step(place + 1, wanted and place + 1 == stop) or decisions, 1
                place += count
                advance(count)
                if place < stop:
                    self._note(float(times[place]))
            if stop in self._events:
                decisions = decisions.then(self._happen(t, self._events[stop]))
            if wanted:
                kept[t] = self._solution(t, decisions, dict(kept) if t == self._horizon else {})
            if stop == 0 and stop not in self._events:
                self._start()
            self._note(t)
        return kept[self._horizon]

    def _note(self, entry: Entry) -> None:
        if self._trail is not None:
            self._trail.append(entry)

    def _solution(self, t: float, decisions: Decisions, saved: dict[float, Solution]) -> Solution:
        rate, monotone = self.history.derivative(), self.stepper.monotone or not t
        rate = None if rate is None else rate.reshape(self.scheme.shape)
        return report(self.scheme, decisions, t, monotone=monotone, stats=self.howard.stats, _rate=rate, _saved=saved)

    def _step(self, place: int, wanted: bool) -> Decisions | None:
        history, scheme, t = self.history, self.scheme, float(self.times[place])
        # The compiled loop goes first even so, or the values would depend on which times are saved.
        done, marched = self._march.to(history, place, place + 1) if wanted and self._march else (0, history)
        equation = scheme.equation(step := self.stepper.step(history, t))
        guess = marched.values if done else self.howard.outright(equation, lambda: history.guess(t), self.tol)
        outcome = self.howard.solve(equation, guess, self.tol)
        if self._march:
            self._march.scale = step.scale
        inherited, held = self.stepper.inherited(history, step), self._held(t, history.length_to(t))
        self.history = history.after(t, outcome.values, inherited + outcome.error_bound, held, self._horizon)
        if self._dragged and history.rough and place == 1 < self.times.size - 1:
            self.history = History(t, outcome.values, self.history.error, DAMPED)
        if self._trail is not None:
            self._note(Stepped.of(step, Policy.of(scheme, outcome.greedy.action), self.stepper, history, self.history))
        if not wanted:
            return None
        decisions = Decisions.of(outcome, scheme, t, self.tol)
        return decisions._replace(error_bound=decisions.error_bound + inherited)

    def _held(self, t: float, dt: float) -> Flags | None:
        """The rows that a constraint or a huge discount has set in the last step, if the method may misread them."""
        scheme, action, two_step = self.scheme, self.howard.action, self.stepper.two_step
        assert action is not None
        held = []
        if self._watched and (two_step or not self.stepper.implicit):
            held += [~scheme.frame(t).free, action >= len(scheme.controls)]
        if two_step and (scheme.timed or scheme.has_choices):
            stiff = [(k, dt * one.discount(t) > STIFF) for k, one in enumerate(scheme.controls)]
            held += [(action == k) & rows for k, rows in stiff if rows is not False]
        if not scheme.partition.max(len(held))[0]:
            return None
        return scheme.partition.gather(functools.reduce(np.logical_or, held, action < 0))

    def _project(self, t: float, values: Floats) -> tuple[Decisions, Policy]:
        """The nearest values that keep every constraint, and the choices that lead to them."""
        scheme, local = self.scheme, self.scheme.partition.local(values)
        if not self._instant:
            within = scheme.partition.gather(scheme.frame(t).held.imposed(local))
            return Decisions.none(within), Policy.of(scheme, np.zeros(local.size, dtype=np.int32))
        # An iteration of its own, so that the steps keep their policy and their preconditioner.
        outcome = self.howard.aside().solve(scheme.projection(t, values), values, self.tol)
        return Decisions.of(outcome, scheme, t, self.tol), Policy.of(scheme, outcome.greedy.action)

    def _start(self) -> None:
        """Bring the data within their constraints, unless the stepping is monotone and so does that itself."""
        data, first = self.history.values, float(self.times[1])
        if not self.stepper.overshoots(0.0, first):
            return
        if self._dragged:
            self.history.rough = DAMPED
            return
        held, walled = self.scheme.frame(0.0).held, self.scheme.walled
        broken = bool((self.scheme.partition.local(data)[held.rows] != held.values).any())
        if not (self._instant or walled or self.scheme.partition.max(broken)[0]):
            return
        projected, policy = self._project(0.0, data)
        change = projected.values - data
        parts = [(change != 0, 0.0, policy)]
        if self.scheme.timed and change.any():  # a constraint that no step sees counts under no stepping
            then, later_policy = self._project(first, data)
            later = then.values - data
            nearer = np.abs(later) < np.abs(change)
            parts = [
                ((change * later > 0) & ~nearer, 0.0, policy),
                ((change * later > 0) & nearer, first, later_policy),
            ]
            change = change * parts[0][0] + later * parts[1][0]
        self._note(Projected(parts))
        start = data + change
        rough = np.abs(change).max() * self._horizon > np.abs(start).max() * first
        self.history = History(0.0, start, projected.error_bound, DAMPED * bool(rough or walled))

    def _happen(self, t: float, events: list[tuple[int, int]]) -> Decisions:
        scheme, error = self.scheme, self.history.error
        values = scheme.partition.gather(scheme.frame(t).held.imposed(scheme.partition.local(self.history.values)))
        stopped, growths = np.zeros(values.size, dtype=bool), np.ones(len(scheme.regimes))
        for regime, number in events:
            rows, gather = scheme.stack.whole[regime], scheme.stack.alone.gather
            happened = scheme.regimes[regime].events[number].happen(t, values[rows])
            values[rows], stopped[rows] = gather(happened.values), stopped[rows] | gather(happened.stopped)
            self._note(Passed(regime, happened))
            growths[regime] *= max(1.0, scheme.partition.max(float(np.max(happened.factor)))[0])
        projected, policy = self._project(t, values)
        self._note(Projected([(np.ones(values.size, dtype=bool), t, policy)]))
        error = error * float(growths.max()) + projected.error_bound + 1e-15 * float(np.abs(values).max())
        self.history = History(t, projected.values, error, DAMPED)
        return projected._replace(stopped=projected.stopped | stopped, error_bound=error)
