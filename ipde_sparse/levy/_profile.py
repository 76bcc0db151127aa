"""Resolving a density f(r) on r > 0, once, whatever grid it later meets.

A profile is a power law below its first edge, panels on each of which f is a polynomial of degree 7 to
about nine digits, and a power law beyond its last edge. It is one side of a measure on the line, or the
radial part of one in several dimensions.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from .._types import Flags, Floats
from ..errors import ProblemError
from ._rule import legendre

_FARTHEST = 2.0**40
_NEGLIGIBLE = 1e-18
_UNDERFLOW = 1e-290  # below this a density is about to lose its digits
# Both ends are sampled, so that no step of the density can hide between a panel's last node and its edge.
_NODES = -np.cos(np.linspace(0, np.pi, 13))
_HIGH_DEGREES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, 12))[8:].T


@dataclasses.dataclass(frozen=True)
class Ray:
    """A density on low < r < high, and how to name its places in a message."""

    function: Callable[[Floats], Floats]
    owner: str
    label: str  # what precedes r: "z = ", "z = -" or "|z| = "
    low: float = 0.0
    high: float = math.inf

    def unchecked(self, radii: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.function(radii.ravel()).reshape(radii.shape)

    def __call__(self, radii: Floats) -> Floats:
        values = self.unchecked(radii)
        wrong = ~valid(values)
        if wrong.any():
            raise invalid(self.owner, values[wrong][0], f"{self.label}{radii[wrong][0]:.6g}")
        return values


def valid(values: Floats) -> Flags:
    return (values >= 0) & (values < np.inf)


def invalid(owner: str, value: float, place: str) -> ProblemError:
    return ProblemError(
        f"{owner}: the density is {'negative' if value < 0 else value} at {place}. A Lévy density is finite "
        "and not negative away from 0, and decays far out: correct it there (a missing abs(z)?), or give "
        "the support on which it holds."
    )


def vanishing_order(singularity: float) -> int:
    """The least p of 0, 1 and 2 for which |z|^p ν is finite near 0."""
    return 0 if singularity < 0 else 1 if singularity < 1 else 2


@dataclasses.dataclass(frozen=True)
class Profile:
    """A resolved density."""

    ray: Ray
    edges: Floats
    alive: Flags  # the panels that are not negligible
    singularity: float  # f ~ r^(-1-singularity) below the first edge; -inf if f is zero there
    decay: float  # f ~ r^(-1-decay) beyond the last edge; inf if f is zero there
    tail_mass: float  # beyond the last edge
    exponential: bool  # whether exp(growth·r) f is integrable, and resolved

    @functools.cached_property
    def end(self) -> float:
        return float(self.edges[1:][self.alive].max(initial=0))

    @property
    def has_mean(self) -> bool:
        return self.decay > 1 + 1e-6

    def core_moment(self, degree: int) -> float:
        """∫ r^degree f below the first edge."""
        if self.singularity == -math.inf:
            return 0.0
        return float(self._core_height * self.edges[0] ** (degree + 1) / (degree - self.singularity))

    @functools.cached_property
    def _core_height(self) -> float:
        return float(self.ray(self.edges[:1])[0])

    def atoms(self, cuts: Floats, count: int = 5) -> tuple[Floats, Floats]:
        """A Gauss rule from the first of the increasing `cuts` to the last, broken at each of them."""
        start, stop = max(cuts[0], self.edges[0]), min(cuts[-1], self.edges[-1])
        edges = np.concatenate([cuts, self.edges])
        edges = np.sort(edges[(edges >= start) & (edges <= stop)])
        alive = self.alive[np.searchsorted(self.edges[1:-1], edges[:-1], side="right")] & (edges[:-1] < edges[1:])
        radii, weights = legendre(edges[:-1][alive], edges[1:][alive], count)
        if radii.size:
            weights = weights * self.ray(radii)
        kept = weights > 0
        return radii[kept], weights[kept]


def outlined(ray: Ray, edges: Floats, singularity: float, decay: float = math.inf, growth: float = 1.0) -> Profile:
    """The profile of a density whose panels are known. Its tail is followed as far as it matters to exp(`growth`·r)."""
    edges = np.unique(np.append(edges, 1.0))
    values, right = ray(edges), edges[1:]
    peaks = np.maximum(values[:-1], values[1:])
    shares = peaks * (peaks > _UNDERFLOW) * (right - edges[:-1]) * np.minimum(right, 1) ** vanishing_order(singularity)
    alive = shares > _NEGLIGIBLE * shares.sum() * np.minimum(np.exp(-growth * right), np.maximum(right, 1) ** -2)
    tail_mass = float(values[-1] * edges[-1] / decay * alive[-1])
    return Profile(ray, edges, alive, singularity if values[0] else -math.inf, decay, tail_mass, growth > 0)


def tempered(ray: Ray, index: float, rate: float) -> Profile:
    """The profile of a density like r^(-1-`index`)·exp(-`rate`·r)."""
    if rate == 0 and index > 0.01:
        return outlined(ray, _FARTHEST * 2 ** (np.arange(-450, 1) / 5), index, index, 0)
    if not (1e-6 < rate < 1e6 and index >= -1):
        return resolve(ray, scan=0)
    reach = min(60 * rate / (rate - 1), 700) if rate > 1 else 60
    edges = np.append(2 ** (np.arange(-250, 10) / 5), np.arange(4, reach, 0.5)) / rate
    # Just below 0, the mass near the origin is finite but beyond floating point.
    return outlined(ray, edges, 0.0 if -1e-4 < index < 0 else index, growth=float(rate > 1))


def resolve(ray: Ray, *, growth: float = 1.0, tolerance: float = 1e-9, scan: int = 8, budget: int = 40_000) -> Profile:
    """Bisect octaves until the density is a polynomial on each panel, or `budget` panels have been tried.

    Tails are followed as far as they matter to exp(`growth`·r), if they can integrate it. Between 2⁻⁸ and
    2⁸, `scan` levels of bisection are searched for narrow peaks that wider panels would step over.
    """
    if ray.high <= ray.low:
        return Profile(ray, np.array([1.0]), np.zeros(0, bool), -math.inf, math.inf, 0.0, True)
    low, singularity, noise = _origin(ray)
    high, decay, tail_mass, exponential = _tail(ray, low, growth)
    power = vanishing_order(singularity + 1e-4)
    edges = np.concatenate([2.0 ** np.arange(-60, 41), [low, high]])
    edges = np.unique(edges[(edges >= low) & (edges <= high)])

    def survey(left: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
        """Each panel's share of ∫ min(r^power, 1) f, its bearing on any integrand, and its error."""
        width = right - left
        radii = left[:, None] + width[:, None] * (1 + _NODES) / 2
        radii[:, 0], radii[:, -1] = np.nextafter(left, right), np.nextafter(right, left)
        values = ray(radii)
        peak = values.max(axis=1)
        round_off = 4e-16 * right / width * np.ptp(values, axis=1)
        error = np.abs(values @ _HIGH_DEGREES).max(axis=1)
        error[error <= (tolerance + noise * low / left) * peak + round_off] = 0
        near = np.minimum(right, 1) ** power * width
        log_far = np.maximum(2 * np.log(np.maximum(right, 1)), exponential * growth * right)
        with np.errstate(over="ignore", divide="ignore"):
            sizes = np.where(peak > _UNDERFLOW, [peak, error], 0)
            bearing, error = near * np.exp(np.log(sizes) + log_far)
        return np.median(values, axis=1) * near, bearing, error

    found = [edges]
    level = edges[(edges >= 2.0**-8) & (edges <= 2.0**8)]
    scale = survey(edges[:-1], edges[1:])[0].sum() if scan else 0.0
    suspects = []
    for _ in range(scan if len(level) > 1 else 0):
        level = np.union1d(level, (level[:-1] + level[1:]) / 2)
        share, _, error = survey(level[:-1], level[1:])
        suspects.append((level, error))
        scale = max(scale, share.sum())
    for level, error in suspects:
        rough = error > 100 * _NEGLIGIBLE * scale
        found += [level[:-1][rough], level[1:][rough]]

    edges = np.unique(np.concatenate(found))
    left, right = edges[:-1], edges[1:]
    done, settled = [], 0.0
    while len(left):
        share, bearing, error = survey(left, right)
        budget -= len(left)
        scale = settled + share.sum()
        split = (error > 100 * _NEGLIGIBLE * scale) & (right - left > 1e-13 * right) & (budget > 0)
        done.append(np.stack([left, right, share, bearing])[:, ~split])
        settled += share[~split].sum()
        middle = (left + right)[split] / 2
        left, right = np.concatenate([left[split], middle]), np.concatenate([middle, right[split]])
    panels = np.concatenate(done, axis=1)
    left, right, share, bearing = panels[:, np.argsort(panels[0])]
    pole = (right - left < 1e-11 * right) & (share > 1e-4 * settled)
    if pole.any():
        raise ProblemError(
            f"{ray.owner}: the density cannot be integrated near {ray.label}{left[pole][0]:.6g}. A Lévy "
            "measure may be infinite only at 0; state a jump of one fixed size with Atoms."
        )
    alive = bearing > _NEGLIGIBLE * settled
    tail_mass = tail_mass if alive[-1] else 0.0
    return Profile(ray, np.append(left, high), alive, singularity, decay, tail_mass, exponential)


