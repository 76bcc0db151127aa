"""A small scheme, as plain tables over many times, for a compiled loop over steps."""

import math
from typing import NamedTuple

import numpy as np

from .._types import Flags, Floats, Ints
from ..engine import check_obstacles
from ..engine.operators import Convolution
from ._control import Shares
from ._scheme import Scheme
from .geometry import Sites
from .local import leaving


class Tables(NamedTuple):
    """Each table's first axis is the time, of length one if nothing changes; the next is the control, if any."""

    pointers: Ints
    columns: Ints
    weights: Floats
    loss: Floats
    outflow: Floats
    least_discount: Floats
    fastest: Floats  # the largest outflow
    forcing: Floats  # infinite where a control is forbidden, and the value itself where that is given
    own: Floats  # the obstacles; an absent one has no nodes
    opposing: Floats
    free: Flags
    sign: float
    most_discount: float = 0.0


class ShortJumps(NamedTuple):
    """One convolution along a short axis, whose part of G·u is rate·(inside·u - block·u); empty if there is none."""

    block: Floats = np.empty((0, 0))
    after: int = 0  # the nodes between two neighbours along that axis
    rate: Floats = np.empty(0)
    inside: Floats = np.empty(0)
    error: float = 0.0
    mass: float = 0.0


def short_jumps(scheme: Scheme) -> ShortJumps | None:
    """The convolution of a scheme that `is_repeated`; None if it is not of this kind."""
    made = scheme.controls[0].generator(0.0, Shares(), False, scheme.frame(0.0).afresh())
    if not made.terms:
        return ShortJumps()
    (rate, factor), *others = made.terms
    if others or type(factor) is not Convolution or factor._block is None:
        return None
    after = math.prod(factor.shape[factor._axes[0] + 1 :])
    return ShortJumps(factor._block, after, rate, factor.inside, made.fft_error, made.fft_mass)


def is_line(scheme: Scheme) -> bool:
    """Whether `line_over` can describe the scheme."""
    (regime, *_), grid = scheme.regimes, scheme.grid
    problem, setting = regime.problem, regime.setting
    plain = not problem.interventions and not any(one._jump_terms or one.choose for one in problem.controls)
    small = scheme.shape == (grid.size,) and len(problem.controls) * grid.size < 2**20
    return plain and small and not grid.periodic[0] and not (setting.reads_edges and setting.timed)


def is_repeated(scheme: Scheme) -> bool:
    """Whether the scheme is small, and equal steps all have one matrix."""
    return not (scheme.timed or scheme.has_choices) and scheme.partition.size < 2**15


def repeated(scheme: Scheme) -> Tables:
    (control,), frame, none = scheme.controls, scheme.frame(0.0).afresh(), np.empty((1, 0))
    made, forcing = control.generator(0.0, Shares(), False, frame), np.empty(scheme.partition.size)
    forcing[:], forcing[frame.held.rows] = control.forcing(0.0, Shares(), frame)[0], frame.held.values
    weights, loss, outflow, forcing = (x[None, None] for x in (made.links.weights, made.loss, made.outflow, forcing))
    rates = np.array([control.least_discount]), outflow.max(axis=(1, 2))
    return Tables(*made.links[:2], weights, loss, outflow, *rates, forcing, none, none, frame.free, scheme.sign)


def line_over(scheme: Scheme, times: Floats) -> Tables:
    (regime,), size, t = scheme.regimes, scheme.grid.size, float(times[0])
    setting, frame, stencil = regime.setting, scheme.frame(t), regime.setting.stencil(t)

    def sites(timed: bool, needed: Flags | None) -> Sites:
        if not timed or times.size == 1:
            return Sites(needed=needed)
        needed = None if needed is None else np.tile(needed, times.size)
        return Sites(np.tile(setting.nodes.owned, times.size), needed=needed, times=times.tolist())

    changing = sites(any(control.changes for control in regime.controls), frame.free)
    count = len(changing.times) or 1
    weights = np.empty((count, len(regime.controls), 2 * size))
    loss, forcing = np.empty((2, count, len(regime.controls), size))
    least, most = np.full(count, np.inf), 0.0
    for k, control in enumerate(regime.controls):
        local, discount, terms = control.local_terms(t, changing)
        weights[:, k], table = local.links.weights.reshape(count, -1), np.empty(count * size)
        table[:] = discount
        least = np.minimum(least, table.reshape(count, -1).min(axis=1))
        most = max(most, discount if isinstance(discount, float) else float(discount.max()))
        loss[:, k] = (table + leaving(local)).reshape(count, -1) * frame.free
        table[:] = terms.source + terms.slopes + terms.exits
        forcing[:, k] = (table if terms.closed is None else np.where(terms.closed, np.inf, table)).reshape(count, -1)

    given = frame.held.values[None]
    if setting.boundary.timed and frame.held.rows.size:  # then the given rows are the ends, in the order of the sides
        sides = [side for side in setting.boundary.sides[0] if side is not None]
        points = [np.full((times.size, 1), scheme.grid.axes[0][row]) for row in frame.held.rows]
        given = np.hstack([side.over(times.tolist(), [x]) for side, x in zip(sides, points, strict=True)])
        forcing = np.repeat(forcing, times.size // count, axis=0)
    forcing[:, :, frame.held.rows] = np.where(np.isfinite(given), given, np.inf)[:, None]

    bounds: list[Floats] = [np.empty((1, 0)) if side is None else side[None] for side in frame.held[2:]]
    for number, (side, absent) in enumerate(zip(regime.obstacles, (-np.inf, np.inf), strict=True)):
        if side is not None and side.timed:
            levels = np.broadcast_to(side.at(t, sites(True, stencil.inside)), times.size * size).reshape(-1, size)
            bounds[number] = np.where(True if stencil.inside is None else stencil.inside, levels, absent)
    if max(map(len, bounds)) > 1:
        lower, upper = (bound if bound.size else None for bound in bounds)
        check_obstacles(lower, upper, str)
    own, opposing = bounds[:: -int(scheme.sign)]
    outflow = weights[..., ::2] + weights[..., 1::2] + loss
    links = local.links.pointers[: size + 1], local.links.columns[: 2 * size]
    rates = least, outflow.max(axis=(1, 2))
    return Tables(*links, weights, loss, outflow, *rates, forcing, own, opposing, frame.free, scheme.sign, most)
