"""Jumps whose size depends on the state, or that move along a graded axis, as a sparse matrix.

`_landing` makes the rows. Atoms are a fraction of √(h·L) apart, so a row has O(√n) entries for each dimension of
the measure.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..._types import Flags, Floats, Ints
from ...engine.operators import csr
from ...levy import Rule
from ...model import Field
from ...parallel import require
from ..geometry import Boundary, Geometry, Nodes
from . import _landing
from ._quadrature import JumpPart, handed_over, moments_of
from ._sizes import Sizes

_PAIRS = 500_000  # of a node and an atom, handled at once
_PERIODS = 8  # out to which atoms resolve a periodic axis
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

    moving = [axis for axis in range(nodes.dim) if nodes.team.max(bool(sums[:, 3 + axis, axis].any()))[0]]
    return JumpPart(matrix, (), leaving, inflow_at, moments_of(sums[:, 0], sums[:, 1], sums[:, 3:], sums[:, 2], moving))


class _Scatter:
    def __init__(self, sizes: Sizes, slopes: Floats, nodes: Nodes, boundary: Boundary, t: float) -> None:
        self._sizes, self._nodes, self._boundary, self._t = sizes, nodes, boundary, t
        grid = nodes.grid
        self._geometry = Geometry(grid)
        self._absorbs = np.array(boundary.edges) == "absorb"
        moving = [int(axis) for axis in np.flatnonzero(slopes)]
        self._threshold = sizes.small_size(moving)
        self._even = moving[0] if len(moving) == 1 and sizes.measure.singularity > 1 else -1
        widths = np.array([grid._length(axis) / math.sqrt(count) for axis, count in enumerate(grid.shape)])
        finest = np.array([np.diff(line).min() for line in grid.axes])
        # A cluster of nodes asks for closer atoms, but two nodes that nearly coincide must not ask for millions.
        least, most = (1 / 128, 1 / 8) if sizes.measure.dim == 1 else (1 / 4, 1 / 2)
        resolution = np.clip(16 * finest, least * widths, most * widths)
        wraps = sizes.measure.dim == 1 and any(grid.periodic[axis] for axis in moving)
        # The one periodic axis along which the far atoms of a density would land erratically.
        self._circle = moving[0] if wraps and len(moving) == 1 and sizes.winds_past(slopes, _PERIODS) else None
        spans = _PERIODS if wraps else 1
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
        weights, small, compensated = np.tile(rule.weights, (part.size, 1)), rule.small, self._sizes.compensated(rule)
        drift = np.zeros((part.size, nodes.dim))
        if self._circle is not None:
            jumps, weights, drift[:, self._circle] = self._scrambled(self._circle, jumps, weights, compensated)
            small, compensated = (np.pad(share, (0, weights.shape[1] - share.size)) for share in (small, compensated))
        counts, columns, entries, sums, left = _landing.land(
            *self._geometry.arrays, self._absorbs, nodes.rows[part], jumps, weights, small, compensated,
            self._sizes.measure.singularity >= 0, self._threshold, self._even, self._row,
        )  # fmt: skip
        sums[:, 0] += drift
        row, atom = np.nonzero(left)
        points = self._boundary.fold([x[row] + jump[row, atom] for x, jump in zip(states, jumps, strict=True)])
        return counts, columns, entries, sums, (part[row], points, left[row, atom])

    def _scrambled(
        self, axis: int, jumps: Floats, weights: Floats, compensated: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Move the weight of jumps over many periods to new atoms spread evenly over one; keep their compensator."""
        grid = self._nodes.grid
        period, count = grid._length(axis), 8 * math.isqrt(grid.shape[axis])
        anywhere = weights * handed_over(np.abs(jumps[axis]) / (_PERIODS * period))
        spread = np.zeros((*jumps.shape[:2], count))
        spread[axis] = period * ((np.arange(count) + 0.5) / count - 0.5)
        shares = np.repeat(anywhere.sum(axis=1, keepdims=True) / count, count, axis=1)
        drift = -np.einsum("ra,ra,a->r", anywhere, jumps[axis], compensated)
        return np.concatenate([jumps, spread], axis=2), np.hstack([weights - anywhere, shares]), drift
