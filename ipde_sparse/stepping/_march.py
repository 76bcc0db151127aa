"""Implicit steps on a line with no jumps, in one compiled loop.

There a step takes a few microseconds, far less than Python needs to pass it on. This is the loop of `Howard.solve`,
made of the same kernels and with the same test and bound. It gives up any step that is not quickly done, and the
general loop takes that one.
"""

from typing import NamedTuple

import numpy as np

from .._types import Flags, Floats, Ints
from ..assembly import Scheme, Shares
from ..engine import Howard
from ..engine.operators import Links
from ..engine.policy import CONTROL, NONE, STOP, Contest, Offer, compete, decide, largest
from ..engine.solvers import eliminate, substitute
from ..parallel import kernel
from ._history import History
from ._methods import bdf2_weights

_PATIENCE = 24  # policies in one step


class Line(NamedTuple):
    """The scheme at one time, with a line of each table for each control. `forcing` holds the given values too."""

    pointers: Ints
    columns: Ints
    weights: Floats
    loss: Floats
    outflow: Floats
    forcing: Floats
    own: Floats  # the obstacles, or nothing
    opposing: Floats
    free: Flags
    sign: float
    least_discount: float


def suits(scheme: Scheme) -> bool:
    problem, grid = scheme.regimes[0].problem, scheme.grid
    plain = not problem.interventions and not any(one._jump_terms or one.choose for one in problem.controls)
    return plain and scheme.shape == (grid.size,) and not grid.periodic[0] and len(problem.controls) * grid.size < 2**20


def line_at(scheme: Scheme, t: float) -> Line:
    frame, shares, each = scheme.frame(t)._replace(shared={}), Shares(), []
    for control in scheme.controls:
        made, (forcing, closed) = control.generator(t, shares, False, frame), control.forcing(t, shares, frame)
        forcing = np.zeros(frame.free.size) + forcing
        forcing[frame.held.rows] = frame.held.values
        each.append(
            (
                made.links.weights,
                made.loss,
                made.outflow,
                forcing if closed is None else np.where(closed, np.inf, forcing),
            )
        )
    weights, loss, outflow, forcing = (
        [array[None] for array in each[0]]
        if len(each) == 1
        else [np.array(arrays) for arrays in zip(*each, strict=True)]
    )
    pointers, columns, _ = made.links
    own, opposing = [NONE if side is None else side for side in (frame.held.upper, frame.held.lower)][
        :: int(scheme.sign)
    ]
    return Line(
        pointers,
        columns,
        weights,
        loss,
        outflow,
        forcing,
        own,
        opposing,
        frame.free,
        scheme.sign,
        scheme.least_discount(),
    )


def march(
    line: Line, history: History, times: Floats, bdf2: bool, tol: float, howard: Howard
) -> tuple[int, Floats, Floats]:
    """Step to as many of `times` as come easily. Return their count, and the last three values and error bounds."""
    if howard.action is None:
        howard.action = np.zeros(history.values.size, dtype=np.int32)
    slope = NONE if history.slope is None or not bdf2 else history.slope
    clock = history.t, history.dt, history.error, history.growth
    done, policies, levels, errors = _steps(line, history.values, slope, clock, times, bdf2, tol, howard.action)
    howard.count_direct(policies)
    return done, levels, errors


@kernel
def _steps(
    line: Line, start: Floats, slope: Floats, clock: tuple[float, float, float, float], times: Floats, bdf2: bool,
    tol: float, action: Ints,
) -> tuple[int, int, Floats, Floats]:  # fmt: skip
    (controls, size), (t, last, error, growth) = line.loss.shape, clock
    levels, errors, rhs, work = np.empty((3, size)), np.empty(3), np.empty((controls, size)), np.empty((13, size))
    left, right, sums, ahead, inverse, vector, change, ones = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
        work[6],
        work[7],
    )
    choices, alone = (
        np.empty((2, size), dtype=np.int32),
        Links(np.zeros(size + 1, line.pointers.dtype), line.columns, ones),
    )
    for i in range(size):
        change[i], ones[i] = slope[i] * last if slope.size else 0.0, 1.0
    old, factored, policies = start, -1.0, 0
    for step in range(times.size):
        dt = last if abs(times[step] - t - last) <= 1e-15 * times[step] else times[step] - t
        scale, lead = bdf2_weights(dt, last) if bdf2 else (dt, 0.0)
        values, decay = work[12], 1 + scale * (min(0.0, line.least_discount) if bdf2 else line.least_discount)
        for k in range(controls):
            for i in range(size):
                rhs[k, i] = (
                    old[i] + lead * change[i] + scale * line.forcing[k, i] if line.free[i] else line.forcing[k, i]
                )
        bound = -1.0
        for iteration in range(_PATIENCE if decay > 1e-12 else 0):
            # Evaluate: the last step's policy outright, and later ones by a correction.
            if factored != scale:
                for i in range(size):
                    k, moves = min(action[i], controls - 1), scale * (action[i] < controls)
                    left[i], right[i] = moves * line.weights[k, 2 * i], moves * line.weights[k, 2 * i + 1]
                    sums[i] = 1 + moves * line.loss[k, i]
                eliminate(left, right, sums, ahead, inverse)
                factored = scale
            for i in range(size):
                if iteration:
                    vector[i] = work[10, i] * (left[i] + right[i] + sums[i])
                else:
                    k = action[i]
                    given = (
                        rhs[k, i]
                        if k < controls
                        else line.own[i]
                        if k == controls and line.own.size
                        else line.opposing[i]
                    )
                    vector[i] = given if np.isfinite(given) else old[i]
            substitute(left, ahead, inverse, vector, vector if iteration else values)
            for i in range(size if iteration else 0):
                values[i] -= vector[i]
            policies += 1

            # Improve, and test.
            top = largest(0, size, values, line.free)[0] + 1e-290
            contest = Contest(
                values,
                values,
                line.sign,
                top,
                True,
                action,
                choices[0],
                choices[1],
                work[8],
                work[9],
                work[10],
                work[11],
            )
            noise = 0.0
            for k in range(controls + (line.own.size > 0)):
                if k < controls:
                    links = Links(line.pointers, line.columns, line.weights[k])
                    offer = Offer(k, CONTROL, 1.0, scale, line.loss[k], line.outflow[k], rhs[k], slope[:0], 0.0, 0.0)
                else:
                    links, offer = alone, Offer(k, STOP, 0.0, 1.0, ones, ones, line.own, slope[:0], 0.0, 0.0)
                noise = max(noise, compete(0, size, links, offer, contest))
            found = decide(0, size, contest, line.opposing, controls + (line.own.size > 0), True, action, work[10])
            factored = -1.0 if found[3] else factored
            if found[0] <= tol * top and top < 1e290:
                bound = found[0] + 2 * max(noise, found[2])
                break
        if bound < 0:
            return step, policies, levels, errors
        level = levels[step % 3]
        for i in range(size):
            change[i], level[i] = values[i] - old[i], values[i]
        errors[step % 3] = bound + (error + lead * growth) / decay
        t, last, old, error, growth = times[step], dt, level, errors[step % 3], max(0.0, errors[step % 3] - error)
    return times.size, policies, levels, errors
