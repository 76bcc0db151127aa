"""A problem on a grid, as a source of discrete Bellman equations for any time, step length and time stepping.

Its choices are numbered in this order: the controls, the switches to each regime, the interventions, the obstacles.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from .._types import Flags, Floats
from ..engine import Layout, sign_of
from ..engine.operators import Generator, Products
from ..engine.policy import MOVE, Choice, Equation, Rows, Wording, obstacles, stopping
from ..errors import ProblemError
from ..model import Grid, Problem, Regimes
from ..parallel import Team, require
from ._choices import ControlChoice, Frame, InterventionChoice, Step, switches
from ._control import Shares
from ._regime import Held, Regime
from ._searched import SearchedControl, SearchedImpulse
from ._setting import Setting
from ._stack import Stack
from ._variables import Variables
from .geometry import Nodes, land, unchanged


class Scheme:
    def __init__(self, problem: Problem | Regimes, grid: Grid, order: int, team: Team) -> None:
        _check(problem, grid, order, team)
        self._coupling = problem if isinstance(problem, Regimes) else Regimes([problem])
        problems, stacked = self._coupling.problems, isinstance(problem, Regimes)
        self.grid, self.sign = grid, sign_of(problems[0].sense)
        self.shape = (len(problems), *grid.shape) if stacked else grid.shape
        self.stack = stack = Stack(len(problems), stacked, Nodes(grid, team))
        self.partition = stack.partition
        self.regimes = regimes = [
            Regime(one, Setting(one, stack.nodes, order, f" in regime {i}" * stacked, stack.kernels))
            for i, one in enumerate(problems)
        ]
        self.controls = [
            ControlChoice(
                [r.control(k) for r in regimes],
                [k >= len(r.controls) for r in regimes],
                stack,
            )
            for k in range(max(len(one.controls) for one in problems))
        ]
        self.interventions = [
            InterventionChoice([r.interventions[k] if k < len(r.interventions) else None for r in regimes], stack)
            for k in range(max(len(one.interventions) for one in problems))
        ]
        self.switches = len(problems) * (self._coupling.switching_cost is not None)
        self.timed = any(regime.timed for regime in regimes)
        self.walled = any(regime.setting.domain is not None for regime in regimes)
        self.bounded = any(one.lower_obstacle is not None or one.upper_obstacle is not None for one in problems)
        self.has_instant_choices = bool(self.bounded or self.switches or self.interventions)
        exercised = any(event.bounds for regime in regimes for event in regime.events)
        self.has_choices = self.has_instant_choices or exercised or len(self.controls) > 1 or any(self.variables())
        self.control_names = _common_names([one.controls for one in problems])
        self.intervention_names = _common_names([one.interventions for one in problems])
        moves = [f"switch to regime {target}" for target in range(self.switches)]
        names = *self.control_names, *moves, *self.intervention_names
        self.layout = Layout(grid.axes, grid.periodic, len(problems) if stacked else None, names)
        # Not a method: a Bellman keeps this, and must pickle without the scheme and the user's functions.
        self.describe = partial(_describe, grid, stacked)
        self._wording = Wording(self.describe, _IF_SINGULAR, self._if_closed())
        self._identity: Generator | None = None
        self._frames: dict[float, Frame] = {}
        self._frees: list[Flags] | None = None

    def _if_closed(self) -> str:
        each = [part for regime in self.regimes for part in regime.controls]
        listed = [one.name + "".join(f", for any {name!r}" for name in one.variables.names) for one in each[:4]]
        return (
            f"There an infinite source, or motion across a constrained side, forbids {' and '.join(listed)}"
            f"{' and the others' * (len(each) > 4)}. Widen the bounds of the variables, or add a choice that is "
            "allowed; on a constrained side it must have no diffusion, outward drift or jumps across it."
        )

    def initial(self) -> Floats:
        return self.partition.gather(np.concatenate([regime.initial() for regime in self.regimes]))

    def refuse_events(self) -> None:
        if events := [event for regime in self.regimes for event in regime.events]:
            raise ProblemError(
                f"A stationary problem has no time, so {events[0].name} cannot happen. Drop it, or use solve."
            )

    def require_timeless(self) -> None:
        self.refuse_events()
        if self.timed:
            raise ProblemError(
                "A coefficient, boundary value or obstacle takes the argument t, but a stationary problem has no "
                "time. Remove that argument, or use solve."
            )

    def variables(self) -> Iterator[tuple[int, int, Variables]]:
        """The regime, the number of the choice, and its variables, for each choice that has some."""
        for index, regime in enumerate(self.regimes):
            moves = enumerate(regime.interventions, start=len(self.controls) + self.switches)
            for number, part in (*enumerate(regime.controls), *moves):
                if part.variables.names:
                    yield index, number, part.variables

    def fix(self, t: float, chosen: Mapping[str, Any]) -> None:
        """Hold all variables at these coefficients, which may have a first axis for the regimes."""
        if unknown := set(chosen) - {name for *_, variables in self.variables() for name in variables.names}:
            raise ProblemError(f"chosen has {unknown.pop()!r}, which is no variable of any `choose`; drop it.")
        for index, _, variables in self.variables():
            stacked = {
                name
                for name, value in chosen.items()
                if self.stack.stacked and not callable(value) and np.shape(value) == self.shape
            }
            variables.fix(t, {name: value[index] if name in stacked else value for name, value in chosen.items()})

    def frame(self, t: float) -> Frame:
        """What holds at `t` whatever is chosen. A step needs those of both its ends."""
        t, stack = t if self.timed else 0.0, self.stack
        if t not in self._frames:
            frees = [regime.setting.stencil(t).free for regime in self.regimes]
            if not unchanged(frees, self._frees):
                self._frees, self._free = frees, frees[0] if len(frees) == 1 else np.concatenate(frees)
                self._coupled = self.partition.gather(self._free)
                self._coupled = self._coupled if self._coupled.any() else ~self._coupled
                rates, costs = self._coupling.rates, self._coupling.switching_cost
                self._rates = None if rates is None else stack.between(rates, self._free)
                self._switches = [] if costs is None else switches(costs, self.sign, self._free, stack)
            frame = Frame(
                self._free,
                self._joined([regime.held(t) for regime in self.regimes]),
                self._rates,
                {},
                self._coupled,
                self._switches,
            )
            self._frames = {**dict([*self._frames.items()][-1:]), t: frame}
        return self._frames[t]

    def _joined(self, each: list[Held]) -> Held:
        if len(each) == 1:
            return each[0]
        lower = self.stack.bound([one.lower for one in each], -np.inf)
        upper = self.stack.bound([one.upper for one in each], np.inf)
        rows = np.concatenate([one.rows + owned.start for one, owned in zip(each, self.stack.owned, strict=True)])
        return Held(rows, np.concatenate([one.values for one in each]), lower, upper)

    def equation(self, step: Step) -> Equation:
        old, knowns = None, [step.known] * len(self.controls)
        if step.explicit is not None:  # first, since the new time's weights overwrite the old
            old, products = self.frame(step.explicit.t), Products(step.explicit.values, self.partition)
            shared = old.afresh()
            knowns = [step.known if one.searched else one.known(step, shared, products) for one in self.controls]
            for one in self.controls:
                one.fastest = (0.0, "") if one.searched else one.fastest
        frame = self.frame(step.t).afresh()
        choices: list[Choice] = [
            SearchedControl(one, step, frame, old) if one.searched else one.rows(step, known, frame)
            for one, known in zip(self.controls, knowns, strict=True)
        ]
        return self._with_instant_choices(choices, step.t, step.scale, frame)

    def projection(self, t: float, values: Floats) -> Equation:
        """The equation of a step of length zero: `values`, but within every constraint that holds at `t`."""
        frame, known = self.frame(t), self.partition.local(values).copy()
        known[frame.held.rows] = frame.held.values
        return self._with_instant_choices([Rows(self.identity, known)] * len(self.controls), t, 1.0, frame)

    @property
    def identity(self) -> Generator:
        self._identity = self._identity or stopping(self.partition)
        return self._identity

    def _with_instant_choices(self, choices: list[Choice], t: float, scale: float, frame: Frame) -> Equation:
        choices += [Rows(generator, scale * cost, 0.0, scale, MOVE) for generator, cost in frame.switches]
        for one in self.interventions:
            choices.append(SearchedImpulse(one, t, scale) if one.searched else one.rows(t, scale))
        if self.bounded:
            choices += obstacles(self.identity, frame.held.lower, frame.held.upper, self.sign)
        return Equation(choices, self.sign, self.partition, frame.coupled, self._wording)

    def data_sizes(self, t: float, initial: bool) -> Floats:
        """In each row, the largest of the obstacles, the `initial` value and the first control's source."""
        held, source = self.frame(t).held, self.stack.field([part.at(t)[1].source for part in self.controls[0].parts])
        sizes = np.zeros(self.partition.indices.size) + np.abs(source)
        for side in (held.lower, held.upper):
            sizes = sizes if side is None else np.maximum(sizes, np.where(np.isfinite(side), np.abs(side), 0))
        return np.maximum(self.partition.gather(sizes), np.abs(self.initial()) if initial else 0)

    def shared_among_nodes(self, point: Floats) -> Floats:
        """The weights of linear interpolation at a point of the box."""
        landing = land(self.regimes[0].setting.boundary, None, 0.0, list(point[:, None]), None)
        return np.bincount(landing.columns.ravel(), landing.weights.ravel(), self.grid.size).astype(float)

    def least_discount(self) -> float:
        """Over all controls and processes, in the rows that were last offered."""
        return -self.partition.max(-min(one.least_discount for one in self.controls))[0]

    def fastest(self, t: float, shares: Shares) -> tuple[float, str]:
        """The largest weight that these explicit terms take from a node's own value in unit time, and where.

        For a control with variables it is the largest that the search has met.
        """
        frame, found = self.frame(t).afresh(), []
        for one in self.controls:
            if not one.searched and (made := one.generator(t, shares, False, frame)) is not one.measured:
                one.measured, one.fastest = made, (float(made.outflow.max()), one.blame(int(made.outflow.argmax())))
            found.append(one.fastest)
        return self.partition.worst(*max(found, key=lambda pair: pair[0]))


