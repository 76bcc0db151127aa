"""One control's matrix, in the form that policy iteration reads:

    A = identity·I + scale·G,     (G u)_i = Σ_j w_ij (u_i - u_j) + loss_i·u_i

The weights w ≥ 0 come from a sparse matrix and from convolutions. G does not depend on the time step, so a
new step length costs two numbers. Written in differences, a row keeps its small sum next to large weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._types import EPS, Floats, Ints
from ...parallel import Partition, over_rows
from ._convolution import Convolution, Spectra
from ._operator import Operator, Term
from ._products import link_products, summarise


@dataclass(frozen=True, eq=False)
class Links:
    """A CSR matrix with what one pass over it tells. Only its off-diagonal entries are weights."""

    matrix: sparse.csr_array
    off_diagonal: Floats
    bandwidth: int
    sound: bool  # finite, with off-diagonals of one sign in each row at least

    @classmethod
    def of(cls, matrix: sparse.csr_array, rows: Ints, sums: Floats | None = None) -> "Links":
        """Survey `matrix`, whose rows have the numbers `rows`; its row sums are written to `sums`."""
        sums, off = np.zeros(rows.size) if sums is None else sums, np.zeros(rows.size)
        found = over_rows(summarise, rows.size, matrix.indptr, matrix.indices, matrix.data, rows, sums, off)
        return cls(matrix, off, max(width for width, _, _ in found), all(row < 0 for _, row, _ in found))


class Products:
    """Convolutions of one vector, each computed once however many controls ask for it."""

    def __init__(self, values: Floats, partition: Partition) -> None:
        self._values, self._partition = values, partition
        self._spectra: Spectra = {}
        self._done: dict[Convolution, Floats] = {}
        self._last: tuple[Sequence[Term], Floats] | None = None

    def differences(self, terms: Sequence[Term]) -> Floats:
        """Σ rate·Σ_j T_ij (u_i - u_j) over `terms`."""
        if self._last is None or self._last[0] is not terms:
            for _, factor in terms:
                if factor not in self._done:
                    change = factor.inside * self._values - factor.apply(self._values, self._spectra)
                    self._done[factor] = self._partition.local(change)
            parts = [rate * self._done[factor] for rate, factor in terms]
            self._last = terms, sum(parts[1:], parts[0])
        return self._last[1]


@dataclass(frozen=True, eq=False)
class Generator:
    """G for the owned rows: `weight` times the off-diagonals of `links`, plus Σ diag(rate)·T over `terms`."""

    links: Links
    weight: float
    loss: Floats
    terms: tuple[Term, ...]
    partition: Partition
    instant: bool = False  # a choice that takes no time, such as a switch: A = scale·G

    @cached_property
    def outflow(self) -> Floats:
        """G's diagonal, counting jumps that land where they start: the scale of each row."""
        total = self.loss + self.weight * self.links.off_diagonal
        for rate, factor in self.terms:
            total += rate * self.partition.local(factor.inside)
        return total

    @cached_property
    def fft_rounding(self) -> tuple[float, float]:
        """The relative error of the FFT products, and the largest weight that it applies to."""
        error = EPS * max((factor.rounding for _, factor in self.terms), default=0.0)
        return error, float(sum(rate.max(initial=0) * factor.mass for rate, factor in self.terms))

    def apply(self, values: Floats, products: Products) -> Floats:
        """G·values."""
        here, matrix = self.partition.local(values), self.links.matrix
        out = np.empty(here.size)
        over_rows(link_products, here.size, matrix.indptr, matrix.indices, matrix.data, values, here, out)
        out = self.weight * out + self.loss * here
        return out + products.differences(self.terms) if self.terms else out

    def restricted(self, partition: Partition) -> "Generator":
        """The rows that `partition` owns, from a generator that has all."""
        return replace(
            self,
            links=Links.of(partition.local(self.links.matrix), partition.indices),
            loss=partition.local(self.loss),
            terms=tuple((partition.local(rate), factor) for rate, factor in self.terms),
            partition=partition,
        )

    def matrix(self, identity: float, scale: float) -> sparse.csr_array | Operator:
        """A, as users see it."""
        links = self.links.matrix
        diagonal = (0.0 if self.instant else identity) + scale * self.outflow
        off_diagonal = links - sparse.diags_array(links.diagonal(), format="csr")
        matrix = sparse.diags_array(diagonal, format="csr") - (scale * self.weight) * off_diagonal
        return Operator(matrix, [(-scale * rate, factor) for rate, factor in self.terms]) if self.terms else matrix
