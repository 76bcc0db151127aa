"""Refinement: solve on meshes h, h/2, h/4, … with the time step halved alike, and judge the values at points."""

import contextlib
import math
import numbers
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats
from ..errors import IPDEError, ProblemError, SizeError
from ..model import Grid, Problem, Regimes
from ..stepping import Solution
from ._box import BoxCheck, chosen_sides, moved_sides
from ._convergence import Convergence, Row
from ._edges import contact_error, edges, standing_boundary, with_moved
from ._estimate import Estimate, estimate
from ._probe import SOLVER_TOL, TIGHTEST, Probe, largest
from ._refine import halved, step_count


class _Level(NamedTuple):
    grid: Grid
    steps: Any
    tol: float  # of its solve
    values: Floats  # for each regime and point
    noise: float


def converge(
    problem: Problem | Regimes,
    grid: Grid,
    horizon: float | None = None,
    steps: int | ArrayLike | None = None,
    *,
    at: ArrayLike,
    tol: float | None = None,
    levels: int = 4,
    sides: Any = None,
    **options: Any,
) -> Convergence:
    """Halve the mesh and the time step until `tol` or `levels` is reached, and estimate the error at `at`.

    The order is observed, never assumed, and the value is extrapolated only where it is steady. If a finer level
    cannot be solved, for want of memory say, the result holds the earlier ones and says why.

    Parameters
    ----------
    problem : Problem or Regimes
        Its coefficients may not be arrays, which have no values on a finer grid.
    grid : Grid
        The coarsest level. Finer ones keep its nodes, its periods and its grading.
    horizon : float or None
    steps : int, array_like or None
        As for `solve`, on the coarsest level. None for both means a stationary problem; if it has no discount and no
        exit, its long-run average is refined. The steps between two events are halved on their own.
    at : tuple of float, or a list of them
        Many points are judged from the same solves. On one axis, they may be a flat list of two or more.
    tol : float, optional
        The absolute error wanted at every point. This is not the algebraic `tol` of `solve`.
    levels : int
        The most levels to solve, `grid` included. An error estimate takes three.
    sides : list, optional
        The sides where the box cuts off a larger domain, as for `check_box`; ``()`` for none. They are moved on a
        coarse level, and their effect is added to the error. By default every side that is not constrained is moved
        and a large effect is reported in a note, but it is not added, since the side may be a real barrier.
    **options
        For `solve` or `solve_stationary`.

    Examples
    --------
    >>> from ipde_sparse import BDF2, Control
    >>> heat = Problem(Control(diffusion=1), initial=np.cos)
    >>> result = converge(heat, Grid(np.linspace(0, np.pi, 21)), 1, 20, at=(0,), stepping=BDF2())
    >>> abs(result.value - math.exp(-1)) < result.error < 1e-4
    True
    """
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 < tol < math.inf):
        raise ProblemError(f"tol is {tol!r}; give the positive absolute error wanted at the point, or None.")
    if not isinstance(levels, numbers.Integral) or levels < 2:
        raise ProblemError(f"levels is {levels!r}; give a whole number, at least 2. An error estimate takes 3.")
    probe = Probe(problem, grid, horizon, steps, at, options)
    chosen = chosen_sides(sides, problem, grid)
    study = _Study(probe, tol)
    notes = ["With no discount and no exit, the value is the long-run average."] * probe.ergodic
    unsolved = False
    while len(study.rows) < levels and (tol is None or largest(study.error) > tol):
        try:
            study.refine()
        except (IPDEError, MemoryError) as error:
            if len(study.rows) < 3 and not isinstance(error, SizeError | MemoryError):
                error.add_note(f"This was on level {len(study.rows) + 1} of converge, which halves mesh and step.")
                raise
            notes.append(f"Level {len(study.rows) + 1} could not be solved. {str(error) or 'Memory ran out.'}")
            unsolved = True
            break
    box = study.box(chosen)
    cut_off = sum(probe.sizes(side.change) for side in box.sides)
    total = study.error + (0 if sides is None else 2 * cut_off)  # moving a side removes only part of its effect
    converged = largest(total) < math.inf and not unsolved if tol is None else largest(total) <= tol
    notes += _mesh_notes(study) + _box_notes(box, cut_off, study, declared=sides is not None)
    if tol is not None and not converged:
        narrow = np.any((total > tol) & (total > 2 * study.error))
        remedy = "widen the box" if narrow else "allow more levels, or start from a finer grid"
        notes.append(f"tol = {tol:g} was not reached: {remedy}.")
    return Convergence(
        value=study.value,
        error=total if np.ndim(total) else float(total),
        order=study.rows[-1].order,
        steady=study.steady,
        converged=converged,
        rows=tuple(study.rows),
        solution=study.solution,
        box=box,
        notes=tuple(notes),
        _points=np.atleast_2d(probe.at.T),
    )


