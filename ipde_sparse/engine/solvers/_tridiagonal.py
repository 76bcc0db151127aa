"""The Thomas algorithm for rows ``(sums + left + right)·u[i] - left·u[i-1] - right·u[i+1] = rhs``.

Each pivot is built from the row's sum, all terms positive, so a small sum survives the elimination.
"""

import numpy as np

from ..._types import Floats, Ints
from ...parallel import kernel
from ..policy import PolicyMatrix
from ._interface import Inverse, Unsuitable


class Tridiagonal(Inverse):
    exact = True

    def __init__(self, matrix: PolicyMatrix) -> None:
        if matrix._bandwidth > 1 or matrix._terms:
            raise Unsuitable
        self._factors = _factor(matrix._pointers, matrix._columns, matrix._entries, matrix._sums)

    def __call__(self, vector: Floats) -> Floats:
        factors, out = self._factors, np.empty(vector.size)
        substitute(factors[0], factors[2], factors[3], vector, out)
        return out

    def transposed(self, vector: Floats) -> Floats:
        (left, right, _, inverse), out = self._factors, np.empty(vector.size)
        substitute(np.roll(right, 1), np.roll(left, -1) * inverse, inverse, vector, out)  # the pivots are the same
        return out


@kernel
def eliminate(left: Floats, right: Floats, sums: Floats, ahead: Floats, inverse: Floats) -> None:
    """Fill the factors `ahead` and `inverse`. The weights are not negative, and ``left[0] = right[-1] = 0``."""
    # The last row's sum over its pivot is kept as a fraction, so that no row waits for a division.
    total, product = 0.0, 1.0
    for i in range(sums.size):
        before, total = product, sums[i] * product + left[i] * total
        product = total + right[i] * before
        inverse[i] = reciprocal = before / product
        ahead[i] = right[i] * reciprocal
        if not 1e-60 < product < 1e60:
            total, product = total / product, 1.0


@kernel
def substitute(left: Floats, ahead: Floats, inverse: Floats, rhs: Floats, out: Floats) -> None:
    """Solve with the factors from `eliminate`; `out` may be `rhs`."""
    carried = 0.0
    for i in range(rhs.size):
        out[i] = carried = rhs[i] * inverse[i] + left[i] * inverse[i] * carried
    carried = 0.0
    for i in range(rhs.size - 1, -1, -1):
        out[np.uintp(i)] = carried = out[np.uintp(i)] + ahead[np.uintp(i)] * carried


@kernel
def _factor(indptr: Ints, indices: Ints, data: Floats, sums: Floats) -> Floats:
    """The arrays left, right, ahead and inverse."""
    factors = np.empty((4, sums.size))
    for i in range(sums.size):
        left, right = 0.0, 0.0
        for p in range(np.uintp(indptr[i] + 1), np.uintp(indptr[i + 1])):
            left -= data[p] if indices[p] < i else 0.0
            right -= data[p] if indices[p] > i else 0.0
        factors[0, i], factors[1, i] = left, right
    eliminate(factors[0], factors[1], sums, factors[2], factors[3])
    return factors
