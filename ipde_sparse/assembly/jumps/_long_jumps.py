"""Translation-invariant jumps so long that they leave the box from every node.

What they bring in, Σ weight · boundary value where they land, varies slowly with the node, so it is sampled at
some nodes and interpolated. Their atoms grow sparse with distance, which misses a boundary value that keeps
oscillating. On a line, a heavy tail is therefore read from an even comb of points for many widths of the box.
"""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from ..._types import Floats
from ...engine.operators import csr
from ...levy import Rule
from ..geometry import Boundary
from ._panels import Panels, pointwise
from ._sizes import Sizes

_SAMPLES = 10_000  # pairs of a node and an atom, unless the grid needs more
_MOST_ATOMS = 5_000  # from which they are merged
_TEETH = 64  # of the comb, in one width of the box
_WIDTHS = 512  # of the box that the comb covers


class LongJumps:
    """The atoms `jumps`, shaped (axis, atom), with their `weights`."""

    def __init__(self, sizes: Sizes, jumps: Floats, weights: Floats, boundary: Boundary) -> None:
        self._boundary, self._jumps, self._weights = boundary, jumps, weights
        self.mass = float(weights.sum())
        self._states = np.zeros(0)  # the comb's points in the box
        self._combs: list[tuple[Floats, Floats]] = []  # points, and the weights of those seen from the first node
        if self.mass and boundary.constant is None:
            lengths = [boundary.grid._length(axis) for axis in range(len(jumps))]
            heavy = weights[np.abs(jumps[0]) > 4 * lengths[0]].sum() > 1e-6
            if heavy and len(jumps) == 1 and sizes.plain and sizes.measure._is_spread:
                self._lay_combs(sizes)
            elif weights.size > _MOST_ATOMS:
                self._jumps, self._weights = _merged(jumps, weights, lengths)

    def _lay_combs(self, sizes: Sizes) -> None:
        """Move a finer quadrature onto the comb by cubic interpolation, keeping as atoms only what lies past it."""
        grid = self._boundary.grid
        (line,), span = grid.axes, grid._length(0) * grid.size / (grid.size - 1)  # where the kernel ends
        gap = span / _TEETH
        self._states = np.arange(line[0], line[-1], gap)
        rule = Rule.joined(sizes.measure._quadrature(gap, _WIDTHS * span, cells=True), 1)
        jumps, weights = rule.points[:, 0], rule.weights
        past = np.zeros(jumps.size, dtype=bool)
        for direction, edge in zip((-1, 1), self._boundary.edges[0], strict=True):
            teeth = direction * jumps / gap - _TEETH
            leaves = (teeth > 0) & (edge == "absorb")
            on_comb = leaves & (teeth < _TEETH * _WIDTHS)
            past |= leaves & ~on_comb
            if on_comb.any():
                shares = _lagrange(np.arange(teeth[on_comb].max() + 4), teeth[on_comb], 4)
                comb = (weights[on_comb] @ shares)[::direction]
                first = _TEETH if direction > 0 else 1 - _TEETH - comb.size
                self._combs.append((line[0] + gap * (first + np.arange(comb.size + self._states.size - 1)), comb))
        self._jumps, self._weights = jumps[None, past], weights[past]

    @functools.cached_property
    def _samples(self) -> tuple[list[Floats], list[Floats], dict[int, sparse.csr_array]]:
        """The sampled states, by axis and flat, and the interpolations from them to all nodes."""
        axes = self._boundary.grid.axes
        if self._combs:
            return [self._states], [self._states], {0: _lagrange(self._states, axes[0], 4)}
        least = (129, 17, 9, 5)[min(len(axes), 4) - 1]
        most = max(least, int((_SAMPLES / self._weights.size) ** (1 / len(axes))))
        lines = [x[np.linspace(0, x.size - 1, most).round().astype(int)] if most < x.size else x for x in axes]
        between = {axis: _lagrange(line, axes[axis], 6) for axis, line in enumerate(lines) if line is not axes[axis]}
        return lines, [x.ravel() for x in np.meshgrid(*lines, indexing="ij")], between

    @functools.cached_property
    def _panels(self) -> list[Panels]:
        (states,), (line,), count = self._samples[1], self._boundary.grid.axes, self._samples[1][0].size
        terms = [(x, sliding_window_view(np.pad(comb, count - 1), x.size)[::-1]) for x, comb in self._combs]
        if self._weights.size:
            weights = pointwise(np.arange(count).repeat(self._weights.size), np.tile(self._weights, count), count)
            terms.append((np.add.outer(states, self._jumps[0]).ravel(), weights))
        return [Panels(self._boundary.at, line, *term) for term in terms]

    def inflow(self, t: float) -> Floats:
        """At every node, in the grid's shape."""
        boundary, (lines, states, between) = self._boundary, self._samples
        if boundary.timed and len(lines) == 1:
            field = functools.reduce(np.add, [panels(t) for panels in self._panels])
            return between[0] @ field if between else field
        field = self._summed(t, states)
        for points, comb in self._combs:
            # Not np.correlate, which would wake BLAS's threads once for every state.
            field += np.einsum("ij,j", sliding_window_view(boundary.at(t, [points]), comb.size), comb)
        field = field.reshape([line.size for line in lines])
        for axis, matrix in between.items():
            field = field.swapaxes(0, axis)
            field = (matrix @ field.reshape(len(field), -1)).reshape(-1, *field.shape[1:]).swapaxes(0, axis)
        return field

    def _summed(self, t: float, states: list[Floats]) -> Floats:
        total = np.zeros(states[0].size)
        chunk = max(1, _SAMPLES // total.size)  # larger arrays would each be fresh memory
        for first in range(0, self._weights.size, chunk):
            part = slice(first, first + chunk)
            points = [(z[:, None] + x).ravel() for x, z in zip(states, self._jumps[:, part], strict=True)]
            total += self._weights[part] @ self._boundary.at(t, self._boundary.fold(points)).reshape(-1, total.size)
        return total


def _lagrange(knots: Floats, places: Floats, count: int) -> sparse.csr_array:
    """Interpolation from `knots` to `places`, by the polynomial through the `count` nearest knots."""
    count = min(count, knots.size)
    columns = np.arange(count)[:, None] + (np.searchsorted(knots, places) - count // 2).clip(0, knots.size - count)
    near, shares = knots[columns], np.ones(columns.shape)
    for shift in range(1, count):
        other = near[np.arange(count) - shift]
        shares *= (places - other) / (near - other)
    return csr(np.full(places.size, count), columns.T.ravel(), shares.T.ravel(), knots.size)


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
