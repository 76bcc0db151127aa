"""Choices whose rows are found by search, and never stored for more than one value of their variables.

The search is on the *discrete* row, with its own upwinding, so every row that it can choose is monotone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._types import Floats, Ints
from ..engine.operators import Products
from ..engine.policy import FLOOR, Rows
from ._choices import ControlChoice, Frame, InterventionChoice, Step
from ._control import ControlRows, Level
from ._interventions import ImpulseRows
from ._variables import FORBIDDEN
from .geometry import Sites
from .local import ANY, BACKWARD, CENTRAL, FORWARD

_SLACK = 1e-3  # of a search, as a share of the residual that it finds
_NEARBY = 0.1  # of a variable's range, within which a kink can hide a second optimum from the samples


@dataclass
class SearchedImpulse:
    choice: InterventionChoice
    whole: list[slice]  # each regime's rows
    t: float
    scale: float

    def best_rows(self, values: Floats, thorough: bool) -> Rows:
        revised = [
            part.search(self.t, values[rows], thorough or not part.variables.chosen)
            for part, rows in zip(self.choice.parts, self.whole, strict=True)
            if isinstance(part, ImpulseRows) and part.variables.searched
        ]
        return replace(self.choice.rows(self.t, self.scale), searched=True, revised=any(revised))


@dataclass
class SearchedControl:
    """`old` is the frame of the explicit part of the step, if it has one."""

    choice: ControlChoice
    step: Step
    frame: Frame
    old: Frame | None

    def best_rows(self, values: Floats, thorough: bool) -> Rows:
        choice, step, stack = self.choice, self.step, self.choice.stack
        sides = [(step.t, values, step.shares, self.frame), *([(*step.explicit, self.old)] if step.explicit else [])]
        here = stack.partition.local(values)
        base = step.shift * here - step.known  # the part of the residual that no control changes
        for _, vector, shares, frame in sides:
            if frame is not None and frame.rates is not None:
                base += step.scale * shares.local * frame.rates.differences(vector, stack.partition.local(vector))
        size = np.max(np.abs(here), where=self.frame.free, initial=0)
        noise, revised = FLOOR * size * (step.shift + step.scale * choice.diagonal) + FLOOR * np.abs(base), False
        for part, lacks, owned, whole in zip(choice.parts, choice.lacking, stack.owned, stack.whole, strict=True):
            if part.variables.searched and not lacks:
                levels = [Level(t, Products(vector[whole], stack.alone), shares, {}) for t, vector, shares, _ in sides]
                search = _Search(choice, part, levels, base[owned], step.scale)
                revised |= search.run(
                    np.flatnonzero(self.frame.free[owned]), noise[owned], thorough or not part.variables.chosen
                )
        frame, known = self.frame._replace(shared={}), step.known
        if step.explicit is not None and self.old is not None:
            known = choice.known(step, self.old._replace(shared={}), Products(step.explicit.values, stack.partition))
        rows = choice.rows(step, known, frame)
        rows.searched, rows.revised, choice.diagonal = True, revised, rows.generator.outflow
        return rows


@dataclass
class _Search:
    """For one control in one regime. Its merit is the residual of its row, signed so that more is better."""

    choice: ControlChoice
    part: ControlRows
    levels: list[Level]
    base: Floats
    scale: float

    def merit(self, sites: Sites, branch: tuple[int, int] = (0, ANY)) -> Floats:
        setting, new = self.part.setting, self.part.trial(self.levels[0], sites, branch)
        gain = new.gain
        for level in self.levels[1:]:
            old = self.part.trial(level, sites)
            gain, site = gain + old.gain, int(np.argmax(old.outflow))
            if np.max(old.outflow) > self.choice.fastest[0]:
                self.choice.fastest = (
                    float(np.max(old.outflow)),
                    f"{self.part.name} at {sites.describe(site, setting.nodes)}",
                )
        gain *= -setting.sign * self.scale
        gain += setting.sign * self.base[sites.rows] if setting.sign < 0 else self.base[sites.rows]
        if isinstance(new.crossing, np.ndarray) and (crosses := np.flatnonzero(new.crossing > setting.at_rest)).size:
            gain[crosses] = FORBIDDEN * (new.crossing[crosses] - setting.at_rest)
        return gain if new.allowed is None else np.where(new.allowed, gain, -np.inf)

    def run(self, rows: Ints, noise: Floats, thorough: bool) -> bool:
        """Choose the variables in these owned rows; tell whether any row is clearly better than before."""
        variables, t = self.part.variables, self.levels[0].t
        points, best, held = variables.search(t, self.merit, rows, noise, thorough, _SLACK)
        variables.adopt(t, rows, points)
        for which, branch in self._hidden_branches(rows, points) if thorough else ():
            others = variables.search(t, partial(self.merit, branch=branch), rows[which], noise, True, _SLACK)[0]
            merits = self.merit(Sites(rows[which], dict(zip(variables.names, others, strict=True))))
            better = merits > best[which]
            best[which[better]] = merits[better]
            variables.adopt(t, rows[which[better]], others[:, better])
        return bool(np.any(best > held + 10 * noise[rows]))

    def _hidden_branches(self, rows: Ints, points: Floats) -> Iterator[tuple[Ints, tuple[int, int]]]:
        """Where u bends the wrong way, upwinding puts a valley between two optima, which may be very close together.

        Each is then the optimum of one smooth branch of the weights. These are the branches to search by themselves.
        """
        level, setting, names = self.levels[0], self.part.setting, self.part.variables.names
        stencil, (low, high) = setting.stencil(level.t), self.part.variables.limits(level.t).take(rows, axis=2)
        for axis in range(setting.nodes.dim):
            if not (bent := np.flatnonzero(setting.sign * stencil.bends(level.products.values, axis)[rows] < 0)).size:
                continue
            seen = np.zeros((CENTRAL + 1, bent.size), dtype=bool)
            for way in np.vstack([np.eye(len(names)), -np.eye(len(names))]):
                near = (points + _NEARBY * way[:, None] * (high - low)).clip(low, high)[:, bent]
                moments = self.part.trial(level, Sites(rows[bent], dict(zip(names, near, strict=True)))).moments
                seen[stencil.branches(moments, rows[bent], setting.order, axis), np.arange(bent.size)] = True
            if (kinked := bent[seen.sum(axis=0) > 1]).size:
                yield from ((kinked, (axis, branch)) for branch in (FORWARD, BACKWARD, CENTRAL))