_IF_SINGULAR = (
    "Add a positive discount, or a boundary value that can be reached; for a long-run average, use solve_ergodic."
)


def _common_names(lists: list[tuple[Any, ...]]) -> tuple[str | None, ...]:
    """A choice's number has a name only if it means the same in every regime."""
    stated = [{each[k].name for each in lists if k < len(each)} for k in range(max(map(len, lists)))]
    return tuple(names.pop() if len(names) == 1 else None for names in stated)


def _describe(grid: Grid, stacked: bool, row: int) -> str:
    """A row of the whole system, in words."""
    regime, node = divmod(row, grid.size)
    return grid._describe(node) + f" of regime {regime}" * stacked


def _check(problem: Problem | Regimes, grid: Grid, order: int, team: Team) -> None:
    if not isinstance(problem, Problem | Regimes):
        raise ProblemError(f"problem is {type(problem).__name__}; give a Problem, as in Problem(controls, initial=g).")
    if not isinstance(grid, Grid):
        raise ProblemError(f"grid is {type(grid).__name__}; give a Grid, as in Grid(np.linspace(0, 1, 101)).")
    if isinstance(order, bool) or order not in (1, 2):
        raise ProblemError(f"order is {order!r}; it must be 1 (the paper's scheme) or 2.")
    if grid.shape[0] < team.count:
        raise ProblemError(f"The first axis has {grid.shape[0]} nodes for {team.count} processes; use fewer processes.")
    problems = problem.problems if isinstance(problem, Regimes) else (problem,)
    controls, stencil = max(len(one.controls) for one in problems), 2 * len(grid.axes) + 1
    rows = len(problems) * grid.size
    # Per row: each control's stencil and vectors, then the policy's matrix, a hierarchy and a Krylov basis.
    require(
        rows / team.count * (controls * (12 * stencil + 56) + 60 * stencil + 200) + 32 * rows,
        f"A problem with {rows:,} unknowns and {controls} control{'s' * (controls > 1)}",
        "Use fewer nodes or controls, or share it among machines with linear_solver='petsc'.",
    )
