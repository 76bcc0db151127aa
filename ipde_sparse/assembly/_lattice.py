"""Translation-invariant jumps on uniform axes, as a convolution kernel.

Each atom of a fine quadrature is spread over nearby offsets with non-negative weights:

- linearly, for finite measures (the paper's 5.1) and for γ < 1 (5.2);
- for γ ≥ 1 with η = z in one dimension, by the cubic B-spline, which gives the hat weights, or for ``order=1`` by
  the shifted quadratic one, which gives the paper's 5.3 with Δz = Δx.

For a singular measure the nearest offsets are left out, and the first two moments that the kernel then lacks go
to the drift and the diffusion.
"""

import itertools
import math

import numpy as np

from .._memory import require
from .._types import Flags, Floats, Ints
from ..engine._convolution import Convolution
from ..levy import Atoms
from ._boundary import Boundary
from ._exterior import Exterior
from ._jump_part import JumpPart, moments_of
from ._nodes import Nodes
from ._sizes import Sizes

Spread = tuple[Ints, Floats]  # the first offset that each atom reaches, and its shares from there on


def lattice_part(sizes: Sizes, slopes: Floats, nodes: Nodes, boundary: Boundary, t: float, order: int) -> JumpPart:
    grid, measure, dim = nodes.grid, sizes.measure, nodes.dim
    moving = [int(axis) for axis in np.flatnonzero(slopes)]
    steps = np.array([step or np.nan for step in grid._steps])
    counts, wraps = np.array(grid.shape)[moving], np.array(grid.periodic)[moving]
    plain = measure.dim == 1 and sizes.jumps.size is None
    degree = (2 if order == 1 else 3) if plain and measure.singularity >= 1 else 1
    corrected = measure.singularity >= (1 if order == 1 and plain else 0)
    spans = 1 if not wraps.any() else 4 if measure.dim > 1 else int(np.clip(2**18 // counts.max(), 4, 32))
    threshold = np.maximum(sizes.small_size(moving)[moving] / steps[moving], 1)

    limits = np.where(wraps, counts // 2, counts + 1)
    require(
        48 * math.prod(2.0 * limits + 1),
        f"The jump kernel of {sizes.owner}",
        "Use fewer nodes along the axes that it moves, or independent jumps along single axes.",
    )
    kernel, uniform = np.zeros(2 * limits + 1), np.zeros(np.where(wraps, 1, 2 * limits + 1))
    drift, balance, excess, second = np.zeros(dim), np.zeros(dim), np.zeros(dim), np.zeros((dim, dim))
    far = [(np.zeros((dim, 0)), np.zeros(0))]
    state = [line[line.size // 2 :][:1] for line in grid.axes]
    for rule in sizes.rules(slopes, steps, spans, cells=plain):
        jumps, weights = sizes.checked(t, state, rule.points)[:, 0], rule.weights
        cells = jumps[moving] / steps[moving, None]
        beyond = np.zeros(weights.size, dtype=bool)
        for row, axis in enumerate(moving):
            for edge, direction in zip(boundary.edges[axis], (-1, 1), strict=True):
                if edge == "absorb":
                    beyond |= direction * cells[row] > counts[row]
        far.append((jumps[:, beyond], weights[beyond]))
        within = np.all(np.abs(cells) <= counts[:, None], axis=0)
        spreads = [_spread(row.clip(-1e15, 1e15), degree) for row in cells]

        kept = weights
        if not corrected:
            drift -= jumps @ (weights * sizes.compensated(rule))
        elif degree == 1:
            small = weights * np.clip(2 - np.max(np.abs(cells) / threshold[:, None], axis=0), 0, 1)
            kept = weights - small
            drift += jumps @ (weights * (rule.small - sizes.compensated(rule)))
            balance += jumps @ (small - weights * rule.small)
            second += (jumps * small) @ jumps.T
            excess[moving] += [np.prod(shares, axis=0) @ (kept * within) for _, shares in spreads] * steps[moving] ** 2
        else:
            (first, shares), (axis,) = spreads[0], moving
            offsets = first + np.arange(degree + 1)[:, None]
            dropped = np.sum(shares, axis=0, where=np.abs(offsets) < 2)
            shares[np.abs(offsets) < 2] = 0
            # Relative to each atom, since the moments themselves are large and nearly cancel.
            shift, spread = (np.sum(shares * (offsets - cells[0]) ** power, axis=0) * within for power in (1, 2))
            drift += jumps @ (weights * (rule.small - sizes.compensated(rule)))
            balance[axis] += steps[axis] * weights @ (cells[0] * (dropped - rule.small) - shift)
            second[axis, axis] += steps[axis] ** 2 * weights @ (cells[0] * (cells[0] * dropped - 2 * shift))
            excess[axis] += steps[axis] ** 2 * weights @ spread

        kept = kept * ~beyond
        if wraps.any() and not isinstance(measure, Atoms):
            # Jumps over many periods land anywhere. A smooth hand-over keeps the error of that negligible.
            periods = np.max(np.abs(cells[wraps]) / counts[wraps, None], axis=0)
            along = np.clip((periods / spans - 0.25) / 0.75, 0, 1)
            anywhere = kept * along**3 * (10 - 15 * along + 6 * along**2).clip(0)
            kept = np.maximum(kept - anywhere, 0)
            _deposit(uniform, spreads, anywhere, np.where(wraps, 1, counts), wraps)
        _deposit(kernel, spreads, kept, counts, wraps)

    one_period = [slice(count) if wrap else slice(None) for count, wrap in zip(counts, wraps, strict=True)]
    kernel[tuple(one_period)] += uniform / np.prod(counts[wraps])
    kernel[tuple(limits)] = 0
    kernel = _trimmed(kernel)
    kernel = kernel.reshape([kernel.shape[moving.index(axis)] if axis in moving else 1 for axis in range(dim)])
    factor = Convolution(kernel, grid.shape, boundary.edges)
    exterior = Exterior(factor, np.hstack([jumps for jumps, _ in far]), np.hstack([w for _, w in far]), nodes, boundary)
    moments = moments_of(drift, balance, second, excess, moving)
    return JumpPart(factor if factor.mass else None, exterior.leaving, exterior.inflow, moments)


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
