"""The speed at which a grid should travel, so that its local operators need no extra diffusion.

They difference a net drift: a control's own, and what its jumps leave to them. Central weights are non-negative while
that is within 2a/h of the speed. Of such speeds the best is the nearest to that of the solution itself, which is the
drift without the balance of a singular measure's atoms, since the error in time grows with the difference.
"""

import contextlib
import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Floats
from ..engine.operators import Products
from ..errors import ProblemError
from ..model import Grid, Jumps, Problem
from ..parallel import Team
from ._control import Level, Shares
from ._scheme import Scheme
from .geometry import Sites
from .jumps import Sizes

_SPREAD = 10  # of a drift, over its constant part, from which an axis stays where it is


class _Speeds(NamedTuple):
    """For each axis."""

    net: Floats  # the constant part of the net drift,
    room: Floats  # how far from it a speed costs nothing,
    best: Floats  # and the best of those


def speed_of(scheme: Scheme, times: Floats) -> Floats:
    """For a solve through these `times`."""
    grid, horizon = scheme.grid, float(times[-1])
    net, room, speed = _speeds(scheme, times[[1, times.size // 2, -1] if scheme.timed else [-1]].tolist())
    # The balance changes with the mesh. A speed that serves finer meshes too keeps the order steady under refinement.
    problems = [regime.problem for regime in scheme.regimes]
    controls = Problem([control for one in problems for control in one.controls], sense=problems[0].sense)
    for power in range(1, 6) if (unsettled := speed != net).any() else ():
        counts = 2 + unsettled * int(256 ** (1 / unsettled.sum()))
        steps = [4 ** (np.ceil(np.log2(np.diff(line).max()) / 2) - power) for line in grid.axes]
        few = Grid(*(x[x.size // 2] + step * np.arange(n) for x, step, n in zip(grid.axes, steps, counts, strict=True)))
        with contextlib.suppress(ProblemError):  # the coefficients need not be known there
            finer = _speeds(Scheme(controls, few, 2, Team()), [horizon]).best
            speed = np.clip(finer, np.minimum(speed, net), np.maximum(speed, net))
    for axis, step in enumerate(grid._steps):
        if step and speed[axis]:  # a way of whole cells keeps a kink of the data on its node
            cells = np.rint(speed[axis] * horizon / step) + np.array([0, np.sign(net[axis] - speed[axis])])
            whole = cells * step / horizon
            speed[axis] = next(iter(whole[np.abs(whole - net[axis]) <= room[axis]]), speed[axis])
        if speed[axis] and any("constrained" in regime.setting.boundary.kinds[axis] for regime in scheme.regimes):
            raise ProblemError(
                f"moving=True would carry the constrained side of axis {axis} along at the speed {speed[axis]:.3g}. "
                "It is for a box that stands for the whole space; drop it."
            )
    return speed


def _speeds(scheme: Scheme, times: Sequence[float]) -> _Speeds:
    """From all nodes, controls and regimes at these times, with variables at their bounds and midway."""
    grid, products = scheme.grid, Products(np.zeros(scheme.grid.size), scheme.stack.alone)
    most = np.full((5, len(grid.axes)), -np.inf)
    for control, t in itertools.product([one for regime in scheme.regimes for one in regime.controls], times):
        names, rows = control.variables.names, np.flatnonzero(control.setting.stencil(t).free)
        low, high = control.variables.limits(t).take(rows, axis=2) if names else np.zeros((2, 0, rows.size))
        level = Level(t, products, Shares(), {})
        for shares in itertools.product((0, 0.5, 1), repeat=len(names)):
            points = low + np.reshape(shares, (-1, 1)) * (high - low)
            tried = control.trial(level, Sites(rows, dict(zip(names, points, strict=True))))
            allowed, (diffusion, drifts, balances) = True if tried.allowed is None else tried.allowed, tried.moments
            for axis, (drift, balance) in enumerate(zip(drifts, balances, strict=True)):
                fields = drift + balance, -drift - balance, drift, -drift, -diffusion.get((axis, axis), 0.0)
                for kind, field in enumerate(fields):
                    most[kind, axis] = np.broadcast_to(field, rows.shape).max(where=allowed, initial=most[kind, axis])
    most = np.nan_to_num(np.reshape(scheme.partition.max(*most.ravel()), most.shape), neginf=0)
    net, own = np.minimum(most[[0, 2]], 0) - np.minimum(most[[1, 3]], 0)  # of each range, the end nearer to zero
    spread, reach = most[0] + most[1], -2 * most[4] / [np.diff(line).max() for line in grid.axes]
    moves = _SPREAD * np.abs(net) > spread
    return _Speeds(net * moves, reach + spread, np.clip(own, net - reach, net + reach) * moves)


def is_invariant(jumps: Jumps, grid: Grid, variables: Collection[str]) -> bool:
    """Whether the size is the same at all nodes and times, whatever is chosen."""
    sizes = Sizes(jumps, grid, "a control", dict.fromkeys(variables, (0.0, 0.0)))
    return not (sizes.timed or sizes.variables) and sizes.survey(0.0)[1]
