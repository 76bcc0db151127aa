"""Everyday problems beside the NumPy and SciPy programs that people write for them."""

import numpy as np
from measure import agree, fastest, seconds
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

import ipde_sparse as ipde
from ipde_sparse import levy

RATE, STEPS, X = 0.05, 400, np.linspace(-2, 2, 401)
INTEREST, DISCOUNT = 0.03, 0.05


def put(x):
    return np.maximum(100 - 100 * np.exp(x), 0)


def local_volatility(t, x):
    return 0.2 + 0.05 * np.tanh(x) * np.exp(-t)


def banded_loop(volatility):
    """Implicit Euler with `solve_banded`; the three diagonals are rebuilt at each step only if they change."""
    h, dt, values, bands = X[1] - X[0], 1 / STEPS, put(X), np.zeros((3, X.size))
    bands[1] = 1
    for step in range(1, STEPS + 1):
        if callable(volatility) or step == 1:
            a = (volatility(step * dt, X[1:-1]) if callable(volatility) else volatility) ** 2 * (dt / 2 / h**2)
            b = RATE * dt / (2 * h)
            bands[0, 2:], bands[1, 1:-1], bands[2, :-2] = -a - b, 1 + RATE * dt + 2 * a, b - a
        values = linalg.solve_banded((1, 1), bands, values, check_finite=False)
    return values


def our_put(volatility, drift=RATE, boundary=put, jumps=None):
    stock = ipde.Control(volatility=volatility, drift=drift, discount=RATE, jumps=jumps)
    return ipde.solve(ipde.Problem(stock, initial=put, boundary=boundary), ipde.Grid(X), 1, STEPS).values


def upwind(wealth, income, mixing, banded=False):
    """The implicit upwind scheme of Achdou et al. (2022) with the first-order condition c = v'^(-1/2).

    Arrays are shaped (wealth, income), and `mixing` is the generator of income.
    """
    h, count = wealth[1] - wealth[0], income.size
    earned = income + INTEREST * wealth[:, None]
    value = -1 / earned / DISCOUNT
    constant = sparse.kron(sparse.eye_array(wealth.size), mixing, format="csr")
    shifted = DISCOUNT * sparse.eye_array(value.size, format="csr") - constant
    around = np.zeros((2 * count + 1, value.size))
    for offset in range(1 - count, count) if banded else ():
        around[count - offset, max(offset, 0) : value.size + min(offset, 0)] = shifted.diagonal(offset)
    for _ in range(100):
        wanted = np.maximum(np.diff(value, axis=0) / h, 1e-12) ** -0.5
        forward, backward = np.vstack([wanted, earned[-1]]), np.vstack([earned[0], wanted])
        consumption = np.where(forward < earned, forward, np.where(backward > earned, backward, earned))
        saving = (earned - consumption).ravel() / h
        up, down = np.maximum(saving, 0), np.maximum(-saving, 0)
        if banded:
            bands = around.copy()
            bands[0, count:], bands[-1, :-count] = -up[:-count], -down[count:]
            bands[count] += up + down
            new = linalg.solve_banded((count, count), bands, -1 / consumption.ravel(), check_finite=False)
        else:
            drift = sparse.diags_array(
                [down[count:], -up - down, up[:-count]], offsets=[-count, 0, count], format="csr"
            )
            new = spsolve(shifted - drift, -1 / consumption.ravel())
        value, change = new.reshape(value.shape), np.abs(new - value.ravel()).max()
        if change < 1e-9 * np.abs(value).max():
            return value
    raise SystemExit("The peer did not converge.")


def our_huggett(wealth):
    def household(income):
        drift = lambda a, c: income + INTEREST * a - c
        spend = ipde.Control(drift=drift, source=lambda a, c: -1 / c, discount=DISCOUNT, choose={"c": (0.01, 2)})
        return ipde.Problem(spend, sense="max", boundary="constrained")

    economy = ipde.Regimes([household(0.1), household(0.2)], rates=[[-0.02, 0.02], [0.03, -0.03]])
    return ipde.solve_stationary(economy, ipde.Grid(wealth)).values.T


def compared(work, peer, ours, theirs, same=True):
    ours()  # compiles
    (mine, time), (other, taken) = fastest(ours, 2, 100), fastest(theirs, 2, 100)
    if same:
        agree(mine, other)
    return work, peer, seconds(time), seconds(taken), f"{taken / time:.3g}×"


def rows():
    for name, volatility in (("constant coefficients", 0.2), ("volatility of t and x", local_volatility)):
        work, runs = (
            f"401 nodes, 400 steps, {name}",
            (lambda v=volatility: our_put(v), lambda v=volatility: banded_loop(v)),
        )
        yield compared(work, "A loop with `solve_banded`", *runs)

    crashes = levy.Merton(0.5, -0.2, 0.2)
    moving = lambda: our_put(0.2, lambda t, x: RATE + 0.01 * t, lambda t, x: put(x + RATE * t), crashes)
    work = "The same with jumps, and a drift and a boundary value that depend on t"
    yield compared(work, "Ours with constant ones", moving, lambda: our_put(0.2, jumps=crashes), same=False)

    wealth, income, mixing = np.linspace(-0.02, 2, 500), np.array([0.1, 0.2]), np.array([[-0.02, 0.02], [0.03, -0.03]])
    for solver in ("spsolve", "solve_banded"):
        theirs = lambda banded=solver != "spsolve": upwind(wealth, income, mixing, banded)
        yield compared(
            "Two incomes, 500 nodes", f"Upwind by hand, with `{solver}`", lambda: our_huggett(wealth), theirs
        )
