"""Gaussian jumps: ν = intensity · N(mean, cov)."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike

from .._types import Floats
from ..errors import ProblemError
from ..parallel import require
from ._atoms import Atoms
from ._checks import parameter, reals
from ._measure import Measure
from ._profile import Profile, Ray, outlined
from ._rule import MOST_ATOMS, Rule, chunks, gathered, product, share_inside
from ._transform import Complexes

_DEVIATIONS = 8.6  # where a Gaussian has fallen to 1e-16
_WIDEST_STEP = 0.75  # in deviations: the trapezoidal rule is then exact to round-off


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Merton(Measure):
    """Normally distributed jumps, in any number of dimensions.

    Parameters
    ----------
    intensity : float
        Jumps in a unit of time, on average.
    mean : float or array_like, shape (M,)
        The mean jump.
    std : float or array_like, shape (M,), optional
        The standard deviation, or one for each independent component. It may be zero.
    cov : array_like, shape (M, M), optional
        The covariance, in place of `std`. It may be singular.

    Examples
    --------
    >>> Merton(intensity=0.1, mean=-0.9, std=0.45)
    Merton(intensity=0.1, mean=-0.9, std=0.45)
    >>> Merton(0.5, [-0.1, -0.2], cov=[[0.04, 0.01], [0.01, 0.09]]).dim
    2
    """

    intensity: float
    mean: Any  # a float, or a tuple in several dimensions; so is std
    std: Any = dataclasses.field(compare=False)
    cov: tuple[tuple[float, ...], ...]

    singularity = -1.0
    _has_mean = True

    def __init__(
        self, intensity: float, mean: ArrayLike, std: ArrayLike | None = None, *, cov: ArrayLike | None = None
    ) -> None:
        vars(self)["intensity"] = intensity
        parameter(self, "intensity", 0)
        centre = reals("Merton", "mean", mean)
        covariance = _covariance(centre, std, cov)
        dim = len(covariance)
        means, spreads = np.broadcast_to(centre, dim).tolist(), np.sqrt(np.abs(np.diag(covariance))).tolist()
        vars(self).update(
            dim=dim,
            mean=means[0] if dim == 1 else tuple(means),
            std=spreads[0] if dim == 1 else tuple(spreads),
            cov=tuple(map(tuple, covariance.tolist())),
        )

    def __repr__(self) -> str:
        spread = f"std={self.std}" if self.dim == 1 else f"cov={self.cov}"
        return f"Merton(intensity={self.intensity}, mean={self.mean}, {spread})"

    def density(self, *z: Any) -> Any:
        """The density of ν, given one array for each component of z."""
        if self.dim == 1 and self.std > 0:
            (size,) = z
            height = self.intensity / (self.std * math.sqrt(2 * math.pi))
            return height * np.exp(-(((np.asarray(size) - self.mean) / self.std) ** 2) / 2)
        spreads, directions = self._principal_axes()
        if len(spreads) < self.dim:
            raise ProblemError("Merton: the covariance is singular, so there is no density; give a positive std.")
        whitened = (np.stack(np.broadcast_arrays(*z), axis=-1) - np.array(self.mean)) @ directions / spreads
        height = self.intensity / np.prod(spreads * math.sqrt(2 * math.pi))
        return height * np.exp(-(whitened**2).sum(axis=-1) / 2)

    @property
    def _is_spread(self) -> bool:  # type: ignore[override]
        return bool(np.any(self.std)) if self.dim > 1 else self.std >= max(1e-7 * abs(self.mean), 1e-12)

    def _resolved(self, ray: Ray, sign: int) -> Profile:
        exponential = self.std < 28  # or else the density underflows before exp(z) times it has faded
        edges = sign * self.mean + self.std * np.arange(-11, 11 + self.std * exponential, 0.25)
        first = 1e-15 * min(self.std, 1)
        return outlined(ray, np.append(first, edges[edges > first]), -1.0, growth=float(exponential))

    def _cumulant(self, s: Complexes) -> Complexes:
        mean, std = self.mean, self.std
        if not self.intensity:
            return np.zeros_like(s)
        inside = mean * (abs(mean) <= 1)
        if std:
            low, high = (-1 - mean) / std, (1 - mean) / std
            inside = mean * (math.erf(high / math.sqrt(2)) - math.erf(low / math.sqrt(2))) / 2
            inside += std * (math.exp(-low * low / 2) - math.exp(-high * high / 2)) / math.sqrt(2 * math.pi)
        return self.intensity * (np.expm1(s * mean + (s * std) ** 2 / 2) - s * inside)

    def _principal_axes(self) -> tuple[Floats, Floats]:
        variances, directions = np.linalg.eigh(np.array(self.cov))
        kept = variances > 1e-15 * variances[-1]
        return np.sqrt(variances[kept]), directions[:, kept]

    def _quadrature(self, spacing: float, reach: float, *, cells: bool = False) -> Iterator[Rule]:
        if not np.any(self.std):
            return Atoms([self.mean], [self.intensity])._quadrature(spacing, reach)
        if self.dim > 1:
            return gathered(self._tensor_rules(spacing))
        if not self._is_spread:
            # Too narrow for panels in floating point.
            nodes, weights = _hermite(4)
            return Atoms(self.mean + self.std * nodes, self.intensity * weights)._quadrature(spacing, reach)
        return super()._quadrature(spacing, reach, cells=cells)

    def _tensor_rules(self, spacing: float) -> Iterator[Rule]:
        """The trapezoidal rule along the principal axes, cut to a ball."""
        spreads, directions = self._principal_axes()
        rank, radius = len(spreads), _DEVIATIONS + min(spreads.max(), 8)
        ball = math.pi ** (rank / 2) / math.gamma(rank / 2 + 1) * radius**rank
        if ball / _WIDEST_STEP**rank > MOST_ATOMS:
            count = max(int(MOST_ATOMS ** (1 / rank)), 2)
            require(8.0 * rank * count**rank, f"Gaussian jumps in {rank} dimensions", "Use fewer.")
            axes, steps, radius = [_hermite(count)] * rank, np.full(rank, np.pi / math.sqrt(count)), math.inf
        else:
            while ball / np.prod(steps := np.minimum(_WIDEST_STEP, spacing / 2 / spreads)) > MOST_ATOMS:
                spacing *= 1.05
            lines = [step * np.arange(-int(radius / step), int(radius / step) + 1) for step in steps]
            bells = [np.exp(-(line**2) / 2) for line in lines]
            axes = [(line, bell / bell.sum()) for line, bell in zip(lines, bells, strict=True)]
        frame = directions * spreads
        for nodes, weights in product(axes):
            kept = np.einsum("ij,ij->i", nodes, nodes) <= radius**2
            points = np.array(self.mean) + np.einsum("ij,kj->ik", nodes[kept], frame)
            yield from chunks(points, self.intensity * weights[kept], share_inside(points, frame * steps))


def _hermite(count: int) -> tuple[Floats, Floats]:
    nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()


def _covariance(mean: Floats, std: ArrayLike | None, cov: ArrayLike | None) -> Floats:
    if (std is None) == (cov is None):
        raise ProblemError("Merton: give either std or cov, and not both.")
    if mean.ndim > 1 or not mean.size:
        raise ProblemError(f"Merton: mean has shape {mean.shape}; give a number or a vector.")
    if cov is None:
        spreads = reals("Merton", "std", std)
        if spreads.ndim > 1 or not spreads.size or (mean.ndim and spreads.shape not in ((), mean.shape)):
            raise ProblemError(
                f"Merton: std has shape {spreads.shape} and mean {mean.shape}; give one std, or one for each "
                "component, or a matrix as cov=."
            )
        if (spreads < 0).any():
            raise ProblemError(f"Merton: std is {spreads.tolist()}; give a standard deviation of 0 or more.")
        return np.diag(np.broadcast_to(spreads, max(spreads.size, mean.size)) ** 2)
    matrix = np.atleast_2d(reals("Merton", "cov", cov))
    dim = mean.size if mean.ndim else len(matrix)
    if matrix.shape != (dim, dim):
        raise ProblemError(f"Merton: cov has shape {matrix.shape}; give a {dim}×{dim} matrix, to match mean.")
    slack = 1e-12 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > slack:
        raise ProblemError("Merton: cov is not symmetric; give cov[i][j] = cov[j][i].")
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -slack:
        raise ProblemError(
            f"Merton: cov has the eigenvalue {lowest:.3g}; a covariance is positive semidefinite. Check that "
            "no variance is negative and that the correlations are possible together."
        )
    return (matrix + matrix.T) / 2
