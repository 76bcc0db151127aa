"""Measures whose sides are tempered power laws, height · r^(-1-Y) · exp(-rate·r): Kou, variance gamma, CGMY.

One side's exponent is height · Γ(-Y) · ((rate - s)^Y - rate^Y) plus a multiple of s = iw. It is arranged here
so that the poles of Γ at Y = 0 and Y = 1 cancel on paper, not in floating point.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ..errors import ProblemError
from ._checks import divergence, parameter
from ._measure import Measure
from ._profile import Profile, Ray, tempered
from ._rule import legendre
from ._transform import Complexes


class _Side(NamedTuple):
    height: float
    rate: float


class _Tempered(Measure):
    def _law(self) -> tuple[float, _Side, _Side]:
        """Y, the upward side and the downward side."""
        raise NotImplementedError

    def density(self, z: Any) -> Any:
        """The density of ν."""
        index, up, down = self._law()
        z = np.asarray(z, dtype=float)
        height, rate = np.where(z >= 0, up.height, down.height), np.where(z >= 0, up.rate, down.rate)
        with np.errstate(divide="ignore", invalid="ignore"):
            logarithm = -rate * np.abs(z) - ((1 + index) * np.log(np.abs(z)) if index < -1 else 0)
            values = height * np.exp(logarithm) * np.abs(z) ** min(-1 - index, 0)
        return np.where(height > 0, values, 0.0)[()]

    @functools.cached_property
    def singularity(self) -> float:
        """The γ of density ~ |z|^(-1-γ) near 0; negative exactly when the measure is finite."""
        index, up, down = self._law()
        return max(index, -1.0) if up.height or down.height else -1.0

    @property
    def _has_mean(self) -> bool:
        index, *sides = self._law()
        return index > 1 or all(side.rate > 0 or not side.height for side in sides)

    def _resolved(self, ray: Ray, sign: int) -> Profile:
        index, up, down = self._law()
        return tempered(ray, index, (up if sign > 0 else down).rate)

    def _cumulant(self, s: Complexes) -> Complexes:
        index, up, down = self._law()
        total = np.zeros_like(s)
        for sign, (height, rate) in ((1, up), (-1, down)):
            if height:
                growth = float((sign * s.real).max(initial=0))
                if growth > rate or (growth == rate and index <= 0):
                    raise divergence(self._name, sign * growth)
                total += height * (_tempered(index, rate, sign * s) if rate else _stable(index, sign * s))
        return total


def _box_cox(power: float, logarithm: Any) -> Any:
    """(x^power - 1) / power, from log x."""
    from scipy.special import expm1

    return expm1(power * logarithm) / power if abs(power) > 1e-100 else logarithm


def _tempered(index: float, rate: float, s: Complexes) -> Complexes:
    from scipy.special import gamma, gammainc, log1p

    edge = s == rate  # the branch point, where the logarithm is infinite and the limit is not
    x = np.where(edge, 0, -s / rate)
    if index < 0.5:
        change = np.where(edge, -1 / (index or 1), _box_cox(index, log1p(x)))
        return -gamma(1 - index) * rate**index * (change + s * gammainc(1 - index, rate) / rate)
    change = np.where(edge, 1, (1 + x) * _box_cox(index - 1, log1p(x)) - x) / index
    edges = np.linspace(0, math.log1p(45 / rate), 65)
    logs, weights = legendre(edges[:-1], edges[1:], 12)
    large_mean = (weights * np.exp((1 - index) * logs - rate * np.exp(logs))).sum()
    return gamma(2 - index) * rate**index * change + s * large_mean


def _stable(index: float, s: Complexes) -> Complexes:
    excess = index - 1
    if abs(excess) < 1e-5:
        shift = np.euler_gamma - 1 + excess * (np.pi**2 / 12 + 0.5)
    else:
        shift = (math.lgamma(2 - index) - math.log(index)) / excess
    return -s * _box_cox(excess, np.log(np.where(s == 0, 1, -s)) + shift)


@dataclasses.dataclass(frozen=True)
class Kou(_Tempered):
    """Jumps that are exponentially distributed on each side of 0.

    Parameters
    ----------
    intensity : float
        Jumps in a unit of time, on average.
    p_up : float
        The probability that a jump is upward.
    rate_up, rate_down : float
        One over the mean size of an upward and of a downward jump.

    Examples
    --------
    >>> float(Kou(intensity=2, p_up=0.25, rate_up=10, rate_down=5).density(0))
    5.0
    """

    intensity: float
    p_up: float
    rate_up: float
    rate_down: float

    def __post_init__(self) -> None:
        parameter(self, "intensity", 0)
        parameter(self, "p_up", 0, 1)
        parameter(self, "rate_up", 0, strict=True)
        parameter(self, "rate_down", 0, strict=True)

    def _law(self) -> tuple[float, _Side, _Side]:
        up, down = self.intensity * self.p_up, self.intensity * (1 - self.p_up)
        return -1.0, _Side(up * self.rate_up, self.rate_up), _Side(down * self.rate_down, self.rate_down)


@dataclasses.dataclass(frozen=True)
class VarianceGamma(_Tempered):
    """The jumps of Brownian motion run on a gamma clock.

    Parameters
    ----------
    sigma : float
        The volatility of the Brownian motion. Zero leaves a one-sided gamma process.
    nu : float
        The variance of the clock after a unit of time.
    theta : float
        The drift of the Brownian motion.

    Examples
    --------
    >>> VarianceGamma(sigma=0.12, nu=0.17, theta=-0.14).singularity
    0.0
    """

    sigma: float
    nu: float
    theta: float

    def __post_init__(self) -> None:
        parameter(self, "sigma", 0)
        parameter(self, "nu", 0, strict=True)
        parameter(self, "theta")

    def _law(self) -> tuple[float, _Side, _Side]:
        product, half = self.sigma**2 * self.nu / 2, abs(self.theta) * self.nu / 2
        long = math.sqrt(half**2 + product) + half
        short = product / long if long else 0.0
        sides = [_Side(1 / self.nu, 1 / size) if size else _Side(0.0, 1.0) for size in (long, short)]
        return (0.0, sides[0], sides[1]) if self.theta >= 0 else (0.0, sides[1], sides[0])


@dataclasses.dataclass(frozen=True)
class CGMY(_Tempered):
    """The tempered stable measure C·|z|^(-1-Y) times exp(-G|z|) below 0 and exp(-Mz) above.

    Parameters
    ----------
    C : float
        The overall activity.
    G, M : float
        The decay of downward and of upward jumps. Either may be zero if Y > 0.
    Y : float
        The singularity, below 2. The measure is finite if Y < 0.

    Examples
    --------
    >>> CGMY(C=1, G=5, M=5, Y=1.5).singularity
    1.5
    """

    C: float
    G: float
    M: float
    Y: float

    def __post_init__(self) -> None:
        for name in "CGM":
            parameter(self, name, 0)
        parameter(self, "Y", high=2, strict=True)
        if self.Y <= 0 and not (self.G and self.M):
            raise ProblemError(
                f"CGMY: with {'M' if self.G else 'G'} = 0 and Y = {self.Y:g} large jumps come infinitely "
                "often, which gives no Lévy measure; choose positive G and M, or Y > 0."
            )

    def _law(self) -> tuple[float, _Side, _Side]:
        return self.Y, _Side(self.C, self.M), _Side(self.C, self.G)
