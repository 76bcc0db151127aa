"""Options on one asset. The state is x = log(S / spot), and time is time to maturity."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .. import levy
from .._types import Floats
from ..model import Control, Grid, Problem, Regimes
from ._example import Example, in_time

CRASHES = levy.Merton(intensity=0.1, mean=-0.9, std=0.45)


def market(rate: float, volatility: float = 0, jumps: levy.Measure | None = None) -> Control:
    """A log-price whose drift makes the discounted price a martingale."""
    drift = rate - volatility**2 / 2 + (0 if jumps is None else jumps.martingale_drift())
    name = f"volatility {volatility:g}" if volatility else None
    return Control(volatility=volatility, drift=drift, discount=rate, jumps=jumps, name=name)


def european_call(strike: float, rate: float) -> Callable[[float, Floats], Floats]:
    """The payoff at t = 0, and the value far from the strike at any time."""
    return lambda t, x: np.maximum(100 * np.exp(x) - strike * np.exp(-rate * t), 0)


def european_put(strike: float, rate: float) -> Callable[[float, Floats], Floats]:
    return lambda t, x: np.maximum(strike * np.exp(-rate * t) - 100 * np.exp(x), 0)


def graded_times(horizon: float, steps: int) -> Floats:
    """Short steps first, where an exercise boundary moves like √t."""
    return horizon * np.linspace(0, 1, steps + 1) ** 2


def uncertain_merton() -> Example:
    put = european_put(100, rate=0.05)
    controls = [market(0.05, volatility, CRASHES) for volatility in (0.15, 0.25)]
    return in_time(
        summary="Seller's price of a European put under crashes, with volatility uncertain in [0.15, 0.25]",
        problem=Problem(controls, initial=put, boundary=put, sense="max"),
        grid=Grid(np.linspace(-2, 2, 1201)),
        horizon=0.25,
        steps=40,
        options={"linear_solver": "amg"},
        reference=5.024862287922924,
        source="Merton's series at volatility 0.25, the worst case for a convex payoff",
    )


def merton_put() -> Example:
    put = european_put(100, rate=0.05)
    return in_time(
        summary="European put under Merton's lognormal jumps",
        problem=Problem(market(0.05, 0.15, CRASHES), initial=put, boundary=put),
        grid=Grid(np.linspace(-2.5, 2.5, 1001)),
        horizon=0.25,
        steps=25,
        reference=3.149026,
        source="d'Halluin, Forsyth and Vetzal (2005)",
    )


def merton_american_put() -> Example:
    put = lambda x: np.maximum(100 - 100 * np.exp(x), 0)
    return in_time(
        summary="American put under Merton's lognormal jumps",
        problem=Problem(market(0.05, 0.15, CRASHES), initial=put, boundary=put, lower_obstacle=put),
        grid=Grid(np.linspace(-1, 2.5, 1401)),
        horizon=0.25,
        steps=graded_times(0.25, 50),
        reference=3.241251,
        source="d'Halluin, Forsyth et al., in Golbabai, Ahmadian and Milev (2012)",
    )


def kou_call() -> Example:
    call, strike = european_call(98, rate=0.05), np.log(0.98)
    jumps = levy.Kou(intensity=1, p_up=0.4, rate_up=10, rate_down=5)
    return in_time(
        summary="European call under Kou's double exponential jumps",
        problem=Problem(market(0.05, 0.16, jumps), initial=call, boundary=call),
        grid=Grid(strike + np.linspace(-2, 2, 801)),  # a node on the kink keeps the order steady
        horizon=0.5,
        steps=25,
        reference=9.14732,
        source="Kou (2002)",
    )


def cgmy_call(fineness: float, width: float, reference: float) -> Example:
    call = european_call(100, rate=0.1)
    return in_time(
        summary=f"European call under CGMY jumps with Y = {fineness:g}",
        problem=Problem(market(0.1, jumps=levy.CGMY(C=1, G=5, M=5, Y=fineness)), initial=call, boundary=call),
        grid=Grid(np.linspace(-width, width, 801)),
        horizon=1.0,
        steps=40,
        reference=reference,
        source="Fang and Oosterlee (2008)",
    )


def cgmy_wild_put() -> Example:
    # The log-price has a standard deviation near 10, and a call's payoff would reach e^40 in this box.
    put = european_put(100, rate=0.1)
    return in_time(
        summary="European put under CGMY jumps with Y = 1.98, which gives the call by parity",
        problem=Problem(market(0.1, jumps=levy.CGMY(C=1, G=5, M=5, Y=1.98)), initial=put, boundary=put),
        grid=Grid(np.linspace(-60, 40, 1001)),
        horizon=1.0,
        steps=50,
        reference=99.99990551 - 100 + 100 * float(np.exp(-0.1)),
        source="Fang and Oosterlee (2008), by put-call parity",
    )


def cgmy_american_put() -> Example:
    put = lambda x: np.maximum(1 - np.exp(x), 0)
    jumps = levy.CGMY(C=1, G=5, M=5, Y=0.5)
    return in_time(
        summary="American put under CGMY jumps with Y = 0.5",
        problem=Problem(market(0.1, jumps=jumps), initial=put, boundary=put, lower_obstacle=put),
        grid=Grid(np.linspace(-1, 3, 401)),
        horizon=1.0,
        steps=25,
        reference=0.112152,
        source="Almendral and Oosterlee (2007), in Fang and Oosterlee (2009)",
    )


def variance_gamma_call() -> Example:
    call, strike = european_call(90, rate=0.1), np.log(0.9)
    jumps = levy.VarianceGamma(sigma=0.12, nu=0.2, theta=-0.14)
    return in_time(
        summary="European call under variance gamma jumps, where the scheme is first order",
        problem=Problem(market(0.1, jumps=jumps), initial=call, boundary=call),
        grid=Grid(strike + np.linspace(-0.6, 0.8, 1401)),
        horizon=1.0,
        steps=25,
        reference=19.099354724,
        source="Fang and Oosterlee (2008)",
    )


def uncertain_butterfly() -> Example:
    # Here the state is the price itself, so that all three strikes are nodes.
    butterfly = lambda s: np.maximum(10 - np.abs(s - 100), 0)
    controls = [
        Control(volatility=lambda s, v=v: v * s, drift=lambda s: 0.1 * s, discount=0.1, name=f"volatility {v:g}")
        for v in (0.15, 0.25)
    ]
    return in_time(
        summary="Buyer's price of a butterfly, with volatility uncertain in [0.15, 0.25]",
        problem=Problem(controls, initial=butterfly, boundary=0, sense="min"),
        grid=Grid(np.linspace(40, 200, 641)),
        horizon=0.25,
        steps=graded_times(0.25, 50),
        at=(100.0,),
        reference=2.29769,
        source="Pooley, Forsyth and Vetzal (2003)",
    )


def barrier_call() -> Example:
    barrier = np.log(1.25)
    return in_time(
        summary="Up-and-out call in the Black-Scholes model",
        problem=Problem(market(0.03, 0.15), initial=lambda x: np.maximum(100 * np.exp(x) - 100, 0), boundary=0),
        grid=Grid(np.linspace(-4 * barrier, barrier, 401)),
        horizon=1.0,
        steps=50,
        reference=3.294086516281595,
        source="von Sydow et al. (2015), BENCHOP problem 1c I",
        sides=[(0, "low")],  # the high side is the barrier
    )


def low_volatility_call() -> Example:
    call = european_call(100, rate=0.1)
    return in_time(
        summary="European call at volatility 0.01, where the drift dominates",
        problem=Problem(market(0.1, 0.01), initial=call, boundary=call),
        grid=Grid(np.linspace(-0.07, 0.03, 501)),
        horizon=0.25,
        steps=100,
        at=(float(np.log(0.98)),),
        reference=0.512978189232598,
        source="von Sydow et al. (2015), BENCHOP problem 1a II",
    )


def regime_switching() -> Example:
    put = european_put(100, rate=0.05)
    calm = Problem(market(0.05, 0.15), initial=put, boundary=put)
    crisis = Problem(market(0.05, 0.35, levy.Merton(intensity=1, mean=-0.15, std=0.1)), initial=put, boundary=put)
    return in_time(
        summary="European put in a market that moves between a calm regime and a crisis with jumps",
        problem=Regimes([calm, crisis], rates=[[-0.5, 0.5], [2, -2]]),
        grid=Grid(np.linspace(-2, 2, 401)),
        horizon=1.0,
        steps=25,
    )


ENTRIES: dict[str, Callable[[], Example]] = {
    "uncertain-merton": uncertain_merton,
    "merton-put": merton_put,
    "merton-american-put": merton_american_put,
    "kou-call": kou_call,
    "cgmy-call-0.5": partial(cgmy_call, fineness=0.5, width=4, reference=19.812948843),
    "cgmy-call-1.5": partial(cgmy_call, fineness=1.5, width=6, reference=49.790905469),
    "cgmy-put-1.98": cgmy_wild_put,
    "cgmy-american-put": cgmy_american_put,
    "variance-gamma-call": variance_gamma_call,
    "uncertain-butterfly": uncertain_butterfly,
    "barrier-call": barrier_call,
    "low-volatility-call": low_volatility_call,
    "regime-switching": regime_switching,
}
