"""One control of one problem: its operators at any time, and what they would give for any values of its variables.

Nothing is redone unless something that it was made from has changed, and weights are refilled in place.
"""

from typing import Any, NamedTuple

import numpy as np

from .._types import Flags, Floats
from ..engine.operators import Links, Products
from ..model import Control, Field
from ._jump_sum import JumpSum, JumpWeights
from ._setting import Setting
from ._variables import Variables
from .geometry import Sites, unchanged
from .jumps import Trial
from .local import Local, Moments, OwnMoments, leaving


class Shares(NamedTuple):
    """How much of each part of the operator one side of a time step takes."""

    local: float = 1.0
    jumps: float = 1.0
    reaction: float = 1.0
    exits: float = 1.0  # arms that are cut short can be very heavy, so they are never explicit


class Operators(NamedTuple):
    """On the owned rows; zero where the value is given or the control is forbidden."""

    local: Links
    exits: Field  # the weight of the arms of L_h that end outside
    jumps: JumpWeights
    discount: Field


class Forcing(NamedTuple):
    """The terms without u, in the order of `Shares`, and where the control is forbidden."""

    slopes: Field
    inflow: Field
    source: Field
    exits: Field
    closed: Flags | None


class Level(NamedTuple):
    """Values on which a control is tried, at their time, with the shares of its parts that act on them."""

    t: float
    products: Products
    shares: Shares
    known: dict[Any, Trial]  # what the jump terms do to them


