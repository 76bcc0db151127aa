"""Where a stationary solve starts: from the user's guess, or from the solution on a coarser grid.

Policies can change slowly from one node to the next, as along the paths of a deterministic problem, and a coarser
grid brings them most of the way.
"""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats
from ..assembly import Scheme
from ..engine import Stats
from ..errors import AccuracyWarning, IPDEError, ProblemError
from ..model import Coefficient, Grid, Problem, Regimes, frozen, mapped
from ._solution import Solution

_SEARCHED = 600  # nodes below which a search costs hardly less on a coarser grid
_COARSEST = 64  # nodes along the longest axis


class Guess(NamedTuple):
    values: Floats
    average: float = 0.0
    spent: Stats = Stats(0, 0, 0, 0.0)  # on making it

    def added_to(self, stats: Stats) -> Stats:
        counts = ("policy_iterations", "linear_iterations", "setups")
        return replace(stats, **{name: getattr(stats, name) + getattr(self.spent, name) for name in counts})


def first_guess(
    start: Any, problem: Problem | Regimes, scheme: Scheme, solve: Callable[..., Solution], options: dict[str, Any]
) -> Guess:
    """`start` if it is given. Otherwise `solve` is called on a coarser grid, if the problem has choices."""
    if start is not None:
        return Guess(_values_of(start, scheme), getattr(start, "average", None) or 0.0)
    # With no discount, a path's whole length is in the values, and a poor first policy has far to creep.
    grid, searches = scheme.grid, any(scheme.variables())
    least = _SEARCHED * (searches and any(one.discounts() for regime in scheme.regimes for one in regime.controls))
    factor = 4 if searches and len(grid.axes) == 1 else 2  # each level of a search has a large fixed cost
    coarse = _coarser(grid, factor) if scheme.has_choices and grid.size > least else None
    if coarse is not None and isinstance(options["linear_solver"], str):
        # A coarser grid can be ill-posed or not fit a coefficient; it is only a guess.
        with contextlib.suppress(IPDEError, IndexError), warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            restricted = mapped(problem, lambda stated: _restricted(stated, grid, coarse))
            found = solve(restricted, coarse, progress=False, **options)
            return Guess(_values_of(found, scheme), found.average or 0.0, found.stats)
    return Guess(_values_of(0, scheme))


def _values_of(start: Any, scheme: Scheme) -> Floats:
    """Flat, and with the values that the boundary gives."""
    grid, partition = scheme.grid, scheme.partition
    if isinstance(start, Solution):
        regimes = start.values.size // start.grid.size
        if len(start.grid.axes) != len(grid.axes) or regimes not in (1, scheme.stack.count):
            raise ProblemError(f"start has the shape {start.values.shape}, which does not fit {scheme.shape}.")
        start = _prolonged(start, grid).reshape(scheme.shape if regimes > 1 else grid.shape)
    elif callable(start) or not isinstance(start, np.ndarray) or start.shape != scheme.shape:
        points = np.meshgrid(*grid.axes, indexing="ij") if callable(start) else ()
        start = Coefficient(frozen(start), grid, "start").at(0.0, points)
    values = np.broadcast_to(np.asarray(start, dtype=float), scheme.shape).ravel()
    values = partition.gather(scheme.frame(0.0).held.imposed(partition.local(values)))
    if not (finite := np.isfinite(values)).all():
        raise ProblemError(f"start is not finite at {scheme.describe(int(finite.argmin()))}; give a number there.")
    return values


def _coarser(grid: Grid, factor: int) -> Grid | None:
    if max(grid.shape) < 2 * _COARSEST:
        return None
    lines = []
    for line, wraps in zip(grid.axes, grid.periodic, strict=True):
        count = (line.size - 1) // factor + 1 if line.size > 16 else line.size
        places = np.linspace(0, line.size - (not wraps), count, endpoint=not wraps)
        lines.append(np.interp(places, np.arange(line.size), line))
    return Grid(*lines, periodic=grid.periodic)


def _restricted(stated: Any, grid: Grid, coarse: Grid) -> Any:
    """An array of the grid's shape, interpolated to `coarse`; anything else as it is."""
    if not isinstance(stated, np.ndarray) or stated.shape != grid.shape:
        return stated
    for axis, (old, new) in enumerate(zip(grid.axes, coarse.axes, strict=True)):
        places, along = np.interp(new, old, np.arange(old.size)), np.moveaxis(stated, axis, -1)
        low, high = along[..., np.floor(places).astype(int)], along[..., np.ceil(places).astype(int)]
        # Flags and absent obstacles have no values in between.
        smooth = stated.dtype.kind == "f" and np.isfinite(stated).all()
        stated = np.moveaxis(low + places % 1 * (high - low) if smooth else low, -1, axis)
    return stated


def _prolonged(coarse: Solution, grid: Grid) -> Floats:
    """Cubic splines: the first policy is chosen by second differences, which linear interpolation would ruin."""
    from scipy.interpolate import make_interp_spline

    values = coarse.values
    for axis, (old, new) in enumerate(
        zip(coarse.grid.axes, grid.axes, strict=True), start=values.ndim - len(grid.axes)
    ):
        if not np.array_equal(old, new):
            reach = new.clip(2 * old[0] - old[1], 2 * old[-1] - old[-2])
            values = make_interp_spline(old, values, min(3, old.size - 1), axis=axis)(reach)
    return values
