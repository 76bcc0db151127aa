"""What a convolution's jumps bring in from outside the box: Σ weight · boundary value where they land.

Within the kernel's reach this is a convolution with the boundary value on a larger lattice. An FFT's error is
relative to the largest entry, so for growing data the kernel is cut into shells, each meeting only the values
that it reaches. Atoms beyond the kernel always leave; their sum is smooth, so it is sampled and interpolated.
"""

import math

import numpy as np

from .._memory import require
from .._types import Floats, Ints
from ..engine._convolution import Convolution
from ..model._coefficient import Field
from ._boundary import Boundary
from ._nodes import Nodes

_LEVELS = 64  # of distance from the box, into which shells are cut
_GROWTH = 100.0  # of the boundary value within one shell
_FAR_SAMPLES = 200_000  # pairs of a node and a far atom, unless the grid needs more
_FAR_ATOMS = 5_000  # from which they are merged


class Exterior:
    def __init__(self, factor: Convolution, far: Floats, weights: Floats, nodes: Nodes, boundary: Boundary) -> None:
        self._factor, self._nodes, self._boundary = factor, nodes, boundary
        self._far, self._weights = far, weights
        self._owned = slice(nodes.first, nodes.first + nodes.size)
        self.leaving = factor.leaving[self._owned] + weights.sum()
        self._lattice: _Lattice | None = None

    def inflow(self, t: float) -> Field:
        boundary = self._boundary
        if boundary.constant == 0 or not self.leaving.any():
            return 0.0
        if boundary.constant is not None:
            return boundary.constant * self.leaving
        lattice = self._lattice or _Lattice(self._factor, boundary)
        self._lattice = lattice if boundary.timed else None
        total = lattice.inflow(t) + self._far_inflow(t) if self._weights.size else lattice.inflow(t)
        return total.ravel()[self._owned]

    def _far_inflow(self, t: float) -> Floats:
        from scipy.interpolate import make_interp_spline

        grid = self._nodes.grid
        if self._weights.size > _FAR_ATOMS:
            self._far, self._weights = _merged(
                self._far, self._weights, [grid._length(a) for a in range(len(grid.axes))]
            )
        most = max(
            (129, 17, 9, 5)[min(len(grid.axes), 4) - 1],
            int((_FAR_SAMPLES / self._weights.size) ** (1 / len(grid.axes))),
        )
        lines = [line[np.linspace(0, line.size - 1, min(most, line.size)).round().astype(int)] for line in grid.axes]
        states = [x.ravel() for x in np.meshgrid(*lines, indexing="ij")]
        total = np.zeros(states[0].size)
        chunk = max(1, 1_000_000 // total.size)
        for first in range(0, self._weights.size, chunk):
            part = slice(first, first + chunk)
            points = self._boundary.fold(
                [(x[:, None] + z).ravel() for x, z in zip(states, self._far[:, part], strict=True)]
            )
            total += self._boundary.at(t, points).reshape(total.size, -1) @ self._weights[part]
        field = total.reshape([line.size for line in lines])
        for axis, (coarse, fine) in enumerate(zip(lines, grid.axes, strict=True)):
            if coarse.size < fine.size:
                field = make_interp_spline(coarse, field, axis=axis)(fine)
        return field


def _merged(far: Floats, weights: Floats, lengths: list[float]) -> tuple[Floats, Floats]:
    """Atoms that are close on the scale of their distance, each group at its centre of mass."""
    resolution = (200, 24, 6, 3)[min(int(far.any(axis=1).sum()), 4) - 1]
    keys = np.rint(resolution * np.arcsinh(far / np.array(lengths)[:, None])).astype(np.int64)
    keys -= keys.min(axis=1, keepdims=True)
    group = np.unique(np.ravel_multi_index(tuple(keys), keys.max(axis=1) + 1), return_inverse=True)[1]
    mass = np.bincount(group, weights).astype(float)
    centres = np.array([np.bincount(group, weights * z) for z in far]) / mass
    # A centre of mass can fall just short of the box's width, and would then land inside.
    longest = np.abs(centres / np.array(lengths)[:, None]).max(axis=0)
    return centres / np.minimum(longest, 1), mass


class _Lattice:
    """The nodes of the box with those outside it that the kernel reaches."""

    def __init__(self, factor: Convolution, boundary: Boundary) -> None:
        self._factor, self._boundary = factor, boundary
        grid, lines, levels, reaches, box = boundary.grid, [], [], [], []
        for line, step, extent, edges in zip(grid.axes, grid._steps, factor.kernel.shape, factor.edges, strict=True):
            radius = extent // 2
            low, high = (np.arange(1, 1 + radius * (edge == "absorb")) for edge in edges)
            lines.append(np.r_[line[0] - low[::-1] * (step or 0), line, line[-1] + high * (step or 0)])
            levels.append(_level(np.r_[low[::-1], np.zeros(line.size, dtype=int), high], radius))
            reaches.append(_level(np.abs(np.arange(-radius, radius + 1)) * ("absorb" in edges), radius))
            box.append(slice(low.size, low.size + line.size))
        self._shape, self._box = tuple(line.size for line in lines), tuple(box)
        require(
            40 * 1.5 ** len(lines) * math.prod(self._shape),
            "The boundary value on all points that jumps reach",
            "Use a constant boundary value, a reflecting boundary or fewer nodes.",
        )
        level = _farthest(levels)
        self._outside = level > 0
        self._level, self._reach = level[self._outside], _farthest(reaches)
        self._points = [
            np.broadcast_to(x, self._shape)[self._outside] for x in np.meshgrid(*lines, indexing="ij", sparse=True)
        ]
        self._shells: dict[tuple[int, int], Convolution] = {}

    def inflow(self, t: float) -> Floats:
        values = self._boundary.at(t, self._points)
        tallest = np.zeros(_LEVELS + 1)
        np.maximum.at(tallest, self._level, np.abs(values))
        tallest = np.maximum.accumulate(tallest)
        total, field, done = np.zeros(self._factor.shape), np.zeros(self._shape), 0
        while done < _LEVELS:
            shell = done, int(np.searchsorted(tallest, _GROWTH * tallest[done + 1], side="right")) - 1
            done = shell[1]
            if tallest[done] == 0:
                continue
            if shell not in self._shells:
                if len(self._shells) > 8 or not self._boundary.timed:
                    self._shells.clear()
                kernel = self._factor.kernel * ((shell[0] < self._reach) & (self._reach <= done))
                self._shells[shell] = Convolution(kernel, self._shape, self._factor.edges)
            field[self._outside] = values * (self._level <= done)
            total += self._shells[shell].apply(field.ravel()).reshape(self._shape)[self._box]
        return total


def _level(distance: Ints, radius: int) -> Ints:
    return (-(-_LEVELS * distance // max(radius, 1))).astype(np.int8)


def _farthest(levels: list[Ints]) -> Ints:
    grids = np.meshgrid(*levels, indexing="ij", sparse=True)
    out = grids[0]
    for other in grids[1:]:
        out = np.maximum(out, other)
    return out
