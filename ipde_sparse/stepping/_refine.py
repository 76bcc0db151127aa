"""Grids and time steps at another resolution, and what a problem needs in order to be solved on them.

Nodes are read as a smooth function of their index, which is then sampled anew. Uniform stays uniform, a smooth
grading stays smooth, and halving keeps every old node. Plain midpoints would leave a jump in the spacing at each
old node, however fine the grid became.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._memory import require
from .._types import Floats
from ..errors import ProblemError
from ..model._coefficient import matrix, vector
from ..model._grid import Grid, _uniform_step
from ..model._problem import Problem, Regimes


def resampled(line: Floats, count: int) -> Floats:
    """`count` increasing points with the ends and the grading of `line`."""
    if count == line.size:
        return line
    require(64 * count, f"An axis of {count:,} points", "Use fewer.")
    if _uniform_step(line) is not None:
        return np.linspace(line[0], line[-1], count)
    from scipy.interpolate import CubicHermiteSpline, CubicSpline

    index, gaps = np.arange(line.size), np.diff(line)
    # Slopes within three times the gaps beside them keep the cubics increasing where the spacing jumps.
    # At an end the slope may vanish, as it does for times proportional to k².
    least = np.minimum(np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]])
    slopes = CubicSpline(index, line)(index, 1).clip(np.r_[0, least[1:-1] / 2, 0], 2.5 * least)
    points = CubicHermiteSpline(index, line, slopes)(np.arange(count) * (line.size - 1) / (count - 1))
    points[[0, -1]] = line[[0, -1]]
    return points


def with_counts(grid: Grid, counts: Sequence[int]) -> Grid:
    """The same box, periods and grading with `counts` nodes."""
    lines = [
        resampled(np.append(line, line[0] + grid._length(axis)), count + 1)[:-1] if wraps else resampled(line, count)
        for axis, (line, wraps, count) in enumerate(zip(grid.axes, grid.periodic, counts, strict=True))
    ]
    return Grid(*lines, periodic=grid.periodic)


def with_steps(steps: Any, count: int) -> Any:
    """`count` steps graded like `steps`, which is a count or an array of times."""
    return resampled(steps, count + 1) if np.ndim(steps) else count


def step_count(steps: Any) -> int | None:
    return None if steps is None else len(steps) - 1 if np.ndim(steps) else int(steps)


def halved(grid: Grid, steps: Any) -> tuple[Grid, Any]:
    """Half the mesh width and half the time step."""
    counts = [2 * count - (not wraps) for count, wraps in zip(grid.shape, grid.periodic, strict=True)]
    count = step_count(steps)
    return with_counts(grid, counts), None if count is None else with_steps(steps, 2 * count)


def members(problem: Problem | Regimes) -> tuple[Problem, ...]:
    return problem.problems if isinstance(problem, Regimes) else (problem,)


def require_functions(problem: Problem | Regimes, grid: Grid) -> None:
    """Refuse coefficients given as arrays, which have no values on another grid."""
    for regime, one in enumerate(members(problem)):
        for what in _arrays(one, grid):
            raise ProblemError(
                f"The {what}{f' in regime {regime}' * isinstance(problem, Regimes)} is an array, so it has no values "
                "on a finer or wider grid. Give it as a function of the coordinates; for tabulated data, one that "
                "interpolates, such as `lambda x: np.interp(x, nodes, table)`."
            )


def _arrays(problem: Problem, grid: Grid) -> Iterator[str]:
    single = {name: getattr(problem, name) for name in ("initial", "domain", "lower_obstacle", "upper_obstacle")}
    for number, control in enumerate(problem.controls):
        owner = f"control {number if control.name is None else repr(control.name)}"
        single |= {f"{name} of {owner}": getattr(control, name) for name in ("discount", "source")}
        single |= {f"rate of jumps[{i}] of {owner}": term.rate for i, term in enumerate(control._jump_terms)}
        entries = vector(control.drift, grid, "drift", owner)
        for name in ("diffusion", "volatility"):
            if (value := getattr(control, name)) is not None:
                rows = matrix(value, grid, name, owner, square=name == "diffusion")
                entries += [entry for row in rows for entry in row] if isinstance(rows, list) else [rows]
        yield from (entry.what for entry in entries if isinstance(entry.given, np.ndarray))
    for what, value in single.items():
        if isinstance(value, tuple) or (isinstance(value, np.ndarray) and value.ndim):
            yield "initial value" if what == "initial" else what
