"""Compiled loops over CSR rows. Most take a range of rows first, for `over_rows`.

Indices are cast to unsigned so that numba omits its test for negative ones.
"""

import numpy as np

from ..._types import Floats, Ints
from ...parallel import kernel


@kernel
def summarise(first: int, last: int, indptr: Ints, indices: Ints, data: Floats, sums: Floats, weights: Floats) -> int:
    """Fill compensated row sums, and `weights` with minus the off-diagonals; return the place of a wrong one, or -1."""
    for i in range(first, last):
        total, lost = 0.0, 0.0
        for p in range(indptr[i], indptr[i + 1]):
            entry = data[p]
            new = total + entry
            lost += (total - new) + entry if abs(total) >= abs(entry) else (entry - new) + total
            total = new
            weights[p] = -entry if indices[p] != i else 0.0
            if not np.isfinite(entry) or weights[p] < 0:
                return p
        sums[i] = total + lost
    return -1


@kernel
def row_totals(first: int, last: int, indptr: Ints, data: Floats, out: Floats) -> None:
    for i in range(first, last):
        total = 0.0
        for p in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
            total += data[p]
        out[i] = total


@kernel
def link_products(
    first: int, last: int, indptr: Ints, indices: Ints, data: Floats, values: Floats, here: Floats, out: Floats
) -> None:
    """Σ_j w_ij (u_i - u_j) for each row."""
    for i in range(first, last):
        total = 0.0
        for p in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
            total += data[p] * (here[i] - values[np.uintp(indices[p])])
        out[i] = total


@kernel
def append_rows(indptr: Ints, indices: Ints, data: Floats, ends: Ints, columns: Ints, weights: Floats) -> None:
    """Copy each row to where `ends` points, and move that on."""
    for i in range(ends.size):
        for p in range(indptr[i], indptr[i + 1]):
            columns[ends[i]], weights[ends[i]] = indices[p], data[p]
            ends[i] += 1


@kernel
def add_product(first: int, last: int, indptr: Ints, indices: Ints, data: Floats, vector: Floats, out: Floats) -> None:
    for i in range(first, last):
        total = 0.0
        for p in range(np.uintp(indptr[np.uintp(i)]), np.uintp(indptr[np.uintp(i + 1)])):
            total += data[p] * vector[np.uintp(indices[p])]
        out[np.uintp(i)] += total
