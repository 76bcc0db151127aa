"""An even axis hidden behind a graded one, and the positive interpolations between the two.

Each interpolation, and the sharing of atoms among offsets, adds a variance of the order of the hidden step squared.
That is the same at every node, so `kernel` takes it out again. So the hidden axis need not resolve a cluster of
nodes: for a smooth density its error is of fourth order, and what remains is the linear interpolation of u.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._types import Flags, Floats
from ...engine.operators import csr

_VARIANCE = 1 / 6 + 1 / 4  # in squared cells, that `averages` and `readings` add
_PASSES = 8


class Coordinate(NamedTuple):
    """One in which a jump is the same at every node: x itself if `sign` is 0, else ±log|x| where x has that sign."""

    sign: int

    def hidden(self, x: Floats) -> Floats:
        return self.sign * np.log(self.sign * x) if self.sign else x

    def real(self, y: Floats) -> Floats:
        return self.sign * np.exp(self.sign * y) if self.sign else y

    def scale(self, x: Floats) -> Floats:
        """η over g."""
        return x if self.sign else np.ones_like(x)

    def shift(self, g: Floats) -> Floats:
        """The jumps in this coordinate."""
        return self.sign * np.log1p(np.maximum(g, np.finfo(float).epsneg - 1)) if self.sign else g


def kernel(cells: Floats, weights: Floats, radius: int) -> tuple[Floats, float]:
    """Weights ≥ 0 on the offsets from -`radius` to `radius`, and the variance that they were too rough to shed.

    Each offset draws weight from both neighbours, which keeps mass and mean, but never over half of what they have.
    What it cannot draw is left to the heavier neighbour, and in the end to all that have room.
    """
    upper = cells - np.floor(cells)
    places, size = np.floor(cells).astype(np.int64) + radius, 2 * radius + 1
    shared, wanted = (
        np.bincount(places, each * (1 - upper), size) + np.bincount(places + 1, each * upper, size)
        for each in (weights, weights * (upper * (1 - upper) + _VARIANCE) / 2)
    )
    lower, higher = np.r_[0, shared[:-1]], np.r_[shared[1:], 0]
    room, heavier = np.minimum(lower, higher) / 2, np.arange(size) + np.sign(higher - lower).astype(np.int64)
    for _ in range(_PASSES):
        drawn = np.minimum(wanted, room)
        wanted = drawn + np.bincount(heavier, wanted - drawn, size)
    lacking, spare = np.sum(wanted - drawn), np.sum(room - drawn)
    drawn = np.minimum(drawn + (room - drawn) * (lacking / max(spare, lacking, 1e-300)), room)
    return (shared - (np.r_[0, drawn[:-1]] + np.r_[drawn[1:], 0])) + 2 * drawn, float(2 * lacking)


def averages(line: Floats, hidden: Floats, coordinate: Coordinate, clamps: Flags) -> tuple[sparse.csr_array, Floats]:
    """R: under each hidden node's hat, the mean of u's linear interpolant, and of the variance which that adds.

    Half of an end's hat lies outside and is left out. An end that `clamps` stands for all beyond, and reads u there.
    """
    step, ends = hidden[1] - hidden[0], coordinate.real(hidden[[0, -1]])
    cuts = np.union1d(hidden, coordinate.hidden(line[(ends[0] < line) & (line < ends[1])]))
    widths = np.diff(cuts)[:, None]
    points = np.r_[(cuts[:-1, None] + widths * (0.5 + np.array([-1, 1]) / np.sqrt(12))).ravel(), hidden[[0, -1]]]
    hats, _ = _linear(hidden, points)
    weights = np.r_[np.repeat(widths / (2 * step), 2), clamps]
    hats.data *= np.repeat(weights, 2)
    for end, clamp in zip((0, hidden.size - 1), clamps, strict=True):
        hats.data[:-4][(hats.indices[:-4] == end) & clamp] = 0
    values, variance = _linear(line, x := coordinate.real(points))
    return (hats.T.tocsr() @ values).sorted_indices(), variance / coordinate.scale(x) ** 2 @ hats


def readings(hidden: Floats, points: Floats, rows: Flags) -> sparse.csr_array:
    """P: the quadratic B-spline at the `points` of some `rows`. Unlike a linear one, it adds an even variance."""
    cells = ((points - hidden[0]) / (hidden[-1] - hidden[0]) * (hidden.size - 1)).clip(0, hidden.size - 1)
    middle = np.rint(cells).clip(1, hidden.size - 2)
    offset = cells - middle
    spline = np.clip(offset, -0.5, 0.5)  # in the half cells at the ends it goes on as a straight line
    lower, upper = (np.maximum(0.5 + side * spline, 0) for side in (-1, 1))
    lower, upper = lower**2 / 2 + np.maximum(spline - offset, 0), upper**2 / 2 + np.maximum(offset - spline, 0)
    shares = np.stack([lower, 1 - lower - upper, upper], axis=1)
    return csr(3 * rows, (middle.astype(np.int64)[:, None] + [-1, 0, 1]).ravel(), shares.ravel(), hidden.size)


def _linear(line: Floats, points: Floats) -> tuple[sparse.csr_array, Floats]:
    """Linear interpolation at `points`, and the variance that it adds."""
    cell = np.searchsorted(line[1:-1], points)
    widths = np.diff(line)[cell]
    upper = ((points - line[cell]) / widths).clip(0, 1)
    columns, shares = np.stack([cell, cell + 1], axis=1), np.stack([1 - upper, upper], axis=1)
    return csr(np.full(cell.size, 2), columns.ravel(), shares.ravel(), line.size), upper * (1 - upper) * widths**2
