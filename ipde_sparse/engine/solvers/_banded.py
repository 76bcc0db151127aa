"""Elimination within a narrow band, without pivoting, which M-matrices do not need.

It is cheap enough to redo for every policy. In one dimension it is exact without jumps, and with them it is
applied to the stand-in.
"""

import numpy as np

from ..._types import Floats, Ints
from ...parallel import kernel
from ..policy import PolicyMatrix
from ._interface import Inverse, Unsuitable

WIDEST = 32


class Banded(Inverse):
    def __init__(self, matrix: PolicyMatrix) -> None:
        self.exact = matrix._is_own_stand_in
        if matrix._bandwidth > WIDEST and not matrix._stand_in.wide:
            raise Unsuitable
        rows = matrix._thinned()
        width = _bandwidth(rows.indptr, rows.indices, rows.data)
        if width > WIDEST:
            raise Unsuitable
        self.cost = 0.0 if self.exact else 1 + width / 8
        self._band = _factor(rows.indptr, rows.indices, rows.data, width)

    def __call__(self, vector: Floats) -> Floats:
        return _substitute(self._band, vector)


@kernel
def _bandwidth(indptr: Ints, indices: Ints, data: Floats) -> int:
    width = 0
    for i in range(indptr.size - 1):
        for p in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
            if data[p] != 0:
                width = max(width, abs(indices[p] - i))
    return width


@kernel
def _factor(indptr: Ints, indices: Ints, data: Floats, width: int) -> Floats:
    """Rows of L and U side by side, with the reciprocal of the pivot between them."""
    band = np.zeros((indptr.size - 1, 2 * width + 1))
    for i in range(band.shape[0]):
        for p in range(indptr[i], indptr[i + 1]):
            if data[p] != 0:
                band[i, width + indices[p] - i] += data[p]
        for back in range(min(i, width), 0, -1):
            above, place = np.uintp(i - back), np.uintp(width - back)
            factor = band[i, place] = band[i, place] * band[above, width]
            for j in range(np.uintp(1), np.uintp(width + 1)):
                band[i, place + j] -= factor * band[above, np.uintp(width) + j]
        band[i, width] = 1 / band[i, width]
    return band


@kernel
def _substitute(band: Floats, rhs: Floats) -> Floats:
    size, width = rhs.size, band.shape[1] // 2
    out = np.zeros(size + 2 * width)
    for i in range(size):
        total = rhs[i]
        for j in range(width):
            total -= band[i, j] * out[i + j]
        out[np.uintp(i + width)] = total
    for row in range(size):
        back = np.uintp(size - 1 - row)
        total = out[back + np.uintp(width)]
        for j in range(width):
            place = np.uintp(2 * width - j)
            total -= band[back, place] * out[back + place]
        out[back + np.uintp(width)] = total * band[back, width]
    return out[width : width + size]
