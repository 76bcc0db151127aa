"""Edges that a grid places only to a node or a step, so that its values can move steadily towards a wrong limit."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats
from ..model import Averaged, Grid, Problem, Regimes, as_stated, mapped
from ..stepping import Solution
from ._survey import Stated, coefficients, members

_CONTACT_CELLS = 4
_UNSHRUNK = 0.85  # halving the mesh leaves all of a bend at a jump, 0.71 at a square root, and half at a kink
_LOOKS = 16  # times at which to look at a coefficient that changes
_SLIGHT = 1e-4  # of a coefficient's size: a jump in time that does not count
_HALVINGS = 24
_SHRINKING = ("domain", "factor", "upper obstacle", "upper bound")  # data whose edge is moved towards their low side


class Edge(NamedTuple):
    """A coefficient that jumps between neighbouring nodes however close they are, or `in_time` within a step."""

    stated: Stated
    in_time: bool


class _Piece(NamedTuple):
    """An interval of time, a coefficient at its ends and its middle, and how far the middle is off their line."""

    bend: float
    start: float
    end: float
    before: Floats
    middle: Floats
    after: Floats


def edges(problem: Problem | Regimes, first: Grid, times: Floats, coarse: Grid, fine: Grid) -> Iterator[Edge]:
    """Those that the `fine` grid shows beside the `coarse` one. The `first` level has steps at `times`."""
    for stated in coefficients(problem, fine):
        function, timed = stated.coefficient.function, stated.coefficient.timed
        looks = (stated.dates or _some(times)) if timed else [0.0]
        found_exactly = function is None or isinstance(function, Averaged) or stated.resolved
        if not found_exactly and any(_jumps(stated.on(coarse, t), stated.on(fine, t)) for t in looks):
            yield Edge(stated, False)
        if timed and stated.dates is None and _jumps_in_time(stated, first, times):
            yield Edge(stated, True)


def _some(times: Floats) -> list[float]:
    return times[np.unique(np.linspace(0, times.size - 1, _LOOKS).astype(int))].tolist()


def _jumps(coarse: Floats, fine: Floats) -> bool:
    shut = np.isinf(fine[(slice(1, -1),) * fine.ndim])
    return 0 < shut.sum() < shut.size or any(_bends(fine) > _UNSHRUNK * _bends(coarse))


def _bends(values: Floats) -> Floats:
    """Per axis, the largest sum of two adjacent second differences, away from the sides of the box."""
    values = np.where(np.isfinite(values), values, 0)  # an infinite obstacle, or a formula outside the domain
    seconds = (np.diff(values.swapaxes(0, axis)[1:-1], 2, axis=0) for axis in range(values.ndim))
    bends = np.array([np.abs(second[1:] + second[:-1]).max(initial=0) for second in seconds])
    return np.where(bends > 1e-12 * np.abs(values).max(), bends, 0)


def _jumps_in_time(stated: Stated, grid: Grid, times: Floats) -> bool:
    """Whether within some step the departure from a straight line outlasts many halvings, as only a jump's does."""
    read = lambda t: np.nan_to_num(stated.on(grid, t), posinf=1e100, neginf=-1e100)
    sizes = np.max([np.abs(read(t)) % 1e100 for t in _some(times)], axis=0)
    least = _SLIGHT * np.maximum(sizes, 1e-6 * sizes.max() or 1)

    def piece(start: float, before: Floats, end: float, after: Floats) -> _Piece:
        middle = read((start + end) / 2)
        return _Piece(np.max(np.abs(middle - (before + after) / 2) / least), start, end, before, middle, after)

    for step in pairwise(times):
        start, end = np.interp([1e-3, 1 - 1e-3], [0, 1], step).tolist()  # a jump on a step is in its place
        one, halvings = piece(start, read(start), end, read(end)), 0
        while one.bend > 1:
            if (halvings := halvings + 1) > _HALVINGS:
                return True
            t = (one.start + one.end) / 2
            halves = piece(one.start, one.before, t, one.middle), piece(t, one.middle, one.end, one.after)
            one = max(halves, key=lambda half: half.bend)
    return False


def standing_boundary(problem: Problem | Regimes) -> str | None:
    """The name of a free boundary of a stationary problem. One that moves across the nodes averages their effect."""
    if isinstance(problem, Regimes) and problem.switching_cost is not None:
        return "switching region"
    if any(one.lower_obstacle is not None or one.upper_obstacle is not None for one in members(problem)):
        return "stopping region"
    return "intervention region" if any(one.interventions for one in members(problem)) else None


def with_moved(problem: Problem | Regimes, found: Sequence[Edge], grid: Grid, times: Floats) -> Iterator[Any]:
    """The problem with the edges of one kind of data after another moved by a cell of `grid`, or by a step."""
    kinds: dict[tuple[str, bool], dict[int, Any]] = {}
    for edge in found:
        moved = kinds.setdefault((edge.stated.kind, edge.in_time), {})
        moved[id(edge.stated.coefficient.function)] = _over_neighbours(edge, grid, times)
    for moved in kinds.values():
        yield _with_functions(problem, moved)


def _with_functions(problem: Problem | Regimes, others: dict[int, Any]) -> Any:
    return mapped(problem, lambda stated: others.get(id(stated), stated), but="boundary")


def _over_neighbours(edge: Edge, grid: Grid, times: Floats) -> Any:
    coefficient, extreme = edge.stated.coefficient, np.minimum if edge.stated.kind in _SHRINKING else np.maximum

    def spread(t: float, *points: Floats, **chosen: Floats) -> Any:
        values = coefficient.at(t, points, chosen=chosen)
        for axis, line in [(0, times)] if edge.in_time else enumerate(grid.axes, start=1):
            for neighbours in (np.r_[line[0], line[:-1]], np.r_[line[1:], line[-1]]):
                place: list[Any] = [t, *points]
                place[axis] = np.interp(place[axis], line, neighbours)
                values = extreme(values, coefficient.at(place[0], place[1:], chosen=chosen))
        return values

    return as_stated(spread, coefficient.timed, coefficient.variables)


def contact_error(point: Floats, solution: Solution) -> float:
    """What a misplaced free boundary can hide at a point near it, where every level may give the obstacle itself.

    The solution leaves the obstacle quadratically, so a few cells' worth of that is a few second differences.
    Those also cover interpolation across the edge of a domain.
    """
    axes = solution.grid.axes
    nearest = [int(np.abs(line - x).argmin()) for line, x in zip(axes, point, strict=True)]
    window: Any = (..., *(slice(max(index - _CONTACT_CELLS, 0), index + _CONTACT_CELLS + 1) for index in nearest))
    held = solution._regions()[window] != 0
    space = tuple(range(-len(axes), 0))
    if np.array_equal(held.any(axis=space), held.all(axis=space)):
        return 0.0
    seconds = (np.abs(np.diff(solution.values[window], 2, axis)).max(initial=0) for axis in space)
    return _CONTACT_CELLS * float(sum(seconds))
