"""Matrices that hold convolutions: sparse + Σ diag(weights)·T."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..._types import Floats
from ...parallel import require
from ._convolution import Convolution, Spectra

Term = tuple[Floats, Convolution]


class _Arithmetic(LinearOperator):
    """What an operator and its transpose share, given `_product`, `_plus`, `_times`, `_transpose` and `tocsr`."""

    def _matvec(self, vector: Any) -> Any:
        vector = np.asarray(vector).ravel()
        if np.iscomplexobj(vector):
            return self._matvec(vector.real) + 1j * self._matvec(vector.imag)
        return self._product(vector.astype(float, copy=False))

    def _adjoint(self) -> Any:
        return self._transpose()

    def toarray(self) -> Floats:
        """The operator as a dense array, for small problems."""
        require(8 * self.shape[0] ** 2, f"A dense array of shape {self.shape}", "Apply the operator with @.")
        return self.tocsr().toarray()

    def __add__(self, other: Any) -> Any:
        return self._plus(other) if isinstance(other, type(self)) or sp.issparse(other) else super().__add__(other)

    def __radd__(self, other: Any) -> Any:
        return self if isinstance(other, int) and other == 0 else self + other  # `sum` starts from 0

    def __mul__(self, other: Any) -> Any:
        return self._times(float(other)) if isinstance(other, numbers.Real) else super().__mul__(other)

    def __rmul__(self, other: Any) -> Any:
        return self * other if isinstance(other, numbers.Real) else super().__rmul__(other)

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / float(other)) if isinstance(other, numbers.Real) else super().__truediv__(other)

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + (-other)

    def __rsub__(self, other: Any) -> Any:
        return -self + other


class Operator(_Arithmetic):
    """A sparse matrix plus convolutions that are applied by FFT.

    Sums with sparse matrices and other operators, and multiples, are operators too, so that
    ``identity - dt * (local + jumps)`` can go to `Bellman` without being formed. The transpose ``.T`` goes
    through the FFT as well, and has the same sums, multiples and methods.
    """

    def __init__(self, sparse: sp.csr_array, terms: Iterable[Term] = ()) -> None:
        super().__init__(np.float64, sparse.shape)
        self._sparse = sparse
        self._terms = tuple(terms)

    def _product(self, vector: Floats) -> Floats:
        product = self._sparse @ vector
        spectra: Spectra = {}
        for weights, factor in self._terms:
            product += weights * factor.apply(vector, spectra)
        return product

    def _plus(self, other: Any) -> "Operator":
        if isinstance(other, Operator):
            return Operator(self._sparse + other._sparse, self._terms + other._terms)
        return Operator(sp.csr_array(self._sparse + other), self._terms)

    def _times(self, number: float) -> "Operator":
        return Operator(self._sparse * number, [(weights * number, factor) for weights, factor in self._terms])

    def _transpose(self) -> "TransposedOperator":
        return TransposedOperator(self)

    def diagonal(self) -> Floats:
        """The main diagonal."""
        return self._sparse.diagonal() + sum(weights * factor.diagonal for weights, factor in self._terms)

    def tocsr(self) -> sp.csr_array:
        """The operator as a matrix; a `SizeError` with the size it would need when that is too large."""
        entries = self._sparse.nnz + sum(factor.entries for _, factor in self._terms)
        require(
            40 * entries,
            f"An operator on {self.shape[0]:,} nodes as a CSR matrix ({entries:,} entries)",
            "Apply it with @, which uses the FFT, or export it, which writes the Toeplitz factor.",
        )
        matrix = self._sparse.copy()
        for weights, convolution in self._terms:
            matrix = matrix + scale_rows(convolution.tocsr(), weights)
        return matrix


class TransposedOperator(_Arithmetic):
    """What `Operator.T` returns: sparseᵀ + Σ Tᵀ·diag(weights)."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(np.float64, operator.shape[::-1])
        self._operator, self._sparse = operator, operator._sparse.T

    def _product(self, vector: Floats) -> Floats:
        product = self._sparse @ vector
        for weights, factor in self._operator._terms:
            product += factor.apply_transposed(weights * vector)
        return product

    def _plus(self, other: Any) -> "TransposedOperator":
        return TransposedOperator(self._operator._plus(other.T))

    def _times(self, number: float) -> "TransposedOperator":
        return TransposedOperator(self._operator._times(number))

    def _transpose(self) -> Operator:
        return self._operator

    def diagonal(self) -> Floats:
        """The main diagonal."""
        return self._operator.diagonal()

    def tocsr(self) -> sp.csr_array:
        """The operator as a matrix; a `SizeError` with the size it would need when that is too large."""
        return self._operator.tocsr().T.tocsr()


def scale_rows(matrix: sp.csr_array, weights: Floats) -> sp.csr_array:
    """diag(weights)·matrix, sharing the matrix's index arrays."""
    data = matrix.data * np.repeat(weights, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
