"""Compiled loops of policy improvement.

Each takes a range of rows first, for `over_rows`. An absent vector is passed empty. Indices are cast to
unsigned so that numba omits its test for negative ones.
"""

from typing import NamedTuple

import numpy as np

from ..._types import EPS, Flags, Floats, Ints
from ...parallel import kernel
from ..operators import Links
from ._equation import CONTROL, STOP

FLOOR = 2 * EPS  # no residual can be pushed below about eps·diagonal·max|u|
NONE: Floats = np.empty(0)


class Offer(NamedTuple):
    """One choice's `Rows` as numbers and arrays."""

    number: int
    role: int
    shift: float
    scale: float
    loss: Floats
    outflow: Floats
    rhs: Floats
    jumps: Floats  # the convolutions' part of G·u
    fft_noise: float  # its error for each unit of weight,
    fft_mass: float  # and its largest weight


class Contest(NamedTuple):
    """The values at which choices compete, and in each row what the best so far has reached."""

    values: Floats
    here: Floats  # the owned ones
    sign: float
    size: float
    strict: bool
    before: Ints  # the last actions, which win ties
    policy: Ints
    action: Ints
    score: Floats  # the best weighted residual,
    noise: Floats  # and its round-off
    residual: Floats  # the action's, divided by its diagonal,
    move: Floats  # and the same times the sign, or zero if it is round-off


@kernel
def largest(first: int, last: int, values: Floats, coupled: Flags) -> tuple[float, float]:
    """max|values| over the `coupled` rows and over all; the latter is infinite if any is NaN."""
    top, whole = 0.0, 0.0
    for i in range(np.uintp(first), np.uintp(last)):
        if not abs(values[i]) <= top:
            size = abs(values[i]) if abs(values[i]) < np.inf else np.inf
            top, whole = size if coupled[i] else top, max(whole, size)
    return top, whole


@kernel
def _above(a: float, b: float) -> float:
    """One instruction, where `max` takes several for its care of NaN."""
    return a if a > b else b


@kernel
def shrink(value: float, noise: float) -> float:
    """Move `value` towards zero by `noise`, so that round-off counts as a tie."""
    return value + _above(-_above(value, -noise), -noise)


@kernel
def compete(first: int, last: int, links: Links, offer: Offer, contest: Contest) -> float:
    """Let one choice take each row in which it is the best so far.

    Returns the largest round-off in its weighted residual among the rows where it might be the best. Elsewhere it
    leaves no trace, however large its data.
    """
    pointers, columns, weights = links
    number, role, shift, scale, loss, outflow, rhs, jumps, fft_noise, fft_mass = offer
    values, here, sign, size, strict, before, policy, action, score, noises, residual, move = contest
    worst, floor, one = 0.0, FLOOR * size, np.uintp(1)
    for i in range(np.uintp(first), np.uintp(last)):
        if abs(rhs[i]) == np.inf:
            if number == 0:
                policy[i], action[i], score[i], noises[i], residual[i], move[i] = 0, 0, -np.inf, 0.0, 0.0, -np.inf
            continue
        p, end, value = np.uintp(pointers[i]), np.uintp(pointers[i + one]), here[i]
        total, sizes, terms = 0.0, 0.0, np.intp(end - p) + 3
        while p < end:  # rows are too short for the unrolling that a range would get
            term = weights[p] * (value - values[np.uintp(columns[p])])
            total, sizes, p = total + term, sizes + abs(term), p + one
        row_sum, diagonal = shift + scale * loss[i], shift + scale * outflow[i]
        own = row_sum * value - rhs[i]
        gap, rounded = scale * total + own, scale * sizes + abs(own) + (abs(row_sum * value) if row_sum != 1 else 0.0)
        noise = floor * diagonal + terms * (EPS / 2) * rounded
        if jumps.size:
            gap += scale * jumps[i]
            noise += fft_noise * min(diagonal - row_sum, scale * fft_mass)
        inverse = 1 / diagonal if diagonal > 0 else 1.0
        weight = 1 / row_sum if strict else inverse
        excess = shrink(sign * gap, noise)
        merit, step, noise = excess * weight, excess * inverse, noise * weight
        if number == 0:
            policy[i], action[i], score[i], noises[i], residual[i], move[i] = 0, 0, merit, noise, gap * inverse, step
        else:
            # An instant choice competes with the move that one Jacobi step would make, which is in its own units.
            mine, theirs = (merit, score[i]) if role == CONTROL else (step, move[i])
            if mine > theirs or (mine == theirs and before[i] == number and role != STOP):
                action[i], residual[i], move[i] = number, gap * inverse, step
                policy[i] = number if role == CONTROL else policy[i]
            if merit > score[i]:
                score[i], noises[i] = merit, noise
        worst = _above(noise if excess >= 0 else 0.0, worst)
    return worst


@kernel
def decide(
    first: int, last: int, contest: Contest, opposing: Floats, number: int, revise: bool, action: Ints, residual: Floats
) -> tuple[float, float, float, float, float]:
    """Set the controller's best against the `opposing` obstacle, choice `number`; fill each row's action and residual.

    That obstacle keeps the rows that it held unless `revise` is set. Returns the error of the whole equation, the
    error with those rows held, the round-off in them, the rows that changed, and how many went to that obstacle.
    """
    _, here, sign, size, _, before, _, best, score, noises, residuals, move = contest
    error, held_error, noise, changed, taken = 0.0, 0.0, 0.0, 0, 0
    for i in range(np.uintp(first), np.uintp(last)):
        merit, held, choice, gap = score[i], score[i], best[i], residuals[i]
        if opposing.size and abs(opposing[i]) < np.inf:
            room = shrink(sign * (here[i] - opposing[i]), FLOOR * size)
            merit = min(merit, room)
            if room < move[i] if revise else before[i] == number:
                held, choice, gap = room, number, here[i] - opposing[i]
                taken += before[i] != number
        error, held_error, noise = _above(abs(merit), error), _above(abs(held), held_error), _above(noises[i], noise)
        changed += choice != before[i]
        action[i], residual[i] = choice, gap
    return error, held_error, noise, float(changed), float(taken)
