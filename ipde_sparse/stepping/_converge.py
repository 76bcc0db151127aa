"""Refinement: solve on meshes h, h/2, h/4, … with the time step halved alike, and judge the values at a point."""

import math
import numbers
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats
from ..errors import IPDEError, ProblemError
from ..model._grid import Grid
from ..model._problem import Problem, Regimes
from ._box import BoxCheck, chosen_sides, moved_sides
from ._convergence import Convergence, Row
from ._estimate import Estimate, estimate
from ._probe import Probe, largest
from ._refine import halved, step_count
from ._solution import Solution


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
    """Halve the mesh and the time step until `tol` or `levels` is reached, and estimate the error at one point.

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
        As for `solve`, on the coarsest level. None for both means a stationary problem.
    at : tuple of float
    tol : float, optional
        The absolute error wanted in the value at `at`. This is not the algebraic `tol` of `solve`.
    levels : int
        The most levels to solve, `grid` included. An error estimate takes three.
    sides : list, optional
        The sides of the box to test as `check_box` does, on the coarsest level; ``()`` for none. What is found
        goes into the result's `box` and its notes, and never into `error`: a side may be a real barrier.
    **options
        For `solve` or `solve_stationary`.

    Returns
    -------
    Convergence

    Examples
    --------
    >>> from ipde_sparse import BDF2, Control
    >>> heat = Problem(Control(diffusion=1), initial=np.cos)
    >>> result = converge(heat, Grid(np.linspace(0, np.pi, 21)), 1, 20, at=(0,), sides=(), stepping=BDF2())
    >>> abs(result.value - math.exp(-1)) < result.error < 1e-4
    True
    """
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 < tol < math.inf):
        raise ProblemError(f"tol is {tol!r}; give the positive absolute error wanted at the point, or None.")
    if not isinstance(levels, numbers.Integral) or levels < 2:
        raise ProblemError(f"levels is {levels!r}; give a whole number, at least 2. An error estimate takes 3.")
    probe = Probe(problem, grid, horizon, steps, at, options)
    chosen = chosen_sides(sides, grid)
    study, notes = _Study(probe), []
    box = moved_sides(probe, study.rows[0].value, chosen)
    while len(study.rows) < levels and (tol is None or study.error > tol):
        try:
            study.refine(tol)
        except (IPDEError, MemoryError) as error:
            notes.append(f"Level {len(study.rows) + 1} could not be solved. {error or 'Memory ran out.'}")
            break
    converged = study.error < math.inf if tol is None else study.error <= tol
    return Convergence(
        value=study.like_solution([found.value for found in study.estimates]),
        error=study.error,
        order=study.rows[-1].order,
        steady=study.steady,
        converged=converged,
        rows=tuple(study.rows),
        solution=study.solution,
        box=box,
        notes=(*notes, *_mesh_notes(study, tol), *_box_notes(box, study.error + study.noise[0])),
    )


class _Study:
    """The levels solved so far. A refinement that fails leaves them as they were."""

    solution: Solution
    estimates: list[Estimate]  # one for each regime

    def __init__(self, probe: Probe) -> None:
        self._probe = probe
        self._values: list[Floats] = []
        self.noise: list[float] = []
        self.rows: list[Row] = []
        self._add(probe.grid, probe.steps)

    @property
    def error(self) -> float:
        return max(found.error for found in self.estimates)

    @property
    def steady(self) -> bool:
        return all(found.steady for found in self.estimates)

    def like_solution(self, values: Any) -> Any:
        return np.array(values) if isinstance(self._probe.problem, Regimes) else float(values[0])

    def refine(self, tol: float | None) -> None:
        self._add(*halved(self.solution.grid, self._steps))

    def _add(self, grid: Grid, steps: Any) -> None:
        start = perf_counter()
        self.solution, self._steps = self._probe.solve(grid, steps), steps
        self._values.append(np.atleast_1d(self.solution(*self._probe.at)))
        self.noise.append(self.solution.error_bound + 1e-15 * largest(self._values[-1]))
        self.estimates = [estimate(history, self.noise) for history in np.transpose(self._values).tolist()]
        orders = [found.order for found in self.estimates if found.order is not None]
        change = self.like_solution(self._values[-1] - self._values[-2]) if self.rows else None
        value, seconds = self.like_solution(self._values[-1]), perf_counter() - start
        self.rows.append(Row(grid.shape, step_count(steps), value, change, min(orders, default=None), seconds))


def _mesh_notes(study: _Study, tol: float | None) -> list[str]:
    return []


def _box_notes(box: BoxCheck, error: float) -> list[str]:
    return []
