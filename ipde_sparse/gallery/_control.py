"""An exit time, an investment with finitely many controls, and continuous controls over an infinite horizon."""

import numpy as np

from .. import levy
from ..model import Control, Grid, Jumps, Problem, Regimes, clustered
from ._example import Example, in_time


def disc_exit() -> Example:
    flight = Control(jumps=levy.FractionalLaplacian(1.0, dim=2), source=1)
    axis = np.linspace(-1, 1, 65)
    return Example(
        summary="Mean time for a Cauchy process to leave the unit disc: (-Δ)^(1/2) u = 1 inside, 0 outside",
        problem=Problem(flight, boundary=0, domain=lambda x, y: x**2 + y**2 < 1),
        grid=Grid(axis, axis),
        at=(0.0, 0.0),
        reference=2 / np.pi,
        source="Getoor (1961)",
    )


def portfolio() -> Example:
    rate, premium, power = 0.03, 0.05, 0.5
    returns = levy.CGMY(C=0.2, G=5, M=8, Y=1.3)
    utility = lambda wealth: wealth**power / power
    controls = [
        Control(
            drift=lambda wealth, share=share: (rate + share * premium) * wealth,
            jumps=Jumps(returns, size=lambda wealth, z, share=share: share * wealth * np.expm1(z), compensate="all"),
            name=f"share {share:.1f}",
        )
        for share in np.linspace(0, 1, 11).tolist()
    ]
    return in_time(
        summary="Merton's portfolio with CGMY returns, where the share held in the stock scales the jumps",
        problem=Problem(controls, initial=utility, boundary=utility, sense="max"),
        grid=Grid(clustered(0, 12, 61, around=0, width=0.2)),
        horizon=1.0,
        steps=4,
        at=(1.0,),
        reference=2.048237593715831,
        source="The scalar maximisation over these shares to which power utility reduces the problem",
    )


def income() -> Example:
    def household(wage: float) -> Problem:
        spend = Control(
            drift=lambda a, c: wage + 0.03 * a - c, source=lambda a, c: -1 / c, discount=0.05, choose={"c": (0.01, 2)}
        )
        return Problem(spend, boundary="constrained", sense="max")

    return Example(
        summary="Consumption and saving with a borrowing limit, when income moves between two levels",
        problem=Regimes([household(0.1), household(0.2)], rates=[[-0.02, 0.02], [0.03, -0.03]]),
        grid=Grid(np.linspace(-0.02, 2, 500)),
        at=(1.0,),
        reference=(-131.323725, -103.594087),
        source="Model-computed, to 1e-5",
    )


def merton_consumption() -> Example:
    # A share c of the wealth w is consumed in a year, and a share p is held in the stock.
    crashes = Jumps(levy.Atoms([-0.3], [0.1]), size=lambda w, z, p: p * w * z, compensate="none")
    investor = Control(
        volatility=lambda w, p: 0.25 * p * w,
        drift=lambda w, c, p: (0.03 + 0.05 * p - c) * w,
        jumps=crashes,
        source=lambda w, c: -1 / (c * w),
        discount=0.06,
        choose={"c": (0.01, 0.2), "p": (0, 1)},
    )
    value = -478.9092727
    return Example(
        summary="Merton's consumption and portfolio problem, with a stock that can crash by 30%",
        problem=Problem(investor, boundary=lambda w: value / w, sense="max"),
        grid=Grid(np.geomspace(0.25, 4, 201)),
        at=(1.0,),
        reference=value,
        source="The scalar maximisation to which power utility reduces the problem",
        sides=[],  # the boundary value is exact
    )


def regulator() -> Example:
    steer = Control(
        volatility=0.4,
        drift=lambda x, u: 0.2 * x + u,
        jumps=Jumps(levy.Merton(intensity=1, mean=-0.3, std=0.2), compensate="none"),
        source=lambda x, u: x**2 + 0.5 * u**2,
        discount=0.1,
        choose={"u": (-6, 6)},
    )
    return Example(
        summary="Linear regulator with quadratic costs, for an unstable state that jumps",
        problem=Problem(steer),
        grid=Grid(np.linspace(-4, 4, 401)),
        at=(0.0,),
        reference=2.727535687,
        source="The Riccati equation",
    )


ENTRIES = {
    "disc-exit": disc_exit,
    "portfolio": portfolio,
    "huggett-poisson": income,
    "merton-consumption": merton_consumption,
    "lq-jumps": regulator,
}
