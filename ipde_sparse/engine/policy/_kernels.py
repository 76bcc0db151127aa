"""Compiled loops of policy improvement and row selection.

Each takes a range of rows first, for `over_rows`. An absent vector is passed empty. Indices are cast to
unsigned so that numba omits its test for negative ones.
"""

import numpy as np

from ..._types import EPS, Floats, Ints
from ...parallel import kernel

FLOOR = 2 * EPS  # no residual can be pushed below about eps·diagonal·max|u|
LOWER, UPPER = -1, -2  # actions that stop at an obstacle
NONE: Floats = np.empty(0)


@kernel
def largest(first: int, last: int, values: Floats) -> float:
    """max|values|, infinite if any is NaN."""
    top, poison = 0.0, 0.0
    for value in values[first:last]:
        top = max(top, abs(value))
        poison += 0.0 * value
    return top if poison == 0 else np.inf


@kernel
def shrink(value: float, noise: float) -> float:
    """Move `value` towards zero by `noise`, so that round-off counts as a tie."""
    return max(value - noise, 0.0) + min(value + noise, 0.0)


@kernel
def offer(
    first: int,
    last: int,
    control: int,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    loss: Floats,
    outflow: Floats,
    reference: Floats,
    jumps: Floats,
    rhs: Floats,
    values: Floats,
    here: Floats,
    numbers: tuple[float, float, float, float, float, float, float],
    before: Ints,
    policy: Ints,
    score: Floats,
    residual: Floats,
) -> float:
    """Let one control take each row in which its weighted residual is the best so far.

    Returns the largest round-off in a weighted residual. Ties go to the control that held the row `before`.
    """
    identity, scale, link_scale, sign, size, fft_error, fft_mass = numbers
    worst = 0.0
    for row in range(first, last):
        i = np.uintp(row)
        if control == 0:
            score[i], policy[i] = -np.inf, 0
        if np.isinf(rhs[i]):
            continue
        start, end, value = indptr[i], indptr[np.uintp(row + 1)], here[i]
        total, sizes = 0.0, 0.0
        for p in range(np.uintp(start), np.uintp(end)):
            term = data[p] * (value - values[np.uintp(indices[p])])
            total += term
            sizes += abs(term)
        own = (identity + scale * loss[i]) * value
        diagonal = identity + scale * outflow[i]
        gap = link_scale * total + (own - rhs[i])
        terms = end - start + 3
        noise = FLOOR * size * diagonal + terms * EPS / 2 * (abs(link_scale) * sizes + abs(own) + abs(rhs[i]))
        if jumps.size:
            gap += scale * jumps[i]
            noise += fft_error * size * min(diagonal, scale * fft_mass)
        weight = 1 / (identity + scale * reference[i])
        merit = shrink(sign * gap, noise) * weight
        worst = max(worst, noise * weight)
        if merit > score[i] or (merit == score[i] and before[i] == control):
            score[i], policy[i], residual[i] = merit, control, gap / diagonal
    return worst


@kernel
def decide(
    first: int,
    last: int,
    policy: Ints,
    score: Floats,
    residual: Floats,
    here: Floats,
    lower: Floats,
    upper: Floats,
    sign: float,
    size: float,
    revise: bool,
    before: Ints,
    action: Ints,
    chosen: Floats,
) -> tuple[float, float, int, int]:
    """Set the best control against the obstacles, and fill each row's action and scaled residual.

    The obstacle against the sense keeps the rows it held `before` unless `revise` is set. Returns the
    error of the whole equation, the error with those rows held, the number of rows that changed, and how
    many of them went to that obstacle.
    """
    own, own_action, other, other_action = (upper, UPPER, lower, LOWER) if sign > 0 else (lower, LOWER, upper, UPPER)
    noise = FLOOR * size
    error, held_error, changed, taken = 0.0, 0.0, 0, 0
    for row in range(first, last):
        i = np.uintp(row)
        merit, choice, gap = score[i], policy[i], residual[i]
        # An obstacle competes with the move that one Jacobi step would make, which is in its own units.
        move = sign * gap if merit != 0 else 0.0
        if own.size:
            excess = shrink(sign * (here[i] - own[i]), noise)
            merit = max(merit, excess)
            if excess > move:
                move, choice, gap = excess, own_action, here[i] - own[i]
        held = merit
        if other.size:
            room = shrink(sign * (here[i] - other[i]), noise)
            merit = min(merit, room)
            if room < move if revise else before[i] == other_action:
                held, choice, gap = room, other_action, here[i] - other[i]
                taken += before[i] != other_action
        error, held_error = max(error, abs(merit)), max(held_error, abs(held))
        changed += choice != before[i]
        action[i], chosen[i] = choice, gap
    return error, held_error, changed, taken


@kernel
def select(
    first: int,
    last: int,
    control: int,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    loss: Floats,
    outflow: Floats,
    numbers: tuple[float, float, float],
    rows: Ints,
    action: Ints,
    before: Ints,
    pointers: Ints,
    columns: Ints,
    entries: Floats,
    diagonals: Floats,
    sums: Floats,
) -> None:
    """Copy the rows that `control` has newly taken, each divided by its diagonal, which is stored first.

    Control 0 also writes the stopped rows. Unused places are filled with zeros on the diagonal's column.
    """
    identity, scale, link_scale = numbers
    for row in range(first, last):
        i = np.uintp(row)
        if max(action[i], 0) != control or (before.size and action[i] == before[i]):
            continue
        place = np.uintp(pointers[i])
        columns[place], entries[place], diagonals[i], sums[i] = rows[i], 1.0, 1.0, 1.0
        place += np.uintp(1)
        if action[i] >= 0:
            diagonal = identity + scale * outflow[i]
            inverse = 1 / diagonal if diagonal > 0 else 0.0
            diagonals[i], sums[i] = diagonal, (identity + scale * loss[i]) * inverse
            for p in range(np.uintp(indptr[i]), np.uintp(indptr[row + 1])):
                if indices[p] != rows[i]:
                    columns[place], entries[place] = indices[p], -link_scale * inverse * data[p]
                    place += np.uintp(1)
        for p in range(place, np.uintp(pointers[row + 1])):
            columns[p], entries[p] = rows[i], 0.0


@kernel
def capacities(indptr: Ints, indices: Ints, rows: Ints, most: Ints) -> None:
    """Raise `most` to each row's count of off-diagonal entries."""
    for i in range(rows.size):
        count = 0
        for p in range(indptr[i], indptr[i + 1]):
            count += indices[p] != rows[i]
        most[i] = max(most[i], count)
