"""Jumps of finitely many sizes: ν = Σ weight · δ(z - point)."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats
from ..errors import ProblemError
from ._checks import reals
from ._measure import Measure
from ._rule import CHUNK, Rule, chunks
from ._transform import Complexes, compensated


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Atoms(Measure):
    """Jumps of fixed sizes, each at its own rate.

    Parameters
    ----------
    points : array_like, shape (q,) or (q, M)
        The sizes.
    weights : array_like, shape (q,)
        How many jumps of each size come in a unit of time, on average.

    Examples
    --------
    >>> Atoms([[0.1, 0.2], [-0.3, 0.0]], [2.0, 0.5]).dim
    2
    """

    points: Floats
    weights: Floats

    singularity = -1.0
    _has_mean = True
    _is_spread = False

    def __init__(self, points: ArrayLike, weights: ArrayLike) -> None:
        sizes = np.atleast_1d(reals("Atoms", "points", points)) + 0.0  # -0.0 must hash as 0.0
        rates = np.atleast_1d(reals("Atoms", "weights", weights)) + 0.0
        if sizes.ndim > 2 or 0 in sizes.shape[1:] or rates.shape != sizes.shape[:1]:
            raise ProblemError(
                f"Atoms: points has shape {sizes.shape} and weights {rates.shape}; give points of shape (q,) "
                "or (q, M), and one weight for each."
            )
        if (rates < 0).any():
            index = np.argmax(rates < 0)
            raise ProblemError(f"Atoms: weights[{index}] is {rates[index]:g}; give a rate of 0 or more.")
        self.__setstate__({"points": sizes, "weights": rates, "dim": sizes.shape[1] if sizes.ndim == 2 else 1})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.points.flags.writeable = self.weights.flags.writeable = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Atoms) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[int, bytes, bytes]:
        return self.dim, self.points.tobytes(), self.weights.tobytes()

    def _quadrature(self, spacing: float, reach: float, *, cells: bool = False) -> Iterator[Rule]:
        points = self.points.reshape(-1, self.dim).copy()
        # A unit vector such as (cos θ, sin θ) may come out a rounding error too long.
        small = np.linalg.norm(points, axis=1) <= 1 + 4e-16 * (self.dim > 1)
        return chunks(points, self.weights.copy(), small.astype(float))

    def _cumulant(self, s: Complexes) -> Complexes:
        z, weights = self.points.ravel()[self.weights > 0], self.weights[self.weights > 0]
        blocks = (np.outer(part, z) for part in np.array_split(s, 1 + len(s) * len(z) // CHUNK))
        return np.concatenate([np.where(abs(z) <= 1, compensated(x), np.expm1(x)) @ weights for x in blocks])