def _origin(ray: Ray) -> tuple[float, float, float]:
    """Where the power law takes over, its γ, and the density's relative round-off there.

    That is as deep as the formula stays clean: one with exp(z) - 1 in it is noise below about 1e-8.
    """
    if ray.low > 0:
        return ray.low, -math.inf, 0.0
    radii = min(ray.high, 1) * 0.7 * 2.0 ** -np.arange(17, 60)
    ray(radii[:4])
    values = ray.unchecked(radii)
    values = values[np.logical_and.accumulate(valid(values))]
    if not values[-3:].all():
        return float(radii[len(values) - 1]), -math.inf, 0.0
    with np.errstate(all="ignore"):
        slopes = np.log2(values[1:] / values[:-1]) - 1
        wobble = np.nan_to_num(np.abs(np.diff(slopes)), nan=np.inf, posinf=np.inf)
    wobble = np.maximum(wobble[1:], wobble[:-1])
    best = np.flatnonzero(wobble <= max(2 * wobble.min(), 1e-13))[-1]
    singularity = float(slopes[best + 2])
    if singularity > 2 - 1e-9 - 10 * min(wobble[best], 1e-6):
        raise ProblemError(
            f"{ray.owner} is not a Lévy measure: near {ray.label}0 its density grows like "
            f"|z|^(-dim-{singularity:.4g}), so the small jumps have infinite variance. The singularity must "
            "be below 2; state Brownian motion as a diffusion."
        )
    return float(radii[best + 3]), singularity, 100 * float(min(wobble[best], 1e-6))


