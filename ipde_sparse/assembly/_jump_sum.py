"""A control's jump terms, each times its rate, added up. Controls with the same terms share one sum."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import Flags, Floats
from ..engine.operators import Links, Products, Term
from ..levy import Measure
from ..model import Field, Jumps
from ._setting import Setting
from ._variables import Variables
from .geometry import Sampled, Sites, unchanged
from .jumps import JumpTerm, Trial
from .local import Moments


class JumpWeights(NamedTuple):
    """J_h on the owned rows."""

    scattered: Links | None = None
    terms: tuple[Term, ...] = ()
    leaving: Field = 0.0
    crossing: Field = 0.0  # the rate of terms that can cross a constrained side
    moments: Sequence[tuple[Moments, Field]] = ()  # that the terms leave to L_h, with their rates


class JumpSum:
    def __init__(self, terms: Sequence[tuple[Sampled, JumpTerm]], setting: Setting) -> None:
        self._terms, self._setting = terms, setting
        self.timed = any(rate.timed or term.inflow_timed for rate, term in terms)
        self.variables = [name for pair in terms for part in pair for name in part.variables]
        self._weights = JumpWeights()
        self._inflow: Field = 0.0
        self._sampled: list[Any] | None = None
        self._brought: list[Any] | None = None

    @classmethod
    def of(cls, jumps: Sequence[Jumps], variables: Variables, setting: Setting, owner: str) -> "JumpSum":
        terms, shared, own = [], setting.shared, id(variables) if variables.names else None
        for one in jumps:
            rate = setting.sampled(one.rate, f"jump rate of {owner}", variables.names, sign=True)
            given = rate.coefficient.given
            rate = shared.setdefault(("rate", given if isinstance(given, float) else (id(one.rate), own)), rate)
            key = _identity(one.measure), one.size and (id(one.size), own), one.axis, one.compensate
            if key not in shared:
                place = setting.nodes, setting.boundary, setting.order, owner, setting.kernels
                shared[key] = JumpTerm(one, *place, variables.ranges())
            terms.append((rate, shared[key]))
        return shared.setdefault(tuple(terms), cls(terms, setting))

    def at(self, t: float, sites: Sites) -> tuple[JumpWeights, Field]:
        """The weights at all nodes, and what they bring in from outside; each the same object while it is unchanged."""
        if not self._terms:
            return self._weights, 0.0
        assert sites.needed is not None
        free, width = self._setting.stencil(t).free, self._setting.nodes.grid.size
        rates = [rate.at(t, sites) for rate, _ in self._terms]
        parts = [term.at(t, sites.needed if term.variables else free, sites.chosen) for _, term in self._terms]
        if not unchanged(sampled := [*rates, *parts, sites.needed], self._sampled):
            scattered, convolved = Links.none(free.size), []
            leaving: Field = 0.0
            crossing: Field = 0.0
            for stated, part in zip(rates, parts, strict=True):
                rate = np.where(sites.needed, stated, 0.0)
                convolved += [(rate, factor) for factor in part.factors]
                if part.scattered is not None:
                    scattered = Links.of(part.scattered).scaled(rate).plus(scattered, width)
                leaving = leaving + rate * part.leaving if part.leaving.any() else leaving
                crossing = crossing if part.crossing is None else crossing + rate * part.crossing
            moments = [(part.moments, rate) for rate, part in zip(rates, parts, strict=True)]
            self._weights = JumpWeights(
                scattered if scattered.columns.size else None, tuple(convolved), leaving, crossing, moments
            )
            self._sampled = sampled
        inflows = [term.inflow(t, part) for (_, term), part in zip(self._terms, parts, strict=True)]
        if not unchanged(brought := [*rates, *inflows], self._brought):
            each = (rate * inflow for rate, inflow in zip(rates, inflows, strict=True) if np.ndim(inflow))
            self._inflow, self._brought = sum(each, 0.0), brought
        return self._weights, self._inflow

    def trials(self, t: float, sites: Sites, products: Products, known: dict[Any, Trial]) -> list[tuple[Field, Trial]]:
        """Each term's rate at `sites`, and what it does to the vector of `products`, for which `known` is kept."""
        found, rows = [], sites.rows
        assert rows is not None
        for rate, term in self._terms:
            if term.variables:
                trial = term.trial(t, rows, sites.chosen, products.values)
            else:  # only the rate is chosen, so one product serves every trial
                if term not in known:
                    known[term] = _applied(term, t, self._setting.stencil(t).free, products)
                gain, outflow, moments, crossing = known[term]
                trial = Trial(
                    gain[rows], outflow[rows], moments.taken(rows), None if crossing is None else crossing[rows]
                )
            found.append((rate.at(t, sites), trial))
        return found


def _applied(term: JumpTerm, t: float, free: Flags, products: Products) -> Trial:
    part = term.at(t, free)
    gain: Floats = term.inflow(t, part) - part.leaving * products.here
    outflow = part.leaving + sum(products.partition.local(factor.inside) for factor in part.factors)
    if part.factors:
        gain -= products.differences([(np.ones(1), factor) for factor in part.factors])
    if part.scattered is not None:
        gain -= Links.of(part.scattered).differences(products.values, products.here)
        outflow = outflow + Links.of(part.scattered).totals()
    return Trial(gain, outflow, part.moments, None if part.crossing is None else part.crossing.astype(float))


def _identity(measure: Measure) -> Hashable:
    """Equal measures share their quadrature, if they can be hashed; a plain dataclass cannot."""
    try:
        hash(measure)
    except TypeError:
        return id(measure)
    return measure
