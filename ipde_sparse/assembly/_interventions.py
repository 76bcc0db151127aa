"""Impulses and pushes, as rows with no identity term: u(x) - u(where it lands) = ±cost."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._types import EPS, Flags, Floats, Ints
from ..engine.operators import Links
from ..engine.policy import QUICK, WIDE
from ..errors import IllPosedError
from ..model import Impulse, Push, vector
from ._setting import Setting
from ._variables import FORBIDDEN, Variables
from .geometry import Landing, Sampled, Sites, land
from .local import Moments, leaving

_SLACK = 0.25  # of a search, as a share of the residual; a move that is not made need only be known to be worse


class Move(NamedTuple):
    """Σ w (u_i - u_j) + leaving·u_i = rhs on the owned nodes, with an infinite `rhs` where the move is closed."""

    links: Links
    leaving: Floats
    rhs: Floats


class _Intervention:
    def __init__(self, way: Any, word: str, cost: Any, choose: Any, setting: Setting, name: str) -> None:
        self.name, self._setting = name, setting
        self.variables = variables = Variables(choose, setting, name)
        self._way = [
            Sampled(one, setting.nodes) for one in vector(way, setting.nodes.grid, word, name, variables.names)
        ]
        self._cost = setting.sampled(cost, f"cost of {name}", variables.names, infinite=[np.inf])
        variables.require_use([name for one in (*self._way, self._cost) for name in one.variables])
        self.timed = setting.timed or variables.timed or any(one.timed for one in (*self._way, self._cost))
        self._last: tuple[float, Any, Move] | None = None

    def at(self, t: float) -> Move:
        """At the values that the variables hold; the same object for as long as it is unchanged."""
        t, chosen, free = t if self.timed else 0.0, self.variables.chosen, self._setting.stencil(t).free
        if self._last is None or self._last[0] != t or self._last[1] is not chosen:
            sites = Sites(None, chosen, free if self.variables.open is None else free & self.variables.open)
            self._last = t, chosen, self._move(t, *self._priced(t, sites))
        return self._last[2]

    def _priced(self, t: float, sites: Sites) -> tuple[Sites, Floats, list[Floats]]:
        """The sites at which the move has a finite cost, that cost, and the target or the direction."""
        shape = (self._setting.nodes.size,) if sites.rows is None else sites.rows.shape
        cost = np.broadcast_to(self._cost.at(t, sites), shape)
        if sites.needed is not None or np.isinf(cost).any():
            sites = sites._replace(needed=np.isfinite(cost) & (True if sites.needed is None else sites.needed))
        return sites, cost, [np.broadcast_to(one.at(t, sites), shape) for one in self._way]

    def _move(self, t: float, sites: Sites, cost: Floats, way: list[Floats]) -> Move:
        raise NotImplementedError


class PushRows(_Intervention):
    """The derivative along the direction, upwind, equals the cost. A push that would leave the box is closed."""

    def __init__(self, push: Push, setting: Setting, name: str) -> None:
        super().__init__(push.direction, "direction", push.cost, None, setting, name)

    def _move(self, t: float, sites: Sites, cost: Floats, way: list[Floats]) -> Move:
        stencil, allowed = self._setting.stencil(t), np.any(way, axis=0) & sites.needed
        for speed, gaps in zip(way, stencil.gaps, strict=True):
            allowed &= np.where(speed > 0, gaps[:, 1] > 0, (speed == 0) | (gaps[:, 0] > 0))
        moments = Moments({}, [speed.copy() for speed in way], [0.0] * len(way))  # with no diffusion, that is upwind
        local = stencil.weigh(moments, sites._replace(needed=allowed), self.name)
        rhs = np.where(allowed, self._setting.sign * cost + stencil.edge_terms(t, local)[1], np.inf)
        return Move(local.links, self._setting.nodes.full(leaving(local)), rhs)


class ImpulseRows(_Intervention):
    """The target is read by linear interpolation. One past a constrained side is closed."""

    def __init__(self, impulse: Impulse, setting: Setting, name: str) -> None:
        super().__init__(impulse.to, "target", impulse.cost, impulse.choose, setting, name)

    def _land(self, t: float, targets: list[Floats], sites: Sites) -> Landing:
        return land(self._setting.boundary, self._setting.stencil(t).domain, t, targets, sites.needed)

    def _move(self, t: float, sites: Sites, cost: Floats, way: list[Floats]) -> Move:
        nodes, landing = self._setting.nodes, self._land(t, way, sites)
        allowed = (landing.crossing == 0) & sites.needed
        weights = landing.weights * (allowed & (landing.columns != nodes.rows))
        idle = allowed & ~landing.leaves & (weights.sum(axis=0) < 1e-6)
        rhs = self._setting.sign * cost + landing.inflow
        negligible = _negligible(cost[allowed], nodes.grid.shape) if idle.any() else 0.0
        if (free := idle & (self._setting.sign * rhs <= negligible)).any():
            raise IllPosedError(
                f"At {sites.describe(int(free.argmax()), nodes)}, {self.name} leaves the state where it is for the "
                f"cost {cost[free.argmax()]:.3g}: a cycle that costs nothing or pays. Give it a positive fixed "
                "cost, or an infinite one where it does not move; a purely proportional cost is a Push."
            )
        links = Links.table(landing.columns.T.copy(), (weights * ~idle).T.copy(), nodes.grid.size)
        return Move(links, landing.leaves.astype(float), np.where(allowed & ~idle, rhs, np.inf))

    def search(self, t: float, values: Floats, thorough: bool) -> Flags:
        """Choose the best targets at `values`, which are all nodes'; tell which are clearly better than before."""
        setting, rows = self._setting, np.flatnonzero(self._setting.stencil(t).free)
        here, first = values[setting.nodes.rows], not self.variables.chosen  # one missed target spoils a good guess

        def merit(sites: Sites, moving: bool = False) -> Floats:
            sites, cost, targets = self._priced(t, sites)
            landing = self._land(t, targets, sites)
            saved = setting.sign * (here[sites.rows] - landing.read(values)) - cost
            if moving:  # for each unit of weight that leaves the node
                saved /= np.maximum(1 - _staying(landing, setting.nodes.rows[sites.rows]), 1e-9)
            return np.where(landing.crossing > 0, FORBIDDEN * landing.crossing, saved)

        noise = np.full(here.size, 4 * EPS * np.abs(here[rows]).max(initial=0))
        points, best, held = self.variables.search(t, merit, rows, noise, WIDE if thorough or first else QUICK, _SLACK)
        self.variables.adopt(t, rows, points)
        if thorough:
            # To stay is often the least bad target, but it is no way out of a node that has no other choice.
            idle = rows[((self.at(t).links.totals() + self.at(t).leaving)[rows] < 0.5) & (best < 0)]
            others = self.variables.search(t, partial(merit, moving=True), idle, noise, QUICK, _SLACK)[0]
            self.variables.adopt(t, idle, others)
        revised = np.zeros(here.size, dtype=bool)
        revised[rows] = best > np.maximum(held, 0) + 10 * noise[rows]
        return revised


def _negligible(costs: Floats, shape: tuple[int, ...]) -> float:
    """What a proportional cost can be where the state does not move. Costs that only deter do not set the scale."""
    paid = np.abs(costs[costs != 0])
    return 1e-6 * float(np.percentile(paid, 10)) / max(shape) if paid.size else 0.0


def _staying(landing: Landing, nodes: Ints) -> Floats:
    return np.sum(landing.weights, axis=0, where=landing.columns == nodes)
