"""One choice's operator, in the form that policy iteration reads:

    (G u)_i = Σ_j w_ij (u_i - u_j) + loss_i·u_i

The weights w ≥ 0 come from sparse links and from convolutions. G does not depend on the time step, so a new step
length costs two numbers. Written in differences, a row keeps its small sum next to large weights.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..._types import EPS, Floats
from ...parallel import Partition
from ._convolution import Convolution, Spectra
from ._links import Links
from ._operator import Operator, Term


class Products:
    """Convolutions of one vector, each computed once however many choices ask for it."""

    def __init__(self, values: Floats, partition: Partition) -> None:
        self.values, self.here, self.partition = values, partition.local(values), partition
        self._spectra: Spectra = {}
        self._done: dict[Convolution, Floats] = {}
        self._last: tuple[Sequence[Term], Floats] | None = None

    def differences(self, terms: Sequence[Term]) -> Floats:
        """Σ rate·Σ_j T_ij (u_i - u_j) over `terms`."""
        if self._last is None or self._last[0] is not terms:
            for _, factor in terms:
                if factor not in self._done:
                    change = factor.inside * self.values - factor.apply(self.values, self._spectra)
                    self._done[factor] = self.partition.local(change)
            parts = [rate * self._done[factor] for rate, factor in terms]
            self._last = terms, sum(parts[1:], parts[0])
        return self._last[1]


class Generator:
    """G for the owned rows: `links`, plus Σ diag(rate)·T over `terms`. New weights make a new `Generator`."""

    def __init__(self, links: Links, loss: Floats, terms: tuple[Term, ...], partition: Partition) -> None:
        self.links, self.loss, self.terms, self.partition = links, loss, terms, partition
        # G's diagonal, counting jumps that land where they start: the scale of each row.
        self.outflow = links.totals() if links.columns.size else np.zeros(loss.size)
        self.outflow += loss
        self.fft_error = self.fft_mass = 0.0  # the relative error of the FFT, and the largest weight that it applies to
        for rate, factor in terms:
            self.outflow += rate * partition.local(factor.inside)
            self.fft_error = max(self.fft_error, EPS * factor.rounding)
            self.fft_mass += float(rate.max(initial=0)) * factor.mass

    def apply(self, products: Products) -> Floats:
        """G times the vector of `products`."""
        out = self.links.differences(products.values, products.here) + self.loss * products.here
        return out + products.differences(self.terms) if self.terms else out

    def restricted(self, partition: Partition) -> "Generator":
        """The rows that `partition` owns, from a generator that has all."""
        links = Links.of(partition.local(self.links.tocsr(partition.size)))
        terms = tuple((partition.local(rate), factor) for rate, factor in self.terms)
        return Generator(links, partition.local(self.loss), terms, partition)

    def matrix(self, shift: float, scale: float) -> sparse.csr_array | Operator:
        """shift·I + scale·G, as users see it."""
        diagonal = sparse.diags_array(shift + scale * self.outflow, format="csr")
        matrix = diagonal - scale * self.links.tocsr(self.partition.size)
        return Operator(matrix, [(-scale * rate, factor) for rate, factor in self.terms]) if self.terms else matrix
