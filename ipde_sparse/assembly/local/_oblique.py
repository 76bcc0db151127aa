"""Cross derivatives as second differences along the arms of `_directions`, each with a non-negative weight.

An arm's end is read by multilinear interpolation. An arm that would leave the box or the domain ends on its edge,
and one that starts on a reflecting face is mirrored. Where the axes alone cannot carry the drift centrally, the arms
are tilted to share it. `shares` is how much of each arm is left inside.
"""

import numpy as np

from ..._types import Flags, Floats, Ints
from ...parallel import kernel
from ._directions import Directions, Shape

_SNAP = 1e-9  # an arm's end this close to a node, in cells, is on it


@kernel
def links(
    lines: Floats, counts: Shape, periodic: Flags, rows: Ints, free: Flags, directions: Directions,
    reach: Floats, diffusion: Floats, starts: Ints, drift: Floats, along: Floats,
) -> tuple[Ints, Ints, Floats, Floats]:  # fmt: skip
    """Entries per site, columns and weights of the oblique links, and the weights of the arms that `reach` cuts.

    Each row stands for the sites from its entry in `starts` to the next, which differ only in their `drift`.
    Leaves in `along` and `drift` the diffusion and the drift that remain for each axis.
    """
    places, spacings, all_pairs, wide, all_weights, all_arms = directions
    dim, most, sites = len(counts), all_weights.shape[1], starts[-1]
    lengths, room = np.zeros(sites, dtype=np.int64), 0
    for row in range(rows.size):
        room += all_pairs[row] * 2 * 2**dim * (starts[row + 1] - starts[row])
    columns, entries = np.empty(room, dtype=rows.dtype), np.empty(room)
    shares, tilts, work = np.empty((most, 2)), np.empty(most), np.empty((dim + 2, dim))
    cells, fractions, rest, carried = np.empty(dim, dtype=np.int64), np.empty(dim), np.empty(dim), np.empty(dim)
    ends, upright = np.empty(2 * most * 2**dim, dtype=rows.dtype), np.empty(2 * most * 2**dim)
    bounds = np.zeros(2 * most + 1, dtype=np.int64)  # of each arm's entries among those
    cut, filled = np.zeros((sites if reach.size else 0, most, 2)), 0
    for row in range(rows.size):
        if not free[row]:
            continue
        a, index, gaps = diffusion[row], places[row], spacings[row]
        pairs, weights, arms = all_pairs[row], all_weights[row], all_arms[row]
        for p in range(pairs):
            for side in range(2):
                shares[p, side] = _shorten(
                    lines, counts, periodic, index, arms[p, side], reach[row, p, side] if reach.size else 1.0
                )
        _subtract_arms(a, pairs, weights, arms, shares, rest, carried)
        if wide[row]:
            _subtract_variance(lines, counts, periodic, index, gaps, pairs, weights, arms, shares, rest)
        for arm in range(2 * pairs):
            p, side = divmod(arm, 2)
            for i in range(dim):
                cells[i], fractions[i] = _locate(lines, counts, periodic, index, i, arms[p, side, i])
            weight = _arm_weight(weights[p], shares[p, side], shares[p, 1 - side])
            bounds[arm + 1] = _deposit(counts, cells, fractions, weight, rows[row], ends, upright, bounds[arm])

        for site in range(starts[row], starts[row + 1]):
            for i in range(dim):
                along[site, i] = rest[i] if rest[i] >= 1e-13 * a[i, i] else 0.0
                drift[site, i] -= carried[i]
            _tilt(a, along[site], drift[site], gaps, pairs, weights, arms, shares, work, tilts)
            start = filled
            for arm in range(2 * pairs):
                p, side = divmod(arm, 2)
                lean = 1 + (1 - 2 * side) * tilts[p] * shares[p, 1 - side]
                if reach.size and shares[p, side] == reach[row, p, side] < 1:
                    cut[site, p, side] = lean * _arm_weight(weights[p], shares[p, side], shares[p, 1 - side])
                    continue
                for k in range(bounds[arm], bounds[arm + 1]):
                    columns[filled], entries[filled], filled = ends[k], lean * upright[k], filled + 1
            lengths[site] = filled - start
    return lengths, columns[:filled], entries[:filled], cut


@kernel
def _arm_weight(weight: float, share: float, other: float) -> float:
    """In a second difference whose arms are cut to `share` and `other`."""
    return 2 * weight / (share * (share + other))


@kernel
def _subtract_arms(
    a: Floats, pairs: int, weights: Floats, arms: Floats, shares: Floats, along: Floats, carried: Floats
) -> None:
    """For each axis, the diffusion that the arms leave, and the drift that they carry by being unequal."""
    for i in range(along.size):
        along[i], carried[i] = a[i, i], 0.0
        for p in range(pairs):
            for side in range(2):
                moment = _arm_weight(weights[p], shares[p, side], shares[p, 1 - side]) * arms[p, side, i]
                along[i] -= moment * arms[p, side, i] / 2
                carried[i] += moment