class ControlRows:
    def __init__(self, control: Control, setting: Setting, name: str) -> None:
        self.name, self.setting = name, setting
        self.variables = variables = Variables(control.choose, setting, name)
        self._own = OwnMoments(control, setting.nodes, name)
        self._discount = setting.sampled(control.discount, f"discount of {name}", variables.names)
        self._source = setting.sampled(
            control.source, f"source of {name}", variables.names, infinite=[setting.sign * np.inf]
        )
        self._jumps = JumpSum.of(control._jump_terms, variables, setting, name)
        coefficients = [*self._own.coefficients, self._discount, self._source]
        variables.require_use([*self._jumps.variables, *(name for one in coefficients for name in one.variables)])
        self.changes = variables.timed or self._jumps.timed or any(one.timed for one in coefficients)  # by itself
        self.timed = self.changes or setting.moves or (setting.boundary.timed and setting.reads_edges)
        self._varies = self.timed or bool(variables.names)
        for one in coefficients:
            one.keep = self._varies
        self._when: tuple[float, Any] | None = None
        self._local: Local | None = None
        self._needed = np.zeros(0, dtype=bool)
        self._operators: Operators
        self._forcing: Forcing
        self._sampled: list[Any] | None = None

    def at(self, t: float) -> tuple[Operators, Forcing]:
        """At the values that the variables hold. Each is the same object for as long as it is unchanged."""
        t, chosen = t if self.timed else 0.0, self.variables.chosen
        if self._when is None or self._when[0] != t or self._when[1] is not chosen:
            self._refill(t)
            self._when = t, chosen
        return self._operators, self._forcing

    def discounts(self) -> bool:
        """Whether the discount is anywhere not zero, among the nodes of all processes. Where unused, it may be NaN."""
        if self._discount.variables:
            return True
        somewhere = np.any((np.abs(self._discount.unchecked(0.0)) > 0) & self.setting.stencil(0.0).free)
        return bool(self.setting.nodes.team.max(bool(somewhere))[0])

    def _refill(self, t: float) -> None:
        setting, first = self.setting, self._when is None
        stencil, allowed = setting.stencil(t), self.variables.open
        needed = stencil.free if allowed is None else stencil.free & allowed
        source, sites = self._source_at(t, Sites(None, self.variables.chosen, needed))
        assert sites.needed is not None
        if sites.needed is not stencil.free and np.array_equal(sites.needed, self._needed):
            sites = sites._replace(needed=self._needed)
        self._needed = needed = stencil.free if sites.needed is None else sites.needed
        discount = self._discount.at(t, sites)
        jumps, inflow = self._jumps.at(t, sites)
        samples = [one.at(t, sites) for one in self._own.coefficients]
        if reweighed := not unchanged(sampled := [*samples, jumps, stencil, sites.needed], self._sampled):
            moments = self._own.of(samples, sites)
            for more, rate in jumps.moments:
                moments = moments.plus(more, rate)
            self._local = stencil.weigh(moments, sites, self.name, self._local)
            self._sampled = sampled if self._varies else None
        assert self._local is not None
        if reweighed or discount is not self._operators.discount:
            self._operators = Operators(self._local.links, leaving(self._local), jumps, discount)
        closed = None if needed is stencil.free else stencil.free & ~needed
        forcing = self._forcing_of(t, self._local, source, closed, jumps.crossing, inflow)
        if first or not unchanged(forcing, self._forcing):
            self._forcing = forcing

    def _forcing_of(
        self, t: float, local: Local, source: Field, closed: Flags | None, crossing: Field = 0.0, inflow: Field = 0.0
    ) -> Forcing:
        if local.crossing is not None:
            # A search stays well within this allowance, so that round-off cannot forbid what it finds.
            crosses = local.crossing + crossing > 1000 * self.setting.at_rest
            closed = crosses if closed is None else crosses | closed
        slopes, exits = self.setting.stencil(t).edge_terms(t, local)
        return Forcing(slopes, inflow, source, exits, closed)

    def local_terms(self, t: float, sites: Sites) -> tuple[Local, Field, Forcing]:
        """The weights, the discount and the forcing of a control with no jumps, at sites that may span many times."""
        if not sites.times:
            discount, forcing = self.at(t)[0].discount, self._forcing
            assert self._local is not None
            return self._local, discount, forcing
        source, open_sites = self._source_at(t, sites)
        moments = self._own.of([one.at(t, open_sites) for one in self._own.coefficients], open_sites)
        local = self.setting.stencil(t).weigh(moments, open_sites, self.name)
        closed = None if open_sites is sites else np.asarray(sites.needed != open_sites.needed)
        return local, self._discount.at(t, open_sites), self._forcing_of(t, local, source, closed)

    def _source_at(self, t: float, sites: Sites) -> tuple[Field, Sites]:
        """The finite source, and the sites without those where it forbids the control."""
        source = self._source.at(t, sites)
        if not self._source.has_infinity or not np.isinf(source).any():
            return source, sites
        forbidden = np.isinf(source)
        allowed = np.broadcast_to(~forbidden, (self.setting.nodes.size,) if sites.rows is None else sites.rows.shape)
        return np.where(allowed, source, 0.0), sites._replace(
            needed=allowed & (True if sites.needed is None else sites.needed)
        )

    def trial(self, level: Level, sites: Sites, measured: bool = False) -> "Tried":
        """What the control would give at `sites`. It is the same discretisation as `at`, but nothing is stored."""
        setting, (t, products, shares, known), rows = self.setting, level, sites.rows
        assert rows is not None
        stencil, here = setting.stencil(t), products.here.take(rows)
        source, open_sites = self._source_at(t, sites._replace(needed=stencil.free[rows]) if setting.moves else sites)
        discount, jumps = self._discount.at(t, open_sites), self._jumps.trials(t, open_sites, products, known)
        moments = self._own.of([one.at(t, open_sites) for one in self._own.coefficients], open_sites)
        gain = source - discount * here
        crossing: Field = 0.0
        outflow: Field = 0.0
        gain = gain if shares.reaction == 1 else shares.reaction * gain
        for rate, trial in jumps:
            moments, gain = moments.plus(trial.moments, rate), gain + shares.jumps * rate * trial.gain
            if trial.crossing is not None:
                crossing = crossing + (rate * trial.crossing > 0) * (rate * trial.crossing + 2 * setting.at_rest)
        local = stencil.weigh(moments, open_sites, self.name)
        slopes, exits = stencil.edge_terms(t, local)
        gain -= shares.local * local.links.differences(products.values, here)
        if local.slopes or local.exits is not None:
            gain += shares.local * slopes + shares.exits * (exits - leaving(local) * here)
        if measured:
            outflow = shares.local * local.links.totals() + shares.reaction * discount
            outflow += shares.jumps * sum(rate * trial.outflow for rate, trial in jumps)
        if local.crossing is not None:
            crossing = local.crossing + crossing if jumps else local.crossing
        return Tried(gain, crossing, open_sites.needed, outflow, discount, moments)


class Tried(NamedTuple):
    gain: Floats  # L u + J u - c·u + f, each with its share
    crossing: Field  # the speed with which the state is driven through a constrained side
    allowed: Flags | None  # by the source
    outflow: Field  # if `measured`, the weight taken from a node's own value
    discount: Field
    moments: Moments
