"""The forward equation: mass moved by the transposes of the very rows that give the values.

A step solves A u = known + forcing. For any masses m, m·u = (A⁻ᵀ m)·(known + forcing), so A⁻ᵀ m is the mass on the
old values. Rows of instant choices pass their mass on, and what reaches a stopped or given row is lost.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from .._types import EPS, Flags, Floats, Ints
from ..assembly import Scheme, Shares, Step
from ..engine.policy import STOP, Equation, PolicyMatrix, Rows, stuck_rows
from ..engine.solvers import LinearSolver, Transposed
from ..errors import ConvergenceError, IllPosedError, ProblemError
from ._trail import Entry, Passed, Policy, Projected, Stepped


class Transposer:
    """The matrices of a scheme under given policies. Unless `discounted`, they leave out the discount."""

    def __init__(self, scheme: Scheme, solver: LinearSolver, discounted: bool) -> None:
        self.scheme, self.solver, self.discounted = scheme, solver, discounted
        self.zeros = np.zeros(scheme.partition.indices.size)
        self.offers: list[Rows] = []
        self._matrices: dict[str, PolicyMatrix] = {}

    def hold(self, policy: Policy) -> None:
        for (*_, variables), chosen in zip(self.scheme.variables(), policy.chosen, strict=True):
            variables.chosen, variables.searched, variables.open = chosen or variables.chosen, False, None

    def shares(self, shares: Shares) -> Shares:
        return shares if self.discounted else shares._replace(reaction=0.0)

    def matrix(self, equation: Equation, action: Ints, kind: str = "implicit") -> PolicyMatrix:
        """For `action`, in which any number past the last move stands for stopping."""
        self.offers = [rows for rows in equation.choices if isinstance(rows, Rows) and rows.role < STOP]
        for number, rows in enumerate(self.offers):
            if (
                closed := (action == number) & np.isinf(rows.rhs) & self.scheme.partition.local(equation.coupled)
            ).any():
                place = self.scheme.describe(int(self.scheme.partition.indices[closed.argmax()]))
                raise ProblemError(f"policy makes a choice that this problem forbids at {place}; solve for it anew.")
        self.offers.append(Rows(self.scheme.identity, self.zeros, role=STOP))
        known = self._matrices.get(kind)
        self._matrices[kind] = PolicyMatrix(self.offers) if known is None else known._for(self.offers)
        self._matrices[kind]._select(self.offers, np.minimum(action, len(self.offers) - 1))
        return self._matrices[kind]

    def solve(self, matrix: PolicyMatrix, mass: Floats, tol: float) -> Floats:
        """Mᵀ⁻¹·mass for the scaled matrix M, with a true residual of at most `tol` times the mass, in sum."""
        partition, transposed = self.scheme.partition, Transposed(matrix)
        flow, residual, total = np.zeros(mass.size), mass, np.abs(mass).sum()
        for _ in range(12):
            if (left := np.abs(residual).sum()) <= (goal := tol * total + 32 * EPS * np.abs(flow).sum()):
                return flow
            flow = flow + self.solver.solve(transposed, partition.local(residual), max(0.1 * goal / left, 1e-12))
            residual = mass - partition.gather(transposed @ flow)
        raise ConvergenceError(
            f"The forward equation stalled with a share {left / total:.1e} of the mass astray. "
            "Try linear_solver='direct', or shorter time steps."
        )

    def timed_rows(self, t: float, action: Ints) -> Flags:
        """The owned rows in which time passes."""
        return self.scheme.frame(t).free & (action < len(self.scheme.controls))


class Forward(Transposer):
    """Carries mass from the horizon down to t = 0."""

    def along(
        self, trail: Sequence[Entry], start: Floats, saved: Collection[float], tol: float
    ) -> Iterator[tuple[float, Floats, float]]:
        """Each time, with the mass and what has been lost, where it is `saved` or the last."""
        # The masses on the values of this level, and those that two-step methods have put on earlier ones.
        mass, slope_mass, rate_mass, lost = start, np.zeros(start.size), np.zeros(start.size), 0.0
        afresh: tuple[Floats, float] | None = None
        for place in range(len(trail) - 1, -1, -1):
            entry = trail[place]
            if isinstance(entry, float):
                if entry in saved and entry:
                    yield entry, *self._on_free_rows(entry, *(afresh or (mass, lost)))
            elif isinstance(entry, Passed):
                mass, lost = self._through_event(entry, mass, lost)
            elif isinstance(entry, Projected):
                moved = [
                    self._through(self._projection(t, policy), policy, t, mass * rows, tol)
                    for rows, t, policy in entry.parts
                ]
                mass = sum((part for part, _ in moved), mass * ~np.any([rows for rows, *_ in entry.parts], axis=0))
                lost += sum(gone for _, gone in moved)
            else:
                rate_mass, earlier = rate_mass + slope_mass, np.zeros(start.size)
                rate_mass[entry.dropped] -= slope_mass[entry.dropped]
                rate_mass[entry.repeated] -= slope_mass[entry.repeated]
                earlier[entry.repeated] = slope_mass[entry.repeated]
                arriving, back, afresh = mass + rate_mass / entry.dt, -rate_mass / entry.dt, None
                before = trail[place - 1]
                if entry.lead and before in saved:  # as if the solve had begun there, with an Euler step
                    passed, gone = self._through_step(
                        entry._replace(step=entry.step._replace(scale=entry.dt)), arriving, tol
                    )
                    afresh = passed + back, lost + gone
                passed, gone = self._through_step(entry, arriving, tol)
                previous = trail[place - 2] if entry.lead else entry
                assert isinstance(previous, Stepped)
                mass, slope_mass, rate_mass, lost = (
                    passed + back,
                    entry.lead * previous.dt * passed,
                    earlier,
                    lost + gone,
                )
        yield 0.0, *self._on_free_rows(0.0, mass, lost)

    def _on_free_rows(self, t: float, mass: Floats, lost: float) -> tuple[Floats, float]:
        free = self.scheme.partition.gather(self.scheme.frame(t).free)
        return mass * free, lost + float(mass[~free].sum())

    def _projection(self, t: float, policy: Policy) -> Equation:
        self.hold(policy)
        return self.scheme.projection(t, np.zeros(self.scheme.partition.size))

    def _through(self, equation: Equation, policy: Policy, t: float, mass: Floats, tol: float) -> tuple[Floats, float]:
        """The mass on the known values, and that which is stopped, given or moved out of the box."""
        partition, matrix = self.scheme.partition, self.matrix(equation, policy.action)
        if any(rows.role < STOP and not rows.leaky for rows in self.offers) and stuck_rows(matrix).any():
            raise IllPosedError("Under this policy, interventions or switches lead round a cycle; solve for it anew.")
        passed = partition.local(self.solve(matrix, mass, tol)) / matrix._diagonals
        timed = self.timed_rows(t, policy.action)
        return partition.gather(passed * timed), float(
            partition.gather(passed * matrix._sums * matrix._diagonals * ~timed).sum()
        )

    def _through_step(self, entry: Stepped, mass: Floats, tol: float) -> tuple[Floats, float]:
        scheme, step, action = self.scheme, entry.step, entry.policy.action
        self.hold(entry.policy)
        equation = scheme.equation(Step(step.t, 1.0, step.scale, self.zeros, self.shares(step.shares)))
        passed, lost = self._through(equation, entry.policy, step.t, mass, tol)
        lost += step.scale * self._leaving(step.t, step.shares, action, passed)
        if step.explicit is not None:
            t, _, shares = step.explicit
            made = [one.generator(t, self.shares(shares), False, scheme.frame(t).afresh()) for one in scheme.controls]
            # The shift only keeps the diagonal, by which rows are divided, away from zero.
            shift = 1 + scheme.partition.max(max(0.0, *(-one.outflow.min() for one in made)))[0]
            explicit = equation._replace(choices=[Rows(one, self.zeros, shift) for one in made])
            matrix = self.matrix(explicit, action, "explicit")
            moved = scheme.partition.gather(Transposed(matrix) @ (passed * scheme.partition.gather(matrix._diagonals)))
            lost += step.scale * self._leaving(t, shares, action, passed)
            passed = passed - step.scale * (moved - shift * passed)
        return passed, lost

    def _leaving(self, t: float, shares: Shares, action: Ints, mass: Floats) -> float:
        """The rate at which `mass` jumps or diffuses out, under the controls."""
        scheme, rate = self.scheme, self.zeros.copy()
        for number, one in enumerate(scheme.controls):
            np.copyto(rate, one.leaving(t, shares), where=action == number)
        return float(scheme.partition.gather(rate) @ mass)

    def _through_event(self, entry: Passed, mass: Floats, lost: float) -> tuple[Floats, float]:
        """Undiscounted, a factor is the chance of going on."""
        stack, (_, landing, factor, stopped, free) = self.scheme.stack, entry.happened
        rows, mass = stack.whole[entry.regime], mass.copy()
        here = stack.alone.local(mass[rows])
        going = here * ~stopped * free
        kept = going * (factor if self.discounted else np.minimum(factor, 1))
        gone = here * free - going * np.minimum(factor, 1) + (0 if landing is None else kept * landing.leaves)
        if landing is not None:
            kept = stack.alone.sum(
                np.bincount(landing.columns.ravel(), (landing.weights * kept).ravel(), stack.alone.size)
            )
        mass[rows] = stack.alone.gather(kept + here * ~free)
        return mass, lost + float(stack.alone.gather(gone).sum())
