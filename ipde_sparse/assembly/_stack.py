"""Regimes as more rows of one Bellman equation: regime i holds rows i·n to (i+1)·n.

A single problem is one regime, for which nothing is copied.
"""

from collections.abc import Sequence

import numpy as np

from .._types import Flags, Floats
from ..engine.operators import Convolution, Links, Term
from ..model import Field
from ..parallel import Partition
from .geometry import Nodes
from .jumps import Kernels


class Stack:
    """Joins what each of `count` regimes has on the owned nodes. `stacked` tells whether results get a first axis."""

    def __init__(self, count: int, stacked: bool, nodes: Nodes) -> None:
        self.count, self.stacked, self.nodes, self.kernels, size = count, stacked, nodes, Kernels(), nodes.grid.size
        blocks = [range(start, start + nodes.size) for start in range(nodes.first, count * size, size)]
        self.partition: Partition = nodes.team.partition(count * size, blocks)
        # For products within one regime.
        self.alone = self.partition if count == 1 else nodes.team.partition(size, blocks[:1])
        self.owned = [slice(k * nodes.size, (k + 1) * nodes.size) for k in range(count)]
        self.whole = [slice(k * size, (k + 1) * size) for k in range(count)]
        self._lifted: dict[Convolution, Convolution] = {}

    def field(self, each: Sequence[Field]) -> Field:
        if self.count == 1 or all(isinstance(field, float) and field == each[0] for field in each):
            return each[0]
        return np.concatenate([self.nodes.full(field) for field in each])

    def flags(self, each: Sequence[Flags | None]) -> Flags | None:
        """None stands for all false."""
        if self.count == 1 or all(flags is None for flags in each):
            return each[0]
        return np.concatenate([np.zeros(self.nodes.size, dtype=bool) if flags is None else flags for flags in each])

    def bound(self, each: Sequence[Floats | None], absent: float) -> Floats | None:
        if all(side is None for side in each):
            return None
        return np.concatenate([self.nodes.full(absent if side is None else side) for side in each])

    def links(self, each: Sequence[Links | None]) -> Links:
        blocks = [Links.none(self.nodes.size) if links is None else links for links in each]
        return Links.stacked(blocks, self.nodes.grid.size, self.partition.size)

    def terms(self, each: Sequence[tuple[Term, ...]]) -> tuple[Term, ...]:
        if not self.stacked:
            return each[0]
        rates: dict[Convolution, Floats] = {}
        for rows, terms in zip(self.owned, each, strict=True):
            for rate, factor in terms:
                if factor not in self._lifted:
                    self._lifted = dict([*self._lifted.items()][-64:]) | {
                        factor: self.kernels.stacked(factor, self.count)
                    }
                rates.setdefault(self._lifted[factor], np.zeros(self.count * self.nodes.size))[rows] += rate
        return tuple((rate, factor) for factor, rate in rates.items())

    def between(self, weights: Floats, free: Flags) -> Links:
        """Links from each free node to the same node of other regimes, with a matrix of weights from one to another."""
        entries = np.repeat(weights * (1 - np.eye(self.count)), self.nodes.size, axis=0) * free[:, None]
        columns = np.tile(self.nodes.rows, self.count)[:, None] + self.nodes.grid.size * np.arange(self.count)
        kept = entries != 0
        return Links.counted(kept.sum(axis=1), columns[kept], entries[kept], self.partition.size)
