"""The local operator L_h ≈ tr(a D²) + b·D, with off-diagonals ≥ 0 and rows that sum to zero.

Cross derivatives go to oblique links first (`_oblique`). What is left is a diffusion and a drift along each
axis, for three-point differences. The drift is central, with the least extra diffusion that keeps both weights
non-negative, or upwind for the paper's first-order scheme. A reflecting edge mirrors the diffusion and keeps
only an inward drift.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._types import Flags, Floats
from ...engine.operators import by_blocks, csr
from ...model import Field
from ..geometry import Geometry, Nodes
from . import _directions, _oblique


class Moments(NamedTuple):
    """The coefficients of a local operator; `diffusion` is keyed by (i, j) with i ≤ j, and zero if absent."""

    diffusion: dict[tuple[int, int], Field]
    drift: list[Field]
    balance: list[Field]  # drift that offsets a singular kernel's atoms; never upwinded, as it grows with 1/h

    def plus(self, other: "Moments", factor: Field) -> "Moments":
        diffusion = dict(self.diffusion)
        for key, value in other.diffusion.items():
            diffusion[key] = diffusion.get(key, 0.0) + factor * value
        drift, balance = (
            [a + factor * b for a, b in zip(*pair, strict=True)] for pair in zip(self[1:], other[1:], strict=True)
        )
        return Moments(diffusion, drift, balance)


def local_matrix(moments: Moments, nodes: Nodes, free: Flags, order: int) -> sparse.csr_array:
    """L_h for the owned rows, zero in those that are not `free`."""
    crossed = any(i != j and np.any(value) for (i, j), value in moments.diffusion.items())
    return by_blocks(_block, nodes.size, moments, nodes, free, order, Geometry(nodes.grid) if crossed else None)


def _block(
    first: int, last: int, moments: Moments, nodes: Nodes, free: Flags, order: int, geometry: Geometry | None
) -> sparse.csr_array:
    def part(field: Field) -> Field:
        return field[first:last] if isinstance(field, np.ndarray) else field

    grid, dim, rows, free = nodes.grid, nodes.dim, nodes.rows[first:last], free[first:last]
    diffusion = np.zeros((rows.size, dim, dim if geometry else 1))
    central, upwind = np.zeros((rows.size, dim)), np.zeros((rows.size, dim))
    for (i, j), value in moments.diffusion.items():
        if geometry:
            diffusion[:, i, j] = diffusion[:, j, i] = part(value)
        elif i == j:
            diffusion[:, i, 0] = part(value)
    for axis in range(dim):
        (upwind if order == 1 else central)[:, axis] = part(moments.drift[axis])
        central[:, axis] += part(moments.balance[axis])
    along = diffusion[:, :, 0]
    if geometry:
        along = np.zeros((rows.size, dim))
        found = _directions.directions(*geometry.arrays, rows, free, diffusion)
        counts, targets, weights = _oblique.links(*geometry.arrays, rows, free, found, diffusion, central, along)

    # Columns in increasing order: the lower neighbours, the node, the upper neighbours.
    entries = np.zeros((rows.size, 2 * dim + 1))
    columns = np.empty(entries.shape, dtype=rows.dtype)
    columns[:, dim] = rows
    stride, total = grid.size, np.zeros(rows.size)
    for axis, count in enumerate(grid.shape):
        stride //= count
        index = rows // stride % count
        down, up = _three_point(nodes, axis, index, along[:, axis], central[:, axis], upwind[:, axis])
        for place, step, weight in ((axis, -1, down * free), (-1 - axis, 1, up * free)):
            columns[:, place], entries[:, place] = rows + ((index + step) % count - index) * stride, weight
            total += weight
    entries[:, dim] = -total
    if geometry:
        entries[:, dim] -= np.bincount(np.repeat(np.arange(rows.size), counts), weights, rows.size)
    kept = entries != 0
    matrix = csr(np.count_nonzero(kept, axis=1), columns[kept], entries[kept], grid.size)
    if any(grid.periodic):
        matrix.sum_duplicates()
    if geometry:
        oblique = csr(counts, targets, weights, grid.size)
        oblique.sum_duplicates()
        matrix = matrix + oblique
    return matrix


def _three_point(
    nodes: Nodes, axis: int, index: np.ndarray, diffusion: Floats, central: Floats, upwind: Floats
) -> tuple[Floats, Floats]:
    """The weights of the lower and the upper neighbour."""
    grid = nodes.grid
    before: Field
    after: Field
    if (step := grid._steps[axis]) is not None:
        before = after = step
    else:
        gaps = np.diff(grid.axes[axis])
        before, after = gaps[np.maximum(index - 1, 0)], gaps[np.minimum(index, gaps.size - 1)]
    rising, falling = central * after, central * before
    twice = np.maximum(2 * diffusion, np.maximum(rising, -falling))
    down = ((twice - rising) / (before + after) + np.maximum(-upwind, 0)) / before
    up = ((twice + falling) / (before + after) + np.maximum(upwind, 0)) / after
    if not grid.periodic[axis]:
        line = grid.axes[axis]
        for end, gap, inward, outward in (
            (0, line[1] - line[0], up, down),
            (line.size - 1, line[-2] - line[-1], down, up),
        ):
            edge = np.flatnonzero(index == end)
            inward[edge] = 2 * diffusion[edge] / gap**2 + np.maximum((central[edge] + upwind[edge]) / gap, 0)
            outward[edge] = 0
    return down, up
