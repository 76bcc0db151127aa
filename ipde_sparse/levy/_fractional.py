"""The isotropic stable measure, c·|z|^(-dim-order), scaled so that its symbol is -|w|^order."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from ._checks import dimension, divergence, parameter
from ._measure import Measure
from ._profile import Profile, Ray, tempered
from ._transform import Complexes


@dataclasses.dataclass(frozen=True)
class FractionalLaplacian(Measure):
    """The jumps whose generator is J = -(-Δ)^(order/2).

    Parameters
    ----------
    order : float
        Strictly between 0 and 2.
    dim : int
        The number of dimensions.

    Examples
    --------
    >>> round(float(FractionalLaplacian(1).density(1.0)) * math.pi, 12)  # Cauchy's 1/(πz²)
    1.0
    """

    order: float
    dim: int = 1

    def __post_init__(self) -> None:
        parameter(self, "order", 0, 2, strict=True)
        vars(self)["dim"] = dimension(self._name, self.dim)

    @functools.cached_property
    def singularity(self) -> float:
        """The γ of density ~ |z|^(-dim-γ), which is the order."""
        return self.order

    def density(self, *z: Any) -> Any:
        """The density of ν, given one array for each component of z."""
        power = self.dim + self.order
        height = 2**self.order * math.gamma(power / 2) / math.pi ** (self.dim / 2) / -math.gamma(-self.order / 2)
        with np.errstate(divide="ignore"):
            return height * np.power(sum(np.square(part, dtype=float) for part in z), -power / 2)

    @property
    def _has_mean(self) -> bool:
        return self.order > 1

    def _resolved(self, ray: Ray, sign: int) -> Profile:
        return tempered(ray, self.order, 0)

    def _cumulant(self, s: Complexes) -> Complexes:
        if s.real.any():
            raise divergence(self._name, float(s.real[s.real != 0][0]))
        return (-(np.abs(s) ** self.order)).astype(complex)
