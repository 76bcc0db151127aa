"""The weights of scattered jumps: every atom is shared among the nodes around where it lands, with shares ≥ 0.

For a singular measure, atoms within about one cell become a diffusion, from which the variance that sharing adds
to the others is later taken back. Linear shares add a variance that varies from atom to atom, which for γ > 1
leaves an error above h². Jumps along one axis then use a third node to make that variance even.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._types import Flags, Floats, Ints
from ...parallel import kernel
from ..geometry import Boundary, flat_grid

SNAP = 1e-9  # a jump this close to a node, in cells, lands on it
DRIFT, BALANCE, EXCESS, SECOND = 0, 1, 2, slice(3, None)  # the lines of `Landed.moments`


class Mesh(NamedTuple):
    """The box, for compiled code. Limits are shaped (axis, end), and infinite on sides of other kinds."""

    counts: tuple[int, ...]  # a tuple, so that loops over the axes are unrolled
    lines: Floats
    periodic: Flags
    guide: Ints  # along each axis, the cells in which evenly spaced points lie
    exits: Floats  # past these limits a jump leaves,
    slopes: Floats  # sees u continued,
    walls: Floats  # or is forbidden

    @classmethod
    def of(cls, boundary: Boundary) -> "Mesh":
        grid, kinds = boundary.grid, np.array(boundary.kinds)
        lines, _, periodic = flat_grid(grid)
        guide = np.empty((len(lines), 4 * lines.shape[1] + 2), dtype=np.int64)
        for axis, line in enumerate(grid.axes):
            even = line[0] + grid._length(axis) * np.arange(guide.shape[1]) / (guide.shape[1] - 2)
            guide[axis] = np.searchsorted(line[1 : line.size - 1 + periodic[axis]], even, side="right")
        ends = np.array([line[[0, -1]] + SNAP * (line[[0, -1]] - line[[1, -2]]) for line in grid.axes])
        sides = np.isin(kinds, ("value", "outside")), kinds == "slope", kinds == "constrained"
        return cls(grid.shape, lines, periodic, guide, *(np.where(side, ends, [-np.inf, np.inf]) for side in sides))


class Atoms(NamedTuple):
    """The jumps from some rows."""

    jumps: Floats  # (axis, row, atom)
    weights: Floats  # (row, atom), or one row for all
    small: Floats  # the share of each atom that counts as |z| ≤ 1
    compensated: Floats  # the share that has η·Du subtracted

    def widened(self, count: int) -> "Atoms":
        """A copy with weights for each row, filled up to `count` atoms with ones of no size, weight or compensator."""
        arrays = self._replace(weights=np.broadcast_to(self.weights, self.jumps.shape[1:]))
        more = max(count - self.small.size, 0)
        return Atoms(*(np.concatenate([each, np.zeros((*each.shape[:-1], more))], axis=-1).copy() for each in arrays))


class Sharing(NamedTuple):
    """How a measure's atoms are treated."""

    singular: bool
    threshold: Floats  # along each axis, the least size that is no diffusion, if that is more than a cell
    even: int  # the axis with three nodes to an atom, or -1
    negligible: float  # a weight that crosses no wall


class Landed(NamedTuple):
    lengths: Ints  # the matrix's rows,
    columns: Ints
    entries: Floats
    gain: Floats  # or else Σ w_j (u_j - u_i) and Σ w_j
    outflow: Floats
    moments: Floats  # (row, line, axis)
    crossing: Floats  # how far a row's jumps pass a wall
    beyond: Ints  # row·atoms + atom, for the jumps that leave or pass a side with a slope,
    weights: Floats  # their weights,
    left: Flags  # and whether they leave


