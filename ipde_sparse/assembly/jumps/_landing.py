"""The rows of a jump matrix: every atom is shared among the nodes around where it lands, with shares ≥ 0.

For a singular measure, atoms within about one cell become a diffusion, from which the variance that sharing adds
to the others is later taken back. Linear shares add a variance that varies from atom to atom, which for γ > 1
leaves an error above h². Jumps along one axis then use a third node to make that variance even.
"""

import numpy as np

from ..._types import Flags, Floats, Ints
from ...parallel import kernel

_SNAP = 1e-9  # a jump this close to a node, in cells, lands on it


@kernel
def land(
    lines: Floats, counts: Ints, periodic: Flags, absorbs: Flags, rows: Ints, jumps: Floats, weights: Floats,
    small: Floats, compensated: Floats, singular: bool, threshold: Floats, even: int, dense: Floats,
) -> tuple[Ints, Ints, Floats, Floats, Floats]:  # fmt: skip
    """The matrix's rows; per row the drift, balance, excess variance and second moments; the weights that leave.

    `jumps` is shaped (axis, row, atom) and `weights` (row, atom).
    `even` is the axis with three nodes to an atom, or -1. `dense` is a zero row of full length, and is left so.
    """
    dim, atoms = counts.size, weights.shape[1]
    lengths, sums = np.zeros(rows.size, dtype=np.int64), np.zeros((rows.size, dim + 3, dim))
    columns = np.empty(rows.size * min(dense.size, atoms * 3 * 2 ** (dim - 1)), dtype=rows.dtype)
    entries, left = np.empty(columns.size), np.zeros((rows.size, atoms))
    here, near, cells = np.empty(dim), np.empty(dim), np.zeros(dim, dtype=np.int64)
    targets, shares, variances = np.empty((dim, 3), dtype=np.int64), np.empty((dim, 3)), np.empty(dim)
    filled = 0
    for row in range(rows.size):
        rest, start = rows[row], filled
        for i in range(dim - 1, -1, -1):
            index, rest = rest % counts[i], rest // counts[i]
            low, high = max(index - 1, 0), min(index + 1, counts[i] - 1)
            here[i], near[i] = lines[i, index], max(threshold[i], (lines[i, high] - lines[i, low]) / (high - low))
        for atom in range(atoms):
            weight, extent = weights[row, atom], 0.0
            for i in range(dim):
                extent = max(extent, abs(jumps[i, row, atom]) / near[i])
            diffused = weight * min(1.0, max(0.0, 2 - extent)) if singular else 0.0
            centred = weight * small[atom] if singular else 0.0
            for i in range(dim):
                jump = jumps[i, row, atom]
                sums[row, 0, i] += jump * (centred - weight * compensated[atom])
                sums[row, 1, i] += jump * (diffused - centred)
                for j in range(dim if diffused > 0 else 0):
                    sums[row, 3 + i, j] += diffused * jump * jumps[j, row, atom]
            weight -= diffused
            if weight <= 0:
                continue

            leaves = False
            for i in range(dim):
                last = counts[i] - 1 + periodic[i]
                bottom, top, point = lines[i, 0], lines[i, last], here[i] + jumps[i, row, atom]
                if periodic[i] and not bottom <= point <= top:
                    point = bottom + (point - bottom) % (top - bottom)
                leaves |= (point < bottom and absorbs[i, 0]) or (point > top and absorbs[i, 1])
                cell = cells[i]  # atoms come in order, so the last cell is likely
                if not lines[i, cell] <= point <= lines[i, cell + 1]:
                    cell, above = 0, last
                    while above - cell > 1:
                        middle = (cell + above) // 2
                        cell, above = (middle, above) if lines[i, middle] <= point else (cell, middle)
                width = lines[i, cell + 1] - lines[i, cell]
                fraction = (point - lines[i, cell]) / width
                third, gap = cell - 1 if fraction < 0.5 else cell + 2, 0.0
                if i == even and periodic[i]:
                    gap = width
                elif i == even and 0 <= third <= last:
                    gap = lines[i, cell] - lines[i, third] if third < cell else lines[i, third] - lines[i, cell + 1]
                shares[i, 0], shares[i, 1], shares[i, 2], variances[i] = _shares(fraction, width, gap)
                cells[i], targets[i, 0], targets[i, 1] = cell, cell, cell + 1 if cell + 1 < counts[i] else 0
                targets[i, 2] = third % counts[i] if periodic[i] else third
            if leaves:
                left[row, atom] = weight
                continue

            for i in range(dim if singular else 0):
                sums[row, 2, i] += weight * variances[i]
            for corner in range(2**dim + (even >= 0)):  # the last is the third node; the other axes stand still
                column, entry = 0, weight
                for i in range(dim):
                    which = (corner >> i) & 1 if corner < 2**dim else 2 if i == even else int(shares[i, 1] > 0.5)
                    column, entry = column * counts[i] + targets[i, which], entry * shares[i, which]
                if entry > 0 and column != rows[row]:
                    if dense[column] == 0:
                        columns[filled] = column
                        filled += 1
                    dense[column] += entry
        for p in range(start, filled):
            entries[p], dense[columns[p]] = dense[columns[p]], 0.0
        lengths[row] = filled - start
    return lengths, columns[:filled], entries[:filled], sums, left


@kernel
def _shares(fraction: float, width: float, gap: float) -> tuple[float, float, float, float]:
    """The shares of a cell's two ends and of a third node `gap` past the nearer, and their variance."""
    fraction = 0.0 if fraction < _SNAP else 1.0 if fraction > 1 - _SNAP else fraction
    if gap < width / 2:  # nearer still, the third node could take more than there is
        return 1 - fraction, fraction, 0.0, fraction * (1 - fraction) * width**2
    # A second difference at the nearer end adds what is missing from width²/4.
    missing = ((fraction - 0.5) * width) ** 2 / (width + gap)
    across, third = missing / width, missing / gap
    if fraction < 0.5:
        return 1 - fraction - across - third, fraction + across, third, width**2 / 4
    return 1 - fraction + across, fraction - across - third, third, width**2 / 4
