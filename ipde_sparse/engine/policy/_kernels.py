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
    top, whole, poison = 0.0, 0.0, 0.0
    for i in range(np.uintp(first), np.uintp(last)):
        top, whole = max(top, abs(values[i]) * coupled[i]), max(whole, abs(values[i]))
        poison += 0.0 * values[i]
    return top, whole if poison == 0 else np.inf


@kernel
def shrink(value: float, noise: float) -> float:
    """Move `value` towards zero by `noise`, so that round-off counts as a tie."""
    return max(value - noise, 0.0) + min(value + noise, 0.0)


@kernel
def compete(first: int, last: int, links: Links, offer: Offer, contest: Contest) -> float:
    """Let one choice take each row in which it is the best so far.

    Returns the largest round-off in its weighted residual among the rows where it might be the best. Elsewhere it
    leaves no trace, however large its data.
    """
    pointers, columns, weights = links
    number, role, shift, scale, loss, outflow, rhs, jumps, fft_noise, fft_mass = offer
    values, here, sign, size, strict, before, policy, action, score, noises, residual, move = contest
    worst = 0.0
    for i in range(np.uintp(first), np.uintp(last)):
        if number == 0:
            policy[i], action[i], score[i], noises[i], residual[i], move[i] = 0, 0, -np.inf, 0.0, 0.0, -np.inf
        if np.isinf(rhs[i]):
            continue
        start, end, value = pointers[i], pointers[i + np.uintp(1)], here[i]
        total, sizes = 0.0, 0.0
        for p in range(np.uintp(start), np.uintp(end)):
            term = weights[p] * (value - values[np.uintp(columns[p])])
            total += term
            sizes += abs(term)
        row_sum, diagonal = shift + scale * loss[i], shift + scale * outflow[i]
        own = row_sum * value - rhs[i]
        gap, rounded = scale * total + own, scale * sizes + abs(own) + (abs(row_sum * value) if row_sum != 1 else 0.0)
        noise = FLOOR * size * diagonal + (end - start + 3) * EPS / 2 * rounded
        if jumps.size:
            gap += scale * jumps[i]
            noise += fft_noise * min(diagonal - row_sum, scale * fft_mass)
        inverse = 1 / diagonal if diagonal > 0 else 1.0
        weight = 1 / row_sum if strict else inverse
        excess = shrink(sign * gap, noise)
        merit, tied = excess * weight, before[i] == number and role != STOP
        if excess >= 0:
            worst = max(worst, noise * weight)
        if role == CONTROL:
            wins = merit > score[i] or (merit == score[i] and tied)
        else:  # it competes with the move that one Jacobi step would make, which is in its own units
            wins = excess * inverse > move[i] or (excess * inverse == move[i] and tied)
        if merit > score[i]:
            score[i], noises[i] = merit, noise * weight
        if wins:
            action[i], residual[i], move[i] = number, gap * inverse, excess * inverse
            policy[i] = number if role == CONTROL else policy[i]
    return worst


@kernel
def decide(
    first: int, last: int, contest: Contest, opposing: Floats, number: int, revise: bool, action: Ints, residual: Floats
) -> tuple[float, float, float, float, float]:
    """Set the controller's best against the `opposing` obstacle, choice `number`; fill each row's action and residual.

    That obstacle keeps the rows that it held unless `revise` is set. Returns the error of the whole equation, the
    error with those rows held, the round-off in them, the rows that changed, and how many went to that obstacle.
    """
    here, sign, before = contest.here, contest.sign, contest.before
    error, held_error, noise, changed, taken = 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(np.uintp(first), np.uintp(last)):
        merit, choice, gap = contest.score[i], contest.action[i], contest.residual[i]
        held = merit
        if opposing.size and np.isfinite(opposing[i]):
            room = shrink(sign * (here[i] - opposing[i]), FLOOR * contest.size)
            merit = min(merit, room)
            if room < contest.move[i] if revise else before[i] == number:
                held, choice, gap = room, number, here[i] - opposing[i]
                taken += before[i] != number
        error, held_error, noise = max(error, abs(merit)), max(held_error, abs(held)), max(noise, contest.noise[i])
        changed += choice != before[i]
        action[i], residual[i] = choice, gap
    return error, held_error, noise, changed, taken
