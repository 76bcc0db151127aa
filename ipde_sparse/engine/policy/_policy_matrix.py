"""The matrix of one policy, each row divided by its diagonal."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Flags, Floats, Ints
from ...parallel import over_rows
from ..operators import Convolution, Operator, Spectra, add_product
from . import _kernels
from ._equation import Equation, Family
from ._stand_in import StandIn

_NO_ACTION: Ints = np.empty(0, dtype=np.int32)
_versions = itertools.count()


class PolicyMatrix:
    """What a linear solver is given: an M-matrix with ``@``, `tocsr` and `stand_in`.

    The object is updated in place as the policy changes, and `version` changes with it.
    """

    dtype = np.dtype(float)

    def __init__(self, family: Family) -> None:
        rows = family.partition.indices.size
        self.shape = rows, family.partition.size
        self.version = -1
        self._family = family
        self._partition = family.partition
        self._bandwidth, self._convolves = family.bandwidth, family.convolves  # under any policy
        self._has_choices = len(family.generators) > 1
        self._pointers = family.pointers
        self._columns = np.empty(self._pointers[-1], dtype=self._pointers.dtype)
        self._entries = np.empty(self._pointers[-1])
        self._diagonals, self._sums = np.empty(rows), np.empty(rows)  # of the rows before and after scaling
        self._terms: dict[Convolution, Floats] = {}  # subtracted, with these row weights
        self._action, self._step = _NO_ACTION, (np.nan, np.nan)
        self._stand_in = StandIn(family)
        self._built: tuple[int, sparse.csr_array] | None = None

    def _select(self, equation: Equation, action: Ints) -> bool:
        """Become the matrix of `action`; tell whether that changed anything."""
        step = equation.identity, equation.scale
        before = self._action if step == self._step else _NO_ACTION
        if before.size and (action == before).all():
            return False
        for control, generator in enumerate(self._family.generators):
            links = generator.links.matrix
            numbers = equation.shift(generator), equation.scale, equation.scale * generator.weight
            over_rows(
                _kernels.select, action.size, control, links.indptr, links.indices, links.data, generator.loss,
                generator.outflow, numbers, self._partition.indices, action, before,
                self._pointers, self._columns, self._entries, self._diagonals, self._sums,
            )  # fmt: skip
        if self._family.convolves:
            self._select_terms(equation.scale, action)
        self._action, self._step, self.version = action, step, next(_versions)
        return True

    def _select_terms(self, scale: float, action: Ints) -> None:
        self._terms = {}
        for control, generator in enumerate(self._family.generators):
            rows = np.flatnonzero(action == control) if generator.terms else _NO_ACTION
            for rate, factor in generator.terms if rows.size else ():
                if factor not in self._terms:
                    self._terms[factor] = np.zeros(action.size)
                self._terms[factor][rows] += rate[rows]
        inverse = np.divide(scale, self._diagonals, out=np.zeros(action.size), where=self._diagonals > 0)
        for weights in self._terms.values():
            weights *= inverse

    @property
    def _sparse(self) -> sparse.csr_array:
        """The part outside the convolutions, in place: it has explicit zeros and changes with the policy."""
        return sparse.csr_array((self._entries, self._columns, self._pointers), self.shape)

    def __matmul__(self, vector: Any) -> Floats:
        vector = np.ascontiguousarray(vector, dtype=float)
        if vector.shape != self.shape[1:]:
            raise ValueError(f"A matrix of shape {self.shape} cannot multiply an array of shape {vector.shape}.")
        out = np.zeros(self.shape[0])
        over_rows(add_product, out.size, self._pointers, self._columns, self._entries, vector, out)
        spectra: Spectra = {}
        for factor, weights in self._terms.items():
            out -= weights * self._partition.local(factor.apply(vector, spectra))
        return out

    def matvec(self, vector: Any) -> Floats:
        """The product under the name by which SciPy's iterative solvers know an operator."""
        return self @ np.ravel(vector)

    def tocsr(self) -> sparse.csr_array:
        """A copy of the whole matrix; `SizeError` if its convolutions make that too large."""
        matrix = Operator(self._sparse, [(-weights, factor) for factor, weights in self._terms.items()]).tocsr()
        return canonical(matrix)

    def stand_in(self) -> sparse.csr_array:
        """A sparse M-matrix close to this one at every frequency, to build a preconditioner on."""
        return canonical(self._thinned().copy())

    def _thinned(self) -> sparse.csr_array:
        """`stand_in` in place, with each row's diagonal first and possibly with zeros and repeated columns."""
        if self._built is None or self._built[0] != self.version:
            self._built = self.version, self._stand_in.build(self._sparse, self._sums, self._terms)
        return self._built[1]

    def _columns_read(self) -> Flags:
        """The columns that the owned rows can read under any policy."""
        needed = np.full(self.shape[1], self._convolves)
        for generator in self._family.generators:
            needed[generator.links.matrix.indices] = True
        return needed

    @property
    def _is_own_stand_in(self) -> bool:
        return not self._terms and not self._stand_in.wide


def canonical(matrix: sparse.csr_array) -> sparse.csr_array:
    """Drop zeros, sort and sum duplicates, in place."""
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix
