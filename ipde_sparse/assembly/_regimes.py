"""Regimes as more rows and more choices of one Bellman equation.

Regime i holds rows i·n to (i+1)·n. Control k of the system is control k of every regime that has one, with the
Markov rates added to its local operator. A switch to regime j is one more choice, with the row u_i - u_j = ±k_ij.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._types import Flags, Floats, Ints
from ..engine.operators import Convolution, Generator, Links, csr
from ..model import Field
from ..parallel import Partition
from ._parts import Forcing, Held, Kernels, Matrices
from .geometry import Nodes


class Stack:
    """Joins the parts of `count` regimes."""

    def __init__(self, count: int, nodes: Nodes, partition: Partition, kernels: Kernels) -> None:
        self._count, self._nodes, self._partition, self._kernels = count, nodes, partition, kernels

    def _joined(self, fields: Sequence[Field]) -> Field:
        if all(isinstance(field, float) and field == fields[0] for field in fields):
            return fields[0]
        return np.concatenate([self._nodes.full(field) for field in fields])

    def _moves(self, target: int, weights: Floats) -> sparse.csr_array:
        """Links from each row with a weight to the same node of regime `target`."""
        columns = np.tile(self._nodes.rows.astype(np.int64), self._count) + target * self._nodes.grid.size
        return csr(weights != 0, columns[weights != 0], weights[weights != 0], self._partition.size)

    def _diagonal_blocks(self, blocks: Sequence[sparse.csr_array | None]) -> sparse.csr_array:
        size, empty = self._nodes.grid.size, sparse.csr_array((self._nodes.size, self._nodes.grid.size))
        whole = [empty if block is None else block for block in blocks]
        return csr(
            np.concatenate([np.diff(block.indptr) for block in whole]),
            np.concatenate([block.indices.astype(np.int64) + i * size for i, block in enumerate(whole)]),
            np.concatenate([block.data for block in whole]),
            self._partition.size,
        )

    def matrices(self, each: Sequence[Matrices], rates: Floats | None, free: Flags) -> Matrices:
        size = self._nodes.size
        local = self._diagonal_blocks([part.local.matrix for part in each])
        if rates is not None:
            off_diagonal = rates - np.diag(np.diag(rates))
            balanced = off_diagonal - np.diag(off_diagonal.sum(axis=1))
            for target in range(self._count):
                local = local + self._moves(target, np.repeat(balanced[:, target], size) * free)
        weights: dict[Convolution, Floats] = {}
        for regime, part in enumerate(each):
            for rate, factor in part.terms:
                lifted = self._kernels.stacked(factor, self._count)
                weights.setdefault(lifted, np.zeros(free.size))[regime * size : (regime + 1) * size] += rate
        scattered = [part.scattered for part in each]
        return Matrices(
            Links.of(local, self._partition.indices),
            self._diagonal_blocks(scattered) if any(part is not None for part in scattered) else None,
            tuple((rate, factor) for factor, rate in weights.items()),
            self._joined([part.leaving for part in each]),
            self._joined([part.discount for part in each]),
        )

    def forcing(self, each: Sequence[Forcing]) -> Forcing:
        return Forcing(*(self._joined(fields) for fields in zip(*each, strict=True)))

    def held(self, each: Sequence[Held]) -> Held:
        def obstacle(sides: list[Floats | None], absent: float) -> Floats | None:
            if all(side is None for side in sides):
                return None
            return np.concatenate([self._nodes.full(absent if side is None else side) for side in sides])

        return Held(
            np.concatenate([part.rows + regime * self._nodes.size for regime, part in enumerate(each)]),
            np.concatenate([part.values for part in each]),
            obstacle([part.lower for part in each], -np.inf),
            obstacle([part.upper for part in each], np.inf),
        )

    def switches(self, costs: Floats, free: Flags) -> list[tuple[Generator, Floats]]:
        """For each target regime, the choice of moving there and its cost, infinite where it is not open."""
        found = []
        for target in range(self._count):
            cost = np.repeat(np.where(np.arange(self._count) == target, np.inf, costs[:, target]), self._nodes.size)
            cost[~free] = np.inf
            open_rows = np.isfinite(cost)
            links = Links.of(self._moves(target, open_rows * 1.0), self._partition.indices)
            found.append((Generator(links, 1.0, ~open_rows * 1.0, (), self._partition, instant=True), cost))
        return found

    def rows_without(self, control: int, counts: Sequence[int]) -> Ints:
        """The rows of the regimes that have no such control."""
        return np.flatnonzero(np.repeat(np.array(counts) <= control, self._nodes.size))
