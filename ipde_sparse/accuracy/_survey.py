"""What refinement has to know about a problem: which coefficients are arrays, and where it has edges."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats
from ..assembly.geometry import Boundary
from ..errors import ProblemError
from ..model import Averaged, Coefficient, Grid, Impulse, Problem, Regimes, matrix, vector
from ..stepping import Solution

_CONTACT_CELLS = 4
_UNSHRUNK = 0.85  # halving the mesh leaves all of a bend at a jump, 0.71 at a square root, and half at a kink
_TRIAL = 0.6  # where in its range a variable is tried: on no bound, and off the middle, where a factor may vanish
_EVENT_FIELDS = {"factor": "factor", "add": "addition", "lower": "lower bound", "upper": "upper bound"}


class _Stated(NamedTuple):
    """A coefficient, with the bounds of the variables that it may take, and a time at which it applies."""

    coefficient: Coefficient
    bounds: Mapping[str, list[Coefficient]] = MappingProxyType({})
    t: float = 0.0
    resolved: bool = False  # whether the scheme finds its edges between the nodes

    def jumps(self, coarse: Grid, fine: Grid) -> bool:
        function = self.coefficient.function
        if function is None or isinstance(function, Averaged) or self.resolved:
            return False
        values = self._on(fine)
        shut = np.isinf(values[(slice(1, -1),) * values.ndim])
        return 0 < shut.sum() < shut.size or any(_bends(values) > _UNSHRUNK * _bends(self._on(coarse)))

    def _on(self, grid: Grid) -> Floats:
        points, chosen = np.meshgrid(*grid.axes, indexing="ij"), {}
        for name in self.coefficient.variables:
            low, high = (bound.at(self.t, points) for bound in self.bounds[name])
            chosen[name] = np.broadcast_to(low + _TRIAL * (high - low), grid.shape)
        return np.broadcast_to(self.coefficient.at(self.t, points, chosen=chosen), grid.shape)


def members(problem: Problem | Regimes) -> tuple[Problem, ...]:
    return problem.problems if isinstance(problem, Regimes) else (problem,)


def require_functions(problem: Problem | Regimes, grid: Grid) -> None:
    """Refuse coefficients given as arrays, which have no values on another grid."""
    for coefficient, *_ in _coefficients(problem, grid):
        if isinstance(coefficient.given, np.ndarray):
            raise ProblemError(
                f"The {coefficient.what} is an array, so it has no values on a finer or wider grid. Give it as a "
                "function of the coordinates; for a table, one that interpolates: `lambda x: np.interp(x, xs, table)`."
            )


def is_constrained(problem: Problem | Regimes, grid: Grid, axis: int, end: int) -> bool:
    """Whether the low (0) or high (1) side of `axis` is a state constraint in any regime."""
    return any(Boundary(one.boundary, grid, "").kinds[axis][end] == "constrained" for one in members(problem))


def unplaced_edge(problem: Problem | Regimes, coarse: Grid, fine: Grid, horizon: float | None) -> str | None:
    """The name of something that jumps between neighbouring nodes however close they are, or of a free boundary.

    A free boundary counts only if it stands still: one that moves across the nodes averages their effect.
    """
    if horizon is None:
        if isinstance(problem, Regimes) and problem.switching_cost is not None:
            return "switching region"
        if any(one.lower_obstacle is not None or one.upper_obstacle is not None for one in members(problem)):
            return "stopping region"
        if any(one.interventions for one in members(problem)):
            return "intervention region"
    return next((found.coefficient.what for found in _coefficients(problem, fine) if found.jumps(coarse, fine)), None)


def with_moved_edges(problem: Problem | Regimes, grid: Grid, coarse: Grid, fine: Grid) -> Iterator[Problem | Regimes]:
    """The problem with the edges of one kind of data after another moved by a cell of `grid`."""

    def moved(owner: Any, field: str, t: float = 0.0) -> Any:
        if callable(value := getattr(owner, field)):
            stated = Coefficient(value, grid, field)
            if (_domain(owner, stated) if field == "domain" else _Stated(stated, t=t)).jumps(coarse, fine):
                extreme = np.minimum if field in ("domain", "factor") else np.maximum
                return replace(owner, **{field: _over_neighbours(stated, grid, extreme)})
        return owner

    def with_events_moved(one: Problem, field: str) -> Problem:
        events = tuple(moved(event, field, *event.times[:1]) for event in one.events)
        return one if events == one.events else replace(one, events=events)

    for field in ("domain", "initial", *_EVENT_FIELDS):
        changed = tuple(
            (with_events_moved if field in _EVENT_FIELDS else moved)(one, field) for one in members(problem)
        )
        if changed != members(problem):
            yield replace(problem, problems=changed) if isinstance(problem, Regimes) else changed[0]


def _over_neighbours(stated: Coefficient, grid: Grid, extreme: np.ufunc) -> Any:
    def spread(t: float, *points: Floats) -> Any:
        values = stated.at(t, points)
        for axis, line in enumerate(grid.axes):
            for neighbours in (np.r_[line[0], line[:-1]], np.r_[line[1:], line[-1]]):
                moved = np.interp(points[axis], line, neighbours)
                values = extreme(values, stated.at(t, [*points[:axis], moved, *points[axis + 1 :]]))
        return values

    return spread if stated.timed else lambda *points: spread(0.0, *points)


def contact_error(point: Floats, solution: Solution) -> float:
    """What a misplaced free boundary can hide at a point near it, where every level may give the obstacle itself.

    The solution leaves the obstacle quadratically, so a few cells' worth of that is a few second differences.
    """
    axes = solution.grid.axes
    nearest = [int(np.abs(line - x).argmin()) for line, x in zip(axes, point, strict=True)]
    window: Any = (..., *(slice(max(index - _CONTACT_CELLS, 0), index + _CONTACT_CELLS + 1) for index in nearest))
    held = solution.stopped[window] | (solution.intervention[window] >= 0)
    held |= False if solution.switch is None else solution.switch[window] >= 0
    space = tuple(range(-len(axes), 0))
    if np.array_equal(held.any(axis=space), held.all(axis=space)):
        return 0.0
    seconds = (np.abs(np.diff(solution.values[window], 2, axis)).max(initial=0) for axis in space)
    return _CONTACT_CELLS * float(sum(seconds))


def _bends(values: Floats) -> Floats:
    """Per axis, the largest sum of two adjacent second differences, away from the sides of the box."""
    values = np.where(np.isfinite(values), values, 0)  # an infinite obstacle, or a formula outside the domain
    seconds = (np.diff(values.swapaxes(0, axis)[1:-1], 2, axis=0) for axis in range(values.ndim))
    bends = np.array([np.abs(second[1:] + second[:-1]).max(initial=0) for second in seconds])
    return np.where(bends > 1e-12 * np.abs(values).max(), bends, 0)


def _domain(problem: Problem, domain: Coefficient) -> _Stated:
    """Diffusion and drift find its edge between the nodes. Whatever leaps, or shuts at once, sees it at nodes only."""
    leaps = problem.events or problem.interventions or any(control._jump_terms for control in problem.controls)
    return _Stated(domain, resolved=not (leaps or domain.timed))


def _coefficients(problem: Problem | Regimes, grid: Grid) -> Iterator[_Stated]:
    def stated(owner: str, choose: Any, fields: dict[str, Any], t: float = 0.0) -> Iterator[_Stated]:
        bounds = {
            name: [Coefficient(bound, grid, f"bound on {name!r} of {owner}") for bound in pair]
            for name, pair in (choose or {}).items()
        }
        yield from (_Stated(bound) for pair in bounds.values() for bound in pair)
        for name, value in fields.items():
            if value is None:
                continue
            if name in ("drift", "target", "direction"):
                found = vector(value, grid, name, owner, bounds)
            elif name in ("diffusion", "volatility"):
                rows = matrix(value, grid, name, owner, name == "diffusion", bounds)
                found = [entry for row in rows for entry in row] if isinstance(rows, list) else [rows]
            else:
                found = [Coefficient(value, grid, f"{name} of {owner}", bounds)]
            yield from (_Stated(coefficient, bounds, t) for coefficient in found)

    for regime, one in enumerate(members(problem)):
        where = f" in regime {regime}" if isinstance(problem, Regimes) else ""
        if one.domain is not None:
            yield _domain(one, Coefficient(one.domain, grid, f"domain{where}"))
        data = {"initial value": one.initial}
        data |= {"lower obstacle": one.lower_obstacle, "upper obstacle": one.upper_obstacle}
        yield from (_Stated(Coefficient(x, grid, name + where)) for name, x in data.items() if x is not None)
        for number, control in enumerate(one.controls):
            owner = f"control {number if control.name is None else repr(control.name)}{where}"
            names = ("drift", "discount", "source", "diffusion", "volatility")
            yield from stated(owner, control.choose, {name: getattr(control, name) for name in names})
            for term in control._jump_terms:
                yield from stated(owner, control.choose, {"jump rate": term.rate})
        for number, event in enumerate(one.events):
            fields = {name: getattr(event, field) for field, name in _EVENT_FIELDS.items()}
            yield from stated(f"event {number}{where}", None, {"target": event.to} | fields, *event.times[:1])
        for number, move in enumerate(one.interventions):
            owner = f"intervention {number if move.name is None else repr(move.name)}{where}"
            if isinstance(move, Impulse):
                yield from stated(owner, move.choose, {"target": move.to, "cost": move.cost})
            else:
                yield from stated(owner, None, {"direction": move.direction, "cost": move.cost})
