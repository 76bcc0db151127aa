"""An event on a grid: u becomes clip(factor·u(to) + add, lower, upper), with u read by linear interpolation."""

from typing import NamedTuple

import numpy as np

from .._types import Flags, Floats
from ..engine import check_obstacles
from ..errors import ProblemError
from ..model import Event, Field, vector
from ._setting import Setting
from .geometry import Landing, Sampled, Sites, land


class Happened(NamedTuple):
    """What an event did on the owned nodes."""

    values: Floats
    landing: Landing | None
    factor: Field
    stopped: Flags  # where a bound was taken
    free: Flags  # where it applied


class EventRows:
    def __init__(self, event: Event, setting: Setting, name: str, controlled: bool) -> None:
        self._controlled = controlled  # whether anything is chosen, so that the sense tells a gain from a loss
        self.times, self.name, self._setting, either = event.times, name, setting, (-np.inf, np.inf)
        self.bounds = event.lower is not None or event.upper is not None
        targets = () if event.to is None else vector(event.to, setting.nodes.grid, "target", name)
        self._to = [Sampled(one, setting.nodes, infinite=either) for one in targets]
        self._factor = setting.sampled(event.factor, f"factor of {name}", sign=True)
        self._add = setting.sampled(event.add, f"addend of {name}")
        self._bounds = [
            setting.sampled(absent if bound is None else bound, f"{side} bound of {name}", infinite=either)
            for side, bound, absent in zip(("lower", "upper"), (event.lower, event.upper), either, strict=True)
        ]
        plain = all(isinstance(x, int | float) for x in (event.factor, event.add)) and not (self.bounds or targets)
        self.is_idle = plain and (event.factor, event.add) == (1, 0)  # it only makes its times steps

    def happen(self, t: float, values: Floats) -> Happened:
        """The event at `t` on `values`, which cover the whole grid. Nodes whose value is given keep it."""
        stencil = self._setting.stencil(t)
        t = min(self.times, key=lambda own: abs(own - t))  # the step's time can differ by round-off
        nodes, free = stencil.nodes, stencil.free
        sites, here, landing = Sites(needed=free), values[nodes.rows], None
        if self._to:
            targets = [nodes.full(one.at(t, sites)) for one in self._to]
            landing = land(stencil.boundary, stencil.domain, t, targets, free)
        factor, (lower, upper) = self._factor.at(t, sites), (nodes.full(one.at(t, sites)) for one in self._bounds)
        if landing is not None and self._controlled:
            self._refuse_gifts(t, values, targets, landing, free & (factor > 0))
        check_obstacles(lower, upper, lambda row: f"{nodes.describe(row)} in {self.name}, t = {t:g}")
        moved = factor * (here if landing is None else landing.read(values)) + self._add.at(t, sites)
        bounded = moved.clip(lower, upper)
        stopped = free & (np.abs(bounded - moved) > 1e-12 * np.abs(here).max())
        return Happened(np.where(free, bounded, here), landing, factor, stopped, free)

    def _refuse_gifts(self, t: float, values: Floats, targets: list[Floats], landing: Landing, free: Flags) -> None:
        """A state past a constrained side is put back on it. That may waste a windfall, but not forgive a debt."""
        if not (crosses := (landing.crossing > 0) & free).any():
            return
        setting, on_side = self._setting, self._setting.boundary.fold(targets)
        within = [side + 1e-3 * (side - x) for x, side in zip(targets, on_side, strict=True)]
        edge, inner = (land(setting.boundary, None, t, points, crosses).read(values) for points in (on_side, within))
        if (gains := crosses & (setting.sign * (edge - inner) > 1e-12 * np.abs(edge))).any():
            raise ProblemError(
                f"From {setting.nodes.describe(int(gains.argmax()))}, {self.name} moves the state across a constrained "
                "side, and putting it back would be a free gain. Keep the target in the box, as with np.maximum, and "
                "charge for any shortfall in `add`."
            )
