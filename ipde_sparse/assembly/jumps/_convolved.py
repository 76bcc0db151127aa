"""Translation-invariant jumps on uniform axes, as a convolution kernel.

Each atom of a fine quadrature is spread over nearby offsets with non-negative weights:

- linearly, for finite measures (the paper's 5.1) and for γ < 1 (5.2);
- for γ ≥ 1 with η = z in one dimension, by the cubic B-spline, which gives the hat weights, or for ``order=1`` by
  the shifted quadratic one, which gives the paper's 5.3 with Δz = Δx.

For a singular measure, except under the paper's 5.2 (``order=1``, γ < 1, η = z in one dimension), the nearest
offsets are left out, and the first two moments that the kernel then lacks go to the drift and the diffusion.
"""

import itertools
import math

import numpy as np

from ..._types import Flags, Floats, Ints
from ...engine.operators import Convolution
from ...levy import Rule
from ...model import Field
from ...parallel import require
from ..geometry import Boundary, Nodes
from ..local import Moments
from ._inflow import Inflow
from ._interpolation import SNAP
from ._long_jumps import LongJumps
from ._quadrature import JumpPart, handed_over, moments_of, negligible, settled_on_edges
from ._sides import Flow, continuation, parted_factor
from ._sizes import Sizes

Spread = tuple[Ints, Floats]  # the first offset that each atom reaches, and its shares from there on


