"""Implicit steps in one compiled loop: on a line with no jumps, or wherever the same sparse factors serve each step.

There a step takes a few microseconds, far less than Python needs to pass it on. This is the loop of `Howard.solve`,
made of the same kernels and with the same test and bound. It gives up any step that is not quickly done, and the
general loop takes that one. What depends on time is sampled and weighed for many steps at once. Rare jumps along
a short axis are left out of the factors, and made up for by correcting the values once or twice.

On a line, a step with nothing to choose needs no residual. Elimination with no cancellation solves a matrix whose
entries are off by at most 10 eps (as in Higham, Accuracy and Stability of Numerical Algorithms, §9.6), which bounds
its error.
"""

import contextlib
from functools import cached_property
from typing import Any

import numpy as np

from .._types import EPS, Floats, Ints
from ..assembly import Scheme, ShortJumps, Tables, is_line, line_over, repeated, short_jumps
from ..engine import Howard
from ..engine.operators import Links
from ..engine.policy import CONTROL, STOP, Contest, Offer, compete, decide, largest
from ..engine.solvers import Elimination, eliminate, substitute, substitute_sparse
from ..errors import ProblemError
from ..parallel import kernel
from ._history import STIFF, History, take_slope
from ._methods import bdf2_weights

_PATIENCE = 50_000  # rows evaluated in one step, beyond four policies, before the general loop is worth its overhead
_RARE = 0.02  # the chance of a jump in one step, up to which corrections need no Krylov method
_BATCH = 30_000  # rows that are weighed at once, over all controls and steps


