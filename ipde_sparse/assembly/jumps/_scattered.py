"""Jumps whose size depends on the state or on control variables, or that move along a graded axis.

`_interpolation` makes the rows of their sparse matrix. Atoms are a fraction of √(h·L) apart, so a row has O(√n)
entries for each dimension of the measure. A search over variables meets every row many times, so it has a Gauss
rule of O(∛n) atoms, which keeps the second order where u is smooth.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Flags, Floats, Ints, erratic
from ...engine.operators import csr
from ...levy import Rule, condensed
from ...model import UNCHOSEN, Chosen
from ...parallel import require
from ..geometry import Boundary, Nodes
from ..local import Moments
from . import _interpolation
from ._interpolation import BALANCE, DRIFT, EXCESS, SECOND, SNAP, Atoms, Landed, Mesh, Sharing
from ._panels import Panels, Value, pointwise
from ._quadrature import JumpPart, Trial, handed_over, moments_of, negligible, settled_on_edges
from ._sides import cut_at_side, stretches
from ._sizes import Sizes

_PAIRS = 60_000  # of a node and an atom, handled at once so that they stay in the cache
_PERIODS = 8  # out to which atoms resolve a periodic axis
_REMEDY = (
    "Use fewer nodes, or coordinates in which the size does not depend on the state (such as logarithms) "
    "with uniform axes, where the FFT applies; a state-dependent `rate` keeps the FFT."
)


class _Beyond(NamedTuple):
    """Jumps that leave the box or pass a side with a slope."""

    rows: Ints
    points: list[Floats]
    weights: Floats
    left: Flags

    def leaving(self, size: int) -> Floats:
        return np.bincount(self.rows, self.weights * self.left, size).astype(float)

    def terms(self, boundary: Boundary) -> Iterator[tuple[Value, Ints, list[Floats], Floats]]:
        """A function, and the rows, points and weights with which its values come in."""
        left = slice(None) if self.left.all() else self.left
        if self.left.any():
            yield boundary.at, self.rows[left], boundary.fold([x[left] for x in self.points]), self.weights[left]
        if self.rows.size and boundary.has("slope"):
            yield boundary.continued, self.rows, self.points, self.weights

    def inflow(self, boundary: Boundary, t: float, size: int) -> Floats:
        sums = (np.bincount(rows, weights * value(t, x), size) for value, rows, x, weights in self.terms(boundary))
        return functools.reduce(np.add, sums, np.zeros(size))


class _TimedInflow:
    """What the `kept` jumps of some rows bring in, at any time."""

    def __init__(self, kept: Sequence[tuple[Ints, _Beyond]], nodes: Nodes, boundary: Boundary) -> None:
        self._kept, self._nodes, self._boundary, self._calls = kept, nodes, boundary, 0

    def __call__(self, t: float) -> Floats:
        total, self._calls = np.zeros(self._nodes.size), self._calls + 1
        if self._nodes.dim == 1 and self._calls > 2:  # a policy's part seldom lasts long enough to repay the panels
            return sum((panels(t) for panels in self._panels), total)
        for part, beyond in self._kept:
            total[part] = beyond.inflow(self._boundary, t, part.size)
        return total

    @functools.cached_property
    def _panels(self) -> list[Panels]:
        chunks = [(part[each.rows], *each.points, each.weights, each.left) for part, each in self._kept]
        rows, points, weights, left = map(np.concatenate, zip(*chunks, strict=True))
        (line,), size, self._kept = self._nodes.grid.axes, self._nodes.size, []
        terms = _Beyond(rows, [points], weights, left).terms(self._boundary)
        return [Panels(value, line, x, pointwise(rows, weights, size)) for value, rows, (x,), weights in terms]


class Scatter:
    """One quadrature of the measure, for all rows and all values of the variables."""

    def __init__(self, sizes: Sizes, slopes: Floats, nodes: Nodes, boundary: Boundary, t: float) -> None:
        self._sizes, self._nodes, self._boundary, self._t = sizes, nodes, boundary, t
        grid, measure = nodes.grid, sizes.measure
        self._mesh = Mesh.of(boundary)
        self._moving = moving = [int(axis) for axis in np.flatnonzero(slopes)]
        wraps = measure.dim == 1 and any(grid.periodic[axis] for axis in moving)
        # The one periodic axis along which the far atoms of a density would land erratically.
        self._circle = moving[0] if wraps and len(moving) == 1 and sizes.winds_past(slopes, _PERIODS) else None
        # The sides across which u is discontinuous.
        self._cuts = [(axis, end) for axis in moving for end in (0, 1) if boundary.kinds[axis][end] == "outside"]
        self._rule = rule = self._quadrature(slopes, _PERIODS if wraps else 1)
        if self._cuts and measure.dim == 1 and measure._is_spread and rule.weights.size:
            self._rule = rule = Rule(*(each[np.argsort(rule.points[:, 0])] for each in rule))
            self._stretches = stretches(measure, rule.points[:, 0], rule.weights)
        else:
            self._cuts = []
        even = moving[0] if len(moving) == 1 and measure.singularity > 1 else -1
        self._sharing = Sharing(measure.singularity >= 0, sizes.small_size(moving), even, negligible(measure, rule))

    def _quadrature(self, slopes: Floats, spans: int) -> Rule:
        sizes, grid, measure = self._sizes, self._nodes.grid, self._sizes.measure
        widths = np.array([grid._length(axis) / math.sqrt(count) for axis, count in enumerate(grid.shape)])
        finest = np.array([np.diff(line).min() for line in grid.axes])
        # A cluster of nodes asks for closer atoms, but two nodes that nearly coincide must not ask for millions.
        least, most = (1 / 128, 1 / 8) if measure.dim == 1 else (1, 1) if sizes.variables else (1 / 4, 1 / 2)
        cells = 16
        if measure.dim == 1 and self._cuts:  # a discontinuity asks for the mesh, and for condensed bins with sharp ends
            cells = 0 if sizes.variables else 2
        resolution = np.clip(cells * finest, least * widths, most * widths)
        rule = Rule.joined(sizes.rules(slopes, resolution, spans), measure.dim)
        if measure.dim > 1 or not measure._is_spread:
            return rule
        count = max((grid.shape[axis] for axis in self._moving), default=1)
        if not sizes.variables:  # more atoms than nodes gain nothing
            bins, atoms = max(count, 2000), 2
        else:
            bins, atoms = (3 * count**0.5, 2) if self._cuts else (1.2 * count ** (1 / 3), 3)
        if rule.weights.size <= atoms * bins * spans:
            return rule
        # The furthest atoms stay, since they tell whether a jump can cross a constrained side.
        apart, weighty = np.zeros(rule.weights.size, dtype=bool), rule.weights > negligible(measure, rule)
        if self._boundary.has("constrained") and weighty.any():
            z = np.where(weighty, rule.points[:, 0], np.nan)
            apart[[np.nanargmin(z), np.nanargmax(z)]] = True
        ends, rest = (Rule(*(each[which] for each in rule)) for which in (apart, ~apart))
        few = condensed(rest, measure.singularity, sizes.within_a_cell(self._t), bins * spans, atoms)
        return Rule.joined([few, ends], 1)

    def part(self, free: Flags, chosen: Chosen = UNCHOSEN) -> JumpPart:
        """The matrix of the `free` rows."""
        nodes, boundary, rows = self._nodes, self._boundary, np.flatnonzero(free)
        chosen = {name: chosen[name][rows] for name in self._sizes.variables}
        scratch = np.zeros(nodes.grid.size)
        self._refuse_if_large(rows, chosen, scratch)
        counts, (leaving, inflow, crossing) = np.zeros(nodes.size, dtype=np.int64), np.zeros((3, nodes.size))
        sums = np.zeros((nodes.size, nodes.dim + 3, nodes.dim))
        columns, entries, kept = [np.zeros(0, dtype=nodes.index_type)], [np.zeros(0)], []
        for chunk, landed, beyond in self._landed(rows, chosen, scratch, True):
            part = rows[chunk]
            counts[part], sums[part], crossing[part] = landed.lengths, landed.moments, landed.crossing
            leaving[part] = beyond.leaving(part.size)
            columns.append(landed.columns.astype(nodes.index_type))
            entries.append(landed.entries.copy())
            if boundary.timed:
                kept.append((part, beyond))
            else:
                inflow[part] = beyond.inflow(boundary, self._t, part.size)
        matrix = csr(counts, np.concatenate(columns), np.concatenate(entries), nodes.grid.size)
        matrix.sort_indices()
        inflow_at = _TimedInflow(kept, nodes, boundary) if kept else lambda time: inflow.copy()
        moving = self._moving
        if not self._sizes.variables:  # with them, the axes must not depend on which rows and values are asked for
            moving = [axis for axis in range(nodes.dim) if nodes.team.max(bool(sums[:, 3 + axis, axis].any()))[0]]
        moments = self._moments(sums, nodes.rows, moving)
        return JumpPart(matrix, (), leaving, inflow_at, moments, crossing > 0 if boundary.has("constrained") else None)

    def trial(self, t: float, rows: Ints, chosen: Chosen, values: Floats) -> Trial:
        """What `part` would do to `values` in each of `rows`, with no matrix."""
        nodes, boundary = self._nodes, self._boundary
        values = np.require(values, float, ["C", "W"])  # one type, so one compilation
        gain, outflow, crossing = np.zeros((3, rows.size))
        sums = np.zeros((rows.size, nodes.dim + 3, nodes.dim))
        for chunk, landed, beyond in self._landed(rows, chosen, values, False):
            gain[chunk], outflow[chunk], crossing[chunk] = landed.gain, landed.outflow, landed.crossing
            sums[chunk] = landed.moments
            if beyond.rows.size:
                leaving = beyond.leaving(landed.gain.size)
                gain[chunk] += beyond.inflow(boundary, t, leaving.size) - leaving * values[nodes.first + rows[chunk]]
                outflow[chunk] += leaving
        moments = self._moments(sums, nodes.first + rows, self._moving)
        return Trial(gain, outflow, moments, crossing if boundary.has("constrained") else None)

    def _moments(self, sums: Floats, rows: Ints, moving: list[int]) -> Moments:
        moving = moving if self._sharing.singular else []
        moments = moments_of(sums[:, DRIFT], sums[:, BALANCE], sums[:, SECOND], sums[:, EXCESS], moving)
        return settled_on_edges(moments, self._sizes.measure, self._boundary, rows)

    def _refuse_if_large(self, rows: Ints, chosen: Chosen, scratch: Floats) -> None:
        """Judge the matrix by a few of its rows."""
        if rows.size * self._rule.weights.size > 500_000:
            sample = (erratic(16) * rows.size).astype(int)
            found = self._landed(rows[sample], {name: x[sample] for name, x in chosen.items()}, scratch, True)
            counts = [(landed.columns.size, beyond.rows.size) for _, landed, beyond in found]
            entries, leavers = np.sum(counts, axis=0) / sample.size * rows.size
            kept = self._boundary.timed * leavers * 8 * max(2 + self._nodes.dim, 12 * (self._nodes.dim == 1))
            what = f"The jump matrix of {self._sizes.owner} ({rows.size:,} rows, about {entries:.2g} entries)"
            require(48 * entries + kept, what, _REMEDY)

    def _landed(
        self, rows: Ints, chosen: Chosen, vector: Floats, matrix: bool
    ) -> Iterator[tuple[slice, Landed, _Beyond]]:
        """Land the jumps from owned `rows`, a chunk of them at a time."""
        nodes, rule, sizes = self._nodes, self._rule, self._sizes
        length, compensated = max(1, _PAIRS // max(1, rule.weights.size)), sizes.compensated(rule)
        for first in range(0, rows.size, length):
            chunk = slice(first, first + length)
            own, states = nodes.first + rows[chunk].astype(np.int64), [*nodes.positions(rows[chunk])]
            jumps = sizes.checked(self._t, states, rule.points, {name: chosen[name][chunk] for name in sizes.variables})
            atoms, drift = Atoms(jumps, rule.weights[None], rule.small, compensated), np.zeros((own.size, nodes.dim))
            for axis, end in self._cuts:
                edge, inner = nodes.grid.axes[axis][:: 1 - 2 * end][:2]
                atoms, more = cut_at_side(atoms, self._stretches, axis, edge - states[axis], 2 * SNAP * (edge - inner))
                drift += more
            if self._circle is not None:
                atoms, drift[:, self._circle] = self._scrambled(self._circle, atoms)
            landed = Landed(*_interpolation.land(self._mesh, self._sharing, own, atoms, vector, matrix))
            landed.moments[:, DRIFT] += drift
            row = landed.beyond // max(1, atoms.small.size)
            points = [x[row] + jump.ravel()[landed.beyond] for x, jump in zip(states, atoms.jumps, strict=True)]
            yield chunk, landed, _Beyond(row, points, landed.weights.copy(), landed.left.copy())

    def _scrambled(self, axis: int, atoms: Atoms) -> tuple[Atoms, Floats]:
        """Move the weight of jumps over many periods to new atoms spread evenly over one; keep their compensator."""
        period, count = self._nodes.grid._length(axis), 8 * math.isqrt(self._nodes.grid.shape[axis])
        jumps, weights, _, compensated = atoms = atoms.widened(atoms.small.size + count)
        anywhere = weights * handed_over(np.abs(jumps[axis]) / (_PERIODS * period))
        weights -= anywhere
        weights[:, -count:] = anywhere.sum(axis=1, keepdims=True) / count
        jumps[axis, :, -count:] = period * ((np.arange(count) + 0.5) / count - 0.5)
        return atoms, -np.einsum("ra,ra,a->r", anywhere, jumps[axis], compensated)
