"""The local operator L_h ≈ tr(a D²) + b·D, as weights ≥ 0 on differences.

A `Stencil` holds what the grid, the boundary and the domain fix: each node's neighbours, and how far away they are.
`weigh` turns coefficients into checked weights on it, alike for a constant control, a new time, and trial values of
a control's variables. Cross derivatives go to oblique arms first (`_oblique`), and what is left to `three_point`.

An arm that meets the edge of the domain, or passes an `Outside` side, ends there and reads the boundary value.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._types import Flags, Floats, Ints
from ...engine.operators import Links, by_blocks
from ...errors import MonotonicityError
from ...model import Field
from ...parallel import over_rows
from ..geometry import NEAR, Boundary, Domain, Nodes, Sites, flat_grid
from . import _directions, _oblique, _three_point, _walls
from ._diffusion import Moments
from ._three_point import CONSTRAINED, MIRRORED

_ALL, _ZERO = np.ones(1, dtype=bool), np.zeros(1)


class Exits(NamedTuple):
    """Arms that end outside: their sites, their weights, and where they end, shaped (axis, arm)."""

    sites: Ints
    weights: Floats
    points: Floats


class Local(NamedTuple):
    """L_h at some sites."""

    rows: Ints
    links: Links
    exits: Exits | None
    crossing: Floats | None  # the speed with which the state is driven through a constrained side
    slopes: list[tuple[int, int, Ints, Floats]]  # an axis, its end, the sites on it, and what the slope is weighted by


class _Job(NamedTuple):
    """One call of `weigh`: what it was given, and where it collects what crosses or leaves."""

    moments: Moments
    sites: Sites
    owner: str
    rows: Ints
    needed: Flags
    crossing: Floats
    exits: list[Exits]


class Stencil:
    """`free` marks the owned nodes on which the equation holds."""

    def __init__(self, nodes: Nodes, boundary: Boundary, domain: Domain | None, order: int) -> None:
        self._order = order
        self.nodes, self.boundary, self.domain, grid = nodes, boundary, domain, nodes.grid
        self.inside = None if domain is None else domain.inside[nodes.first : nodes.first + nodes.size]
        self.free = ~boundary.on_edge(nodes) if self.inside is None else ~boundary.on_edge(nodes) & self.inside
        self.gaps = np.empty((nodes.dim, nodes.size, 2))
        columns, cut = np.empty((*nodes.shape, 2 * nodes.dim), nodes.index_type), None
        for axis, (line, step, kinds) in enumerate(zip(grid.axes, grid._steps, boundary.kinds, strict=True)):
            widths, stride = np.empty(line.size + 1), math.prod(grid.shape[axis + 1 :])  # with one past each side
            widths[1:-1] = line[1:] - line[:-1] if step is None else step
            for end, way in enumerate((-1, 1)):
                width, moves = widths[-2 if end else 1], np.full(line.size, way * stride)
                beyond = {"periodic": width, "outside": NEAR * width, "constrained": CONSTRAINED}
                widths[-end] = beyond.get(kinds[end], MIRRORED)
                moves[-end] *= (1 - line.size) * grid.periodic[axis]
                self.gaps[axis].reshape(*nodes.shape, 2)[..., end] = nodes.spread(axis, widths[end : end + line.size])
                columns[..., 2 * axis + end] = nodes.rows.reshape(nodes.shape) + nodes.spread(axis, moves)
                if kinds[end] == "outside":
                    cut = np.zeros(columns.shape, dtype=bool) if cut is None else cut
                    cut[..., 2 * axis + end] = nodes.spread(axis, moves == 0)
        self._columns = columns.reshape(nodes.size, -1)
        self._cut = None if cut is None else cut.reshape(self._columns.shape)
        self._pointers = np.zeros(1, dtype=nodes.index_type)
        self._constrained, self._sloped = boundary.has("constrained"), boundary.has("slope")
        if domain is not None:
            self._cut_at(domain)

    def _cut_at(self, domain: Domain) -> None:
        rows, slots = np.nonzero(self.free[:, None] & ~domain.inside[self._columns])
        shares = domain.shares(self.nodes.positions(rows), self._arms(rows, slots), oblique=False)
        if (shares < 1).any():
            self.gaps[slots // 2, rows, slots % 2] *= shares
            self._cut = np.zeros(self._columns.shape, dtype=bool) if self._cut is None else self._cut
            self._cut[rows, slots] = shares < 1

    def _arms(self, rows: Ints, slots: Ints) -> Floats:
        arms = np.zeros((self.nodes.dim, rows.size))
        arms[slots // 2, np.arange(rows.size)] = (2 * (slots % 2) - 1) * self.gaps[slots // 2, rows, slots % 2]
        return arms

    def weigh(self, moments: Moments, sites: Sites, owner: str, into: Local | None = None) -> Local:
        """The weights at `sites`, in the arrays of `into` where they fit."""
        rows = self.nodes.owned if sites.rows is None else sites.rows
        needed = _ALL if sites.needed is None else sites.needed
        job = _Job(moments, sites, owner, rows, needed, np.zeros(rows.size * self._constrained), [])
        if self.nodes.dim > 1 and moments.crossed.any():
            block = lambda first, last: self._oblique(first, last, job).tocsr(self.nodes.grid.size)
            if sites.rows is not None:
                links = self._oblique(0, rows.size, job)
            else:  # the domain is the user's function, which must not be called from our threads
                links = Links.of(block(0, rows.size) if self.domain else by_blocks(block, rows.size))
        else:
            fits = into is not None and into.links.columns.base is self._columns.base
            links = into.links if into is not None and fits else self._table(sites.rows)
            weights = links.weights.reshape(rows.size, -1)
            for axis, gaps in enumerate(self.gaps):
                diffusion, (central, upwind) = moments.diffusion.get((axis, axis), 0.0), self._drifts(moments, axis)
                fields = _array(diffusion), _array(central), _array(upwind)
                arrays = rows, gaps, needed, fields, weights, 2 * axis, job.crossing
                self._check(max(over_rows(_three_point.three_point, rows.size, *arrays)), job)
            self._take_exits(0, weights, job)
        exits = None
        if job.exits:
            in_order = sorted(job.exits, key=lambda found: found.sites[0])
            exits = Exits(*(np.concatenate(parts, axis=-1) for parts in zip(*in_order, strict=True)))
        local = Local(rows, links, exits, job.crossing if self._constrained else None, [])
        return local._replace(slopes=self._slopes(local, moments, needed)) if self._sloped else local

    def _drifts(self, moments: Moments, axis: int) -> tuple[Field, Field]:
        """The parts of the drift that are central where they can be, and always upwind."""
        drift, balance = moments.drift[axis], moments.balance[axis]
        if self._order == 1:
            return balance, drift
        return drift if isinstance(balance, float) and balance == 0 else drift + balance, 0.0

    def _table(self, rows: Ints | None) -> Links:
        """Links to the neighbours of `rows`, or of all, with weights yet to be written."""
        columns = self._columns if rows is None else self._columns.take(rows, axis=0)
        if self._pointers.size <= len(columns):
            kind = np.int32 if max(columns.size, self.nodes.grid.size) < 2**31 else np.int64
            self._pointers = np.arange(0, columns.size + 1, columns.shape[1], dtype=kind)
        return Links(self._pointers[: len(columns) + 1], columns.ravel(), np.empty(columns.size))

    def _take_exits(self, first: int, weights: Floats, job: _Job) -> None:
        """Move the weights of arms that end outside from the table of the sites from `first` on into a list."""
        if self._cut is not None:
            sites, slots = np.nonzero(self._cut[job.rows[first : first + len(weights)]] & (weights != 0))
            if (rows := job.rows[first + sites]).size:
                ends = self.nodes.positions(rows) + self._arms(rows, slots)
                job.exits.append(Exits(first + sites, weights[sites, slots], ends))
                weights[sites, slots] = 0

    def _oblique(self, first: int, last: int, job: _Job) -> Links:
        """The rows of some sites, where the diffusion has cross terms."""
        nodes, dim, width, rows = self.nodes, self.nodes.dim, self.nodes.grid.size, job.rows[first:last]
        needed = np.broadcast_to(job.needed, job.rows.shape)[first:last].copy()
        given = {key: _part(value, first, last) for key, value in job.moments.diffusion.items()}
        starts = _runs(rows, needed, *given.values())  # trials at a node often share their diffusion, and so its arms
        distinct = starts[:-1]
        diffusion, (central, upwind, along) = np.zeros((distinct.size, dim, dim)), np.zeros((3, rows.size, dim))
        for (i, j), value in given.items():
            diffusion[:, i, j] = diffusion[:, j, i] = value if isinstance(value, float) else value[distinct]
        for axis in range(dim):
            central[:, axis], upwind[:, axis] = (_part(x, first, last) for x in self._drifts(job.moments, axis))
            for end in (0, 1):
                # Whether the state leaves through such a side depends on the diffusion across it alone.
                if self.boundary.kinds[axis][end] in ("outside", "constrained"):
                    edge, others = self._on_side(rows[distinct], axis, end)[:, None], np.delete(np.arange(dim), axis)
                    diffusion[edge, axis, others] = diffusion[edge, others, axis] = 0
        place = *flat_grid(nodes.grid), nodes.rows[rows[distinct]], needed[distinct]
        found = _directions.directions(*place, diffusion)
        reach = _walls.reach(self.domain, nodes, rows[distinct], found, needed[distinct])
        counts, columns, entries, cut = _oblique.links(*place, found, reach, diffusion, starts, central, along)
        if not (sound := (entries >= 0) & (entries < np.inf)).all():
            self._check(first + int(np.searchsorted(np.cumsum(counts), sound.argmin(), side="right")), job)
        if (ended := np.nonzero(cut))[0].size:
            arms = found[-1][np.searchsorted(starts, ended[0], side="right") - 1, *ended[1:]]
            points = nodes.positions(rows[ended[0]])
            job.exits.append(Exits(first + ended[0], cut[ended], points + _walls.mirrored(nodes, points, arms.T)))
        if self.domain is not None and (wide := found[3]).any():
            sites = np.repeat(np.arange(rows.size), counts)
            links = np.flatnonzero(np.repeat(wide, np.diff(starts))[sites])
            which, points = _walls.blocked(self.domain, nodes, rows[sites[links]], columns[links])
            if (links := links[which]).size:
                job.exits.append(Exits(first + sites[links], entries[links], points))
                entries[links] = 0
        weights = np.empty((rows.size, 2 * dim))
        for axis, gaps in enumerate(self.gaps):
            fields = along[:, axis].copy(), central[:, axis].copy(), upwind[:, axis].copy()
            arrays = rows, gaps, needed, fields, weights, 2 * axis, job.crossing[first:last]
            self._check(first + site if (site := _three_point.three_point(0, rows.size, *arrays)) >= 0 else -1, job)
        self._take_exits(first, weights, job)
        table = Links.table(self._columns.take(rows, axis=0), weights, width)
        return table.plus(Links.counted(counts, columns, entries, width), width)

    def _check(self, site: int, job: _Job) -> None:
        if site >= 0:
            raise MonotonicityError(
                f"The local operator of {job.owner} has a weight that is negative or not finite at "
                f"{job.sites.describe(site, self.nodes)}. If the coefficients or the node spacing there are extreme, "
                "rescale the problem; otherwise this is a fault in ipde_sparse."
            )

    def _on_side(self, rows: Ints, axis: int, end: int) -> Ints:
        return np.flatnonzero(self.nodes.coordinates[axis][rows] == self.nodes.grid.axes[axis][-end])

    def _slopes(self, local: Local, moments: Moments, needed: Flags) -> list[tuple[int, int, Ints, Floats]]:
        """The motion that mirroring has taken from a row meets the given slope, which makes it exact for linear u."""
        found, grid = [], self.nodes.grid
        for axis, end in zip(*np.nonzero(np.array(self.boundary.kinds) == "slope"), strict=True):
            shape = [-1 if other == axis else 1 for other in range(self.nodes.dim)]
            x = np.broadcast_to(grid.axes[axis].reshape(shape), grid.shape).flatten()
            here = self.nodes.coordinates[axis][local.rows]
            lost = moments.drift[axis] + moments.balance[axis] + local.links.differences(x, here)
            if local.exits is not None:
                np.add.at(
                    lost, local.exits.sites, local.exits.weights * (here[local.exits.sites] - local.exits.points[axis])
                )
            sites = self._on_side(local.rows, axis, end)
            sites = sites[np.broadcast_to(needed, lost.shape)[sites]]
            found.append((axis, end, sites, lost[sites]))
        return found

    def edge_terms(self, t: float, local: Local) -> tuple[Field, Field]:
        """What the slopes of sides add to each row, and what its arms that end outside bring in."""
        sloped: Field = 0.0
        for axis, end, sites, lost in local.slopes:
            slope = self.boundary.slope(t, axis, end, list(self.nodes.positions(local.rows[sites])))
            sloped = sloped + _summed(local, sites, lost * slope)
        if local.exits is None:
            return sloped, 0.0
        values = self.boundary.at(t, self.boundary.fold(list(local.exits.points)))
        return sloped, _summed(local, local.exits.sites, local.exits.weights * values)

    def upwinding(self, moments: Moments, rows: Ints, axis: int) -> Floats:
        """The sign of the drift at sites where it is upwinded, and zero elsewhere. Where it changes, weights kink."""
        drift, gaps = self._drifts(moments, axis)[self._order == 1], self.gaps[axis, rows]
        twice = 2 * moments.diffusion.get((axis, axis), 0.0) * (self._order == 2)
        central = (gaps.min(axis=1) > 0) & (np.maximum(drift * gaps[:, 1], -drift * gaps[:, 0]) <= twice)
        return np.where(central, 0.0, np.sign(drift))

    def bends(self, values: Floats, axis: int) -> Floats:
        """At each owned node, the change in the slope of `values` along `axis`; zero on a constrained side."""
        gaps, neighbours = self.gaps[axis], self._columns[:, 2 * axis : 2 * axis + 2]
        slopes = (values[neighbours] - values[self.nodes.rows, None]) / np.where(gaps > 0, gaps, 1)
        return np.where(gaps.min(axis=1) == CONSTRAINED, 0.0, slopes.sum(axis=1))


def leaving(local: Local) -> Field:
    """The weight of each row's arms that end outside."""
    return 0.0 if local.exits is None else _summed(local, local.exits.sites, local.exits.weights)


def _summed(local: Local, sites: Ints, amounts: Floats) -> Floats:
    return np.bincount(sites, amounts, local.rows.size).astype(float, copy=False)


def _array(field: Field) -> Floats:
    return field if not isinstance(field, float) else np.array([field]) if field else _ZERO


def _runs(*fields: Any) -> Ints:
    """Where each run of sites that agree in all `fields` starts, and where the last one ends."""
    differs = np.any([field[1:] != field[:-1] for field in fields if not isinstance(field, float)], axis=0)
    return np.flatnonzero(np.concatenate([[True], differs, [True]]))[: fields[0].size + 1]


def _part(field: Field, first: int, last: int) -> Field:
    return field if isinstance(field, float) else field[first:last]
