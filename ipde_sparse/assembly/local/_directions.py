"""A diffusion matrix as Σ w·d·dᵀ with w ≥ 0, plus a diagonal remainder.

At each node the directions d come from the first of these that fits:

1. the paper's appendix stencil, where a is diagonally dominant after scaling by the mesh;
2. Selling's decomposition, with integer offsets, in two and three dimensions;
3. wide arms along the columns of a Cholesky factor, which end between nodes. If a is definite they are just
   long enough for the remainder to absorb the variance of interpolation, and the order is two once the grid
   has room for them; if it is singular they are √(h·L)/2 long and the order is one.

Each direction is a pair of opposite arms. `steps` holds them in units of the local spacing, `arms` as lengths.
"""

import numpy as np

from ..._types import Flags, Floats, Ints
from ...parallel import kernel

Shape = tuple[int, ...] | Ints  # a tuple unrolls the loops over the axes, but is compiled anew for each length
Directions = tuple[Ints, Floats, Ints, Flags, Floats, Floats]


@kernel
def directions(lines: Floats, counts: Shape, periodic: Flags, rows: Ints, free: Flags, diffusion: Floats) -> Directions:
    """Per row: its index and gaps (see `_place`), the number of pairs, whether they are wide, weights and arms."""
    dim = len(counts)
    most = dim * (dim + 1) // 2
    places, spacings = np.empty((rows.size, dim), dtype=np.int64), np.empty((rows.size, 3, dim))
    pairs, wide = np.zeros(rows.size, dtype=np.int64), np.zeros(rows.size, dtype=np.bool_)
    all_weights, all_arms = np.empty((rows.size, most)), np.empty((rows.size, most, 2, dim))
    scaled, work, steps = np.empty((dim, dim)), np.empty((2, dim, dim)), np.empty((most, dim))
    base = np.empty((4, 3), dtype=np.int64)
    for row in range(rows.size):
        if not free[row]:
            continue
        a, index, gaps, weights, arms = diffusion[row], places[row], spacings[row], all_weights[row], all_arms[row]
        _place(lines, counts, rows[row], index, gaps)
        for i in range(dim):
            for j in range(dim):
                scaled[i, j] = a[i, j] / (gaps[2, i] * gaps[2, j])
        found = _appendix(a, scaled, gaps, steps, weights)
        if found < 0 and dim <= 3:
            found = _selling(scaled, counts, base, work, steps, weights)
        wide[row] = found < 0 or not _lattice_arms(lines, counts, periodic, index, a, found, steps, weights, arms)
        pairs[row] = _wide(scaled, counts, gaps, work, weights, arms) if wide[row] else found
    return places, spacings, pairs, wide, all_weights, all_arms


@kernel
def _place(lines: Floats, counts: Shape, node: int, index: Ints, gaps: Floats) -> None:
    """Along each axis, the node's index and its gaps: the one before, the one after, and their mean."""
    for i in range(len(counts) - 1, -1, -1):
        index[i], node = node % counts[i], node // counts[i]
        cell = min(index[i], counts[i] - 2)
        gaps[1, i] = lines[i, cell + 1] - lines[i, cell]
        gaps[0, i] = lines[i, index[i]] - lines[i, index[i] - 1] if index[i] else gaps[1, i]
        gaps[2, i] = (gaps[0, i] + gaps[1, i]) / 2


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
def _selling(scaled: Floats, counts: Shape, base: Ints, work: Floats, steps: Floats, weights: Floats) -> int:
    """Flip a superbase until it is obtuse; -1 if the offsets would be too long to be worth it."""
    dim = len(counts)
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
    counts: Shape,
    periodic: Flags,
    index: Ints,
    a: Floats,
    pairs: int,
    steps: Floats,
    weights: Floats,
    arms: Floats,
) -> bool:
    """Turn integer offsets into displacements; False if the grid is too rough for them to reproduce a."""
    dim, fewest = len(counts), counts[0]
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
                pivot, best = i, rest[i, i] / matrix[i, i] * (1 + 1e-9)  # ties go to the first, not to round-off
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
def _wide(scaled: Floats, counts: Shape, gaps: Floats, work: Floats, weights: Floats, arms: Floats) -> int:
    """Arms just long enough for the diagonal that is held back to absorb the interpolation's variance."""
    dim, factor = len(counts), work[1]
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
                arms[pairs, 0, i] = length * factor[r, i] * gaps[2, i]
                arms[pairs, 1, i] = -arms[pairs, 0, i]
            pairs += 1
    return pairs
