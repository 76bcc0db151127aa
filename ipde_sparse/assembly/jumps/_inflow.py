"""What a convolution's jumps bring in from outside the box: Σ weight · boundary value where they land.

Within the kernel's reach this is a convolution with the boundary value on a larger lattice. A short kernel along one
axis is summed directly. An FFT's error is relative to the largest entry, so for growing data any other is cut into
shells, each meeting only the values that it reaches. Atoms beyond the kernel are left to `LongJumps`.
"""

import functools
import math

import numpy as np

from ..._types import Floats, Ints
from ...engine.operators import Convolution
from ...model import Field
from ...parallel import kernel, require
from ..geometry import Boundary, Nodes
from ._long_jumps import LongJumps

_LEVELS = 64  # of distance from the box, into which shells are cut
_GROWTH = 100.0  # of the boundary value within one shell
_DIRECT = 1500  # offsets to a side up to which a direct sum beats the FFT


class Inflow:
    def __init__(self, factor: Convolution, far: LongJumps, nodes: Nodes, boundary: Boundary) -> None:
        self._factor, self._far, self._boundary = factor, far, boundary
        self._owned = slice(nodes.first, nodes.first + nodes.size)
        self.leaving = factor.leaving[self._owned] + far.mass
        self._constant = boundary.constant if self.leaving.any() else 0.0
        self._parts: list[_Line | _Lattice | LongJumps] = []

    def inflow(self, t: float) -> Field:
        if self._constant is not None:
            return self._constant * self.leaving if self._constant else 0.0
        parts = self._parts or [*self._split(), *[self._far] * (self._far.mass > 0)]
        self._parts = parts if self._boundary.timed else []
        return functools.reduce(np.add, [part.inflow(t) for part in parts]).ravel()[self._owned]

    def _split(self) -> "list[_Line | _Lattice]":
        factor, boundary, weights = self._factor, self._boundary, self._factor.kernel
        if not 1 < weights.size == max(weights.shape):
            return [_Lattice(factor, boundary)]
        if weights.size <= 2 * _DIRECT:
            return [_Line(factor, boundary)]
        # Each side apart, so that the weights toward one do not magnify the round-off of the other's values.
        upward = np.arange(weights.size).reshape(weights.shape) > weights.size // 2
        return [
            _Lattice(Convolution(weights * side, factor.shape, factor.edges), boundary) for side in (upward, ~upward)
        ]


def _reached(factor: Convolution, axis: int) -> tuple[Ints, Ints]:
    """The steps past the low and the high end that jumps reach. The boundary value need not exist elsewhere."""
    others, (low, high) = tuple(set(range(factor.kernel.ndim)) - {axis}), factor.edges[axis]
    used = np.flatnonzero(factor.kernel.any(axis=others)) - factor.kernel.shape[axis] // 2
    below, above = -used.min(initial=0) * (low == "absorb"), used.max(initial=0) * (high == "absorb")
    return np.arange(1, 1 + below), np.arange(1, 1 + above)


class _Line:
    """The points outside the box that a kernel along one axis reaches."""

    def __init__(self, factor: Convolution, boundary: Boundary) -> None:
        grid, axis = boundary.grid, int(np.argmax(factor.kernel.shape))
        self._boundary, self._axis, self._reversed = boundary, axis, factor.kernel.ravel()[::-1].copy()
        line, step, (low, high) = grid.axes[axis], grid._steps[axis] or 0, _reached(factor, axis)
        self._places, lines = np.concatenate([-low, line.size - 1 + high]), [*grid.axes]
        lines[axis] = np.concatenate([line[0] - low * step, line[-1] + high * step])
        self._points = [x.swapaxes(axis, -1).ravel() for x in np.meshgrid(*lines, indexing="ij")]
        self._shape: tuple[int, ...] = np.broadcast_to(0, grid.shape).swapaxes(axis, -1).shape

    def inflow(self, t: float) -> Floats:
        total, values = np.zeros(self._shape), self._boundary.at(t, self._points)
        _add_reached(self._reversed, self._places, values, total.reshape(-1, self._shape[-1]))
        return total.swapaxes(self._axis, -1)


@kernel
def _add_reached(reversed_kernel: Floats, places: Ints, values: Floats, total: Floats) -> None:
    """Add to each line of `total` what its nodes see of its `values`, which lie at `places` along it."""
    radius = reversed_kernel.size // 2
    for line in range(len(total)):
        for j, place in enumerate(places):
            value, first = values[line * places.size + j], max(place - radius, 0)
            nodes, weights = total[line, first : place + radius + 1], reversed_kernel[radius + first - place :]
            for i in range(nodes.size if value else 0):
                nodes[i] += value * weights[i]


class _Lattice:
    """The nodes of the box with those outside it that the kernel reaches."""

    def __init__(self, factor: Convolution, boundary: Boundary) -> None:
        self._factor, self._boundary = factor, boundary
        grid, lines, levels, reaches, box = boundary.grid, [], [], [], []
        for axis, (line, step, edges) in enumerate(zip(grid.axes, grid._steps, factor.edges, strict=True)):
            radius, (low, high) = factor.kernel.shape[axis] // 2, _reached(factor, axis)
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
        self._points = [np.broadcast_to(x, self._shape)[self._outside] for x in np.ix_(*lines)]
        self._shells: dict[tuple[int, int], Convolution] = {}

    def inflow(self, t: float) -> Floats:
        if not self._level.size:
            return np.zeros(self._factor.shape)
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
                weights = self._factor.kernel * ((shell[0] < self._reach) & (self._reach <= done))
                self._shells[shell] = Convolution(weights, self._shape, self._factor.edges)
            field[self._outside] = values * (self._level <= done)
            total += self._shells[shell].apply(field.ravel()).reshape(self._shape)[self._box]
        return total


def _level(distance: Ints, radius: int) -> Ints:
    return (-(-_LEVELS * distance // max(radius, 1))).astype(np.int8)


def _farthest(levels: list[Ints]) -> Ints:
    return functools.reduce(np.maximum, np.ix_(*levels))
