"""Jumps whose size depends on the state, or that move along a graded axis, as a sparse matrix.

Every atom is read by multilinear interpolation where it lands. For a singular measure, atoms within about one
cell become a diffusion, from which the variance that interpolation adds to the others is taken back. Atoms are
about √(h·L)/16 apart, so a row has O(√n) entries per axis that the jumps span.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._compiled import kernel
from .._memory import require
from .._types import Flags, Floats, Ints
from ..levy._rule import Rule
from ..model._coefficient import Field
from ._boundary import Boundary
from ._jump_part import JumpPart, moments_of
from ._nodes import Geometry, Nodes, csr
from ._sizes import Sizes

_PAIRS = 500_000  # of a node and an atom, handled at once
_SNAP = 1e-9  # a jump this close to a node, in cells, lands on it
_REMEDY = (
    "Use fewer nodes, or coordinates in which the size does not depend on the state (such as logarithms) "
    "with uniform axes, where the FFT applies; a state-dependent `rate` keeps the FFT."
)

Leavers = tuple[Ints, list[Floats], Floats]  # rows, where they land, weights


def scattered_part(sizes: Sizes, slopes: Floats, nodes: Nodes, boundary: Boundary, free: Flags, t: float) -> JumpPart:
    scatter = _Scatter(sizes, slopes, nodes, boundary, t)
    rows = np.flatnonzero(free)
    stored = boundary.timed
    scatter.refuse_if_large(rows, stored)
    counts, leaving, inflow = np.zeros(nodes.size, dtype=np.int64), np.zeros(nodes.size), np.zeros(nodes.size)
    sums = np.zeros((nodes.size, nodes.dim + 3, nodes.dim))
    columns, entries, kept = [np.zeros(0, dtype=nodes.index_type)], [np.zeros(0)], []
    for part in scatter.chunks(rows):
        counts[part], targets, weights, sums[part], leavers = scatter.rows(part)
        columns.append(targets.copy())
        entries.append(weights.copy())
        np.add.at(leaving, leavers[0], leavers[2])
        if stored:
            kept.append(leavers)
        else:
            np.add.at(inflow, leavers[0], leavers[2] * boundary.at(t, leavers[1]))
    matrix = csr(counts, np.concatenate(columns), np.concatenate(entries), nodes.grid.size)
    matrix.sort_indices()

    def inflow_at(time: float) -> Field:
        total = inflow.copy()
        for sources, points, weights in kept:
            np.add.at(total, sources, weights * boundary.at(time, points))
        return total

    moving = [axis for axis in range(nodes.dim) if nodes.team.max(sums[:, 3 + axis, axis].any())[0]]
    return JumpPart(matrix, leaving, inflow_at, moments_of(sums[:, 0], sums[:, 1], sums[:, 3:], sums[:, 2], moving))


class _Scatter:
    def __init__(self, sizes: Sizes, slopes: Floats, nodes: Nodes, boundary: Boundary, t: float) -> None:
        self._sizes, self._nodes, self._boundary, self._t = sizes, nodes, boundary, t
        grid = nodes.grid
        self._geometry = Geometry(grid)
        self._absorbs = np.array(boundary.edges) == "absorb"
        moving = [int(axis) for axis in np.flatnonzero(slopes)]
        self._threshold = sizes.small_size(moving)
        widths = np.array([grid._length(axis) / math.sqrt(count) for axis, count in enumerate(grid.shape)])
        finest = np.array([np.diff(line).min() for line in grid.axes])
        resolution = np.minimum(widths / 8 if sizes.measure.dim == 1 else widths / 2, 16 * finest)
        spans = 8 if sizes.measure.dim == 1 and any(grid.periodic[axis] for axis in moving) else 1
        empty = Rule(np.zeros((0, sizes.measure.dim)), np.zeros(0), np.zeros(0))
        self._rule = Rule(*map(np.concatenate, zip(empty, *sizes.rules(slopes, resolution, spans), strict=True)))
        self._row = np.zeros(grid.size)

    def chunks(self, rows: Ints) -> Iterator[Ints]:
        length = max(1, _PAIRS // max(1, self._rule.weights.size))
        return (rows[first : first + length] for first in range(0, rows.size, length))

    def refuse_if_large(self, rows: Ints, stored: bool) -> None:
        """Judge the matrix by a few of its rows."""
        if rows.size * self._rule.weights.size > _PAIRS:
            sample = rows[(np.arange(1, 17) * 0.618034 % 1 * rows.size).astype(int)]  # in no step with any axis
            found = [self.rows(part) for part in self.chunks(sample)]
            entries = sum(part[1].size for part in found) / sample.size * rows.size
            leavers = sum(part[4][0].size for part in found) / sample.size * rows.size
            require(
                48 * entries + stored * leavers * 8 * (2 + self._nodes.dim),
                f"The jump matrix of {self._sizes.owner} ({rows.size:,} rows, about {entries:.2g} entries)",
                _REMEDY,
            )

    def rows(self, part: Ints) -> tuple[Ints, Ints, Floats, Floats, Leavers]:
        """Entries per row, columns, weights, moments and the jumps that leave, for some owned rows."""
        nodes, rule = self._nodes, self._rule
        index = np.unravel_index(nodes.rows[part], nodes.grid.shape)
        states = [line[i] for line, i in zip(nodes.grid.axes, index, strict=True)]
        jumps = self._sizes.checked(self._t, states, rule.points)
        counts, columns, entries, sums, left = _land(
            *self._geometry.arrays, self._absorbs, nodes.rows[part], jumps, rule.weights, rule.small,
            self._sizes.compensated(rule), self._sizes.measure.singularity >= 0, self._threshold, self._row,
        )  # fmt: skip
        row, atom = np.nonzero(left)
        points = self._boundary.fold([x[row] + jump[row, atom] for x, jump in zip(states, jumps, strict=True)])
        return counts, columns, entries, sums, (part[row], points, left[row, atom])


@kernel
def _land(
    lines: Floats, counts: Ints, periodic: Flags, absorbs: Flags, rows: Ints, jumps: Floats, weights: Floats,
    small: Floats, compensated: Floats, singular: bool, threshold: Floats, dense: Floats,
) -> tuple[Ints, Ints, Floats, Floats, Floats]:  # fmt: skip
    """The matrix's rows; per row the drift, balance, excess variance and second moments; the weights that leave.

    `dense` is a zero row of full length, and is left so.
    """
    dim, atoms = counts.size, weights.size
    lengths, sums = np.zeros(rows.size, dtype=np.int64), np.zeros((rows.size, dim + 3, dim))
    columns = np.empty(rows.size * min(dense.size, atoms * 2**dim), dtype=rows.dtype)
    entries, left = np.empty(columns.size), np.zeros((rows.size, atoms))
    index, cells = np.empty(dim, dtype=np.int64), np.zeros(dim, dtype=np.int64)
    fractions, near = np.empty(dim), np.empty(dim)
    filled = 0
    for row in range(rows.size):
        rest, start = rows[row], filled
        for i in range(dim - 1, -1, -1):
            index[i], rest = rest % counts[i], rest // counts[i]
            low, high = max(index[i] - 1, 0), min(index[i] + 1, counts[i] - 1)
            near[i] = max(threshold[i], (lines[i, high] - lines[i, low]) / (high - low))
        for atom in range(atoms):
            weight, diffused = weights[atom], 0.0
            if singular:
                extent = 0.0
                for i in range(dim):
                    extent = max(extent, abs(jumps[i, row, atom]) / near[i])
                diffused = weight * min(1.0, max(0.0, 2 - extent))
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
                low, high, point = lines[i, 0], lines[i, last], lines[i, index[i]] + jumps[i, row, atom]
                if periodic[i] and not low <= point <= high:
                    point = low + (point - low) % (high - low)
                leaves |= (point < low and absorbs[i, 0]) or (point > high and absorbs[i, 1])
                cell = cells[i]  # atoms come in order, so the last cell or its neighbour is likely
                if not lines[i, cell] <= point <= lines[i, cell + 1]:
                    cell, above = 0, last
                    while above - cell > 1:
                        middle = (cell + above) // 2
                        cell, above = (middle, above) if lines[i, middle] <= point else (cell, middle)
                fraction = (point - lines[i, cell]) / (lines[i, cell + 1] - lines[i, cell])
                cells[i], fractions[i] = (
                    cell,
                    0.0 if fraction < _SNAP else 1.0 if fraction > 1 - _SNAP else fraction,
                )
            if leaves:
                left[row, atom] = weight
                continue
            for i in range(dim if singular else 0):
                width = lines[i, cells[i] + 1] - lines[i, cells[i]]
                sums[row, 2, i] += weight * fractions[i] * (1 - fractions[i]) * width**2
            for corner in range(2**dim):
                column, entry = 0, weight
                for i in range(dim):
                    upper = (corner >> i) & 1
                    entry *= fractions[i] if upper else 1 - fractions[i]
                    column = column * counts[i] + (cells[i] + upper if cells[i] + upper < counts[i] else 0)
                if entry > 0 and column != rows[row]:
                    if dense[column] == 0:
                        columns[filled] = column
                        filled += 1
                    dense[column] += entry
        for p in range(start, filled):
            entries[p], dense[columns[p]] = dense[columns[p]], 0.0
        lengths[row] = filled - start
    return lengths, columns[:filled], entries[:filled], sums, left
