"""Grids and time steps at another resolution.

Nodes are read as a smooth function of their index, which is then sampled anew. Uniform stays uniform, a smooth
grading stays smooth, and halving keeps every old node. Plain midpoints would leave a jump in the spacing at each
old node, however fine the grid became.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Floats
from ..model import Grid, uniform_step
from ..parallel import require


def resampled(line: Floats, count: int) -> Floats:
    """`count` increasing points with the ends and the grading of `line`."""
    if count == line.size:
        return line
    require(64 * count, f"An axis of {count:,} points", "Use fewer.")
    if uniform_step(line) is not None:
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


def step_count(steps: Any) -> Any:
    return None if steps is None else len(steps) - 1 if np.ndim(steps) else int(steps)


def halved(grid: Grid, steps: Any, dates: Sequence[float] = ()) -> tuple[Grid, Any]:
    """Half the mesh width and half the time step. Between `dates`, which are among the times, each grading is kept."""
    finer = with_counts(grid, [2 * count - (not wraps) for count, wraps in zip(grid.shape, grid.periodic, strict=True)])
    if not np.ndim(steps):
        return finer, steps and 2 * steps
    ends = sorted({0, len(steps) - 1, *(int(np.abs(steps - date).argmin()) for date in dates)})
    pieces = [
        resampled(steps[first : last + 1], 2 * (last - first) + 1)[1:] for first, last in itertools.pairwise(ends)
    ]
    return finer, np.concatenate([steps[:1], *pieces])