def lattice_part(sizes: Sizes, slopes: Floats, nodes: Nodes, boundary: Boundary, t: float, order: int) -> JumpPart:
    """`slopes` is positive along the axes that the jumps move, all of which are uniform."""
    grid, kernel = nodes.grid, _Kernel(sizes, slopes, boundary, order)
    state = [line[line.size // 2 :][:1] for line in grid.axes]
    steps = np.array([step or np.nan for step in grid._steps])
    reached = []
    for rule in sizes.rules(slopes, steps, kernel.spans, cells=sizes.plain):
        jumps = sizes.checked(t, state, rule.points)[:, 0]
        kernel.add(rule, jumps)
        reached += [(rule, jumps)] if boundary.has("constrained") else []
    factor = Convolution(kernel.weights(), grid.shape, boundary.edges)
    jumps, weights = map(np.hstack, zip(*kernel.far, strict=True))
    exterior = Inflow(factor, LongJumps(sizes, jumps, weights, boundary), nodes, boundary)
    leaving, flows, owned = exterior.leaving, kernel.continuations(), slice(nodes.first, nodes.first + nodes.size)
    if kernel.thirds is not None:
        parted, past, more = parted_factor(kernel.thirds, int(slopes.argmax()), boundary)
        factor, leaving, flows = parted if past.any() else factor, leaving + past[owned], flows + more

    def inflow(time: float) -> Field:
        return sum((np.broadcast_to(flow(time), grid.shape).ravel()[owned] for flow in flows), exterior.inflow(time))

    moments = settled_on_edges(kernel.moments(), sizes.measure, boundary, nodes.rows)
    crossing = _crossing(reached, sizes, nodes, boundary) if reached else None
    factors = (factor,) if factor.mass else ()
    return JumpPart(None, factors, leaving, inflow if flows else exterior.inflow, moments, crossing)


def _crossing(reached: list[tuple[Rule, Floats]], sizes: Sizes, nodes: Nodes, boundary: Boundary) -> Flags:
    """The rows from which the longest jumps pass a constrained side."""
    least = sum(negligible(sizes.measure, rule) for rule, _ in reached)
    jumps = np.hstack([jumps[:, rule.weights > least] for rule, jumps in reached])
    longest = jumps.min(axis=1, initial=0), jumps.max(axis=1, initial=0)
    ends = ([x + jump for x, jump in zip(nodes.points, each, strict=True)] for each in longest)
    return np.logical_or(*(boundary.beyond("constrained", points) for points in ends)).ravel()


class _Kernel:
    """Gathers atoms into a kernel over the moving axes, the moments that it lacks, and the atoms `far` beyond it."""

    def __init__(self, sizes: Sizes, slopes: Floats, boundary: Boundary, order: int) -> None:
        grid, measure, dim = boundary.grid, sizes.measure, slopes.size
        self._sizes, self._boundary, self._edges = sizes, boundary, boundary.edges
        self._moving = moving = [int(axis) for axis in np.flatnonzero(slopes)]
        self._steps = np.array([grid._steps[axis] for axis in moving], dtype=float)
        self._counts, self._wraps = counts, wraps = np.array(grid.shape)[moving], np.array(grid.periodic)[moving]
        self._degree = (2 if order == 1 else 3) if sizes.plain and measure.singularity >= 1 else 1
        kinds = {kind for axis in moving for kind in boundary.kinds[axis]}
        # Under the paper's 5.2, the smallest jumps would leave an `Outside` side's nodes at an unbounded rate.
        self._corrected = measure.singularity >= (1 if order == 1 and sizes.plain and "outside" not in kinds else 0)
        # Periods, or widths of the box, out to which atoms resolve the mesh: on a line, to where `LongJumps` begins.
        periods = 4 if measure.dim > 1 else int(np.clip(2**18 // counts.max(), 4, 32))
        self.spans = periods if wraps.any() else counts[0] / (counts[0] - 1) if sizes.plain else 1
        self._scrambles = sizes.winds_past(slopes, periods)
        extents = 2 * np.where(wraps, counts // 2, counts + 1) + 1
        require(
            48 * math.prod(extents.tolist()),
            f"The jump kernel of {sizes.owner}",
            "Use fewer nodes along the axes that it moves, or independent jumps along single axes.",
        )
        self._kernel, self._uniform = np.zeros(extents), np.zeros(np.where(wraps, 1, extents))
        self.thirds = np.zeros(3 * extents[0]) if "outside" in kinds and len(moving) == 1 else None
        # For slopes: all atoms, even those that leave, and along each axis how far they pass the kernel's ends.
        self._sloped = np.zeros((len(moving) + 1, *extents)) if "slope" in kinds else None
        self._drift, self._balance, self._excess = np.zeros((3, dim))
        self._second = np.zeros((dim, dim))
        self.far = [(np.zeros((dim, 0)), np.zeros(0))]

    def add(self, rule: Rule, jumps: Floats) -> None:
        """Take in the atoms of `rule`, whose sizes along every axis are `jumps`."""
        cells = jumps[self._moving] / self._steps[:, None]
        spreads = [_spread(row.clip(-1e15, 1e15), self._degree) for row in cells]
        compensated = self._sizes.compensated(rule)
        # The share of each atom whose compensator is differenced centrally, whatever the order.
        centred = compensated if self._degree > 1 else rule.small * self._corrected
        self._drift += jumps @ (rule.weights * (centred - compensated))
        kept = rule.weights
        if self._degree > 1:
            self._drop_nearest(rule.weights, compensated, cells[0], spreads[0])
        elif self._corrected:
            kept = kept - self._diffuse_small(rule, jumps, cells, spreads)
        if self._sloped is not None:
            overshoots = [_overshoot(*each) for each in zip(cells, spreads, self._counts, strict=True)]
            for kernel, factor in zip(self._sloped, [np.ones(1), *overshoots], strict=True):
                _deposit(kernel, spreads, kept * factor, self._counts, self._wraps)
        beyond = self._beyond(cells)
        self.far.append((jumps[:, beyond], rule.weights[beyond]))
        kept = kept * ~beyond
        if self._scrambles:
            kept = kept - self._scramble(cells, spreads, kept)
        _deposit(self._kernel, spreads, kept, self._counts, self._wraps)
        if self.thirds is not None:
            offsets = _offsets(spreads[0], self._counts[0])
            places = 3 * offsets + (cells[0] > offsets + SNAP) - (cells[0] < offsets - SNAP)
            np.add.at(self.thirds, places + self.thirds.size // 2, spreads[0][1] * kept)

    def continuations(self) -> list[Flow]:
        """What comes in from beyond the sides with a slope."""
        if self._sloped is None:
            return []
        still = [axis + 1 for axis in range(len(self._edges)) if axis not in self._moving]
        whole, *overshoots = np.expand_dims(self._sloped, still)
        return [
            flow
            for axis, overshoot in zip(self._moving, overshoots, strict=True)
            for end, kind in enumerate(self._boundary.kinds[axis])
            if kind == "slope"
            for flow in continuation(whole, overshoot, axis, end, self._boundary)
        ]

    def _beyond(self, cells: Floats) -> Flags:
        """The atoms that leave the box from every node."""
        beyond = np.zeros(cells.shape[1], dtype=bool)
        for row, count, axis in zip(cells, self._counts, self._moving, strict=True):
            for edge, direction in zip(self._edges[axis], (-1, 1), strict=True):
                if edge == "absorb":
                    beyond |= direction * row > count
        return beyond

    def _diffuse_small(self, rule: Rule, jumps: Floats, cells: Floats, spreads: list[Spread]) -> Floats:
        """Turn atoms within about a cell into moments; return the weight that this takes from each."""
        moving, steps = self._moving, self._steps
        threshold = np.maximum(self._sizes.small_size(moving)[moving] / steps, 1)
        small = rule.weights * np.clip(2 - np.max(np.abs(cells) / threshold[:, None], axis=0), 0, 1)
        spread = (rule.weights - small) * np.all(np.abs(cells) <= self._counts[:, None], axis=0)
        self._balance += jumps @ (small - rule.weights * rule.small)
        self._second += (jumps * small) @ jumps.T
        self._excess[moving] += [np.prod(shares, axis=0) @ spread for _, shares in spreads] * steps**2
        return small

    def _drop_nearest(self, weights: Floats, compensated: Floats, cells: Floats, spread: Spread) -> None:
        """Remove the B-spline's shares of the offsets -1, 0 and 1, and make up the moments that then lack."""
        (first, shares), (axis,), (step,) = spread, self._moving, self._steps
        offsets = first + np.arange(len(shares))[:, None]
        dropped = np.sum(shares, axis=0, where=np.abs(offsets) < 2)
        shares[np.abs(offsets) < 2] = 0
        within = np.abs(cells) <= self._counts[0]
        # Relative to each atom, since the moments themselves are large and nearly cancel.
        shift, variance = (np.sum(shares * (offsets - cells) ** power, axis=0) * within for power in (1, 2))
        self._balance[axis] += step * weights @ (cells * (dropped - compensated) - shift)
        self._second[axis, axis] += step**2 * weights @ (cells * (cells * dropped - 2 * shift))
        self._excess[axis] += step**2 * weights @ variance

    def _scramble(self, cells: Floats, spreads: list[Spread], weights: Floats) -> Floats:
        """Let jumps over many periods land anywhere; return the weight that this takes."""
        counts, wraps = self._counts, self._wraps
        periods = np.max(np.abs(cells[wraps]) / counts[wraps, None], axis=0)
        anywhere = weights * handed_over(periods / self.spans)
        _deposit(self._uniform, spreads, anywhere, np.where(wraps, 1, counts), wraps)
        return anywhere

    def weights(self) -> Floats:
        """The finished kernel, with an axis for each of the grid's."""
        kernel, counts, wraps = self._kernel, self._counts, self._wraps
        one_period = [slice(count) if wrap else slice(None) for count, wrap in zip(counts, wraps, strict=True)]
        kernel[tuple(one_period)] += self._uniform / np.prod(counts[wraps])
        kernel[tuple(extent // 2 for extent in kernel.shape)] = 0
        return np.expand_dims(_trimmed(kernel), [axis for axis in range(len(self._edges)) if axis not in self._moving])

    def moments(self) -> Moments:
        return moments_of(self._drift, self._balance, self._second, self._excess, self._moving)


def _spread(cells: Floats, degree: int) -> Spread:
    if degree == 1:
        nearest = np.rint(cells)
        cells = np.where(np.abs(cells - nearest) < 1e-9 * np.minimum(np.abs(nearest), 1), nearest, cells)
    below = np.floor(cells)
    f, g = cells - below, (below + 1) - cells
    if degree == 1:
        return below.astype(np.int64), np.array([g, f])
    if degree == 2:  # centred half a cell nearer to zero than the atom
        return below.astype(np.int64) - (cells >= 0), np.array([g**2 / 2, 0.5 + f * g, f**2 / 2])
    shares = np.array([g**3, 4 - 6 * f**2 + 3 * f**3, 4 - 6 * g**2 + 3 * g**3, f**3]) / 6
    return below.astype(np.int64) - 1, shares


def _offsets(spread: Spread, count: int) -> Ints:
    """Where each share goes, in a kernel for `count` nodes."""
    return (spread[0] + np.arange(len(spread[1]))[:, None]).clip(-count - 1, count + 1)


def _overshoot(cells: Floats, spread: Spread, count: int) -> Floats:
    return np.abs(cells - np.sum(spread[1] * _offsets(spread, count), axis=0)) * (np.abs(cells) > count)


def _deposit(kernel: Floats, spreads: list[Spread], weights: Floats, counts: Ints, wraps: Flags) -> None:
    for corner in itertools.product(*(range(len(shares)) for _, shares in spreads)):
        places, entries = np.zeros(weights.size, dtype=np.int64), weights
        for (first, shares), step, extent, count, wrap in zip(
            spreads, corner, kernel.shape, counts, wraps, strict=True
        ):
            place = first + (step + extent // 2)
            places = places * extent + (place % count if wrap else place.clip(0, extent - 1))
            entries = entries * shares[step]
        np.add.at(kernel.reshape(-1), places, entries)


def _trimmed(kernel: Floats) -> Floats:
    """Without the zeros around it, which would only lengthen the FFT."""
    for axis, extent in enumerate(kernel.shape):
        used = np.flatnonzero(np.moveaxis(kernel, axis, 0).reshape(extent, -1).any(axis=1))
        radius = np.abs(used - extent // 2).max(initial=0)
        kernel = kernel.take(np.arange(extent // 2 - radius, extent // 2 + radius + 1), axis=axis)
    return kernel
