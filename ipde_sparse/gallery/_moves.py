"""Dates and interventions. In the options, time is time to maturity."""

import numpy as np

from .. import levy
from ..model import Control, Event, Grid, Impulse, Jumps, Outside, Problem, Push, Slope
from ._example import Example, in_time
from ._one_asset import market


def bermudan_put() -> Example:
    put = lambda x: np.maximum(100 - 100 * np.exp(x), 0)
    exercise = Event(np.arange(1, 12) / 12, lower=put)
    return in_time(
        summary="Put that may be exercised at the end of each month, in the Black-Scholes model",
        problem=Problem(market(0.05, 0.25), initial=put, boundary=put, events=exercise),
        grid=Grid(np.linspace(-1.2, 1.2, 481)),
        horizon=1.0,
        steps=96,
        reference=7.92490239,
        source="Model-computed by a cosine expansion, to 1e-7",
    )


def call_with_dividends() -> Example:
    call = lambda s: np.maximum(s - 100, 0)
    stock = Control(volatility=lambda s: 0.25 * s, drift=lambda s: 0.05 * s, discount=0.05)
    dividend = Event([0.25, 0.75], to=lambda s: s - 3)
    return in_time(
        summary="American call on a stock that pays two cash dividends of 3",
        problem=Problem(stock, initial=call, boundary=call, lower_obstacle=call, events=dividend),
        grid=Grid(np.linspace(25, 300, 551)),
        horizon=1.0,
        steps=48,
        at=(100.0,),
        reference=9.578183,
        source="Model-computed by nested quadrature, to 1e-5",
    )


def cash_management() -> Example:
    cash = Control(volatility=0.6, drift=-0.2, source=lambda x: x**2, discount=0.1)
    # Each moves the balance from x to any y on its side of x.
    up = Impulse(lambda x, y: y, lambda x, y: 0.5 + 0.2 * (y - x), choose={"y": (lambda x: x, 2)}, name="pay in")
    down = Impulse(lambda x, y: y, lambda x, y: 0.3 + 0.1 * (x - y), choose={"y": (-2, lambda x: x)}, name="take out")
    return Example(
        summary="A cash balance that is kept near zero by transfers with fixed and proportional costs",
        problem=Problem(cash, boundary="constrained", interventions=[up, down]),
        grid=Grid(np.linspace(-2, 2, 201)),
        at=(0.0,),
        reference=3.922471225,
        source="The closed form between the thresholds, which smooth pasting fixes",
    )


def insurer() -> Example:
    claims = levy.Kou(intensity=1, p_up=0, rate_up=2, rate_down=1)  # downward only, with mean 1
    surplus = Control(drift=1.5, jumps=Jumps(claims, compensate="none"), discount=0.05)
    pay = Push(-1, cost=-1, name="dividend")
    return Example(
        summary="An insurer's dividends until ruin, with exponential claims",
        problem=Problem(surplus, boundary=[(Outside(0), Slope(1))], interventions=pay, sense="max"),
        grid=Grid(np.linspace(0, 10, 1001)),
        at=(1.0,),
        reference=4.294940263,
        source="The closed form for the best barrier",
        sides=[(0, "high")],  # the low side is ruin
    )


ENTRIES = {
    "bermudan-put": bermudan_put,
    "call-with-dividends": call_with_dividends,
    "cash-management": cash_management,
    "dividends-lundberg": insurer,
}
