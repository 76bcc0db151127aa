"""A problem on a grid, as a source of discrete Bellman equations for any time, step length and weighting.

With weights (θ, ϑ, ρ) on the local, jump and reaction terms, control k has

    G_k = -θ L_k - ϑ J_k + ρ c_k,    forcing_k = ρ f_k + ϑ inflow_k,

and an implicit step is (I + dt·G_k) u = known + dt·forcing_k. Fixed rows read u = boundary value.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import Floats, Ints
from ..engine import Layout, sign_of
from ..engine.operators import Generator, Links, Term
from ..engine.policy import NONE, Equation, Family
from ..errors import IllPosedError, ProblemError
from ..model import Field, Grid, Problem, Regimes
from ..parallel import Team, require
from ._parts import InTime, Kernels, Matrices, Parts
from ._regimes import Stack
from .geometry import Nodes


class Weights(NamedTuple):
    local: float = 1.0
    jumps: float = 1.0
    reaction: float = 1.0


class Scheme:
    """`matrices[k](t)`, `forcing[k](t)`, `free(t)` and `held(t)` for the owned rows of all regimes."""

    def __init__(self, problem: Problem | Regimes, grid: Grid, order: int, team: Team) -> None:
        _check(problem, grid, order, team)
        self.grid = grid
        self.regimes = len(problem.problems) if isinstance(problem, Regimes) else None
        problems = problem.problems if isinstance(problem, Regimes) else (problem,)
        # Not a method: a Bellman keeps this, and must pickle without the scheme and the user's functions.
        self.describe = partial(_describe, grid, self.regimes)
        self.sign = sign_of(problems[0].sense)
        self.nodes = nodes = Nodes(grid, team)
        starts = [regime * grid.size + nodes.first for regime in range(len(problems))]
        self.partition = team.partition(
            len(problems) * grid.size, [range(start, start + nodes.size) for start in starts]
        )
        kernels = Kernels()
        self.parts = parts = [
            Parts(one, nodes, order, f" in regime {i}" if self.regimes else "", kernels)
            for i, one in enumerate(problems)
        ]
        self.closed: list[Ints] = []  # per control, the rows of regimes that lack it
        self.switches: InTime[list[tuple[Generator, Floats]]] = InTime(lambda t: [], False)
        if isinstance(problem, Regimes):
            self._stack(problem, Stack(len(parts), nodes, self.partition, kernels))
        else:
            self.matrices, self.forcing = parts[0].matrices, parts[0].forcing
            self.free, self.held = parts[0].free, parts[0].held
        # A control's number has a name only if it means the same in every regime.
        numbers = range(max(len(one.controls) for one in problems))
        stated = [{one.controls[k].name for one in problems if k < len(one.controls)} for k in numbers]
        names = [each.pop() if len(each) == 1 else None for each in stated]
        if isinstance(problem, Regimes) and problem.switching_cost is not None:
            names += [f"switch to regime {target}" for target in range(len(parts))]
        self.layout = Layout(grid.axes, grid.periodic, self.regimes, tuple(names))

    def _stack(self, regimes: Regimes, stack: Stack) -> None:
        parts, counts = self.parts, [len(part.matrices) for part in self.parts]
        self.free = InTime(lambda t: np.concatenate([p.free(t) for p in parts]), any(p.free.timed for p in parts))
        self.held = InTime(lambda t: stack.held([p.held(t) for p in parts]), any(p.held.timed for p in parts))
        self.matrices, self.forcing = [], []

        def add(control: int) -> None:
            # A regime that lacks the control repeats its last one, and is closed to it.
            matrices = [part.matrices[min(control, len(part.matrices) - 1)] for part in parts]
            forcing = [part.forcing[min(control, len(part.forcing) - 1)] for part in parts]
            self.matrices.append(
                InTime(
                    lambda t: stack.matrices([one(t) for one in matrices], regimes.rates, self.free(t)),
                    any(one.timed for one in matrices),
                )
            )
            self.forcing.append(
                InTime(lambda t: stack.forcing([one(t) for one in forcing]), any(one.timed for one in forcing))
            )
            self.closed.append(stack.rows_without(control, counts))

        for control in range(max(counts)):
            add(control)
        if regimes.switching_cost is not None:
            self.switches = InTime(lambda t: stack.switches(regimes.switching_cost, self.free(t)), self.free.timed)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape if self.regimes is None else (self.regimes, *self.grid.shape)

    @property
    def timed(self) -> bool:
        return self.held.timed or any(a.timed or b.timed for a, b in zip(self.matrices, self.forcing, strict=True))

    def initial(self) -> Floats:
        return self.partition.gather(np.concatenate([part.initial() for part in self.parts]))

    def blame(self, control: int, row: int) -> str:
        """A control and an owned row, in words."""
        regime, node = divmod(row, self.nodes.size)
        names = self.parts[regime].names
        return f"{names[min(control, len(names) - 1)]} at {self.nodes.describe(node)}"


class Side:
    """The terms of a scheme under one set of weights: one side of a time step, or a stationary equation."""

    def __init__(self, scheme: Scheme, weights: Weights = Weights(), *, stationary: bool = False) -> None:
        self.scheme, self._weights, self._stationary = scheme, weights, stationary
        timed = any(one.timed for one in scheme.matrices)
        self.family = InTime(self._family, timed)
        self.least_discount = InTime(self._least_discount, timed)
        self.forcing = InTime(self._forcing, any(one.timed for one in scheme.forcing))

    def _family(self, t: float) -> Family:
        scheme = self.scheme
        shared: dict[Hashable, tuple[Floats, tuple[Term, ...]]] = {}  # by controls that differ only in L
        generators = [self._generator(matrices(t), t, shared) for matrices in scheme.matrices]
        if self._stationary:
            for control, generator in enumerate(generators):
                if generator.loss.min(initial=0) < 0:
                    raise IllPosedError(
                        f"The discount of {scheme.blame(control, int(generator.loss.argmin()))} is negative, so the "
                        "stationary equation is no M-matrix problem. Make it ≥ 0, or solve over a finite horizon."
                    )
        return Family(generators + [switch for switch, _ in scheme.switches(t)], scheme.partition, scheme.describe)

    def _generator(
        self, matrices: Matrices, t: float, shared: dict[Hashable, tuple[Floats, tuple[Term, ...]]]
    ) -> Generator:
        local, jumps, reaction = self._weights
        partition, free = self.scheme.partition, self.scheme.free(t)
        links, weight = matrices.local, local
        if matrices.scattered is not None and jumps:
            links, weight = Links.of(local * links.matrix + jumps * matrices.scattered, partition.indices), 1.0
        key = _key(matrices.discount), _key(matrices.leaving), id(matrices.terms)
        if key not in shared:
            shared[key] = (
                np.where(free, reaction * matrices.discount + jumps * matrices.leaving, float(self._stationary)),
                matrices.terms if jumps == 1 else tuple((jumps * r, f) for r, f in matrices.terms if jumps),
            )
        return Generator(links, weight, *shared[key], partition)

    def _least_discount(self, t: float) -> float:
        least = min(float(np.min(matrices(t).discount)) for matrices in self.scheme.matrices)
        return -self.scheme.partition.max(-least)[0] * self._weights.reaction

    def _forcing(self, t: float) -> list[Field]:
        _, jumps, reaction = self._weights
        each = [one(t) for one in self.scheme.forcing]
        keys = [(_key(source), _key(inflow)) for source, inflow in each]
        distinct = dict(zip(keys, each, strict=True))
        totals = {key: reaction * source + jumps * inflow for key, (source, inflow) in distinct.items()}
        return [totals[key] for key in keys]

    def equation(self, t: float, scale: float, known: Floats | Sequence[Floats]) -> Equation:
        """(I + scale·G_k) u = known + scale·forcing_k, without the identity if stationary.

        `known` is for the owned rows, and may differ by control.
        """
        scheme, held, family = self.scheme, self.scheme.held(t), self.family(t)
        if not self._stationary and 1 + scale * self.least_discount(t) <= 1e-12:
            self._refuse_step(t, scale)
        rhs: list[Floats] = []
        same: dict[int, Floats] = {}  # controls with equal data share their right-hand side
        for control, forcing in enumerate(self.forcing(t)):
            if id(forcing) in same:
                rhs.append(same[id(forcing)])
                continue
            vector = (known if isinstance(known, np.ndarray) else known[control]) + scale * forcing
            vector[held.rows] = held.values
            if scheme.closed:
                vector[scheme.closed[control]] = np.inf
            elif isinstance(known, np.ndarray):
                same[id(forcing)] = vector
            rhs.append(vector)
        if family.instant:
            rhs += [scheme.sign * scale * cost for _, cost in scheme.switches(t)]
        lower = NONE if held.lower is None else held.lower
        upper = NONE if held.upper is None else held.upper
        return Equation(family, 0.0 if self._stationary else 1.0, scale, rhs, scheme.sign, lower, upper)

    def _refuse_step(self, t: float, scale: float) -> None:
        least = self.least_discount(t)
        discounts = [matrices(t).discount for matrices in self.scheme.matrices]
        control = int(np.argmin([np.min(discount) for discount in discounts]))
        place = self.scheme.blame(control, int(np.argmin(discounts[control])))
        _, place = self.scheme.partition.worst(-float(np.min(discounts[control])), place)
        raise IllPosedError(
            f"A step of {scale:g} is too long for the negative discount {least / self._weights.reaction:g} of {place}: "
            f"the step matrix would not be an M-matrix. Take steps shorter than {-1 / least:.6g}."
        )


def _key(field: Field) -> Hashable:
    """Equal for equal numbers, and for one and the same array."""
    return field if isinstance(field, float) else (id(field),)


def _describe(grid: Grid, regimes: int | None, row: int) -> str:
    """A row of the whole system, in words."""
    regime, node = divmod(row, grid.size)
    return grid._describe(node) + (f" of regime {regime}" if regimes else "")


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
