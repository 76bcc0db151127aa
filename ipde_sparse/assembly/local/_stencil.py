"""The local operator L_h ≈ tr(a D²) + b·D, as weights ≥ 0 on differences.

A `Stencil` holds what the grid, the boundary and the domain fix: each node's neighbours, and how far away they are.
`weigh` turns coefficients into checked weights on it, alike for a constant control, a new time, and trial values of
a control's variables. Cross derivatives go to oblique arms first (`_oblique`), and what is left to `three_point`.

An arm that meets the edge of the domain, or passes an `Outside` side, ends there and reads the boundary value.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._types import Flags, Floats, Ints
from ...engine.operators import Links, by_blocks
from ...errors import MonotonicityError
from ...model import Field
from ...parallel import over_rows
from ..geometry import NEAR, Boundary, Domain, Geometry, Nodes, Sites
from . import _directions, _oblique, _three_point
from ._diffusion import Moments
from ._three_point import ANY, BACKWARD, CENTRAL, CONSTRAINED, FORWARD, MIRRORED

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


class Stencil:
    """`free` marks the owned nodes on which the equation holds."""

    def __init__(self, nodes: Nodes, boundary: Boundary, domain: Domain | None) -> None:
        self.nodes, self.boundary, self.domain, grid = nodes, boundary, domain, nodes.grid
        self.inside = None if domain is None else domain.inside[nodes.first : nodes.first + nodes.size]
        self.free = ~boundary.on_edge(nodes) if self.inside is None else ~boundary.on_edge(nodes) & self.inside
        self.gaps = np.empty((nodes.dim, nodes.size, 2))
        columns, cut = np.empty((*nodes.shape, 2 * nodes.dim), nodes.index_type), None
        for axis, (line, step, kinds) in enumerate(zip(grid.axes, grid._steps, boundary.kinds, strict=True)):
            widths = np.diff(line) if step is None else np.full(line.size - 1, step)
            for end, way in enumerate((-1, 1)):
                wraps, width = grid.periodic[axis], widths[-end]
                edge = {"periodic": width, "outside": NEAR * width, "constrained": CONSTRAINED}.get(
                    kinds[end], MIRRORED
                )
                gaps, moves = np.append(widths, edge) if end else np.append(edge, widths), np.full(line.size, way)
                moves[-end] = -way * (line.size - 1) * wraps
                self.gaps[axis].reshape(*nodes.shape, 2)[..., end] = nodes.spread(axis, gaps)
                moves *= int(np.prod(grid.shape[axis + 1 :]))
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

    def weigh(
        self,
        moments: Moments,
        sites: Sites,
        order: int,
        owner: str,
        into: Local | None = None,
        branch: tuple[int, int] = (0, ANY),
    ) -> Local:
        """The weights at `sites`, in the arrays of `into` where they fit. `branch` holds one axis to one branch."""
        nodes, rows = self.nodes, self.nodes.owned if sites.rows is None else sites.rows
        needed = _ALL if sites.needed is None else sites.needed
        crossing = np.zeros(rows.size * self._constrained)
        exits: list[Exits] = []
        if nodes.dim > 1 and any(i != j and np.any(value) for (i, j), value in moments.diffusion.items()):
            work = (
                moments,
                sites._replace(rows=rows, needed=np.broadcast_to(needed, rows.shape)),
                order,
                owner,
                crossing,
                exits,
            )
            # The domain is the user's function, which must not be called from our threads.
            links = Links.of(
                self._oblique(0, rows.size, *work) if self.domain else by_blocks(self._oblique, rows.size, *work)
            )
        else:
            links = (
                into.links
                if into is not None and into.links.columns.base is self._columns.base
                else self._table(sites.rows)
            )
            for axis in range(nodes.dim):
                drift, balance = moments.drift[axis], moments.balance[axis]
                central, upwind = (
                    (balance, drift) if order == 1 else (drift + balance if np.any(balance) else drift, _ZERO)
                )
                fields = (_array(field) for field in (moments.diffusion.get((axis, axis), 0.0), central, upwind))
                forced = branch[1] if branch[0] == axis else ANY
                weights = links.weights.reshape(rows.size, -1)
                faults = over_rows(
                    _three_point.three_point,
                    rows.size,
                    rows,
                    self.gaps[axis],
                    needed,
                    *fields,
                    forced,
                    weights,
                    2 * axis,
                    crossing,
                )
                self._check(max(faults), sites, owner)
            exits += self._take_exits(rows, weights, 0)
        ended = (
            Exits(
                *(
                    np.concatenate(parts, axis=-1)
                    for parts in zip(*sorted(exits, key=lambda e: e.sites[0]), strict=True)
                )
            )
            if exits
            else None
        )
        local = Local(rows, links, ended, crossing if self._constrained else None, [])
        return local._replace(slopes=self._slopes(local, moments, needed)) if self._sloped else local

    def _table(self, rows: Ints | None) -> Links:
        """Links to the neighbours of `rows`, or of all, with weights yet to be written."""
        columns = self._columns if rows is None else self._columns.take(rows, axis=0)
        if self._pointers.size <= len(columns):
            kind = sparse.get_index_dtype(maxval=max(columns.size, self.nodes.grid.size))
            self._pointers = np.arange(0, columns.size + 1, columns.shape[1], dtype=kind)
        return Links(self._pointers[: len(columns) + 1], columns.ravel(), np.empty(columns.size))

    def _take_exits(self, rows: Ints, weights: Floats, first: int) -> list[Exits]:
        """Move the weights of arms that end outside from the table into a list."""
        if self._cut is None:
            return []
        sites, slots = np.nonzero(self._cut[rows] & (weights != 0))
        found = Exits(
            first + sites, weights[sites, slots], self.nodes.positions(rows[sites]) + self._arms(rows[sites], slots)
        )
        weights[sites, slots] = 0
        return [found] if sites.size else []

    def _oblique(
        self,
        first: int,
        last: int,
        moments: Moments,
        sites: Sites,
        order: int,
        owner: str,
        crossing: Floats,
        exits: list[Exits],
    ) -> sparse.csr_array:
        """The rows of some sites, where the diffusion has cross terms."""
        assert sites.rows is not None and sites.needed is not None
        nodes, dim, rows, needed = self.nodes, self.nodes.dim, sites.rows[first:last], sites.needed[first:last].copy()
        diffusion, (central, along), upwind = (
            np.zeros((rows.size, dim, dim)),
            np.zeros((2, rows.size, dim)),
            np.zeros((dim, rows.size)),
        )
        for (i, j), value in moments.diffusion.items():
            diffusion[:, i, j] = diffusion[:, j, i] = _part(value, first, last)
        for axis in range(dim):
            (upwind if order == 1 else central.T)[axis] = _part(moments.drift[axis], first, last)
            central[:, axis] += _part(moments.balance[axis], first, last)
            for end in (0, 1):
                # Whether the state leaves through such a side depends on the diffusion across it alone.
                if self.boundary.kinds[axis][end] in ("outside", "constrained"):
                    edge, others = self._on_side(rows, axis, end)[:, None], np.delete(np.arange(dim), axis)
                    diffusion[edge, axis, others] = diffusion[edge, others, axis] = 0
        numbers = nodes.rows[rows]
        found = _directions.directions(*self._geometry.arrays, numbers, needed, diffusion)
        reach = self._reach(rows, found, needed)
        counts, columns, entries, cut = _oblique.links(
            *self._geometry.arrays, numbers, needed, found, reach, diffusion, central, along
        )
        if (leaving := np.nonzero(cut))[0].size:
            exits.append(
                Exits(first + leaving[0], cut[leaving], nodes.positions(rows[leaving[0]]) + found[-1][leaving].T)
            )
        table = Links.table(self._columns.take(rows, axis=0), np.empty((rows.size, 2 * dim)), nodes.grid.size)
        weights = table.weights.reshape(rows.size, -1)
        for axis in range(dim):
            fields = along[:, axis].copy(), central[:, axis].copy(), upwind[axis]
            fault = _three_point.three_point(
                0, rows.size, rows, self.gaps[axis], needed, *fields, ANY, weights, 2 * axis, crossing[first:last]
            )
            self._check(first + fault if fault >= 0 else -1, sites, owner)
        if not (sound := (entries >= 0) & (entries < np.inf)).all():
            self._check(first + int(np.searchsorted(np.cumsum(counts), sound.argmin(), side="right")), sites, owner)
        exits += self._take_exits(rows, weights, first)
        return table.plus(Links.counted(counts, columns, entries, nodes.grid.size), nodes.grid.size).tocsr(
            nodes.grid.size
        )

    @cached_property
    def _geometry(self) -> Geometry:
        return Geometry(self.nodes.grid)

    def _reach(self, rows: Ints, found: _directions.Directions, needed: Flags) -> Floats:
        """The share of each oblique arm that lies within the domain; empty without one."""
        _, gaps, pairs, _, _, arms = found
        if self.domain is None:
            return np.ones((0, *arms.shape[1:3]))
        reach = np.ones(arms.shape[:3])
        site, pair, side = np.nonzero(
            np.broadcast_to((np.arange(arms.shape[1]) < (pairs * needed)[:, None])[..., None], reach.shape)
        )
        near = self.domain.near(
            self.nodes.rows[rows[site]], 2 * np.abs(arms[site, pair, side] / gaps[site, 2]).max(axis=1)
        )
        site, pair, side = site[near], pair[near], side[near]
        reach[site, pair, side] = self.domain.shares(
            self.nodes.positions(rows[site]), arms[site, pair, side].T, oblique=True
        )
        return reach

    def _check(self, site: int, sites: Sites, owner: str) -> None:
        if site >= 0:
            raise MonotonicityError(
                f"The local operator of {owner} has a weight that is negative or not finite at "
                f"{sites.describe(site, self.nodes)}. If the coefficients or the node spacing there are extreme, "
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

    def branches(self, moments: Moments, rows: Ints, order: int, axis: int) -> Ints:
        """The branch that each site is on."""
        drift = moments.drift[axis] + (moments.balance[axis] if order == 2 else 0.0)
        twice, gaps = 2 * moments.diffusion.get((axis, axis), 0.0) * (order == 2), self.gaps[axis, rows]
        return np.where(drift * gaps[:, 1] > twice, FORWARD, np.where(-drift * gaps[:, 0] > twice, BACKWARD, CENTRAL))

    def bends(self, values: Floats, axis: int) -> Floats:
        """At each owned node, the change in the slope of `values` along `axis`; zero on edges."""
        gaps, around = (
            self.gaps[axis],
            values[self._columns[:, 2 * axis : 2 * axis + 2]] - values[self.nodes.rows, None],
        )
        return np.where(gaps.min(axis=1) > 0, np.sum(around / np.where(gaps > 0, gaps, 1), axis=1), 0.0)


def leaving(local: Local) -> Field:
    """The weight of each row's arms that end outside."""
    return 0.0 if local.exits is None else _summed(local, local.exits.sites, local.exits.weights)


def _summed(local: Local, sites: Ints, amounts: Floats) -> Floats:
    return np.bincount(sites, amounts, local.rows.size).astype(float, copy=False)


def _array(field: Field) -> Floats:
    return np.array([field]) if isinstance(field, float) else field


def _part(field: Field, first: int, last: int) -> Field:
    return field if isinstance(field, float) else field[first:last]
