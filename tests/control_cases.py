"""Problems of optimal control with known answers, for the tests of continuous controls and interventions."""

import numpy as np

from ipde_sparse import Control, Jumps, Problem, Regimes, levy


def regulator(discount, **fields):
    """dx = (0.2·x + u)·dt + 0.4·dW + jumps, at the running cost x² + u²/2."""
    control = Control(
        volatility=0.4,
        drift=lambda x, u: 0.2 * x + u,
        discount=discount,
        source=lambda x, u: x**2 + 0.5 * u**2,
        jumps=Jumps(levy.Merton(1, -0.3, 0.2), compensate="none"),
        choose={"u": (-6, 6)},
    )
    return Problem(control, **fields)


def riccati(discount):
    """The regulator's P and q in P·x² + q·x + V(0), and discount·V(0), which tends to the long-run average."""
    P = np.roots([2, discount - 0.4, -1]).max()
    q = -0.6 * P / (2 * P + discount - 0.2)
    return P, q, (0.16 + 0.13) * P - 0.3 * q - q**2 / 2


def household(income):
    drift, utility = lambda a, c: income + 0.03 * a - c, lambda a, c: -1 / c
    control = Control(drift=drift, source=utility, discount=0.05, choose={"c": (0.01, 2)})
    return Problem(control, sense="max", boundary="constrained")


ECONOMY = Regimes([household(0.1), household(0.2)], rates=[[-0.02, 0.02], [0.03, -0.03]])
