"""Jumps η = g(z) along a graded axis, and η = x·g(z) along any: a convolution on a hidden axis, even in x or log|x|.

The convolution is that of `lattice_part`, on a grid in which the hidden axis takes the real one's place. The near
jumps of an unbounded density stay scattered, as a few Gauss atoms, and so do all jumps from the coarsest nodes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._types import EPS, Flags, Floats, erratic
from ...engine.operators import Convolution, Resampled
from ...levy import Atoms, Measure, Rule, condense
from ...model import Field, Grid, Jumps
from ...parallel import Team
from ..geometry import Boundary, Nodes
from ..local import Moments
from ._convolved import lattice_part
from ._hidden_axis import Coordinate, averages, kernel, readings
from ._quadrature import JumpPart, negligible, settled_on_edges
from ._scattered import Scatter
from ._sizes import Sizes

_WORTHWHILE = 8_000  # nodes times the root of those on the axis, which is about how a scattered matrix grows
_FEW = 32  # nodes, or offsets of a kernel, that are quicker scattered
_CELLS = 256, 2**17  # the least and the most on a hidden axis
_NEAR = 6  # hidden cells within which jumps are near, at least
_RATIO = 2  # between the sizes at which bins of near jumps begin


def graded_part(
    sizes: Sizes, slopes: Floats, invariant: bool, nodes: Nodes, boundary: Boundary, free: Flags, t: float
) -> JumpPart | None:
    """None unless the jumps have one of these forms and the grid is large enough to repay it."""
    grid, axis = nodes.grid, int(slopes.argmax())
    line = grid.axes[axis]
    if np.count_nonzero(slopes) != 1 or sizes.measure.dim != 1 or grid.periodic[axis]:
        return None
    if grid.size * math.sqrt(line.size) < _WORTHWHILE:
        return None
    jumps = _Jumps(sizes, axis, invariant, slopes[axis], t)
    if not jumps.coarse[1].any() or not (invariant or jumps.proportional()):
        return None
    parts, rest = [], (line != 0) | invariant
    for sign in (0,) if invariant else (1, -1):
        if np.count_nonzero(sign * line > 0) >= _FEW * abs(sign):
            stretch = _Stretch(jumps, Coordinate(sign), nodes, boundary)
            if not stretch.suits:
                return None
            parts.append(stretch.part(free))
            rest &= ~stretch.rows
    if rest.any():
        parts.append(Scatter(sizes, slopes, nodes, boundary, t).part(free & _on_rows(nodes, axis, rest)))
    return functools.reduce(_sum, parts)


class _Jumps:
    """g, read off η at the node farthest from zero."""

    def __init__(self, sizes: Sizes, axis: int, invariant: bool, slope: float, t: float) -> None:
        self.sizes, self.axis, self.t = sizes, axis, t
        self._state = [line[np.abs(line).argmax(), None] for line in sizes.grid.axes]
        self._unit = 1.0 if invariant else float(self._state[axis][0])
        self.slope = slope / abs(self._unit)
        self.coarse = self._sampled(0.5, 1.0, cells=False)

    def _sampled(self, spacing: float, reach: float, cells: bool) -> tuple[Rule, Floats]:
        rule = Rule.joined(self.sizes.measure._quadrature(spacing, reach, cells=cells), 1)
        return rule, self.sizes.at(self.t, self._state, rule.points)[self.axis, 0] / self._unit

    def fine(self, step: float, length: float) -> tuple[Rule, Floats]:
        """Atoms that resolve `step` of a hidden axis out to its `length`, and their g."""
        return self._sampled(step / self.slope, (1 if self.sizes.plain else 2) * (length + step) / self.slope, True)

    def proportional(self) -> bool:
        """Judged on all atoms of a coarse quadrature at a few nodes, and on a few at every node."""
        (rule, g), grid = self.coarse, self.sizes.grid
        few = np.r_[0, grid.size - 1, erratic(15) * grid.size].astype(np.int64)
        heaviest = np.argsort(-rule.weights * np.minimum(g**2, 1))[:16:2]
        for nodes, atoms in ((few, np.arange(g.size)), (np.arange(grid.size), np.r_[heaviest, g.argmin(), g.argmax()])):
            for index, sizes in self.sizes._sampled(self.t, nodes, rule.points[atoms]):
                x = grid.axes[self.axis][index[self.axis], None]
                # The second term is for x·exp(z) - x.
                if not np.all(abs(sizes[self.axis] - x * g[atoms]) <= abs(x) * (1e-11 * abs(g[atoms]) + 8 * EPS)):
                    return False
        return True


class _Stretch:
    """The nodes on which `coordinate` is defined, with a hidden axis behind them. It serves the `rows` of a line.

    Unless it `suits`, the jumps cross zero or are too few to repay a convolution.
    """

    def __init__(self, jumps: _Jumps, coordinate: Coordinate, nodes: Nodes, boundary: Boundary) -> None:
        self._jumps, self._coordinate, self._nodes, self._boundary = jumps, coordinate, nodes, boundary
        self._axis, self._measure = jumps.axis, jumps.sizes.measure
        line = self._line = nodes.grid.axes[self._axis]
        self._ends = ends = self._extent()
        self.rows = (ends[0] <= line) & (line <= ends[1])
        spacing = np.gradient(line)[self.rows] / np.abs(coordinate.scale(line[self.rows]))
        low, high = coordinate.hidden(ends)
        fine, most = np.quantile(spacing, 0.25), np.clip(8 * spacing.size, *_CELLS)
        cells = int(np.clip(max(spacing.size, (high - low) / (8 * fine)), _CELLS[0], most))
        while True:
            self._hidden, step = np.linspace(low, high, cells + 1), (high - low) / cells
            # Near jumps span many hidden cells, and the cells of all but O(√n) nodes.
            root = math.isqrt(spacing.size)
            self._near = max(_NEAR * step, (high - low) / (8 * root), np.sort(spacing)[-min(2 * root, spacing.size)])
            self._split(step, cells)
            # A rough or narrow density keeps variance that smaller cells must make harmless.
            if not self.suits or cells == most or self._rough <= self._far.sum() * fine**2 / 6:
                break
            cells = min(2 * cells, most)
        self._finest, self._served = spacing.min(), self.rows.copy()
        self._served[self.rows] = (spacing <= self._near) | (self._measure.singularity <= -1)

    def _extent(self) -> Floats:
        """The ends of the box; but toward zero, only as far as leaves an error of second order."""
        line, sign, (rule, g) = self._line, self._coordinate.sign, self._jumps.coarse
        if not sign:
            return line[[0, -1]]
        radii, shifts, depths = np.sort(sign * line), Coordinate(1).shift(g), np.arange(1, 80) / 2
        first = radii[:-1][(radii[:-1] > 1e-3 * radii[1:]) & (radii[1:] > 0)].min(initial=radii[-1])
        errors = np.exp(-depths) * ((shifts < -depths[:, None]) @ rule.weights)
        depth = depths[np.argmax(errors <= rule.weights @ np.minimum(shifts**2, 1) / line.size)]
        return np.sort(sign * np.array([max(radii[0], first * np.exp(-depth)), radii[-1]]))

    def _split(self, step: float, cells: int) -> None:
        """Part a fine quadrature smoothly into near and `_far` jumps, and put the latter on the hidden offsets."""
        self._rule, self._g = rule, g = self._jumps.fine(step, cells * step)
        self.suits = bool(np.isfinite(g).all() and not (self._coordinate.sign and np.any(g < -1 - 8 * EPS)))
        if not self.suits:
            return
        shifts = self._shifts = self._coordinate.shift(g)
        ramp = np.clip(np.abs(shifts) / self._near - 1, 0, 1) if self._measure.singularity > -1 else 1.0
        far = self._far = rule.weights * (ramp**2 * (3 - 2 * ramp))
        within = np.abs(shifts) < (cells + 1) * step
        weights, rough = kernel(shifts[within] / step, far[within], cells + 2)
        self._rough, self._staying = rough * step**2, weights[cells + 2]
        self.suits = int(np.count_nonzero(weights > EPS * weights.max())) > _FEW
        offsets = step * np.arange(-cells - 2, cells + 3)
        self._atoms = Atoms(np.r_[offsets, shifts[~within]], np.r_[weights, far[~within]])

    def part(self, free: Flags) -> JumpPart:
        """All jumps from the stretch's rows."""
        nodes, boundary, axis, rule, g = self._nodes, self._boundary, self._axis, self._rule, self._g
        part, excess = self._far_part()
        for weights, rows in ((rule.weights - self._far, self._served), (rule.weights, self.rows & ~self._served)):
            if weights.any() and rows.any():
                part = _sum(part, self._scattered(weights, free & _on_rows(nodes, axis, rows)))
        points = [x.ravel() for x in nodes.points]
        scale = _on_rows(nodes, axis, self._served) * self._coordinate.scale(points[axis])
        # The compensator of a singular measure's small jumps is differenced centrally, whatever the order.
        centred = rule.small * (self._measure.singularity >= 0)
        diffusion, drift, balance = part.moments
        drift[axis] = drift[axis] + scale * np.sum(self._far * (centred - self._jumps.sizes.compensated(rule)) * g)
        balance[axis] = balance[axis] - scale * np.sum(self._far * centred * g)
        if (axis, axis) in diffusion:  # as in `moments_of`, interpolation's variance is taken back as far as it can be
            diffusion[axis, axis] = np.maximum(diffusion[axis, axis] - scale**2 * excess / 2, 0)
        if boundary.has("constrained"):
            reached, crossing = g[rule.weights > negligible(self._measure, rule)], part.crossing
            for end in (reached.min(), reached.max()):
                landed = [*points[:axis], points[axis] + scale * end, *points[axis + 1 :]]
                crossing = _either(crossing, boundary.beyond("constrained", landed))
            part = part._replace(crossing=crossing)
        return part._replace(moments=settled_on_edges(part.moments, self._measure, boundary, nodes.rows))

    def _scattered(self, weights: Floats, rows: Flags) -> JumpPart:
        """These weights of the fine rule as two atoms a bin. Bins grow from the finest cell to a few near jumps."""
        jumps, nodes, z = self._jumps, self._nodes, self._rule.points[:, 0]
        order = np.flatnonzero(weights)
        order = order[np.argsort(z[order])]
        z, lengths = z[order], np.abs(z[order]) * jumps.slope
        bins = np.floor(np.log1p(lengths / self._finest) / np.log(_RATIO) + lengths / (4 * self._near))
        atoms = _Condensed(*condense(z, weights[order], np.copysign(bins + 1 + (np.abs(z) > 1), z), 2), self._measure)
        sizes = Sizes(dataclasses.replace(jumps.sizes.jumps, measure=atoms), nodes.grid, jumps.sizes.owner)
        return Scatter(sizes, np.eye(nodes.dim)[self._axis], nodes, self._boundary, jumps.t).part(rows)

    def _far_part(self) -> tuple[JumpPart, Floats]:
        """The factor with what leaves and comes in, and the variance that it adds in each row."""
        nodes, boundary, axis, hidden = self._nodes, self._boundary, self._axis, self._hidden
        # An end acts as its side does if it lies on that side, and jumps go toward it.
        meets = (self._ends == self._line[[0, -1]]) & [self._shifts.min() < 0, self._shifts.max() > 0]
        absorbs = meets & (np.array(boundary.edges[axis]) == "absorb")
        slopes = meets & (np.array(boundary.kinds[axis]) == "slope")
        lattice = self._lattice(absorbs, boundary.at, boundary.constant)
        offsets = lattice.factors[0].kernel.flatten()
        offsets[offsets.size // 2] = self._staying  # which moves nothing there, but is smoothed with the rest here
        line = Convolution(offsets, hidden.shape, lattice.factors[0].edges[axis : axis + 1])
        onto, variance = averages(self._line, hidden, self._coordinate, ~absorbs)
        back = readings(hidden, self._coordinate.hidden(self._line[self._served]), self._served)
        shape = (*nodes.grid.shape[:axis], hidden.size, *nodes.grid.shape[axis + 1 :])

        def read(field: Field) -> Floats:
            lines = np.broadcast_to(field, math.prod(shape)).reshape(shape).swapaxes(0, axis)
            lines = (back @ lines.reshape(hidden.size, -1)).reshape(-1, *lines.shape[1:])
            return lines.swapaxes(0, axis)[nodes.part].ravel()

        # The outer half of an absorbing end's hat leaves too, and lands a third of a cell away.
        rims = []
        for end in np.flatnonzero(absorbs):
            half, lines, outward = np.zeros(hidden.size), list(nodes.grid.axes), (2 * end - 1) * np.diff(hidden[:2])
            half[-end], lines[axis] = 0.5, self._coordinate.real(hidden[-end] + outward / 3)
            lines[0] = lines[0][nodes.part] if axis else lines[0]
            weights = nodes.spread(axis, back @ np.maximum(line.apply(half), 0))
            rims.append((weights, np.meshgrid(*lines, indexing="ij")))
        flows = [lattice.inflow, *([self._lattice(slopes, boundary.continued, None).inflow] if slopes.any() else [])]

        def inflow(t: float) -> Field:
            total = read(sum(flow(t) for flow in flows)).reshape(nodes.shape)
            for weights, points in rims:
                total += weights * boundary.at(t, [x.ravel() for x in points]).reshape(points[0].shape)
            return total.ravel()

        leaving = (read(lattice.leaving).reshape(nodes.shape) + sum(weights for weights, _ in rims)).ravel()
        excess = back @ line.apply(np.minimum(variance, self._near**2))
        factor = Resampled(back, line, onto, nodes.grid.shape, axis)
        moments = Moments({}, [0.0] * nodes.dim, [0.0] * nodes.dim)
        return JumpPart(None, (factor,), leaving, inflow, moments), _on_rows(nodes, axis, excess)

    def _lattice(self, absorbs: Flags, value: Callable[..., Floats], constant: float | None) -> JumpPart:
        """The far jumps on the hidden grid, where the ends that absorb have this `value` of the real points."""
        axis, grid, owner = self._axis, self._nodes.grid, self._jumps.sizes.owner

        def timed(t: float, *y: Floats) -> Floats:
            return value(t, [*y[:axis], self._coordinate.real(y[axis]), *y[axis + 1 :]])

        stated = constant if constant is not None else timed if self._boundary.timed else lambda *y: timed(0.0, *y)
        sides: list[Any] = [("reflecting", "reflecting")] * len(grid.axes)
        sides[axis] = tuple(stated if absorb else "reflecting" for absorb in absorbs)
        hidden = Grid(*grid.axes[:axis], self._hidden, *grid.axes[axis + 1 :])
        sizes = Sizes(Jumps(self._atoms, axis=axis, compensate="none"), hidden, owner)
        boundary = Boundary(tuple(sides), hidden, "")
        return lattice_part(sizes, np.eye(len(sides))[axis], Nodes(hidden, Team()), boundary, self._jumps.t, 2)


class _Condensed(Atoms):
    """Atoms that stand for a density, and are treated as its singularity asks."""

    def __init__(self, points: Floats, weights: Floats, density: Measure) -> None:
        super().__init__(points, weights)
        vars(self)["singularity"] = density.singularity


def _on_rows(nodes: Nodes, axis: int, line: Any) -> Any:
    return np.broadcast_to(nodes.spread(axis, line), nodes.shape).ravel()


def _either(first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else first + second


def _sum(first: JumpPart, second: JumpPart) -> JumpPart:
    return JumpPart(
        _either(first.scattered, second.scattered),
        first.factors + second.factors,
        first.leaving + second.leaving,
        lambda t: first.inflow(t) + second.inflow(t),
        first.moments.plus(second.moments, 1.0),
        _either(first.crossing, second.crossing),
    )