@kernel
def _subtract_variance(
    lines: Floats, counts: Shape, periodic: Flags, index: Ints, gaps: Floats,
    pairs: int, weights: Floats, arms: Floats, shares: Floats, along: Floats,
) -> None:  # fmt: skip
    """Take from each axis the diffusion that interpolation adds to wide arms.

    An axis that has too little is first topped up to the most that could be added. That allowance makes the error
    a steady multiple of h, which can be extrapolated.
    """
    for i in range(along.size):
        added = allowed = 0.0
        for p in range(pairs):
            for side in range(2):
                arm, share = arms[p, side, i], shares[p, side]
                cell, fraction = _locate(lines, counts, periodic, index, i, arm)
                width = lines[i, cell + 1] - lines[i, cell]
                variance = _arm_weight(weights[p], share, shares[p, 1 - side]) * width**2 / 2
                added += variance * fraction * (1 - fraction)
                allowed += variance * (0.25 if share == 1 and 2 * abs(arm) >= gaps[2, i] else fraction * (1 - fraction))
        along[i] = max(along[i], allowed) - added


@kernel
def _deposit(
    counts: Shape, cells: Ints, fractions: Floats, weight: float, node: int, columns: Ints, entries: Floats, filled: int
) -> int:
    """Share `weight` among the corners of a cell, other than `node`; return how many entries are then filled."""
    for corner in range(2 ** len(counts)):
        column, entry = 0, weight
        for i in range(len(counts)):
            upper = (corner >> i) & 1
            entry *= fractions[i] if upper else 1 - fractions[i]
            column = column * counts[i] + (cells[i] + upper if cells[i] + upper < counts[i] else 0)
        if entry != 0 and column != node:
            columns[filled], entries[filled] = column, entry
            filled += 1
    return filled


@kernel
def _shorten(lines: Floats, counts: Shape, periodic: Flags, index: Ints, arm: Floats, share: float) -> float:
    """End `arm` where it, or its mirror image, meets a face, or at `share`; return the share of it that is left."""
    for i in range(len(counts)):
        low, here, high = lines[i, 0], lines[i, index[i]], lines[i, counts[i] - 1]
        room = high - low if here in (low, high) else high - here if arm[i] > 0 else here - low
        if not periodic[i] and abs(arm[i]) > room * (1 + _SNAP):
            share = min(share, room / abs(arm[i]))
    for i in range(len(counts)):
        arm[i] *= share
    return share


@kernel
def _locate(lines: Floats, counts: Shape, periodic: Flags, index: Ints, axis: int, arm: float) -> tuple[int, float]:
    """The cell in which an arm ends along one axis, and how far into it."""
    cell, last = index[axis], counts[axis] - 1
    point = lines[axis, cell] + arm
    if periodic[axis]:
        last += 1
        if not lines[axis, 0] <= point <= lines[axis, last]:
            point = lines[axis, 0] + (point - lines[axis, 0]) % (lines[axis, last] - lines[axis, 0])
    elif cell in (0, last):
        point = lines[axis, cell] + (abs(arm) if cell == 0 else -abs(arm))
    cell = min(cell, last - 1)
    while cell < last - 1 and point > lines[axis, cell + 1]:
        cell += 1
    while cell > 0 and point < lines[axis, cell]:
        cell -= 1
    fraction = (point - lines[axis, cell]) / (lines[axis, cell + 1] - lines[axis, cell])
    return cell, 0.0 if fraction < _SNAP else 1.0 if fraction > 1 - _SNAP else fraction


@kernel
def _shortfall(along: Floats, drift: Floats, gaps: Floats) -> float:
    """The diffusion that central differences would have to add along the axes."""
    total = 0.0
    for i in range(along.size):
        total += max(0.0, max(drift[i] * gaps[1, i], -drift[i] * gaps[0, i]) / 2 - along[i])
    return total


@kernel
def _tilt(
    a: Floats, along: Floats, drift: Floats, gaps: Floats, pairs: int, weights: Floats, arms: Floats, shares: Floats,
    work: Floats, tilts: Floats,
) -> None:  # fmt: skip
    """Give each pair the share d·a⁻¹b of the drift, as far as its weights stay positive and if that helps."""
    dim, before = along.size, _shortfall(along, drift, gaps)
    tilts[:] = 0.0
    if before == 0 or pairs == 0:
        return
    matrix, solved, left = work[:dim], work[dim], work[dim + 1]
    for i in range(dim):
        solved[i] = left[i] = drift[i]
        for j in range(dim):
            matrix[i, j] = a[i, j]
        matrix[i, i] = a[i, i] * (1 + 1e-9) if a[i, i] > 0 else 1.0
    for i in range(dim):  # Gauss-Jordan; the matrix is definite
        for j in range(dim):
            factor = matrix[j, i] / matrix[i, i] if j != i else 0.0
            solved[j] -= factor * solved[i]
            for k in range(i + 1, dim):  # round-off left in earlier columns would be magnified by a tiny pivot
                matrix[j, k] -= factor * matrix[i, k]
    for p in range(pairs):
        tilt = 0.0
        for i in range(dim):
            tilt += (arms[p, 0, i] / shares[p, 0] - arms[p, 1, i] / shares[p, 1]) / 4 * solved[i] / matrix[i, i]
        tilts[p] = min(1.0, max(-1.0, tilt))
        for i in range(dim):
            carried = arms[p, 0, i] * shares[p, 1] / shares[p, 0] - arms[p, 1, i] * shares[p, 0] / shares[p, 1]
            left[i] -= 2 * weights[p] * tilts[p] * carried / (shares[p, 0] + shares[p, 1])
    if _shortfall(along, left, gaps) < (1 - 1e-9) * before:  # a tie must not be left to round-off
        for i in range(dim):
            drift[i] = left[i]
    else:
        tilts[:] = 0.0
