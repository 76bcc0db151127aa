"""Closed forms and one-dimensional integrals that give references without a grid."""

import math
from collections.abc import Callable

import numpy as np

from .. import levy

_TERMS = 40  # of a Poisson series, ample for the few jumps that the gallery expects


def _exchange(first: float, second: float, variance: float) -> float:
    """E max(X - Y, 0) for lognormal X and Y with these means, where log(X/Y) has this variance."""
    high = (math.log(first / second) + variance / 2) / math.sqrt(variance)
    low = high - math.sqrt(variance)
    return (first * math.erfc(-high / math.sqrt(2)) - second * math.erfc(-low / math.sqrt(2))) / 2


def _over_jump_counts(expected: float, value: Callable[[int], float]) -> float:
    return sum(math.exp(-expected) * expected**n / math.factorial(n) * value(n) for n in range(_TERMS))


def merton_put(spot: float, strike: float, horizon: float, rate: float, volatility: float, jumps: levy.Merton) -> float:
    """Merton's series: given the number of jumps, the price is lognormal."""
    growth, expected = math.exp(jumps.mean + jumps.std**2 / 2), jumps.intensity * horizon
    return _over_jump_counts(
        expected,
        lambda n: _exchange(
            strike * math.exp(-rate * horizon),
            spot * growth**n * math.exp(expected * (1 - growth)),
            volatility**2 * horizon + n * jumps.std**2,
        ),
    )


def exchange_with_jumps(spot: float, horizon: float, variance: float, jumps: levy.Merton) -> float:
    """Margrabe's formula for equal spots, summed over common jumps. `variance` is that of log(S1/S2) in a year."""
    cov, expected = np.array(jumps.cov), jumps.intensity * horizon
    growth = np.exp(np.array(jumps.mean) + cov.diagonal() / 2)
    added = cov[0, 0] + cov[1, 1] - 2 * cov[0, 1]
    means = lambda n: spot * growth**n * np.exp(expected * (1 - growth))
    return _over_jump_counts(
        expected, lambda n: float(_exchange(means(n)[0], means(n)[1], variance * horizon + n * added))
    )


def bates_put(
    spot: float, horizon: float, rate: float, level: float, speed: float, noise: float, correlation: float,
    jumps: levy.Merton,
) -> float:  # fmt: skip
    """Lewis's Fourier integral for the put at the money, with the variance starting at its long-run `level`."""
    from scipy.integrate import quad

    def integrand(u: float) -> float:
        w, square = u - 0.5j, u * u + 0.25
        pull = speed - 1j * correlation * noise * w
        root = np.sqrt(pull**2 + noise**2 * square)
        decay, ratio = np.exp(-root * horizon), (pull - root) / (pull + root)
        integrated = (pull - root) * horizon - 2 * np.log((1 - ratio * decay) / (1 - ratio))
        heston = level / noise**2 * (speed * integrated + (pull - root) * (1 - decay) / (1 - ratio * decay))
        others = horizon * (1j * w * (rate + jumps.martingale_drift()) + jumps.exponent(w))
        return float(np.exp(heston + others).real / square)

    return spot * math.exp(-rate * horizon) * (1 - quad(integrand, 0, np.inf, epsabs=1e-11, limit=200)[0] / math.pi)


def getoor_exit_time(order: float, dim: int) -> float:
    """The mean time that the isotropic stable process takes to leave the unit ball from its centre."""
    return math.gamma(dim / 2) / (2**order * math.gamma(1 + order / 2) * math.gamma((dim + order) / 2))


def utility_growth(share: float, power: float, rate: float, premium: float, returns: levy.Measure) -> float:
    """The rate at which E wealth^power grows when a constant `share` is held in the stock."""
    from scipy.integrate import quad

    def integrand(z: float) -> float:
        gain = share * math.expm1(z)
        return float((math.expm1(power * math.log1p(gain)) - power * gain) * returns.density(np.array(z)))

    return power * (rate + share * premium) + quad(integrand, -20, 0)[0] + quad(integrand, 0, 20)[0]
