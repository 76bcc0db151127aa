"""The normal inverse Gaussian measure, δα/π · exp(βz) · K₁(α|z|) / |z|."""

import dataclasses
import math
from typing import Any

import numpy as np

from ._checks import divergence, parameter
from ._measure import Measure
from ._profile import Profile, Ray, resolve, tempered
from ._rule import legendre
from ._transform import Complexes


@dataclasses.dataclass(frozen=True)
class NIG(Measure):
    """The jumps of the normal inverse Gaussian process.

    Parameters
    ----------
    alpha : float
        The steepness: the tails decay at the rates alpha - beta upward and alpha + beta downward.
    beta : float
        The skew, with |beta| ≤ alpha.
    delta : float
        The overall activity.

    Examples
    --------
    >>> NIG(alpha=15, beta=-5, delta=0.5).singularity
    1.0
    """

    alpha: float
    beta: float
    delta: float

    singularity = 1.0

    def __post_init__(self) -> None:
        parameter(self, "alpha", 0, strict=True)
        parameter(self, "beta", -self.alpha, self.alpha)
        parameter(self, "delta", 0, strict=True)

    def density(self, z: Any) -> Any:
        """The density of ν."""
        from scipy.special import k1e

        size = np.abs(z)
        tilt = np.exp((self.beta * np.sign(z) - self.alpha) * size)
        with np.errstate(divide="ignore"):
            return self.delta * self.alpha / np.pi * tilt * k1e(self.alpha * size) / size

    @property
    def _has_mean(self) -> bool:
        return abs(self.beta) < self.alpha

    def _resolved(self, ray: Ray, sign: int) -> Profile:
        rate = self.alpha - sign * self.beta
        return tempered(ray, 1.0, rate) if rate > 1e-3 * self.alpha else resolve(ray, scan=0)

    def _cumulant(self, s: Complexes) -> Complexes:
        alpha, beta = self.alpha, self.beta
        if (beyond := np.abs(beta + s.real) > alpha).any():
            raise divergence(self._name, float(s.real[beyond][0]))
        edges = np.append(0, 2.0 ** np.arange(-60, 1))
        radii, weights = legendre(edges[:-1], edges[1:], 16)
        odd_part = -np.sign(beta) * np.expm1(-2 * abs(beta) * radii) * self.density(np.copysign(radii, beta))
        # The difference of the two square roots, as a quotient, does not cancel at small s.
        roots = math.sqrt((alpha - beta) * (alpha + beta)) + np.sqrt((alpha - beta - s) * (alpha + beta + s))
        return s * (self.delta * (2 * beta + s) / np.where(roots == 0, 1, roots) - (weights * radii * odd_part).sum())
