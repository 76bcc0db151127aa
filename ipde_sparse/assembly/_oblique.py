"""Cross derivatives as second differences along oblique directions, each with a non-negative weight.

At each node a is written as Σ w·d·dᵀ plus a diagonal remainder, by the first of these that fits:

1. the paper's appendix stencil, where a is diagonally dominant after scaling by the mesh;
2. Selling's decomposition, with integer offsets, in two and three dimensions;
3. wide arms along the columns of a Cholesky factor, read by multilinear interpolation. If a is definite the
   remainder absorbs the interpolation's variance and the order stays two; if it is singular the arms are
   √(h·L)/2 long and the order is one.

An arm that would leave the box ends on its face, and one that starts on a reflecting face is mirrored. Where the
axes alone cannot carry the drift centrally, the arms are tilted to share it.

A pair of arms is a direction `steps[p]` in units of the local spacing, with `weights[p]`.
"""

import numpy as np

from .._compiled import kernel
from .._types import Flags, Floats, Ints

_SNAP = 1e-9  # an arm's end this close to a node, in cells, is on it


@kernel
def links(
    lines: Floats,
    counts: Ints,
    periodic: Flags,
    rows: Ints,
    free: Flags,
    diffusion: Floats,
    drift: Floats,
    along: Floats,
) -> tuple[Ints, Ints, Floats]:
    """Entries per row, columns and weights of the oblique links.

    Leaves in `along` and `drift` the diffusion and the drift that remain for each axis.
    """
    dim = counts.size
    most = max(6, dim * (dim - 1) // 2, dim)
    lengths = np.zeros(rows.size, dtype=np.int64)
    columns = np.empty(rows.size * most * 2 * 2**dim, dtype=rows.dtype)
    entries = np.empty(columns.size)
    index, gaps = np.empty(dim, dtype=np.int64), np.empty((3, dim))  # before, after, their mean
    scaled, work, vectors = np.empty((dim, dim)), np.empty((2, dim, dim)), np.empty((4, dim))
    base = np.empty((4, 3), dtype=np.int64)
    steps, weights, tilts = np.empty((most, dim)), np.empty(most), np.empty(most)
    arms, shares = np.empty((most, 2, dim)), np.empty((most, 2))
    cells, fractions = np.empty(dim, dtype=np.int64), np.empty(dim)
    filled = 0
    for row in range(rows.size):
        if not free[row]:
            continue
        a, rest = diffusion[row], rows[row]
        for i in range(dim - 1, -1, -1):
            index[i], rest = rest % counts[i], rest // counts[i]
            cell = min(index[i], counts[i] - 2)
            gaps[1, i] = lines[i, cell + 1] - lines[i, cell]
            gaps[0, i] = lines[i, index[i]] - lines[i, index[i] - 1] if index[i] else gaps[1, i]
            gaps[2, i] = (gaps[0, i] + gaps[1, i]) / 2
        for i in range(dim):
            for j in range(dim):
                scaled[i, j] = a[i, j] / (gaps[2, i] * gaps[2, j])

        pairs = _appendix(a, scaled, gaps, steps, weights)
        if pairs < 0 and dim <= 3:
            pairs = _selling(scaled, counts, base, work, steps, weights)
        wide = pairs < 0 or not _lattice_arms(lines, counts, periodic, index, a, pairs, steps, weights, arms)
        if wide:
            pairs = _wide(scaled, counts, gaps, work, steps, weights, arms)

        for i in range(dim):
            along[row, i] = a[i, i]
            vectors[0, i] = 0.0  # variance that interpolation adds, and what is allowed for it
            vectors[1, i] = 0.0
        for p in range(pairs):
            tilts[p] = 0.0
            for side in range(2):
                shares[p, side] = _shorten(lines, counts, periodic, index, arms[p, side])
            for side in range(2):
                weight = 2 * weights[p] / (shares[p, side] * (shares[p, 0] + shares[p, 1]))
                for i in range(dim):
                    arm = arms[p, side, i]
                    along[row, i] -= weight * arm * arm / 2
                    drift[row, i] -= weight * arm
                    if wide and arm != 0:
                        cell, fraction = _locate(lines, counts, periodic, index, i, arm)
                        variance = weight * (lines[i, cell + 1] - lines[i, cell]) ** 2 / 2
                        vectors[0, i] += variance * fraction * (1 - fraction)
                        # A constant allowance makes the error a steady multiple of h, which can be extrapolated.
                        steady = shares[p, side] == 1 and 2 * abs(arm) >= gaps[2, i]
                        vectors[1, i] += variance * (0.25 if steady else fraction * (1 - fraction))
        for i in range(dim):
            along[row, i] = max(along[row, i], vectors[1, i]) - vectors[0, i]
            if along[row, i] < 1e-13 * a[i, i]:
                along[row, i] = 0.0
        _tilt(a, along[row], drift[row], gaps, pairs, weights, arms, shares, work, vectors, tilts)

        start = filled
        for p in range(pairs):
            for side in range(2):
                lean = 1 + (1 - 2 * side) * tilts[p] * shares[p, 1 - side]
                weight = 2 * weights[p] * lean / (shares[p, side] * (shares[p, 0] + shares[p, 1]))
                for i in range(dim):
                    cells[i], fractions[i] = _locate(lines, counts, periodic, index, i, arms[p, side, i])
                for corner in range(2**dim):
                    column, entry = 0, weight
                    for i in range(dim):
                        upper = (corner >> i) & 1
                        entry *= fractions[i] if upper else 1 - fractions[i]
                        column = column * counts[i] + (cells[i] + upper if cells[i] + upper < counts[i] else 0)
                    if entry != 0 and column != rows[row]:
                        columns[filled], entries[filled] = column, entry
                        filled += 1
        lengths[row] = filled - start
    return lengths, columns[:filled], entries[:filled]


@kernel
def _appendix(a: Floats, scaled: Floats, gaps: Floats, steps: Floats, weights: Floats) -> int:
    """The diagonal neighbours, weighted to give each a_ij exactly; -1 without diagonal dominance."""
    dim, pairs = a.shape[0], 0
    for i in range(dim):
        others = 0.0
        for j in range(dim):
            others += abs(scaled[i, j]) if j != i else 0.0
            if j > i and a[i, j] != 0:
                steps[pairs] = 0.0
                steps[pairs, i], steps[pairs, j] = 1.0, np.sign(a[i, j])
                same = int(a[i, j] > 0)
                weights[pairs] = 2 * abs(a[i, j]) / (gaps[1, i] * gaps[same, j] + gaps[0, i] * gaps[1 - same, j])
                pairs += 1
        if others > scaled[i, i] * (1 + 1e-12):
            return -1
    return pairs


@kernel
def _selling(scaled: Floats, counts: Ints, base: Ints, work: Floats, steps: Floats, weights: Floats) -> int:
    """Flip a superbase until it is obtuse; -1 if the offsets would be too long to be worth it."""
    dim = counts.size
    definite = _cholesky(scaled, 1e-9, work[0], work[1])
    base[:] = 0
    trace = 0.0
    for i in range(dim):
        base[i, i], base[dim, i] = 1, -1
        trace += scaled[i, i]
    for _ in range(400):
        pairs, flipped = 0, False
        for i in range(dim):
            for j in range(i + 1, dim + 1):
                product = 0.0
                for r in range(dim):
                    for s in range(dim):
                        product += base[i, r] * scaled[r, s] * base[j, s]
                k = 0  # the other members: k in two dimensions, k and m in three
                while k in (i, j):
                    k += 1
                m = 6 - i - j - k
                if product > 1e-12 * trace:
                    for r in range(dim):
                        base[k, r] += (4 - dim) * base[i, r]
                        if dim == 3:
                            base[m, r] += base[i, r]
                        base[i, r] = -base[i, r]
                    flipped = True
                elif product < -1e-12 * trace:
                    if dim == 2:
                        steps[pairs, 0], steps[pairs, 1] = -base[k, 1], base[k, 0]
                    else:
                        for r in range(3):
                            s, t = (r + 1) % 3, (r + 2) % 3
                            steps[pairs, r] = base[k, s] * base[m, t] - base[k, t] * base[m, s]
                    touched = 0
                    for r in range(dim):
                        touched += steps[pairs, r] != 0
                        root = np.sqrt(counts[r])
                        if not flipped and abs(steps[pairs, r]) > (max(32, 2 * root) if definite else max(3, root / 2)):
                            return -1
                    weights[pairs] = -product
                    pairs += touched > 1  # an offset along an axis stays in the remainder
        if not flipped:
            return pairs
    return -1


@kernel
def _lattice_arms(
    lines: Floats,
    counts: Ints,
    periodic: Flags,
    index: Ints,
    a: Floats,
    pairs: int,
    steps: Floats,
    weights: Floats,
    arms: Floats,
) -> bool:
    """Turn integer offsets into displacements; False if the grid is too rough for them to reproduce a."""
    dim, fewest = counts.size, counts[0]
    for i in range(dim):
        last, here = counts[i] - 1, lines[i, index[i]]
        fewest = min(fewest, counts[i])
        for p in range(pairs):
            for side in range(2):
                target = index[i] + (1 - 2 * side) * int(steps[p, i])
                if 0 <= target <= last:
                    arms[p, side, i] = lines[i, target] - here
                elif not periodic[i] and index[i] in (0, last) and abs(target - index[i]) <= last:
                    arms[p, side, i] = here - lines[i, 2 * index[i] - target]
                elif target < 0:
                    arms[p, side, i] = lines[i, 0] + target * (lines[i, 1] - lines[i, 0]) - here
                else:
                    arms[p, side, i] = lines[i, last] + (target - last) * (lines[i, last] - lines[i, last - 1]) - here
    allowed = min(0.1, 4 / fewest)  # about the error of wide arms
    for i in range(dim):
        for j in range(i + 1):
            defect = -a[i, j]
            for p in range(pairs):
                defect += weights[p] * (arms[p, 0, i] * arms[p, 0, j] + arms[p, 1, i] * arms[p, 1, j]) / 2
            if (defect if i == j else abs(defect)) > allowed * np.sqrt(a[i, i] * a[j, j]):
                return False
    return True


@kernel
def _cholesky(matrix: Floats, shift: float, rest: Floats, factor: Floats) -> bool:
    """Pivoted Cholesky of matrix - shift·diag(matrix), a vector to each row of `factor`.

    Tells whether that is definite on the axes that diffuse at all.
    """
    dim, definite = matrix.shape[0], True
    for i in range(dim):
        for j in range(dim):
            rest[i, j], factor[i, j] = matrix[i, j] * (1 - shift if i == j else 1), 0.0
    for r in range(dim):
        if matrix[r, r] <= 0:
            continue
        pivot, best = -1, 1e-13
        for i in range(dim):
            if matrix[i, i] > 0 and rest[i, i] > best * matrix[i, i]:
                pivot, best = i, rest[i, i] / matrix[i, i]
        if pivot < 0:
            definite = False
            continue
        root = np.sqrt(rest[pivot, pivot])
        for i in range(dim):
            factor[r, i] = rest[pivot, i] / root if abs(rest[pivot, i]) > 1e-13 * np.sqrt(matrix[i, i]) * root else 0.0
        for i in range(dim):
            for j in range(dim):
                rest[i, j] -= factor[r, i] * factor[r, j]
    return definite


@kernel
def _wide(
    scaled: Floats, counts: Ints, gaps: Floats, work: Floats, steps: Floats, weights: Floats, arms: Floats
) -> int:
    """Arms just long enough for the diagonal that is held back to absorb the interpolation's variance."""
    dim, factor = counts.size, work[1]
    shift = 0.5
    while not _cholesky(scaled, shift, work[0], factor) and shift > 0:
        shift = shift / 2 if shift > 1e-4 else 0.0
    pairs = 0
    for r in range(dim):
        needed, longest, touched = 0.0, np.inf, 0
        for i in range(dim):
            if factor[r, i] != 0:
                touched += 1
                needed = max(needed, np.sqrt(dim / (4 * shift * scaled[i, i])))
                longest = min(longest, max(1, np.sqrt(counts[i] - 1) / 2) / abs(factor[r, i]))
        if touched > 1:
            length = min(needed, longest)
            weights[pairs] = 1 / length**2
            for i in range(dim):
                steps[pairs, i] = length * factor[r, i]
                arms[pairs, 0, i], arms[pairs, 1, i] = (
                    steps[pairs, i] * gaps[2, i],
                    -steps[pairs, i] * gaps[2, i],
                )
            pairs += 1
    return pairs


@kernel
def _shorten(lines: Floats, counts: Ints, periodic: Flags, index: Ints, arm: Floats) -> float:
    """End `arm` where it, or its mirror image, meets a face; return the share of it that is left."""
    share = 1.0
    for i in range(counts.size):
        low, here, high = lines[i, 0], lines[i, index[i]], lines[i, counts[i] - 1]
        room = high - low if here in (low, high) else high - here if arm[i] > 0 else here - low
        if not periodic[i] and abs(arm[i]) > room * (1 + _SNAP):
            share = min(share, room / abs(arm[i]))
    for i in range(counts.size):
        arm[i] *= share
    return share


@kernel
def _locate(lines: Floats, counts: Ints, periodic: Flags, index: Ints, axis: int, arm: float) -> tuple[int, float]:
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
    work: Floats, vectors: Floats, tilts: Floats,
) -> None:  # fmt: skip
    """Give each pair the share d·a⁻¹b of the drift, as far as its weights stay positive and if that helps."""
    dim, before = along.size, _shortfall(along, drift, gaps)
    if before == 0 or pairs == 0:
        return
    matrix, solved, left = work[0], vectors[2], vectors[3]
    for i in range(dim):
        solved[i] = left[i] = drift[i]
        for j in range(dim):
            matrix[i, j] = a[i, j]
        matrix[i, i] = a[i, i] * (1 + 1e-9) if a[i, i] > 0 else 1.0
    for i in range(dim):  # Gauss-Jordan; the matrix is definite
        for j in range(dim):
            factor = matrix[j, i] / matrix[i, i] if j != i else 0.0
            solved[j] -= factor * solved[i]
            for k in range(dim):
                matrix[j, k] -= factor * matrix[i, k]
    for p in range(pairs):
        tilt = 0.0
        for i in range(dim):
            tilt += (arms[p, 0, i] / shares[p, 0] - arms[p, 1, i] / shares[p, 1]) / 4 * solved[i] / matrix[i, i]
        tilts[p] = min(1.0, max(-1.0, tilt))
        for i in range(dim):
            carried = arms[p, 0, i] * shares[p, 1] / shares[p, 0] - arms[p, 1, i] * shares[p, 0] / shares[p, 1]
            left[i] -= 2 * weights[p] * tilts[p] * carried / (shares[p, 0] + shares[p, 1])
    if _shortfall(along, left, gaps) < before:
        for i in range(dim):
            drift[i] = left[i]
    else:
        tilts[:] = 0.0