class March:
    """`watched` tells whether a constraint may make the values jump; `tol` is that of one step."""

    def __init__(self, scheme: Scheme, howard: Howard, times: Floats, bdf2: bool, watched: bool, tol: float) -> None:
        self._scheme, self._howard, self._times = scheme, howard, times
        self._method = bdf2, watched and bdf2, tol, float(times[-1])
        rows = scheme.grid.size * len(scheme.controls)
        self._batch = max(1, _BATCH // rows) if scheme.timed else max(1, 300 * _BATCH // rows)
        self._first = self._last = 0  # the steps that the tables are for
        self._tables: Tables | None = None
        self._wary = bdf2 and (scheme.timed or scheme.has_choices)  # of discounts that make the values jump
        self._is_line = is_line(scheme)
        self.scale = 0.0  # of the general loop's last step

    @cached_property
    def _jumps(self) -> ShortJumps | None:
        return short_jumps(self._scheme)

    def to(self, history: History, first: int, last: int) -> tuple[int, History]:
        """Take as many as come easily of the steps to ``times[first:last]``; return their count and the outcome."""
        howard, size, timed, factors = self._howard, history.values.size, self._scheme.timed, None
        if not self._is_line:
            if not isinstance(inverse := howard.inverse, Elimination) or (jumps := self._jumps) is None:
                return 0, history
            if not (inverse.exact or 0 < jumps.mass * self.scale < _RARE):
                return 0, history
            self._tables, factors = self._tables or repeated(self._scheme), (self.scale, inverse.factors, jumps)
        elif not self._last or (timed and first >= self._last):
            self._first, self._last, self._tables = first, first + self._batch, None
            with contextlib.suppress(ProblemError):  # the general loop reports it, at its own time
                self._tables = line_over(self._scheme, self._times[first : self._last if timed else first + 1])
        if self._tables is None:
            return 0, history
        times = self._times[first : min(last, self._last if timed else first + self._batch)]
        if self._wary and self._tables.most_discount * np.diff(times, prepend=history.t).max() > STIFF:
            return 0, history
        if howard.action is None:
            howard.action = np.zeros(size, dtype=np.int32)
        earlier, before = history.earlier or (0.0, None)
        past = np.zeros((4, size))
        for row, known in zip(past, (history.values, history.rate, history.slope, before), strict=True):
            if known is not None:
                row[:] = known
        clock = np.array([history.t, history.dt, earlier, history.error, history.growth])
        done, policies = _steps(
            self._tables, factors, first - self._first, times, self._method, past, clock, howard.action
        )
        howard.count_direct(policies)
        if policies and not done and factors is not None and factors[2].after:
            self._jumps = None  # the corrections do not converge
        t, dt, earlier, error, growth = clock.tolist()
        rate, slope = (past[1], past[2]) if dt else (None, None)
        return done, History(t, past[0], error, 0, dt, growth, rate, slope, (earlier, past[3]) if earlier else None)


@kernel
def _steps(
    tables: Tables, factors: Any, offset: int, times: Floats,
    method: tuple[bool, bool, float, float], past: Floats, clock: Floats, action: Ints,
) -> tuple[int, int]:  # fmt: skip
    """Advance the `past` and its `clock` in place. Returns the steps taken and the policies evaluated.

    Off a line, `factors` are a step's scale, those of its matrix with unit diagonal, and its `ShortJumps`.
    """
    (_, controls, size), (bdf2, watched, tol, horizon) = tables.loss.shape, method
    old, rate, slope, before, free = past[0], past[1], past[2], past[3], tables.free
    rhs, work, choices = np.empty((controls, size)), np.ones((12, size)), np.empty((2, size), dtype=np.int32)
    left, right, sums, ahead, inverse, values = work[0], work[1], work[2], work[3], work[4], work[5]
    vector, ones, residual, held = work[6], work[7], work[8], np.zeros(size * watched, dtype=np.bool_)
    moving, jumps, jump_error, jump_mass = free.astype(np.float64), ones[:0], 0.0, 0.0
    alone, factored, policies = Links(np.zeros(size + 1, tables.pointers.dtype), tables.columns, ones), -1.0, 0
    for step in range(times.size):
        t, last, error, growth = clock[0], clock[1], clock[3], clock[4]
        dt = last if abs(times[step] - t - last) <= 1e-15 * times[step] else times[step] - t
        scale, lead = bdf2_weights(dt, last) if bdf2 else (dt, 0.0)
        place, now = offset + step, min(offset + step, len(tables.loss) - 1)
        weights, loss, outflow = tables.weights[now], tables.loss[now], tables.outflow[now]
        least = tables.least_discount[now]
        forcing, own, opposing = _at(tables.forcing, place), _at(tables.own, place), _at(tables.opposing, place)
        decay, linear = 1 + scale * min(0.0 if bdf2 else least, least), controls + own.size + opposing.size == 1
        rounding = 20 * EPS * (1 + scale * tables.fastest[now]) / min(decay, 1.0)
        for k in range(controls):
            for i in range(size):
                known = (old[i] + lead * last * slope[i]) * moving[i]
                rhs[k, i] = known + (scale if moving[i] else 1.0) * forcing[k, i]
        bound, factored = -1.0, factored if len(tables.loss) == 1 else -1.0
        for iteration in range(4 + min(_PATIENCE // size, 30) if decay > 1e-12 else 0):
            # Evaluate: the last step's policy outright, and later ones by a correction.
            if factors is not None:
                short = factors[2]
                if iteration > 8 * (short.after > 0) or scale != factors[0]:
                    return step, policies
                if iteration:
                    substitute_sparse(factors[1], residual, ahead, vector)
                    for i in range(size):
                        values[i] -= vector[i]
                elif short.after:
                    for i in range(size):
                        values[i] = old[i] + dt * slope[i]
                else:
                    for i in range(size):
                        vector[i] = rhs[0, i] / (1 + scale * outflow[0, i])
                    substitute_sparse(factors[1], vector, residual, values)
                policies -= short.after > 0 and not iteration  # that was only a guess
                jumps, jump_error, jump_mass = _jumped(short, values, sums), short.error, short.mass
            else:
                if factored != scale:
                    for i in range(size):
                        k, moves = min(action[i], controls - 1), scale * (action[i] < controls)
                        left[i], right[i] = moves * weights[k, 2 * i], moves * weights[k, 2 * i + 1]
                        sums[i] = 1 + moves * loss[k, i]
                    eliminate(left, right, sums, ahead, inverse)
                    factored = scale
                if iteration:
                    for i in range(size):
                        vector[i] = residual[i] * (left[i] + right[i] + sums[i])
                    substitute(left, ahead, inverse, vector, vector)
                    for i in range(size):
                        values[i] -= vector[i]
                else:
                    for i in range(0 if linear else size):
                        k = action[i]
                        given = rhs[k, i] if k < controls else own[i] if k == controls and own.size else opposing[i]
                        vector[i] = given if abs(given) < np.inf else old[i]
                    substitute(left, ahead, inverse, rhs[0] if linear else vector, values)
            policies += 1

            # Improve, and test.
            top, whole = largest(0, size, values, free)
            if linear and whole < 1e290 and rounding * whole < tol * top and factors is None:
                bound = rounding * whole
                break
            found_so_far = choices[0], choices[1], work[9], work[10], residual, work[11]
            best = Contest(values, values, tables.sign, top + 1e-290, True, action, *found_so_far)
            noise = 0.0
            for k in range(controls + (own.size > 0)):
                if k < controls:
                    links = Links(tables.pointers, tables.columns, weights[k])
                    offer = Offer(
                        k, CONTROL, 1.0, scale, loss[k], outflow[k], rhs[k], jumps, jump_error * whole, jump_mass
                    )
                else:
                    links, offer = alone, Offer(k, STOP, 0.0, 1.0, ones, ones, own, ones[:0], 0.0, 0.0)
                noise = max(noise, compete(0, size, links, offer, best))
            found = decide(0, size, best, opposing, controls + (own.size > 0), True, action, residual)
            factored = -1.0 if found[3] else factored
            if found[0] <= tol * top and whole < 1e290:
                bound = found[0] + 2 * max(noise, found[2])
                break
        if bound < 0:
            return step, policies

        for i in range(held.size):
            held[i] = action[i] >= controls or not free[i]
        for i in range(size):
            before[i] = rate[i]
        sudden = take_slope(values, old, dt, held, before if last else before[:0], horizon, rate, slope)
        for i in range(size):
            old[i] = values[i]
        clock[0], clock[1], clock[2] = times[step], 0.0 if sudden else dt, 0.0 if sudden else last
        clock[3] = bound + (error + lead * growth) / decay
        clock[4] = max(0.0, clock[3] - error)
    return times.size, policies


@kernel
def _jumped(jumps: ShortJumps, values: Floats, out: Floats) -> Floats:
    """Their part of G·values, in `out`."""
    if not jumps.after:
        return out[:0]
    lines = values.reshape(-1, len(jumps.block), jumps.after)
    for k in range(len(lines)):
        np.dot(jumps.block, lines[k], out.reshape(lines.shape)[k])
    for i in range(out.size):
        out[i] = jumps.rate[i] * (jumps.inside[i] * values[i] - out[i])
    return out


@kernel
def _at(table: Floats, step: int) -> Floats:
    """What does not depend on time has one line for all steps."""
    return table[min(step, len(table) - 1)]