@kernel
def land(mesh: Mesh, sharing: Sharing, rows: Ints, atoms: Atoms, vector: Floats, matrix: bool) -> tuple[Any, ...]:
    """The fields of `Landed`: rows of the jump `matrix`, with `vector` as zeros to work in, or else their product."""
    counts, lines, periodic, guide, exits, slopes, walls = mesh
    jumps, weights, small, compensated = atoms
    singular, threshold, even, negligible = sharing
    dim, count = len(counts), jumps.shape[2]
    lengths, sums = np.zeros(rows.size, dtype=np.int64), np.zeros((rows.size, dim + 3, dim))
    columns = np.empty(matrix * rows.size * min(vector.size, count * 3 * 2 ** (dim - 1)), dtype=np.int64)
    entries, totals = np.empty(columns.size), np.zeros((3, rows.size))
    beyond = np.empty(rows.size * count, dtype=np.int64)
    masses, left = np.empty(beyond.size), np.empty(beyond.size, dtype=np.bool_)
    here, near, density = np.empty(dim), np.empty(dim), np.empty(dim)
    targets, shares, variances = np.empty((dim, 3), dtype=np.int64), np.empty((dim, 3)), np.empty(dim)
    for i in range(dim):
        density[i] = (guide.shape[1] - 2) / (lines[i, counts[i] - 1 + periodic[i]] - lines[i, 0])
    filled = passed = 0
    for row in range(rows.size):
        own = rest = rows[row]
        start, line, gain, outflow, crossing = filled, min(row, len(weights) - 1), 0.0, 0.0, 0.0
        for i in range(dim - 1, -1, -1):
            index, rest = rest % counts[i], rest // counts[i]
            low, high = max(index - 1, 0), min(index + 1, counts[i] - 1)
            here[i], near[i] = lines[i, index], 1 / max(threshold[i], (lines[i, high] - lines[i, low]) / (high - low))
        for atom in range(count):
            weight, extent = weights[line, atom], 0.0
            for i in range(dim):
                point = here[i] + jumps[i, row, atom]
                extent = max(extent, abs(jumps[i, row, atom]) * near[i])
                if (point < walls[i, 0] or point > walls[i, 1]) and weight > negligible:
                    crossing = max(crossing, walls[i, 0] - point, point - walls[i, 1])
            diffused = weight * min(1.0, max(0.0, 2 - extent)) if singular else 0.0
            centred = weight * small[atom] if singular else 0.0
            for i in range(dim):
                jump = jumps[i, row, atom]
                sums[row, DRIFT, i] += jump * (centred - weight * compensated[atom])
                sums[row, BALANCE, i] += jump * (diffused - centred)
                for j in range(dim):
                    sums[row, 3 + i, j] += diffused * jump * jumps[j, row, atom]
            weight -= diffused
            if weight <= 0:
                continue

            leaves = continued = False
            for i in range(dim):
                point = here[i] + jumps[i, row, atom]
                leaves |= (point < exits[i, 0]) | (point > exits[i, 1])
                continued |= (point < slopes[i, 0]) | (point > slopes[i, 1])
            if leaves or continued:
                beyond[passed], masses[passed], left[passed] = row * count + atom, weight, leaves
                passed += 1
                if leaves:
                    continue

            for i in range(dim):
                last = counts[i] - 1 + periodic[i]
                bottom, top, point = lines[i, 0], lines[i, last], here[i] + jumps[i, row, atom]
                if not bottom <= point <= top:
                    point = bottom + (point - bottom) % (top - bottom) if periodic[i] else min(max(point, bottom), top)
                bucket = int((point - bottom) * density[i])
                cell, above = guide[i, bucket], guide[i, bucket + 1] + 1
                while above - cell > 1:
                    middle = (cell + above) >> 1
                    cell, above = (middle, above) if lines[i, middle] <= point else (cell, middle)
                width = lines[i, cell + 1] - lines[i, cell]
                fraction = (point - lines[i, cell]) / width
                third, gap = cell - 1 if fraction < 0.5 else cell + 2, 0.0
                if i == even and periodic[i]:
                    third, gap = third % counts[i], width
                elif i == even and 0 <= third <= last:
                    gap = lines[i, cell] - lines[i, third] if third < cell else lines[i, third] - lines[i, cell + 1]
                shares[i, 0], shares[i, 1], shares[i, 2], variances[i] = _shares(fraction, width, gap)
                targets[i, 0], targets[i, 1], targets[i, 2] = cell, cell + 1 if cell + 1 < counts[i] else 0, third
                sums[row, EXCESS, i] += singular * weight * variances[i]
            for corner in range(2**dim + 1):  # the last is the third node; the other axes stand still
                column, entry = 0, weight if corner < 2**dim or even >= 0 else 0.0
                for i in range(dim):
                    which = (corner >> i) & 1 if corner < 2**dim else 2 if i == even else int(shares[i, 1] > 0.5)
                    column, entry = column * counts[i] + targets[i, which], entry * shares[i, which]
                if entry <= 0 or column == own:
                    continue
                if not matrix:
                    gain, outflow = gain + entry * (vector[column] - vector[own]), outflow + entry
                    continue
                if vector[column] == 0:
                    columns[filled] = column
                    filled += 1
                vector[column] += entry
        for p in range(start, filled):
            entries[p], vector[columns[p]] = vector[columns[p]], 0.0
        lengths[row], totals[0, row], totals[1, row], totals[2, row] = filled - start, gain, outflow, crossing
    return (
        lengths, columns[:filled], entries[:filled], totals[0], totals[1], sums, totals[2],
        beyond[:passed], masses[:passed], left[:passed],
    )  # fmt: skip


@kernel
def _shares(fraction: float, width: float, gap: float) -> tuple[float, float, float, float]:
    """The shares of a cell's two ends and of a third node `gap` past the nearer, and their variance."""
    fraction = 0.0 if fraction < SNAP else 1.0 if fraction > 1 - SNAP else fraction
    if gap < width / 2:  # nearer still, the third node could take more than there is
        return 1 - fraction, fraction, 0.0, fraction * (1 - fraction) * width**2
    # A second difference at the nearer end adds what is missing from width²/4.
    missing = ((fraction - 0.5) * width) ** 2 / (width + gap)
    across, third = missing / width, missing / gap
    if fraction < 0.5:
        return 1 - fraction - across - third, fraction + across, third, width**2 / 4
    return 1 - fraction + across, fraction - across - third, third, width**2 / 4
