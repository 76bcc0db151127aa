"""An exit time and an optimal investment."""

import numpy as np

from .. import levy
from ..model import Control, Grid, Jumps, Problem, clustered
from . import _formulas
from ._example import Example, in_time


def disc_exit() -> Example:
    flight = Control(jumps=levy.FractionalLaplacian(1.0, dim=2), source=1)
    axis = np.linspace(-1, 1, 65)
    return Example(
        summary="Mean time for a Cauchy process to leave the unit disc: (-Δ)^(1/2) u = 1 inside, 0 outside",
        problem=Problem(flight, boundary=0, domain=lambda x, y: x**2 + y**2 < 1),
        grid=Grid(axis, axis),
        at=(0.0, 0.0),
        reference=_formulas.getoor_exit_time(1.0, dim=2),
        source="Getoor (1961)",
    )


def portfolio() -> Example:
    rate, premium, power = 0.03, 0.05, 0.5
    returns = levy.CGMY(C=0.2, G=5, M=8, Y=1.3)
    shares = np.linspace(0, 1, 11).tolist()
    utility = lambda wealth: wealth**power / power
    controls = [
        Control(
            drift=lambda wealth, share=share: (rate + share * premium) * wealth,
            jumps=Jumps(returns, size=lambda wealth, z, share=share: share * wealth * np.expm1(z), compensate="all"),
            name=f"share {share:.1f}",
        )
        for share in shares
    ]
    growth = max(_formulas.utility_growth(share, power, rate, premium, returns) for share in shares)
    return in_time(
        summary="Merton's portfolio with CGMY returns, where the share held in the stock scales the jumps",
        problem=Problem(controls, initial=utility, boundary=utility, sense="max"),
        grid=Grid(clustered(0, 12, 61, around=0, width=0.2)),
        horizon=1.0,
        steps=4,
        at=(1.0,),
        reference=utility(1.0) * float(np.exp(growth)),
        source="The scalar maximisation over these shares to which power utility reduces the problem",
    )


ENTRIES = {"disc-exit": disc_exit, "portfolio": portfolio}