class _Study:
    """The levels solved so far. A refinement that fails leaves them as they were."""

    solution: Solution
    contact: Floats  # for each point
    estimates: list[Estimate]  # for each regime and point

    def __init__(self, probe: Probe, tol: float | None) -> None:
        self._probe, self._tol = probe, tol or math.inf
        self._levels: list[_Level] = []
        self.rows: list[Row] = []
        self.edge: str | None = None  # the name of something that jumps between nodes,
        self.date: str | None = None  # and between steps
        self._misplaced: Any = 0.0
        self._add(probe.grid, probe.steps, SOLVER_TOL)

    @property
    def value(self) -> Any:
        return self._like_solution([found.value for found in self.estimates])

    @property
    def error(self) -> Any:
        edges = self._misplaced / 2 ** (len(self.rows) - 1) + self.contact
        return self._probe.sizes([found.error for found in self.estimates]) + edges

    @property
    def steady(self) -> bool:
        return all(found.steady for found in self.estimates)

    @property
    def noise(self) -> float:
        return max(level.noise for level in self._levels[-3:])

    def refine(self) -> None:
        # The solver's tolerance is relative to the largest value on the grid, which can dwarf the one at the point.
        last, sizes = self.rows[-1], self._probe.sizes
        expected = np.min(1e-4 * sizes(last.value) if last.change is None else sizes(last.change))
        wanted = 1e-4 * min(self._tol, expected) / (largest(self.solution.values) or 1)
        grid, steps = halved(*self._levels[-1][:2], self._probe.dates)
        self._add(grid, steps, float(min(SOLVER_TOL, max(wanted, TIGHTEST))))

    def box(self, sides: list[tuple[int, str]]) -> BoxCheck:
        """The sides moved on the coarsest level, and again on a finer one where that level may mislead."""
        box = self._moved(0, sides)
        # A coarse mesh and long steps spread the solution further than the equation does.
        blur, error = self._probe.sizes(self.rows[0].value - self.value), self.error
        changes = {side[:2]: self._probe.sizes(side.change) for side in box.sides}
        doubtful = [side for side, change in changes.items() if np.any((error / 4 < change) & (change < 10 * blur))]
        if not doubtful or len(self.rows) < 3:
            return box
        again = {side[:2]: side for side in self._moved(-2, doubtful).sides if side.change is not None}
        return BoxCheck(box.value, tuple(again.get(side[:2], side) for side in box.sides))

    def _find_edges(self, coarse: Grid, fine: Grid) -> None:
        """Their effect is the change when they move by a coarsest cell. Each level misplaces them by one of its own."""
        probe = self._probe
        found = list(edges(probe.problem, probe.grid, probe.times, coarse, fine))
        standing = standing_boundary(probe.problem) if probe.horizon is None else None
        in_space, in_time = ([e.stated.coefficient.what for e in found if e.in_time == kind] for kind in (False, True))
        self.edge = standing or next(iter(in_space), None)
        self.date = next((what for what in in_time if what not in in_space), None)  # a moving edge has no one date
        for moved in () if np.any(self._misplaced) else with_moved(probe.problem, found, probe.grid, probe.times):
            with contextlib.suppress(IPDEError):  # the data need not make sense beyond their edge
                values = probe.read(probe.solve(probe.grid, probe.steps, SOLVER_TOL, moved))
                self._misplaced += probe.sizes(values - self.rows[0].value)

    def _moved(self, index: int, sides: list[tuple[int, str]]) -> BoxCheck:
        level = self._levels[index]
        return moved_sides(self._probe, level.grid, level.steps, level.tol, self.rows[index].value, sides)

    def _add(self, grid: Grid, steps: Any, tol: float) -> None:
        start, levels = perf_counter(), self._levels
        solution = self._probe.solve(grid, steps, tol=tol)
        seconds, values = perf_counter() - start, np.ravel(self._probe.read(solution))
        if len(levels) > 1:
            self._find_edges(levels[-1].grid, grid)
        change = self._like_solution(values - levels[-1].values) if levels else None
        self.solution, self.contact = solution, np.apply_along_axis(contact_error, 0, self._probe.at, solution)
        self.contact *= not self._probe.ergodic
        # Interpolation can enlarge an error at the nodes, but by less than twice.
        levels.append(_Level(grid, steps, tol, values, 2 * solution.error_bound + 1e-15 * largest(values)))
        histories, noise = np.transpose([level.values for level in levels]), [level.noise for level in levels]
        self.estimates = [estimate(history, noise, bool(self.edge or self.date)) for history in histories.tolist()]
        order = min((found.order for found in self.estimates if found.order is not None), default=None)
        self.rows.append(Row(grid.shape, step_count(steps), self._like_solution(values), change, order, seconds))

    def _like_solution(self, values: Any) -> Any:
        shape = (-1,) * isinstance(self._probe.problem, Regimes) + self._probe.at.shape[1:]
        return np.reshape(values, shape) if shape else float(values[0])


