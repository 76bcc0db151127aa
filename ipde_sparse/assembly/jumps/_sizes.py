"""A jump term bound to a grid: its sizes η, the axes they move along, and how finely to sample the measure."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..._types import Flags, Floats, Ints, erratic
from ...errors import ProblemError
from ...levy import Rule
from ...model import UNCHOSEN, Chosen, Grid, Jumps, Signature, call, describe_point, real_values, signature

_PROBE_RADII = np.array([1e-3, 0.013, 0.11, 0.47, 1.0, 1.9, 4.3])
_SURVEYED = 500_000  # pairs of a node and an atom, at a time

Ranges = Mapping[str, tuple[float, float]]  # of control variables, enclosing their bounds at all nodes


class Sizes:
    """η(t, x, z) for one `Jumps`. `variables` names the control variables that it takes as well."""

    def __init__(self, jumps: Jumps, grid: Grid, owner: str, ranges: Ranges | tuple[()] = ()) -> None:
        self.jumps, self.measure, self.grid, self.owner = jumps, jumps.measure, grid, owner
        self._what = f"jump size of {owner}"
        dim, axis = len(grid.axes), jumps.axis
        if axis is not None and not -dim <= axis < dim:
            raise ProblemError(f"The jumps of {owner} have axis={axis}, but the grid's axes are 0 to {dim - 1}.")
        self._targets = list(range(dim)) if axis is None else [axis % dim]
        if jumps.size is None and self.measure.dim != len(self._targets):
            raise ProblemError(
                f"The jumps of {owner} have a measure in {self.measure.dim} dimensions on a grid with {dim} axes. "
                "Use Jumps(measure, axis=...) to send a one-dimensional measure along one axis, or size=... "
                f"to map z to {dim} components."
            )
        self.plain = jumps.size is None and self.measure.dim == 1  # η = z along one axis
        self._takes = signature(jumps.size, dim, self.measure.dim, self._what, ranges) if jumps.size else Signature()
        self.timed, self.variables = self._takes.timed, self._takes.variables
        self._ranges = {name: dict(ranges)[name] for name in self.variables}

    def at(self, t: float, states: Sequence[Floats], points: Floats, chosen: Chosen = UNCHOSEN) -> Floats:
        """η for every state (one flat array per axis and per variable) and atom, shaped (axis, state, atom)."""
        shape = states[0].size, len(points)
        out = np.zeros((len(states), *shape))
        if self.jumps.size is None:
            out[self._targets] = points.T[:, None, :]
            return out
        # Copies, since the function may write to its arguments.
        arguments = [np.broadcast_to(x, shape).copy() for x in (*(x[:, None] for x in states), *points.T)]
        chosen = {name: np.broadcast_to(x[:, None], shape) for name, x in chosen.items()}
        result = call(self.jumps.size, self._takes, t, arguments, chosen, self._what)
        listed = isinstance(result, list | tuple) or np.ndim(result) in (1, 3)
        components = list(result) if listed else [result]
        if len(components) != len(self._targets):
            raise ProblemError(
                f"The {self._what} gives {len(components)} components at {describe_point([x[0] for x in states])} "
                f"and every other node, where {len(self._targets)} are needed: return one for each axis it moves "
                "along, as in `lambda x, y, z: (z, 0)`."
            )
        for axis, component in zip(self._targets, components, strict=True):
            out[axis] = real_values(component, shape, self._what)
        return out

    def checked(self, t: float, states: Sequence[Floats], points: Floats, chosen: Chosen = UNCHOSEN) -> Floats:
        sizes = self.at(t, states, points, chosen)
        if not np.isfinite(sizes).all():
            axis, state, atom = np.argwhere(~np.isfinite(sizes))[0]
            values = "".join(f", {name} = {x[state]:g}" for name, x in chosen.items())
            raise ProblemError(
                f"The {self._what} is {sizes[axis, state, atom]:g} at {describe_point([x[state] for x in states])}, "
                f"z = {np.array2string(points[atom], precision=6)}{values}; it must be finite wherever the measure "
                f"has mass{', and between the bounds in `choose`' * bool(chosen)}."
            )
        return sizes

    def compensated(self, rule: Rule) -> Floats:
        """The share of each atom that has η·Du subtracted."""
        if self.jumps.compensate == "small":
            return rule.small
        return np.full(rule.small.size, float(self.jumps.compensate == "all"))

    def survey(self, t: float) -> tuple[Floats, bool]:
        """The largest ``|η|/|z|`` along each axis, and whether η is the same at all nodes.

        Both are judged on a few z at every node, and on a coarse quadrature of the whole measure at a few nodes.
        """
        grid, dim = self.grid, self.measure.dim
        slopes = np.zeros(len(grid.axes))
        if self.jumps.size is None:
            slopes[self._targets] = 1
            return slopes, True
        rays = np.vstack([np.eye(dim), np.cos(np.outer([1, 2], np.arange(1, dim + 1)))][: min(dim, 2)])
        rays = np.vstack([rays, -rays])
        probes = (_PROBE_RADII[:, None, None] * rays).reshape(-1, dim)
        few = np.r_[0, grid.size - 1, erratic(7) * grid.size].astype(np.int64)
        self._check_vanishing(t, few, rays)
        same = True
        for rule in self.measure._quadrature(0.5, 1.0):
            heaviest = np.argsort(-rule.weights * np.minimum(np.sum(rule.points**2, axis=1), 1))[:16]
            probes = np.vstack([probes, rule.points[heaviest]])
            largest, agree = self._extent(t, few, rule.points)
            slopes, same = np.maximum(slopes, _ratios(largest, rule.points).max(axis=1)), same and agree
        largest, agree = self._extent(t, np.arange(grid.size), probes)
        ratios = _ratios(largest, probes)
        for better in (ratios, ratios[:, np.linalg.norm(probes, axis=1) <= 1]):
            slopes = np.where(better.any(axis=1), better.max(axis=1), slopes)
        return slopes, same and agree

    def _extent(self, t: float, nodes: Ints, points: Floats) -> tuple[Floats, bool]:
        """The largest |η| over `nodes`, shaped (axis, atom), and whether they all have the same η."""
        low, high = np.inf, -np.inf
        for _, sizes in self._sampled(t, nodes, points):
            low, high = np.minimum(low, sizes.min(axis=1)), np.maximum(high, sizes.max(axis=1))
        largest = np.maximum(-low, high)
        return largest, bool(np.all(high - low <= 1e-11 * largest))

    def _sampled(self, t: float, nodes: Ints, points: Floats) -> Iterator[tuple[tuple[Ints, ...], Floats]]:
        """Some of the nodes at a time, and their η, with the variables at their extremes and at two values between."""
        ranges, chunk = self._ranges, max(1, _SURVEYED // len(points))
        between = [tuple(low + share * (high - low) for low, high in ranges.values()) for share in (0.29, 0.62)]
        for values in dict.fromkeys([*itertools.product(*ranges.values()), *between]):
            for first in range(0, nodes.size, chunk):
                index = np.unravel_index(nodes[first : first + chunk], self.grid.shape)
                chosen = {name: np.full(index[0].size, float(x)) for name, x in zip(ranges, values, strict=True)}
                sizes = self.at(t, [line[i] for line, i in zip(self.grid.axes, index, strict=True)], points, chosen)
                sizes[~np.isfinite(sizes)] = 0  # a probe may lie where the measure has no mass
                yield index, sizes

    def within_a_cell(self, t: float) -> float:
        """The |z| up to which no jump of a measure on the line is longer than the cells at its node."""
        widths, probes = [np.gradient(line) for line in self.grid.axes], np.array([[-1e-3], [1e-3]])
        cells = max(
            float(np.max(np.abs(size) / width[i, None]))
            for index, sizes in self._sampled(t, np.arange(self.grid.size), probes)
            for size, width, i in zip(sizes, widths, index, strict=True)
        )
        return 1e-3 / max(cells, 1e-2)

    def _check_vanishing(self, t: float, nodes: Ints, rays: Floats) -> None:
        """With η ~ |z|^p near 0, the integral needs 2p > γ, or p > γ without a compensator."""
        singularity, order = self.measure.singularity, 1 if self.jumps.compensate == "none" else 2
        if singularity < 0:
            return
        outer, inner = self._extent(t, nodes, np.vstack([1e-4 * rays, 1e-7 * rays]))[0].max(axis=0).reshape(2, -1)
        rays = rays[outer < inner * 1e3 ** min(0.99, (singularity + 0.01) / order)]
        if len(rays) and np.any(self.measure._values(*(1e-7 * rays.T)) > 0):
            raise ProblemError(
                f"The {self._what} is still {inner.max():.3g} at |z| = 1e-07, so the infinitely many small jumps of "
                f"{self.measure!r} diverge. The size is the change of the state and must vanish with z, as in "
                "`lambda x, z: x * (np.exp(z) - 1)`."
            )

    def rules(self, slopes: Floats, resolution: Floats, spans: float, cells: bool = False) -> Iterator[Rule]:
        """Atoms whose sizes are about `resolution` apart along each axis, out to `spans` widths of the box."""
        moving: Flags = slopes > 0
        if not moving.any():
            moving, slopes = ~moving, np.ones(slopes.size)
        lengths = np.array([self.grid._length(axis) for axis in range(slopes.size)])[moving] / slopes[moving]
        spacing = float(np.min(resolution[moving] / slopes[moving]))
        reach = spans * float(np.linalg.norm(lengths))
        if self.jumps.size is not None:
            # A slope is a rough guide to η: look further where that is cheap, and resolve z on its own scale too.
            spacing = min(spacing, 0.1)
            reach = min(max(2 * reach, 4.0), 16 * reach, 200_000 * spacing)
        return self.measure._quadrature(spacing, reach, cells=cells)

    def winds_past(self, slopes: Floats, periods: float) -> bool:
        """Whether a density has jumps of more than so many periods, where its atoms no longer resolve the mesh."""
        lengths = [
            self.grid._length(a) / slopes[a] for a, wraps in enumerate(self.grid.periodic) if wraps and slopes[a]
        ]
        if not lengths or not self.measure._is_spread:
            return False
        return bool(max(profile.end for profile in self.measure._profiles) > periods * min(lengths))

    def small_size(self, moving: Sequence[int]) -> Floats:
        """Along each axis, the least size from which a singular measure's jumps are atoms rather than diffusion.

        Zero stands for the local spacing. Jumps that may be confined to an oblique line need more room, because
        no diffusion across that line is at hand to offset the variance that interpolation adds.
        """
        widths = np.array([self.grid._length(axis) / np.sqrt(count) for axis, count in enumerate(self.grid.shape)])
        return widths / 4 if self.jumps.size is not None and len(moving) > 1 else np.zeros(widths.size)


def _ratios(sizes: Floats, points: Floats) -> Floats:
    radii = np.linalg.norm(points, axis=1)
    return sizes / np.where(radii > 0, radii, 1)
