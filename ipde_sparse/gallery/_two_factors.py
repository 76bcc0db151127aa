"""Options with two state variables: a log-price and its variance, or two log-prices."""

import numpy as np

from .. import levy
from ..model import Control, Grid, Jumps, Problem, clustered
from ._example import Example, in_time
from ._one_asset import graded_times


def heston(
    rate: float, level: float, speed: float, noise: float, correlation: float, jumps: levy.Measure | None = None
) -> Control:
    """A log-price x whose variance v follows dv = speed·(level - v)·dt + noise·√v·dW."""
    growth = rate + (0 if jumps is None else jumps.martingale_drift())
    cross = lambda x, v: correlation * noise * v / 2
    return Control(
        diffusion=[[lambda x, v: v / 2, cross], [cross, lambda x, v: noise**2 * v / 2]],
        drift=[lambda x, v: growth - v / 2, lambda x, v: speed * (level - v)],
        discount=rate,
        jumps=None if jumps is None else Jumps(jumps, axis=0),
    )


def heston_call() -> Example:
    call = lambda t, x, v: np.maximum(100 * np.exp(x) - 100 * np.exp(-0.03 * t), 0)
    control = heston(rate=0.03, level=0.0225, speed=2, noise=0.25, correlation=-0.5)
    return in_time(
        summary="European call under Heston's stochastic volatility",
        problem=Problem(control, initial=call, boundary=[call, "reflecting"]),
        grid=Grid(clustered(-1, 1, 61, around=0, width=0.2), clustered(0, 0.25, 25, around=0, width=0.02)),
        horizon=1.0,
        steps=12,
        at=(0.0, 0.0225),
        reference=7.379832496149447,
        source="von Sydow et al. (2015), BENCHOP problem 4",
    )


def heston_american_put() -> Example:
    put = lambda x, v: np.maximum(10 - 10 * np.exp(x), 0)
    control = heston(rate=0.1, level=0.16, speed=5, noise=0.9, correlation=0.1)
    return in_time(
        summary="American put under Heston's stochastic volatility",
        problem=Problem(control, initial=put, boundary=[put, "reflecting"], lower_obstacle=put),
        grid=Grid(clustered(-1, 1, 61, around=0, width=0.15), clustered(0, 1.2, 21, around=0, width=0.1)),
        horizon=0.25,
        steps=graded_times(0.25, 12),
        at=(0.0, 0.0625),
        reference=0.52003,
        source="Fang and Oosterlee (2011)",
    )


def bates_put() -> Example:
    put = lambda t, x, v: np.maximum(100 * np.exp(-0.03 * t) - 100 * np.exp(x), 0)
    jumps = levy.Merton(intensity=0.2, mean=-0.5, std=0.4)
    control = heston(rate=0.03, level=0.04, speed=2, noise=0.25, correlation=-0.5, jumps=jumps)
    return in_time(
        summary="European put in Bates's model: stochastic volatility and jumps",
        problem=Problem(control, initial=put, boundary=[put, "reflecting"]),
        # The jumps' axis is uniform, so that they go through the FFT.
        grid=Grid(np.linspace(-1.2, 1.8, 121), np.linspace(0, 0.24, 19)),
        horizon=0.5,
        steps=10,
        at=(0.0, 0.04),
        reference=6.589910970342333,
        source="Fourier inversion of the characteristic function",
    )


def two_assets(rate: float, volatility: float, correlation: float, jumps: levy.Merton | None = None) -> Control:
    """Two log-prices of equal volatility, which jump together."""
    drift = np.full(2, rate - volatility**2 / 2)
    if jumps is not None:
        drift -= jumps.intensity * np.expm1(np.array(jumps.mean) + np.diagonal(jumps.cov) / 2)
    return Control(
        diffusion=volatility**2 / 2 * np.array([[1, correlation], [correlation, 1]]),
        drift=drift,
        discount=rate,
        jumps=None if jumps is None else Jumps(jumps, compensate="none"),
        name=f"correlation {correlation:g}",
    )


def spread() -> Example:
    payoff = lambda x, y: 100 * np.maximum(np.exp(x) - np.exp(y), 0)
    axis = np.linspace(-0.7, 0.7, 57)
    return in_time(
        summary="Option to exchange one of two correlated assets for the other",
        problem=Problem(two_assets(rate=0.03, volatility=0.15, correlation=0.5), initial=payoff, boundary=payoff),
        grid=Grid(axis, axis),
        horizon=1.0,
        steps=10,
        reference=5.978528810578943,
        source="von Sydow et al. (2015), BENCHOP problem 6",
    )


def uncertain_correlation() -> Example:
    payoff = lambda x, y: 100 * np.maximum(np.exp(x) - np.exp(y), 0)
    jumps = levy.Merton(intensity=0.5, mean=[-0.1, -0.05], cov=[[0.01, 0.005], [0.005, 0.01]])
    controls = [two_assets(0.03, 0.2, correlation, jumps) for correlation in (0.2, 0.7)]
    axis = np.linspace(-0.9, 0.9, 37)
    return in_time(
        summary="Seller's price of an exchange option under common jumps, with correlation uncertain in [0.2, 0.7]",
        problem=Problem(controls, initial=payoff, boundary=payoff, sense="max"),
        grid=Grid(axis, axis),
        horizon=0.5,
        steps=6,
        reference=7.4203884835389555,
        source="Margrabe's formula summed over the jumps, at correlation 0.2, the worst case for this payoff",
    )


ENTRIES = {
    "heston-call": heston_call,
    "heston-american-put": heston_american_put,
    "bates-put": bates_put,
    "spread": spread,
    "uncertain-correlation": uncertain_correlation,
}
