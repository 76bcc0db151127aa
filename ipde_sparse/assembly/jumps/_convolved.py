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
from ...parallel import require
from ..geometry import Boundary, Nodes
from ..local import Moments
from ._inflow import Inflow
from ._long_jumps import LongJumps
from ._quadrature import JumpPart, handed_over, moments_of
from ._sizes import Sizes

Spread = tuple[Ints, Floats]  # the first offset that each atom reaches, and its shares from there on


def lattice_part(sizes: Sizes, slopes: Floats, nodes: Nodes, boundary: Boundary, t: float, order: int) -> JumpPart:
    """`slopes` is positive along the axes that the jumps move, all of which are uniform."""
    grid, kernel = nodes.grid, _Kernel(sizes, slopes, boundary, order)
    state = [line[line.size // 2 :][:1] for line in grid.axes]
    steps = np.array([step or np.nan for step in grid._steps])
    for rule in sizes.rules(slopes, steps, kernel.spans, cells=sizes.plain):
        kernel.add(rule, sizes.checked(t, state, rule.points)[:, 0])
    factor = Convolution(kernel.weights(), grid.shape, boundary.edges)
    jumps, weights = map(np.hstack, zip(*kernel.far, strict=True))
    exterior = Inflow(factor, LongJumps(sizes, jumps, weights, boundary), nodes, boundary)
    return JumpPart(None, (factor,) if factor.mass else (), exterior.leaving, exterior.inflow, kernel.moments())


class _Kernel:
    """Gathers atoms into a kernel over the moving axes, the moments that it lacks, and the atoms `far` beyond it."""

    def __init__(self, sizes: Sizes, slopes: Floats, boundary: Boundary, order: int) -> None:
        grid, measure, dim = boundary.grid, sizes.measure, slopes.size
        self._sizes, self._edges = sizes, boundary.edges
        self._moving = moving = [int(axis) for axis in np.flatnonzero(slopes)]
        self._steps = np.array([grid._steps[axis] for axis in moving], dtype=float)
        self._counts, self._wraps = counts, wraps = np.array(grid.shape)[moving], np.array(grid.periodic)[moving]
        self._degree = (2 if order == 1 else 3) if sizes.plain and measure.singularity >= 1 else 1
        self._corrected = measure.singularity >= (1 if order == 1 and sizes.plain else 0)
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
        beyond = self._beyond(cells)
        self.far.append((jumps[:, beyond], rule.weights[beyond]))
        kept = kept * ~beyond
        if self._scrambles:
            kept = kept - self._scramble(cells, spreads, kept)
        _deposit(self._kernel, spreads, kept, self._counts, self._wraps)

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
