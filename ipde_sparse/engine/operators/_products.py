"""Compiled loops over CSR rows. Each takes a range of rows first, for `over_rows`."""

import numpy as np

from ..._types import Floats, Ints
from ...parallel import kernel


@kernel
def summarise(
    first: int, last: int, indptr: Ints, indices: Ints, data: Floats, rows: Ints, sums: Floats, off: Floats
) -> tuple[int, int, int]:
    """Fill compensated row sums and off-diagonal sums; return the bandwidth, and a row and place of a fault.

    A fault is an entry that is not finite, or off-diagonals of both signs; (-1, -1) means none.
    """
    width, negative, positive = 0, False, False
    for i in range(first, last):
        total, lost, others = 0.0, 0.0, 0.0
        for p in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
            entry = data[p]
            new = total + entry
            lost += (total - new) + entry if abs(total) >= abs(entry) else (entry - new) + total
            total = new
            if indices[p] != rows[i] and entry != 0:
                others += entry
                width = max(width, abs(indices[p] - rows[i]))
                negative |= entry < 0
                positive |= entry > 0
            if not np.isfinite(entry) or (negative and positive):
                return width, i, int(p)
        sums[i], off[i] = total + lost, others
    return width, -1, -1


@kernel
def link_products(
    first: int,
    last: int,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    values: Floats,
    here: Floats,
    out: Floats,
) -> None:
    """Σ_j w_ij (u_i - u_j) for each row."""
    for i in range(first, last):
        total = 0.0
        for p in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
            total += data[p] * (here[i] - values[np.uintp(indices[p])])
        out[i] = total


@kernel
def add_product(first: int, last: int, indptr: Ints, indices: Ints, data: Floats, vector: Floats, out: Floats) -> None:
    for i in range(first, last):
        total = 0.0
        for p in range(np.uintp(indptr[np.uintp(i)]), np.uintp(indptr[np.uintp(i + 1)])):
            total += data[p] * vector[np.uintp(indices[p])]
        out[np.uintp(i)] += total
