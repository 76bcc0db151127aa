"""Option prices to a fixed accuracy, beside QuantLib's finite-difference engines.

Both sides are tuned by one rule. For each shape of grid, take the coarsest level that is within the tolerance and
stays so when any one of its counts, or all, are doubled, so that errors which cancel do not count; then take the
fastest shape. Neither extrapolates. Times include building the problem and its matrices.
"""

from functools import partial

import numpy as np
import QuantLib as ql
from measure import fastest, seconds

import ipde_sparse as ipde
from ipde_sparse import levy

TODAY = ql.Date(1, 1, 2024)
STRIKE = 100.0
LEVELS = 2 ** (np.arange(13) / 4)


def tuned(price, reference, tolerance, shapes):
    """The least time in which `price(*counts)` is dependably within `tolerance`; None if it never is."""
    times = []
    for shape in shapes:
        for level in LEVELS:
            counts = np.rint(np.array(shape) * level).astype(int)
            factors = [1, *(1 + np.eye(len(shape), dtype=int)), 2]
            if all(abs(price(*(counts * factor).tolist()) - reference) <= tolerance for factor in factors):
                times.append(fastest(lambda counts=counts: price(*counts.tolist()), budget=1.5)[1])
                break
    return min(times, default=None)


def flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual360()))


def priced(kind, exercise, engine):
    option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, STRIKE), exercise)
    option.setPricingEngine(engine)
    return option.NPV()


def averaged(payoff, nodes):
    """The payoff, with its mean over the cell at the kink; QuantLib averages over cells too."""
    values, kink = payoff(nodes), np.abs(nodes).argmin()
    values[kink] = STRIKE * (nodes[kink + 1] - nodes[kink - 1]) / 16
    return values


def put(x):
    return np.maximum(STRIKE - STRIKE * np.exp(x), 0)


def call(x):
    return np.maximum(STRIKE * np.exp(x) - STRIKE, 0)


def black_scholes(volatility):
    """S = K = 100, r = 0.05."""
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, ql.Actual360()))
    return ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), flat(0.0), flat(0.05), surface)


def their_put(process, exercise, damping=0):
    engine = lambda nodes, steps: ql.FdBlackScholesVanillaEngine(process, steps, nodes, damping)
    return lambda nodes, steps: priced(ql.Option.Put, exercise, engine(nodes, steps))


def our_european_put(nodes, steps):
    """In the logarithm of the forward price, where the boundary value does not depend on time."""
    line = np.linspace(-0.7, 0.7, nodes | 1)
    problem = ipde.Problem(ipde.Control(volatility=0.2, drift=-0.02), initial=averaged(put, line), boundary=put)
    return np.exp(-0.05) * ipde.solve(problem, ipde.Grid(line), 1, steps, stepping=ipde.BDF2(), tol=1e-7)(0.05)


def european_put():
    """σ = 0.2, T = 1."""
    process, exercise = black_scholes(0.2), ql.EuropeanExercise(TODAY + 360)
    reference = priced(ql.Option.Put, exercise, ql.AnalyticEuropeanEngine(process))
    return (
        tuned(our_european_put, reference, 1e-4, [(30, 25), (45, 25), (60, 25)]),
        tuned(their_put(process, exercise, damping=1), reference, 1e-4, [(200, 30), (200, 40), (200, 50)]),
    )


def our_american_put(nodes, steps):
    line = ipde.clustered(-0.3, 0.9, nodes, around=0, width=0.3)
    stock = ipde.Control(volatility=0.2, drift=0.03, discount=0.05)
    problem = ipde.Problem(stock, initial=averaged(put, line), boundary=put, lower_obstacle=put)
    times = np.linspace(0, 1, steps + 1) ** 1.3
    return ipde.solve(problem, ipde.Grid(line), 1, times, stepping=ipde.BDF2(), tol=1e-7)(0.0)


def american_put():
    """σ = 0.2, T = 1."""
    process, exercise = black_scholes(0.2), ql.AmericanExercise(TODAY, TODAY + 360)
    engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())
    reference = priced(ql.Option.Put, exercise, engine)
    return (
        tuned(our_american_put, reference, 1e-4, [(100, 20), (100, 27), (100, 35)]),
        tuned(their_put(process, exercise), reference, 1e-4, [(500, 3500), (500, 5000), (500, 7000)]),
    )


def our_bermudan_put(nodes, steps):
    """`steps` to a month, graded after each date."""
    line = ipde.clustered(-0.5, 1.0, nodes, around=0, width=0.3)
    stock = ipde.Control(volatility=0.25, drift=0.05 - 0.25**2 / 2, discount=0.05)
    exercise = ipde.Event(np.arange(1, 12) / 12, lower=put)
    problem = ipde.Problem(stock, initial=averaged(put, line), boundary=put, events=[exercise])
    times = np.append(np.arange(12)[:, None] + np.linspace(0, 1, steps, endpoint=False) ** 1.3, 12) / 12
    return ipde.solve(problem, ipde.Grid(line), 1, times, stepping=ipde.BDF2(), tol=1e-7)(0.0)


