"""∫ (e^(sr) - 1 - sr·1{r≤1}) f(r) dr for a resolved density and any complex s.

Where e^(sr) turns many times in a panel, the panel's polynomial is integrated exactly, by parts, so heavy
tails and high frequencies cost nothing extra.
"""

import math

import numpy as np
from numpy.polynomial import legendre as polynomials
from numpy.typing import NDArray

from ._profile import Profile
from ._rule import legendre

Complexes = NDArray[np.complex128]

_POINTS, _DEGREE = 24, 11


def compensated(x: Complexes) -> Complexes:
    """e^x - 1 - x, without cancellation near 0."""
    near = np.abs(x) < 0.02
    result = np.empty_like(x)
    result[near] = x[near] ** 2 * np.polyval([1 / math.factorial(n) for n in range(8, 1, -1)], x[near])
    result[~near] = np.expm1(x[~near]) - x[~near]
    return result


def transform(profile: Profile, rates: Complexes) -> Complexes:
    """The integral at each s of the flat array `rates`."""
    result = np.zeros_like(rates)
    if not profile.end:
        return result
    left, right = profile.edges[:-1][profile.alive], profile.edges[1:][profile.alive]
    half = (right - left) / 2
    radii, lengths = legendre(left, right, _POINTS)
    values = profile.ray(radii)
    weights, small = lengths * values, right <= 1
    nodes = legendre(np.array([-1.0]), np.array([1.0]), _POINTS)[0][0]
    series = polynomials.legfit(nodes, values.T, _DEGREE)
    slopes = np.array([polynomials.legval([-1, 1], polynomials.legder(series, n)) for n in range(_DEGREE + 1)])
    masses, means = weights.sum(axis=1), (weights * radii).sum(axis=1) * small
    with np.errstate(divide="ignore"):
        logs = np.log(weights)
    variance, skew = profile.core_moment(2), profile.core_moment(3)
    for index, s in enumerate(rates):
        if s == 0:
            continue
        fast = abs(s) * half > 12
        steep = ~fast & (s.real * right > 30)  # e^(sr) alone may overflow
        inner, outer = ~fast & ~steep & small, ~fast & ~steep & ~small
        total = (weights[inner] * compensated(s * radii[inner])).sum()
        total += (weights[outer] * np.expm1(s * radii[outer])).sum()
        total += np.exp(logs[steep] + s * radii[steep]).sum()
        if fast.any():
            ends = np.polynomial.polynomial.polyval(-1 / (s * half[fast, None]), slopes[:, fast], tensor=False)
            with np.errstate(divide="ignore"):
                ends = np.exp(np.log(ends) + s * np.column_stack([left[fast], right[fast]]))
            total += (ends[:, 1] - ends[:, 0]).sum() / s
        total -= (masses + s * means)[fast | steep].sum()
        result[index] = total + s**2 * variance / 2 + s**3 * skew / 6 - profile.tail_mass
    return result