def _mesh_notes(study: _Study) -> list[str]:
    if len(study.rows) < 3:
        return ["An error estimate takes three levels."]
    notes = []
    if largest(study.error) == math.inf:
        notes.append(
            "The order is not steady and the changes do not shrink, so there is no error estimate. "
            "Allow more levels; if that does not help, the value at this point may have no limit."
        )
    elif largest(study.rows[-1].change) <= 4 * study.noise and study.rows[-1].order is None:
        notes.append(f"The last change is within the solver's error bound, {study.noise:.1e}, so it shows no order.")
        if study.noise > 1e-6 * largest(study.value) > 0:
            notes[0] += " That bound grows with the largest value and the most negative discount: narrow the box."
    elif not study.steady:
        notes.append(
            "The order is not steady, so the value is not extrapolated and the error is a rough, large estimate. "
            "It helps to allow more levels, to put kinks on nodes, and to use BDF2() with order=2."
        )
    if np.ndim(study.error) and notes and not study.steady:
        unsteady = np.reshape([not found.steady for found in study.estimates], (-1, study.error.size)).any(axis=0)
        notes[0] += f" The order is steady at {np.sum(~unsteady)} of the {unsteady.size} points."
    if study.contact.any():
        which = "A point" if study.contact.ndim else "The point"
        notes.append(f"{which} is within a few cells of a free boundary or the domain's edge; the error allows for it.")
    if study.edge is not None:
        notes.append(f"The {study.edge} has an edge that each grid places only to a node; the error allows for it.")
    if study.date is not None:
        notes.append(
            f"The {study.date} jumps in time between two steps; the error allows for it. "
            "An Event at that time with no other argument makes it a step, and restores the order."
        )
    return notes


def _box_notes(box: BoxCheck, cut_off: Any, study: _Study, declared: bool) -> list[str]:
    notes = [f"Box, {side}" for side in box.sides if declared and side.change is None]
    if np.any(cut_off > np.maximum(study.error, 4 * study.noise)):
        moved = [side for side in box.sides if largest(side.change) >= box.change / (2 * len(box.sides))]
        listed = "; ".join(map(str, moved))
        advice = (
            "Truncation limits this answer: widen the box."
            if declared
            else "Unless such a side is meant, as a barrier is, truncation limits this answer: widen the box. "
            "The error above leaves this out; `sides` says which sides to count."
        )
        notes.append(f"Moving the box changes the value by more than the mesh does ({listed}). {advice}")
    return notes
