"""A measure given by the user's own density."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._types import Floats
from ..errors import ProblemError
from ._checks import dimension, parameter, reals
from ._measure import Measure, call, check_arguments
from ._profile import invalid, valid
from ._rule import MOST_ATOMS, Rule, chunks, legendre, product, share_inside

Support = float | tuple[tuple[float, float], ...] | None


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Density(Measure):
    """The measure k(z) dz.

    Parameters
    ----------
    k : callable
        A vectorised density, ``k(z)`` or ``k(z1, z2, ...)``. It may be singular at 0, have steps, and have
        heavy tails.
    dim : int
        The number of components of z.
    singularity : float, optional
        The γ < 2 of k ~ |z|^(-dim-γ) near 0. It is found from `k`; a stated value is checked against that.
    support : float, (low, high) or one such pair for each axis, optional
        A radius or a box outside which the measure is zero and `k` is not called. Ends may be infinite.

    Examples
    --------
    >>> Density(lambda z: np.exp(-abs(z)) / abs(z) ** 2.5).singularity
    1.5
    >>> uniform = Density(lambda z: 1.0, support=(0, 1))
    >>> round(uniform.martingale_drift(), 9)  # 5/2 - e
    -0.218281828
    """

    k: Callable[..., Any]
    dim: int
    support: Support

    def __init__(
        self, k: Callable[..., Any], *, dim: int = 1, singularity: float | None = None, support: Any = None
    ) -> None:
        if not callable(k):
            raise ProblemError(f"Density: k is {k!r}; give a function such as `lambda z: np.exp(-abs(z))`.")
        dim = dimension("Density", dim)
        check_arguments("Density", k, dim)
        vars(self).update(k=k, dim=dim, support=_support(support, dim))
        found = self._observed_singularity()
        if singularity is not None:
            vars(self)["singularity"] = singularity
            parameter(self, "singularity", high=2, strict=True)
            self._check_singularity(self.singularity)
            if found not in (-1, 0, 1) and abs(self.singularity - found) < 1e-6:
                found = self.singularity
        vars(self)["singularity"] = found

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Density) and type(other) is type(self) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        name = getattr(self.k, "__name__", self.k)
        return f"Density({name}, dim={self.dim}, singularity={self.singularity:g}, support={self.support})"

    @property
    def _key(self) -> tuple[Any, ...]:
        # A bound method is a new object at every look-up.
        identity = id(getattr(self.k, "__func__", self.k)), id(getattr(self.k, "__self__", None))
        return identity, self.dim, self.support

    def density(self, *z: Any) -> Any:
        """k inside the support, and zero outside."""
        components = np.broadcast_arrays(*(np.asarray(component, dtype=float) for component in z))
        return self._values(*(component.ravel() for component in components)).reshape(components[0].shape)[()]

    def _values(self, *z: Floats) -> Floats:
        if self.support is None:
            return call("Density", self.k, z)
        if isinstance(self.support, tuple):
            sides = zip(z, self.support, strict=True)
            inside = np.all([(low <= part) & (part <= high) for part, (low, high) in sides], axis=0)
        else:
            inside = np.linalg.norm(z, axis=0) <= self.support * (1 + 1e-15)
        values = np.zeros(len(inside))
        if inside.any():
            values[inside] = call("Density", self.k, [part[inside] for part in z])
        return values

    def _extent(self) -> tuple[float, float]:
        if not isinstance(self.support, tuple):
            radius = self.support or math.inf
        elif self.dim == 1:
            return self.support[0]
        else:
            radius = math.hypot(*(max(-low, high) for low, high in self.support))
        return -radius, radius

    def _quadrature(self, spacing: float, reach: float, *, cells: bool = False) -> Iterator[Rule]:
        if self.dim > 1 and self.singularity == -1 and self._box_cells:
            return self._box_rules(spacing)
        return super()._quadrature(spacing, reach, cells=cells)

    def _box_atoms(self, counts: Any) -> Iterator[tuple[Floats, Floats]]:
        """Two Gauss points a side in each of `counts` cells along the axes of the support."""
        axes = []
        for (low, high), count in zip(np.array(self.support), np.broadcast_to(counts, self.dim), strict=True):
            edges = np.linspace(low, high, count + 1)
            nodes, weights = legendre(edges[:-1], edges[1:], 2)
            centre = (low + high) / 2
            axes.append((centre + (nodes.ravel() - nodes.ravel()[::-1]) / 2, np.full(2 * count, weights.mean())))
        for points, volumes in product(axes):
            with np.errstate(all="ignore"):
                values = self._values(*points.T)
            if (wrong := ~valid(values)).any():
                raise invalid("Density", values[wrong][0], f"z = {tuple(points[wrong][0].round(6).tolist())}")
            yield points, volumes * values

    @functools.cached_property
    def _box_cells(self) -> int:
        """Cells a side that resolve the density on a bounded box, whose corners polar shells would blur.

        Zero if there is no such box or no such number.
        """
        if not isinstance(self.support, tuple) or self._extent()[1] == math.inf:
            return 0
        finest = int((MOST_ATOMS / 8) ** (1 / self.dim) / 2)
        if finest < 4:
            return 0
        best = sum(weights.sum() for _, weights in self._box_atoms(finest))
        count = 2
        while count < 0.7 * finest:
            if abs(sum(weights.sum() for _, weights in self._box_atoms(count)) - best) < 1e-5 * best:
                return count
            count += (count + 1) // 2
        return 0

    def _box_rules(self, spacing: float) -> Iterator[Rule]:
        lengths = np.ptp(np.array(self.support), axis=1)
        while True:
            counts = np.maximum(np.ceil(lengths / spacing), self._box_cells)
            if np.prod(2 * counts) <= MOST_ATOMS:
                break
            spacing *= 1.1
        for points, weights in self._box_atoms(counts.astype(int)):
            yield from chunks(points, weights, share_inside(points, np.diag(lengths / counts / 2)))


def _support(support: Any, dim: int) -> Support:
    if support is None:
        return None
    ends = reals("Density", "support", support, infinite=True)
    if ends.ndim == 0 and ends > 0:
        return float(ends)
    if ends.shape in ((2,), (dim, 2)) and (ends[..., 0] < ends[..., 1]).all():
        return tuple((low, high) for low, high in np.broadcast_to(ends, (dim, 2)).tolist())
    raise ProblemError(
        f"Density: support is {support!r}; give a positive radius, a pair (low, high) with low < high, or "
        f"one such pair for each of the {dim} axes."
    )
