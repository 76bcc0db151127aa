"""Option prices to a fixed accuracy, beside QuantLib's finite-difference engines.

Both sides are tuned by one rule. For each shape of grid, take the coarsest level that is within the tolerance and
stays so when any one of its counts, or all, are doubled, so that errors which cancel do not count; then take the
fastest shape. Neither extrapolates. Times include building the problem and its matrices.
"""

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


def our_put(nodes, steps):
    put = lambda x: np.maximum(STRIKE - STRIKE * np.exp(x), 0)
    line = ipde.clustered(-0.3, 0.9, nodes, around=0, width=0.3)
    stock = ipde.Control(volatility=0.2, drift=0.03, discount=0.05)
    problem = ipde.Problem(stock, initial=averaged(put, line), boundary=put, lower_obstacle=put)
    times = np.linspace(0, 1, steps + 1) ** 1.3
    return ipde.solve(problem, ipde.Grid(line), 1, times, stepping=ipde.BDF2(), tol=1e-7)(0.0)


def american_put():
    """S = K = 100, r = 0.05, σ = 0.2, T = 1."""
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, ql.Actual360()))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), flat(0.0), flat(0.05), volatility)
    put = lambda engine: priced(ql.Option.Put, ql.AmericanExercise(TODAY, TODAY + 360), engine)
    reference = put(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))
    theirs = lambda nodes, steps: put(ql.FdBlackScholesVanillaEngine(process, steps, nodes))
    return (
        tuned(our_put, reference, 1e-4, [(100, 20), (100, 27), (100, 35)]),
        tuned(theirs, reference, 1e-4, [(500, 3500), (500, 5000), (500, 7000)]),
    )


def our_bates(spot, nodes, variances, steps):
    """In the logarithm of the forward price, where the boundary value does not depend on time."""
    jumps, call = levy.Merton(0.2, -0.5, 0.4), lambda x, v=None: np.maximum(STRIKE * np.exp(x) - STRIKE, 0)
    compensator, cross = jumps.martingale_drift(), lambda x, v: -0.5 * 0.25 * v / 2
    stock = ipde.Control(
        diffusion=[[lambda x, v: v / 2, cross], [cross, lambda x, v: 0.25**2 * v / 2]],
        drift=[lambda x, v: compensator - v / 2, lambda x, v: 2 * (0.04 - v)],
        jumps=ipde.Jumps(jumps, axis=0),
    )
    half = nodes // 2
    grid = ipde.Grid(np.arange(-half, round(1.4 * half) + 1) * 0.6 / half, np.linspace(0, 0.16, variances))
    initial = np.repeat(averaged(call, grid.axes[0])[:, None], variances, axis=1)
    problem = ipde.Problem(stock, initial=initial, boundary=[lambda x, v: call(x), "reflecting"])
    solution = ipde.solve(problem, grid, 0.5, steps, stepping=ipde.BDF2(), tol=1e-5)
    return np.exp(-0.015) * solution(np.log(spot / STRIKE) + 0.015, 0.04)


def bates_call(spot):
    """K = 100, T = 0.5, r = 0.03, v0 = θ = 0.04, κ = 2, ξ = 0.25, ρ = -0.5, λ = 0.2, jumps N(-0.5, 0.4²)."""
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    model = ql.BatesModel(ql.BatesProcess(flat(0.03), flat(0.0), quote, 0.04, 2, 0.04, 0.25, -0.5, 0.2, -0.5, 0.4))
    call = lambda engine: priced(ql.Option.Call, ql.EuropeanExercise(TODAY + 180), engine)
    reference = call(ql.BatesEngine(model, 192))
    theirs = lambda nodes, variances, steps: call(ql.FdBatesVanillaEngine(model, steps, nodes, variances))
    return (
        tuned(lambda *counts: our_bates(spot, *counts), reference, 1e-3, [(30, 6, 6), (30, 8, 8), (24, 6, 8)]),
        tuned(theirs, reference, 1e-3, [(50, 10, 10), (50, 7, 5), (70, 7, 5)]),
    )


def rows():
    ql.Settings.instance().evaluationDate = TODAY
    for work, peer, target, times in (
        ("American put to 1e-4", "FdBlackScholesVanillaEngine", 30, american_put),
        ("Bates call to 1e-3, spot 100", "FdBatesVanillaEngine", 3, lambda: bates_call(100)),
        ("Bates call to 1e-3, spot 92", "FdBatesVanillaEngine", 3, lambda: bates_call(92)),
    ):
        ours, theirs = times()
        ratio = f"{theirs / ours:.3g}×" if ours and theirs else "none"
        shown = (seconds(taken) if taken else "not reached" for taken in (ours, theirs))
        yield work, f"QuantLib `{peer}`", *shown, ratio, f"≥ {target}×"
