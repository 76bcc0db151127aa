"""Choices whose rows are found by search, and never stored for more than one value of their variables.

The search is on the *discrete* row, with its own upwinding, so every row that it can choose is monotone.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Flags, Floats, Ints
from ..engine.operators import Products
from ..engine.policy import CLOSE, FLOOR, QUICK, WIDE, Rows
from ._choices import ControlChoice, Frame, InterventionChoice, Step
from ._control import ControlRows, Level, Tried
from ._interventions import ImpulseRows
from ._variables import FORBIDDEN
from .geometry import Sites

_SLACK = 1e-3  # of a search, as a share of the residual that it finds
_MINOR = 1e-6  # of the last search's largest gain, that a quick one may leave
_NEARBY = 0.1  # of a variable's range, within which a kink can hide a second optimum from the samples


@dataclass
class SearchedImpulse:
    choice: InterventionChoice
    t: float
    scale: float

    def best_rows(self, values: Floats, thorough: bool) -> Rows:
        stack = self.choice.stack
        revised = np.zeros(stack.partition.indices.size, dtype=bool)
        for part, owned, whole in zip(self.choice.parts, stack.owned, stack.whole, strict=True):
            if isinstance(part, ImpulseRows) and part.variables.searched:
                revised[owned] = part.search(self.t, values[whole], thorough)
        return replace(self.choice.rows(self.t, self.scale), revised=revised)


@dataclass
class SearchedControl:
    """`old` is the frame of the explicit part of the step, if it has one."""

    choice: ControlChoice
    step: Step
    frame: Frame
    old: Frame | None

    def best_rows(self, values: Floats, thorough: bool) -> Rows:
        choice, step, stack, free = self.choice, self.step, self.choice.stack, self.frame.free
        sides = [(step.t, values, step.shares, self.frame), *([(*step.explicit, self.old)] if step.explicit else [])]
        here = stack.partition.local(values)
        base = step.shift * here - step.known  # the part of the residual that no control changes
        for _, vector, shares, frame in sides:
            if frame is not None and frame.rates is not None:
                base += step.scale * shares.local * frame.rates.differences(vector, stack.partition.local(vector))
        size, revised = np.abs(here[free]).max(initial=0), np.zeros(here.size, dtype=bool)
        noise = FLOOR * (size * (step.shift + step.scale * choice.diagonal) + np.abs(base))
        for part, lacks, owned, whole in zip(choice.parts, choice.lacking, stack.owned, stack.whole, strict=True):
            if part.variables.searched and not lacks:
                levels = [Level(t, Products(vector[whole], stack.alone), shares, {}) for t, vector, shares, _ in sides]
                search = _Search(
                    choice, part, levels, base[owned], step.scale, not step.shift and choice.least_discount <= 0
                )
                rows = free[owned].nonzero()[0]
                if part.variables.chosen or thorough or size or step.shift:
                    revised[owned][rows] = search.run(rows, noise[owned], thorough)
                else:
                    search.open(rows)
        known = step.known
        if step.explicit is not None and self.old is not None:
            known = choice.known(step, self.old.afresh(), Products(step.explicit.values, stack.partition))
        offer = choice.rows(step, known, self.frame.afresh())
        offer.revised, choice.diagonal = revised, offer.generator.outflow
        return offer


@dataclass
class _Search:
    """For one control in one regime. Its merit is the residual of its row, signed so that more is better."""

    choice: ControlChoice
    part: ControlRows
    levels: list[Level]
    base: Floats
    scale: float
    undiscounted: bool

    def merit(self, sites: Sites) -> Floats:
        setting, new = self.part.setting, self.part.trial(self.levels[0], sites)
        gain = new.gain
        for level in self.levels[1:]:
            old = self.part.trial(level, sites, measured=True)
            gain, rate, site = gain + old.gain, float(np.max(old.outflow)), int(np.argmax(old.outflow))
            if rate > self.choice.fastest[0]:
                self.choice.fastest = rate, f"{self.part.name} at {sites.describe(site, setting.nodes)}"
        return self._where_allowed(setting.sign * (self.base[sites.rows] - self.scale * gain), new)

    def _where_allowed(self, merits: Floats, tried: Tried) -> Floats:
        at_rest = self.part.setting.at_rest
        if isinstance(tried.crossing, np.ndarray) and (crosses := (tried.crossing > at_rest).nonzero()[0]).size:
            merits[crosses] = FORBIDDEN * (tried.crossing[crosses] - at_rest)
        return merits if tried.allowed is None else np.where(tried.allowed, merits, -np.inf)

    def open(self, rows: Ints) -> None:
        """A first policy for a stationary problem of whose values nothing is known, where the greedy one is myopic.

        With a discount it moves as little as it can, which gives smooth values. Without one it must reach the boundary,
        and moves as fast as it can.
        """

        def calm(sites: Sites) -> Floats:
            tried = self.part.trial(self.levels[0], sites, measured=True)
            return self._where_allowed(np.where(tried.discount > 0, -1.0, 1.0) * tried.outflow, tried)

        variables = self.part.variables
        variables.adopt(0.0, rows, variables.search(0.0, calm, rows, np.zeros(self.base.size), QUICK, 0.1)[0])

    def run(self, rows: Ints, noise: Floats, thorough: bool) -> Flags:
        """Choose the variables in these owned rows; tell which of them are clearly better than before."""
        variables, t = self.part.variables, self.levels[0].t
        look, enough = (WIDE, noise) if thorough else (QUICK, np.maximum(noise, _MINOR * variables.gain))
        points, best, held = variables.search(t, self.merit, rows, enough, look, _SLACK, self.undiscounted)
        variables.adopt(t, rows, points)
        variables.gain = float(np.max(best - np.maximum(held, 0), initial=0))
        if thorough and (rough := self._rough(rows, points)).any():
            points, best[rough], _ = variables.search(t, self.merit, rows[rough], noise, CLOSE, _SLACK)
            variables.adopt(t, rows[rough], points)
        return best > held + 10 * noise[rows]

    def _rough(self, rows: Ints, points: Floats) -> Flags:
        """Where the stencil itself can make a second optimum very close to the first.

        Upwinding puts a valley between two where u bends the wrong way, and cross terms make steps in the weights.
        """
        level, setting, names = self.levels[0], self.part.setting, self.part.variables.names
        stencil, (low, high) = setting.stencil(level.t), self.part.variables.limits(level.t).take(rows, axis=2)
        axes, rough = range(setting.nodes.dim), np.zeros(rows.size, dtype=bool)
        bent = np.array([setting.sign * stencil.bends(level.products.values, axis)[rows] < 0 for axis in axes])
        if not bent.any() and len(axes) == 1:
            return rough
        seen = []
        for way in np.vstack([np.eye(len(names)), -np.eye(len(names))]):
            near = (points + _NEARBY * way[:, None] * (high - low)).clip(low, high)
            moments = self.part.trial(level, Sites(rows, dict(zip(names, near, strict=True)))).moments
            seen.append([stencil.upwinding(moments, rows, axis) for axis in axes])
            rough |= moments.crossed
        return rough | (bent & (np.ptp(seen, axis=0) > 0)).any(axis=0)
