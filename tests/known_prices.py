"""Published values, and prices from formulas that share no code with the library."""

import json
from pathlib import Path

import numpy as np
from scipy.integrate import quad
from scipy.stats import norm

PUBLISHED = json.loads((Path(__file__).parents[1] / "data" / "reference-values.json").read_text(encoding="utf-8"))


def black_scholes(spot, strike, horizon, rate, volatility):
    """The put, and the digital that pays 1 above the strike."""
    spread, discount = volatility * np.sqrt(horizon), np.exp(-rate * horizon)
    low = np.log(spot / strike / discount) / spread - spread / 2
    return strike * discount * norm.cdf(-low) - spot * norm.cdf(-low - spread), discount * norm.cdf(low)


def fourier_put(moment, horizon, rate):
    """The put at spot = strike = 100 by Gil-Pelaez inversion; `moment(s)` is E (S/spot)^s at the horizon."""

    def below(tilt):
        return 0.5 - quad(lambda w: (moment(tilt + 1j * w) / moment(tilt)).imag / w, 0, 300, limit=300)[0] / np.pi

    return 100 * (np.exp(-rate * horizon) * below(0) - below(1))


def merton_growth(s, rate, volatility, intensity=0, mean=0, std=0):
    """log E (S/spot)^s after a unit of time."""
    jump = lambda s: intensity * (np.exp(s * mean + (s * std) ** 2 / 2) - 1)
    return s * rate + s * (s - 1) * volatility**2 / 2 + jump(s) - s * jump(1)
