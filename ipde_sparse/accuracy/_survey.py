"""What refinement has to know about a problem: its coefficients, and which sides are its own."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats
from ..assembly.geometry import Boundary
from ..errors import ProblemError
from ..model import Coefficient, Grid, Impulse, Problem, Regimes, matrix, vector

_TRIAL = 0.6  # where in its range a variable is tried: on no bound, and off the middle, where a factor may vanish


class Stated(NamedTuple):
    """A coefficient, with the bounds of the variables that it may take."""

    coefficient: Coefficient
    kind: str
    bounds: Mapping[str, list[Coefficient]]
    dates: Sequence[float] | None = None  # if it applies at these times only
    resolved: bool = False  # whether the scheme finds its edges between the nodes

    def on(self, grid: Grid, t: float) -> Floats:
        points, chosen = np.meshgrid(*grid.axes, indexing="ij"), {}
        for name in self.coefficient.variables:
            low, high = (bound.at(t, points) for bound in self.bounds[name])
            chosen[name] = np.broadcast_to(low + _TRIAL * (high - low), grid.shape)
        return np.broadcast_to(self.coefficient.at(t, points, chosen=chosen), grid.shape)


def members(problem: Problem | Regimes) -> tuple[Problem, ...]:
    return problem.problems if isinstance(problem, Regimes) else (problem,)


def require_functions(problem: Problem | Regimes, grid: Grid) -> None:
    """Refuse coefficients given as arrays, which have no values on another grid."""
    for coefficient, *_ in coefficients(problem, grid):
        if isinstance(coefficient.given, np.ndarray):
            raise ProblemError(
                f"The {coefficient.what} is an array, so it has no values on a finer or wider grid. Give it as a "
                "function of the coordinates; for a table, one that interpolates: `lambda x: np.interp(x, xs, table)`."
            )


def is_constrained(problem: Problem | Regimes, grid: Grid, axis: int, end: int) -> bool:
    """Whether the low (0) or high (1) side of `axis` is a state constraint in any regime."""
    return any(Boundary(one.boundary, grid, "").kinds[axis][end] == "constrained" for one in members(problem))


def coefficients(problem: Problem | Regimes, grid: Grid) -> Iterator[Stated]:
    """All but the boundary's and the sizes of jumps."""

    def stated(of: str, choose: Any, fields: dict[str, Any], dates: Any = None) -> Iterator[Stated]:
        bounds = {
            name: [Coefficient(bound, grid, f"bound on {name!r}{of}") for bound in pair]
            for name, pair in (choose or {}).items()
        }
        yield from (Stated(bound, "bound", {}) for pair in bounds.values() for bound in pair)
        for kind, value in fields.items():
            if value is None:
                continue
            if kind in ("drift", "target", "direction"):
                found = vector(value, grid, kind, of.removeprefix(" of "), bounds)
            elif kind in ("diffusion", "volatility"):
                rows = matrix(value, grid, kind, of.removeprefix(" of "), kind == "diffusion", bounds)
                found = [entry for row in rows for entry in row] if isinstance(rows, list) else [rows]
            else:
                found = [Coefficient(value, grid, kind + of, bounds)]
            yield from (Stated(coefficient, kind, bounds, dates) for coefficient in found)

    for regime, one in enumerate(members(problem)):
        where = f" in regime {regime}" if isinstance(problem, Regimes) else ""
        # Diffusion and drift find a domain's edge. Whatever leaps, or shuts at once, sees it at nodes only.
        leaps = one.events or one.interventions or any(control._jump_terms for control in one.controls)
        for domain in stated(where, None, {"domain": one.domain}):
            yield domain._replace(resolved=not (leaps or domain.coefficient.timed))
        yield from stated(where, None, {"initial value": one.initial}, dates=[0.0])
        yield from stated(where, None, {"lower obstacle": one.lower_obstacle, "upper obstacle": one.upper_obstacle})
        for number, control in enumerate(one.controls):
            of = f" of control {number if control.name is None else repr(control.name)}{where}"
            names = ("drift", "discount", "source", "diffusion", "volatility")
            yield from stated(of, control.choose, {name: getattr(control, name) for name in names})
            for term in control._jump_terms:
                yield from stated(of, control.choose, {"jump rate": term.rate})
        for number, event in enumerate(one.events):
            fields = {"target": event.to, "factor": event.factor, "addition": event.add}
            fields |= {"lower bound": event.lower, "upper bound": event.upper}
            yield from stated(f" of event {number}{where}", None, fields, dates=event.times or [0.0])
        for number, move in enumerate(one.interventions):
            of = f" of intervention {number if move.name is None else repr(move.name)}{where}"
            if isinstance(move, Impulse):
                yield from stated(of, move.choose, {"target": move.to, "cost": move.cost})
            else:
                yield from stated(of, None, {"direction": move.direction, "cost": move.cost})
