"""Positive rules on r > 0 for a resolved density, from the origin to infinity.

The innermost bin keeps the moments that exist, and the outermost its mass and, if finite, its mean. Every
rule breaks at r = 1, where compensation stops.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._types import Floats
from ._profile import Profile, vanishing_order
from ._rule import CHUNK, Rule, condense

_INNER_RATIO = 1.5


def cell_rule(profile: Profile, singularity: float, spacing: float, reach: float) -> Iterator[tuple[Floats, Floats]]:
    """Atoms whose panels break at every multiple of `spacing` up to `reach`."""
    if not profile.end:
        return
    # Where the density is bounded, its own panels serve down to 0.
    inner = _inner_edge(profile, spacing) if singularity > -1 else 0.0
    if inner:
        yield _core(profile, singularity, inner)
    cells = max(math.ceil(reach / spacing), 1)
    needed, batch = min(cells, math.ceil(profile.end / spacing)), CHUNK // 6
    for start in range(0, needed, batch):
        # The profile's own panels already break at r = 1.
        yield profile.atoms(np.maximum(spacing * np.arange(start, min(start + batch, needed) + 1), inner))
    if needed == cells:
        yield _binned(profile, _outer_edges(max(cells * spacing, inner), 0.08, 1e6), 4)


def bin_rule(
    profile: Profile, singularity: float, spacing: float, reach: float, coarsest: float = 0.0
) -> tuple[Floats, Floats]:
    """Few atoms: two a bin, whose width up to `reach` is the larger of `spacing` and `coarsest`·r."""
    if not profile.end:
        return np.zeros(0), np.zeros(0)
    inner = _inner_edge(profile, spacing)
    reach = max(reach, 2 * inner)
    stop = max(min(reach, profile.end), 2 * inner)
    knee = min(max(spacing / (_INNER_RATIO - 1), 2 * inner), stop)
    bend = min(max(spacing / coarsest, knee), stop) if coarsest else stop
    parts = [_geometric(inner, knee, _INNER_RATIO), np.linspace(knee, bend, math.ceil((bend - knee) / spacing) + 1)]
    if bend < stop:
        parts.append(_geometric(bend, stop, 1 + coarsest))
    # The error of a bin goes like its width to the fourth, so this grading keeps the tail second order.
    parts.append(_outer_edges(stop, min(0.14, 1.5 * math.sqrt(spacing / stop)), 1e4))
    core = _core(profile, singularity, inner)
    rest = _binned(profile, np.unique(np.concatenate(parts)), 2)
    radii, weights = np.concatenate([core[0], rest[0]]), np.concatenate([core[1], rest[1]])
    return radii[weights > 0], weights[weights > 0]


def condensed(rule: Rule, singularity: float, inner: float, bins: float, count: int) -> Rule:
    """A fine rule on the line as a Gauss rule of `count` atoms a bin, with about `bins` where the mass is.

    More bins, of at most a factor 4, follow a heavy tail outward and a singular measure down to `inner`.
    """
    order, power = np.argsort(np.abs(rule.points[:, 0])), max(vanishing_order(singularity), singularity > -1e-4)
    points, masses = rule.points[order, 0], rule.weights[order]
    sides = [(sign, sign * points[sign * points > 0], masses[sign * points > 0]) for sign in (-1, 1)]
    # Widths like the density to the power -1/3 even out the errors of bins that hold a kink.
    gaps = [np.diff(radii, prepend=radii[:1]) for _, radii, _ in sides]
    needs = [np.cbrt(w * (gap / np.maximum(r, 1) ** 0.5) ** 2) for (_, r, w), gap in zip(sides, gaps, strict=True)]
    unit, faint = sum(need.sum() for need in needs) / bins, 1e-4 / bins**2 * masses @ np.minimum(points**2, 1)
    found = [(np.zeros(0), np.zeros(0))]
    for (sign, radii, weights), gap, need in zip(sides, gaps, needs, strict=True):
        core = radii < min(inner, 1) * (singularity > -1)
        nodes, moments = condense(radii[core], (weights * radii**power)[core], np.zeros(core.sum(), int), 3 - power)
        found.append((sign * nodes, moments / nodes**power))
        radii, weights, gap, need = (part[~core] for part in (radii, weights, gap, need))
        graded = ((singularity > -1) | (radii > 1)) & (np.cumsum(weights[::-1])[::-1] > faint)
        steps = np.maximum(need / unit, graded * gap / radii / math.log(4))
        places = np.cumsum(steps) - steps / 2
        places *= math.ceil(steps.sum()) / max(steps.sum(), 1e-300)
        nodes, weights = condense(radii, weights, places.astype(int) + (radii > 1), count)
        found.append((sign * nodes, weights))
    points, masses = map(np.concatenate, zip(*found, strict=True))
    points, masses = points[masses > 0], masses[masses > 0]
    return Rule(points[:, None], masses, (np.abs(points) <= 1).astype(float))


def _inner_edge(profile: Profile, spacing: float) -> float:
    edge = min(spacing / 64, 0.25)
    return edge if profile.singularity == -math.inf else max(edge, float(profile.edges[0]))


def _geometric(start: float, stop: float, ratio: float) -> Floats:
    count = max(math.ceil(math.log(stop / start) / math.log(ratio)), 1)
    return np.append(start * (stop / start) ** (np.arange(count) / count), stop)


def _outer_edges(start: float, step: float, span: float) -> Floats:
    """Edges a factor exp(`step`) apart at first, and ever further past r = 1, up to `span` times as far."""
    pivot = max(start, 1.0)
    steps = np.arange(1, math.ceil(2 * math.asinh(math.log(span) / 2) / step) + 1)
    near = _geometric(start, pivot, math.exp(step)) if start < pivot else [start]
    return np.concatenate([near, pivot * np.exp(2 * np.sinh(steps * step / 2))])


def _core(profile: Profile, singularity: float, edge: float) -> tuple[Floats, Floats]:
    """The Gauss rule on (0, `edge`) for r^p f, the lowest power that is finite."""
    power = vanishing_order(max(singularity, profile.singularity))
    radii, weights = profile.atoms(np.array([0, edge]))
    weights = weights * radii**power
    if moment := profile.core_moment(power):
        radii, weights = np.append(profile.core_moment(power + 1) / moment, radii), np.append(moment, weights)
    kept = weights > 0
    # With p = 2 one atom already integrates cubics, and a second would lie four times closer to 0.
    radii, weights = condense(radii[kept], weights[kept], np.zeros(kept.sum(), int), 1 if power == 2 else 2)
    if power == 2 and profile.singularity > 1.999:
        # The atom would tend to 0 as γ tends to 2, and take a size function's digits with it.
        radii = np.maximum(radii, edge / 1000)
    return radii, weights / radii**power


def _binned(profile: Profile, edges: Floats, count: int) -> tuple[Floats, Floats]:
    """A Gauss rule for the measure itself in each bin, and one atom for all beyond the last."""
    if edges[0] < 1:
        edges = np.union1d(edges, [1.0])
    radii, weights = profile.atoms(np.append(edges, np.inf))
    inside = radii < edges[-1]
    nodes, masses = condense(radii[inside], weights[inside], np.searchsorted(edges, radii[inside]), count)
    mass = weights[~inside].sum() + profile.tail_mass
    if not mass:
        return nodes, masses
    place = 2 * edges[-1]
    if profile.has_mean:
        beyond = profile.tail_mass * profile.edges[-1] / (1 - 1 / profile.decay)
        place = (weights[~inside] @ radii[~inside] + beyond) / mass
    return np.append(nodes, place), np.append(masses, mass)