def bermudan_put():
    """σ = 0.25, T = 1, exercise each month."""
    reference = 7.92490239  # model-computed, by a cosine expansion
    price = their_put(black_scholes(0.25), ql.BermudanExercise([TODAY + 30 * k for k in range(1, 13)]), damping=1)
    return (
        tuned(our_bermudan_put, reference, 1e-4, [(150, 6), (150, 8), (150, 10)]),
        tuned(lambda nodes, steps: price(nodes, 12 * steps), reference, 1e-4, [(300, 6), (300, 10), (300, 15)]),
    )


def our_heston(payoff, spot, jumps, nodes, variances, steps):
    """In the logarithm of the forward price, where the boundary value does not depend on time."""
    compensator, cross = jumps.martingale_drift() if jumps else 0.0, lambda x, v: -0.5 * 0.25 * v / 2
    stock = ipde.Control(
        diffusion=[[lambda x, v: v / 2, cross], [cross, lambda x, v: 0.25**2 * v / 2]],
        drift=[lambda x, v: compensator - v / 2, lambda x, v: 2 * (0.04 - v)],
        jumps=ipde.Jumps(jumps, axis=0) if jumps else None,
    )
    line = np.arange(-round(0.4 * nodes), round((0.65 if jumps else 0.4) * nodes) + 1) / nodes
    grid = ipde.Grid(line, ipde.clustered(0, 0.16, variances, around=0.04, width=0.08 if jumps else 0.16))
    initial = np.repeat(averaged(payoff, line)[:, None], variances, axis=1)
    problem = ipde.Problem(stock, initial=initial, boundary=[lambda x, v: payoff(x), "reflecting"])
    solution = ipde.solve(problem, grid, 0.5, steps, stepping=ipde.BDF2(), tol=1e-4)
    return np.exp(-0.015) * solution(np.log(spot / STRIKE) + 0.015, 0.04)


def heston_market(spot):
    """r = 0.03, v0 = θ = 0.04, κ = 2, ξ = 0.25, ρ = -0.5."""
    return flat(0.03), flat(0.0), ql.QuoteHandle(ql.SimpleQuote(spot)), 0.04, 2, 0.04, 0.25, -0.5


def heston_put():
    """S = K = 100, T = 0.5."""
    model = ql.HestonModel(ql.HestonProcess(*heston_market(100)))
    price = partial(priced, ql.Option.Put, ql.EuropeanExercise(TODAY + 180))
    reference = price(ql.AnalyticHestonEngine(model, 192))
    theirs = lambda nodes, variances, steps: price(ql.FdHestonVanillaEngine(model, steps, nodes, variances))
    return (
        tuned(partial(our_heston, put, 100, None), reference, 1e-3, [(15, 6, 9), (16, 5, 8), (16, 6, 8)]),
        tuned(theirs, reference, 1e-3, [(50, 7, 5), (70, 7, 5), (70, 5, 5)]),
    )


def bates_call(spot):
    """K = 100, T = 0.5, λ = 0.2, jumps N(-0.5, 0.4²)."""
    model = ql.BatesModel(ql.BatesProcess(*heston_market(spot), 0.2, -0.5, 0.4))
    price = partial(priced, ql.Option.Call, ql.EuropeanExercise(TODAY + 180))
    reference = price(ql.BatesEngine(model, 192))
    ours = lambda *counts: our_heston(call, spot, levy.Merton(0.2, -0.5, 0.4), *counts)
    theirs = lambda nodes, variances, steps: price(ql.FdBatesVanillaEngine(model, steps, nodes, variances))
    return (
        tuned(ours, reference, 1e-3, [(24, 6, 8), (24, 5, 8), (28, 5, 7)]),
        tuned(theirs, reference, 1e-3, [(50, 10, 10), (50, 7, 5), (70, 7, 5)]),
    )


def rows():
    ql.Settings.instance().evaluationDate = TODAY
    for work, peer, times in (
        ("European put to 1e-4", "FdBlackScholesVanillaEngine", european_put),
        ("American put to 1e-4", "FdBlackScholesVanillaEngine", american_put),
        ("Bermudan put to 1e-4", "FdBlackScholesVanillaEngine", bermudan_put),
        ("Heston put to 1e-3", "FdHestonVanillaEngine", heston_put),
        ("Bates call to 1e-3, spot 100", "FdBatesVanillaEngine", lambda: bates_call(100)),
        ("Bates call to 1e-3, spot 92", "FdBatesVanillaEngine", lambda: bates_call(92)),
    ):
        ours, theirs = times()
        ratio = f"{theirs / ours:.3g}×" if ours and theirs else "none"
        shown = (seconds(taken) if taken else "not reached" for taken in (ours, theirs))
        yield work, f"QuantLib `{peer}`", *shown, ratio
