"""Jumps on a graded axis and in the price itself, against the same put on an even logarithmic axis."""

import functools

import numpy as np
from measure import agree, fastest, seconds

import ipde_sparse as ipde
from ipde_sparse import levy

RATE, VOLATILITY, NODES, STEPS = 0.05, 0.15, 2001, 50
MEASURES = {
    "Merton": levy.Merton(0.1, -0.9, 0.45),
    "CGMY, Y = 0.5": levy.CGMY(1, 5, 5, 0.5),
    "CGMY, Y = 1.5": levy.CGMY(0.1, 5, 5, 1.5),
}


def put(t, price):
    return np.maximum(100 * np.exp(-RATE * t) - price, 0)


def in_logarithms(measure, line):
    drift = RATE - VOLATILITY**2 / 2 + measure.martingale_drift()
    control = ipde.Control(volatility=VOLATILITY, drift=drift, discount=RATE, jumps=measure)
    value = lambda t, x: put(t, 100 * np.exp(x))
    problem = ipde.Problem(control, initial=lambda x: value(0, x), boundary=value)
    return ipde.solve(problem, ipde.Grid(line), 0.5, STEPS)(0.0)


def even(measure, nodes):
    return in_logarithms(measure, np.linspace(-3, 3, nodes))


def graded(measure, nodes):
    return in_logarithms(measure, ipde.clustered(-3, 3, nodes, around=0, width=0.2))


def in_the_price(measure, nodes):
    jumps = ipde.Jumps(measure, size=lambda s, z: s * np.expm1(z), compensate="all")
    control = ipde.Control(volatility=lambda s: VOLATILITY * s, drift=lambda s: RATE * s, discount=RATE, jumps=jumps)
    problem = ipde.Problem(control, initial=lambda s: put(0, s), boundary=put)
    return ipde.solve(problem, ipde.Grid(ipde.clustered(0, 2000, nodes, around=100, width=20)), 0.5, STEPS)(100.0)


def rows():
    for name, measure in MEASURES.items():
        for solve in (even, graded, in_the_price):
            solve(measure, NODES)  # compile
        expected, plain = fastest(functools.partial(even, measure, NODES))
        for where, solve in (("on a graded axis", graded), ("in the price", in_the_price)):
            value, small = fastest(functools.partial(solve, measure, NODES))
            finer, large = fastest(functools.partial(solve, measure, 10 * NODES - 9), budget=8, most=5)
            agree([value, finer], expected, 2e-4)
            for nodes, peer, ours, theirs in (
                (NODES, "An even logarithmic axis", small, plain),
                (10 * NODES - 9, f"Itself on {NODES:,} nodes", large, small),
            ):
                work = f"{name}, {where}, {nodes:,} nodes, {STEPS} steps"
                yield work, peer, seconds(ours), seconds(theirs), f"{ours / theirs:.2g}× the time"
