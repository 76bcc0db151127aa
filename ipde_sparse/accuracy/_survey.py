"""What refinement has to know about a problem: which coefficients are arrays, and where it has edges."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Floats
from ..errors import ProblemError
from ..model import Coefficient, Grid, Problem, Regimes, matrix, vector
from ..stepping import Solution

_CONTACT_CELLS = 4
_UNSHRUNK = 0.85  # halving the mesh leaves all of a bend at a jump, 0.71 at a square root, and half at a kink


def require_functions(problem: Problem | Regimes, grid: Grid) -> None:
    """Refuse coefficients given as arrays, which have no values on another grid."""
    for coefficient in _coefficients(problem, grid):
        if isinstance(coefficient.given, np.ndarray):
            raise ProblemError(
                f"The {coefficient.what} is an array, so it has no values on a finer or wider grid. Give it as a "
                "function of the coordinates; for a table, one that interpolates: `lambda x: np.interp(x, xs, table)`."
            )


def unplaced_edge(problem: Problem | Regimes, coarse: Grid, fine: Grid, horizon: float | None) -> str | None:
    """The name of something that jumps between neighbouring nodes however close they are, or of a free boundary.

    A free boundary counts only if it stands still: one that moves across the nodes averages their effect.
    """
    if horizon is None:
        if isinstance(problem, Regimes) and problem.switching_cost is not None:
            return "switching region"
        if any(one.lower_obstacle is not None or one.upper_obstacle is not None for one in _members(problem)):
            return "stopping region"
    return next((found.what for found in _coefficients(problem, fine) if _jumps(found, coarse, fine)), None)


def with_moved_edges(problem: Problem | Regimes, grid: Grid, coarse: Grid, fine: Grid) -> Iterator[Problem | Regimes]:
    """The problem with the edge of its domain, and then the jumps of its initial value, moved by a cell of `grid`."""
    for field, extreme in (("domain", np.minimum), ("initial", np.maximum)):
        members, moved = list(_members(problem)), False
        for number, one in enumerate(members):
            if callable(value := getattr(one, field)) and _jumps(
                stated := Coefficient(value, grid, field), coarse, fine
            ):
                members[number], moved = replace(one, **{field: _over_neighbours(stated, grid, extreme)}), True
        if moved:
            yield replace(problem, problems=members) if isinstance(problem, Regimes) else members[0]


def _over_neighbours(stated: Coefficient, grid: Grid, extreme: np.ufunc) -> Any:
    def spread(t: float, *points: Floats) -> Any:
        values = stated.at(t, points)
        for axis, line in enumerate(grid.axes):
            for neighbours in (np.r_[line[0], line[:-1]], np.r_[line[1:], line[-1]]):
                moved = np.interp(points[axis], line, neighbours)
                values = extreme(values, stated.at(t, [*points[:axis], moved, *points[axis + 1 :]]))
        return values

    return spread if stated.timed else lambda *points: spread(0.0, *points)


def contact_error(solution: Solution, point: tuple[float, ...]) -> float:
    """What a misplaced free boundary can hide at a point near it, where every level may give the obstacle itself.

    The solution leaves the obstacle quadratically, so a few cells' worth of that is a few second differences.
    """
    axes = solution.grid.axes
    nearest = [int(np.abs(line - x).argmin()) for line, x in zip(axes, point, strict=True)]
    window: Any = (..., *(slice(max(index - _CONTACT_CELLS, 0), index + _CONTACT_CELLS + 1) for index in nearest))
    held = solution.stopped[window] | (False if solution.switch is None else solution.switch[window] >= 0)
    space = tuple(range(-len(axes), 0))
    if np.array_equal(held.any(axis=space), held.all(axis=space)):
        return 0.0
    seconds = (np.abs(np.diff(solution.values[window], 2, axis)).max(initial=0) for axis in space)
    return _CONTACT_CELLS * float(sum(seconds))


def _jumps(coefficient: Coefficient, coarse: Grid, fine: Grid) -> bool:
    return coefficient.function is not None and any(_bends(coefficient, fine) > _UNSHRUNK * _bends(coefficient, coarse))


def _bends(coefficient: Coefficient, grid: Grid) -> Floats:
    """Per axis, the largest sum of two adjacent second differences at t = 0, away from the sides of the box."""
    values = np.broadcast_to(coefficient.at(0.0, np.meshgrid(*grid.axes, indexing="ij")), grid.shape)
    values = np.where(np.isfinite(values), values, 0)  # an infinite obstacle, or a formula outside the domain
    seconds = (np.diff(values.swapaxes(0, axis)[1:-1], 2, axis=0) for axis in range(values.ndim))
    bends = np.array([np.abs(second[1:] + second[:-1]).max(initial=0) for second in seconds])
    return np.where(bends > 1e-12 * np.abs(values).max(), bends, 0)


def _members(problem: Problem | Regimes) -> tuple[Problem, ...]:
    return problem.problems if isinstance(problem, Regimes) else (problem,)


def _coefficients(problem: Problem | Regimes, grid: Grid) -> Iterator[Coefficient]:
    for regime, one in enumerate(_members(problem)):
        where = f" in regime {regime}" if isinstance(problem, Regimes) else ""
        data = {"domain": one.domain, "initial value": one.initial}
        data |= {"lower obstacle": one.lower_obstacle, "upper obstacle": one.upper_obstacle}
        yield from (Coefficient(value, grid, name + where) for name, value in data.items() if value is not None)
        for number, control in enumerate(one.controls):
            owner = f"control {number if control.name is None else repr(control.name)}{where}"
            yield from vector(control.drift, grid, "drift", owner)
            yield Coefficient(control.discount, grid, f"discount of {owner}")
            yield Coefficient(control.source, grid, f"source of {owner}")
            yield from (Coefficient(term.rate, grid, f"jump rate of {owner}") for term in control._jump_terms)
            for name in ("diffusion", "volatility"):
                if (value := getattr(control, name)) is not None:
                    rows = matrix(value, grid, name, owner, square=name == "diffusion")
                    yield from (entry for row in rows for entry in row) if isinstance(rows, list) else [rows]
