"""One `Problem` on a grid: its controls, interventions and events, and the values that are given or bounded."""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Ints
from ..engine import check_obstacles
from ..errors import ProblemError
from ..model import Control, Impulse, Problem
from ._control import ControlRows
from ._events import EventRows
from ._interventions import ImpulseRows, PushRows
from ._setting import Setting
from .geometry import Sites, unchanged
from .local import Stencil


class Held(NamedTuple):
    """The owned rows whose value is given, those values, and the obstacles (None if absent)."""

    rows: Ints
    values: Floats
    lower: Floats | None
    upper: Floats | None

    def imposed(self, values: Floats) -> Floats:
        """A copy of the owned `values` with these rows set; an obstacle overrules a boundary value."""
        values, rows = values.copy(), self.rows
        values[rows] = self.values if self.lower is None else np.maximum(self.values, self.lower[rows])
        if self.upper is not None:
            values[rows] = np.minimum(values[rows], self.upper[rows])
        return values


class Regime:
    def __init__(self, problem: Problem, setting: Setting) -> None:
        self.problem, self.setting, suffix = problem, setting, setting.suffix
        named = lambda kind, k, one: f"{kind} {k}" + (f" ({one.name!r})" if one.name is not None else "") + suffix
        self.controls = [ControlRows(one, setting, named("control", k, one)) for k, one in enumerate(problem.controls)]
        self.interventions = [
            ImpulseRows(one, setting, named("intervention", k, one))
            if isinstance(one, Impulse)
            else PushRows(one, setting, named("intervention", k, one))
            for k, one in enumerate(problem.interventions)
        ]
        taken = {name for control in self.controls for name in control.variables.names}
        controlled = bool(taken or self.interventions or len(self.controls) > 1)
        self.events = [EventRows(e, setting, f"event {k}{suffix}", controlled) for k, e in enumerate(problem.events)]
        for one in self.interventions:
            if clash := taken.intersection(one.variables.names):
                raise ProblemError(
                    f"The variable {clash.pop()!r} of {one.name} is also a control's; rename one of them."
                )
        self.obstacles = [
            None if value is None else setting.sampled(value, f"{side} obstacle{suffix}", infinite=(-np.inf, np.inf))
            for side, value in (("lower", problem.lower_obstacle), ("upper", problem.upper_obstacle))
        ]
        self.held_timed = setting.timed or any(side is not None and side.timed for side in self.obstacles)
        self.timed = self.held_timed or any(one.timed for one in (*self.controls, *self.interventions))
        self._held: tuple[float, Held] | None = None
        self._fixed: tuple[Stencil, Ints, list[Floats]] | None = None
        self._bounds: tuple[list[object], list[Floats | None]] | None = None

    def control(self, number: int) -> ControlRows:
        """Past the last one, rows that are never chosen: the last control's, unless it has none until it searches."""
        if number >= len(self.controls) and self.controls[-1].variables.names:
            return ControlRows(Control(), self.setting, "no control")
        return self.controls[min(number, len(self.controls) - 1)]

    def initial(self) -> Floats:
        setting = self.setting
        if self.problem.initial is None:
            raise ProblemError(
                f"The problem{setting.suffix} has no initial values; give Problem(..., initial=...), "
                "or use solve_stationary. A distribution needs them to find its policy, unless it is given one."
            )
        # Outside the domain the formula need not make sense.
        inside, nodes = setting.stencil(0.0).inside, setting.nodes
        values = nodes.full(
            setting.sampled(self.problem.initial, "initial value" + setting.suffix).at(0.0, Sites(needed=inside))
        )
        if inside is not None:
            values[~inside] = setting.boundary.at(0.0, list(nodes.positions(np.flatnonzero(~inside))))
        return values

    def held(self, t: float) -> Held:
        t, setting = t if self.held_timed else 0.0, self.setting
        if self._held is None or self._held[0] != t:
            stencil = setting.stencil(t)
            if self._fixed is None or self._fixed[0] is not stencil:
                rows = (~stencil.free).nonzero()[0]
                self._fixed = stencil, rows, list(setting.nodes.positions(rows))
            given = (
                setting.boundary.at(t, self._fixed[2]) if setting.timed or self._held is None else self._held[1].values
            )
            self._held = t, Held(self._fixed[1], given, *self._obstacles_at(t, stencil))
        return self._held[1]

    def _obstacles_at(self, t: float, stencil: Stencil) -> list[Floats | None]:
        nodes, inside = self.setting.nodes, stencil.inside
        samples = [None if side is None else side.at(t, Sites(needed=inside)) for side in self.obstacles]
        if self._bounds is None or not unchanged([*samples, inside], self._bounds[0]):
            sides = [None if sample is None else nodes.full(sample) for sample in samples]
            if inside is not None:  # outside the domain the state is dead, as it is outside the box
                sides = [
                    side if side is None else np.where(inside, side, absent)
                    for side, absent in zip(sides, (-np.inf, np.inf), strict=True)
                ]
            check_obstacles(sides[0], sides[1], lambda row: f"{nodes.describe(row)}{self.setting.suffix}, t = {t:g}")
            self._bounds = [*samples, inside], sides
        return self._bounds[1]