def _tail(ray: Ray, low: float, growth: float) -> tuple[float, float, float, bool]:
    """Where the panels end, the decay and mass beyond, and whether exp(growth·r) can be integrated."""
    high = min(ray.high, max(_FARTHEST, 2.0**20 * low))
    radii = high * 2.0 ** (-np.arange(8 * math.log2(high / low), dtype=float)[::-1] / 8)
    radii[-1] = np.nextafter(high, 0)
    values = ray.unchecked(radii)
    good = valid(values)
    if not good.all():
        # A formula such as exp(z)·K(z) overflows far out; that is harmless once the density has died away.
        first = int(np.argmin(good))
        shares = np.where(good, values, 0) * radii * np.minimum(radii, 1) ** 2
        overflow = first > 1 and radii[first] > 1 and not (np.isfinite(values) & (values < 0)).any()
        if not overflow or shares[first - 2 :].max() > 1e-13 * shares.sum():
            ray(radii)
        radii, values = radii[:first], values[:first]
        high = float(radii[-1])
    decay, mass = math.inf, 0.0
    if good.all() and high < ray.high:
        shares = (radii * values)[-64:]
        if shares[32:].any():
            with np.errstate(divide="ignore"):
                decay = float(np.log2(shares[:32].sum() / shares[32:].sum()) / 4)
            if decay < 1e-6:
                raise ProblemError(
                    f"{ray.owner} is not a Lévy measure: towards {ray.label}∞ its density goes like "
                    f"|z|^(-dim{-decay + 0:+.3g}), so large jumps come infinitely often. Make it decay "
                    "faster than |z|^(-dim), or give a bounded support."
                )
            mass = float(shares[32:].sum() / ((high / radii[-32:]) ** decay).sum() / decay)
            return high, decay, mass, growth <= 0
    seen = np.flatnonzero(values > _UNDERFLOW)
    if len(seen) < 2 or values[seen[-1]] > 1e-100 * values.max() or growth * radii[seen[-1]] < 30:
        return high, decay, mass, True  # the density stops, rather than fades until it underflows
    logs = np.log(values[seen]) + np.log(radii[seen]) + growth * radii[seen]
    fades = logs[-1] < logs[-2] and (logs[-1] < logs.max() - 14 or logs[-1] < logs[-2] - 3)
    return high, decay, mass, bool(fades)
