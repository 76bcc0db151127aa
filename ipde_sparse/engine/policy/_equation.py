"""The discrete Bellman equation as policy iteration sees it.

With sense "min":  min( max( max_k (A_k u - b_k), u - upper ), u - lower ) = 0;  "max" mirrors it.
Whoever builds an `Equation` has checked that every A_k has off-diagonals ≤ 0 and row sums ≥ 0.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import Floats, Ints
from ...parallel import Partition
from ..operators import Generator, Products, row_pointers
from . import _kernels

# Below this share of the diagonal, row sums give a bound on the error too loose to stop on.
_WEAK = 1e-7


class Family:
    """The generators of all controls, with what is known of them whatever the step length."""

    def __init__(
        self,
        generators: Sequence[Generator],
        partition: Partition,
        describe: Callable[[int], str] = "row {}".format,
    ) -> None:
        self.describe = describe
        self.generators = tuple(generators)
        self.partition = partition
        self.convolves = any(generator.terms for generator in self.generators)
        self.instant = any(generator.instant for generator in self.generators)
        self.bandwidth = max(generator.links.bandwidth for generator in self.generators)

    @cached_property
    def pointers(self) -> Ints:
        """Row pointers with room for the diagonal and the longest row of any control."""
        rows = self.partition.indices
        most = np.zeros(rows.size, dtype=np.int64)
        for links in {generator.links for generator in self.generators}:
            _kernels.capacities(links.matrix.indptr, links.matrix.indices, rows, most)
        return row_pointers(most + 1, self.partition.size)

    @cached_property
    def leaky(self) -> bool:
        """Whether every row of every G has a sum that is clearly positive."""
        weak = any(np.any(generator.loss <= _WEAK * generator.outflow) for generator in self.generators)
        return not self.partition.max(weak)[0]

    @cached_property
    def reference(self) -> Floats:
        """One positive scale per row, for comparing controls where row sums cannot."""
        scale = np.zeros(self.partition.indices.size)
        for generator in self.generators:
            if not generator.instant:
                np.maximum(scale, generator.outflow, out=scale)
        return np.where(scale > 0, scale, 1.0)


class Equation(NamedTuple):
    """A_k = identity·I + scale·G_k with right-hand sides and obstacles (empty if absent), for the owned rows.

    `sign` is +1 for "min" and -1 for "max". With `identity` > 0, row sums are positive but for instant choices.
    """

    family: Family
    identity: float
    scale: float
    rhs: Sequence[Floats]
    sign: float
    lower: Floats = _kernels.NONE
    upper: Floats = _kernels.NONE

    @property
    def strict(self) -> bool:
        """Whether every row is strictly dominant, so that every policy is nonsingular."""
        return not self.family.instant and (self.identity > 0 or self.family.leaky)

    @property
    def own(self) -> tuple[int, Floats]:
        """The action and the values of the obstacle at which the controller may choose to stop."""
        return (_kernels.UPPER, self.upper) if self.sign > 0 else (_kernels.LOWER, self.lower)

    @property
    def opposing(self) -> tuple[int, Floats]:
        """The same for the obstacle that works against the sense."""
        return (_kernels.LOWER, self.lower) if self.sign > 0 else (_kernels.UPPER, self.upper)

    def shift(self, generator: Generator) -> float:
        """The multiple of the identity in this control's matrix."""
        return 0.0 if generator.instant else self.identity

    def apply(self, generator: Generator, values: Floats, products: Products) -> Floats:
        """A_k·values."""
        here = self.family.partition.local(values)
        return self.shift(generator) * here + self.scale * generator.apply(values, products)

    def restricted(self, partition: Partition) -> "Equation":
        """The rows that `partition` owns, from an equation that has all."""
        generators = [generator.restricted(partition) for generator in self.family.generators]
        family = Family(generators, partition, self.family.describe)
        lower, upper = (partition.local(side) if side.size else side for side in (self.lower, self.upper))
        return self._replace(family=family, rhs=[partition.local(b) for b in self.rhs], lower=lower, upper=upper)
