"""Symmetric Gauss-Seidel within blocks of rows, which threads can take independently.

A row's later neighbours in its block are stored after the others: only they change between the forward and the
backward sweep. The two rows next to it are stored apart, so that a sweep carries their values in a register. Other
blocks' values are read from the guess, which follows the result in one array. Weights are kept in single precision,
to save memory and its traffic; the diagonal makes up for their rounding, so that row sums stay exact.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Floats, Ints
from ...parallel import kernel, over_rows
from ._interface import Unsuitable


class Sweeps:
    def __init__(self, matrix: sparse.csr_array) -> None:
        self.size = matrix.shape[0]
        self._allocate(matrix)
        self.take(matrix)

    def _allocate(self, matrix: sparse.csr_array) -> None:
        index_type: Any = np.uint32 if max(matrix.nnz, 2 * self.size) < 2**32 else np.uint64
        marks = np.empty((self.size, 3), index_type)  # where a row starts, turns and ends
        links = np.empty(matrix.nnz, index_type), np.empty(matrix.nnz, np.float32)
        self._rows = marks, *links, np.empty((self.size, 2), np.float32), np.empty(self.size)

    def take(self, matrix: sparse.csr_array) -> None:
        """Sweep with this matrix from now on."""
        if matrix.nnz > self._rows[1].size:
            self._allocate(matrix)
        self.dominance = min(over_rows(_split, self.size, matrix.indptr, matrix.indices, matrix.data, *self._rows))
        if self.dominance == -np.inf:
            raise Unsuitable

    def smooth(self, rhs: Floats, values: Floats) -> Floats:
        """Fill the first half of `values` from the guess in the second, and return it."""
        over_rows(_sweep, self.size, *self._rows, rhs, values)
        return values[: self.size]

    def smooth_transposed(self, residual: Floats) -> Floats:
        """Sweep the transposed equation from zero, on one thread, and keep its `residual` up to date."""
        out = np.zeros(self.size)
        _push(*self._rows, residual, out)
        return out


@kernel
def _split(
    first: int, last: int, indptr: Ints, indices: Ints, data: Floats,
    marks: Ints, columns: Ints, entries: Floats, beside: Floats, inverse: Floats,
) -> float:  # fmt: skip
    """Returns the least row sum over diagonal, or -inf if a diagonal is not positive."""
    place, least, one = np.uintp(indptr[first]), 1.0, np.uintp(1)
    for i in range(first, last):
        start, end, row = np.uintp(indptr[i]), np.uintp(indptr[i + 1]), np.uintp(i)
        total = left = right = 0.0
        marks[row, 0] = place
        for p in range(start, end):
            column, entry = indices[p], data[p]
            total += entry
            if not first <= column < last:
                column += inverse.size
            elif column >= i - 1:
                left += entry if column == i - 1 else 0.0
                right += entry if column == i + 1 else 0.0
                continue
            columns[place], entries[place] = column, entry
            place += np.uintp(entry != 0)
        marks[row, 1] = place
        for p in range(start, end):
            if i + 1 < indices[p] < last and data[p] != 0:
                columns[place], entries[place] = indices[p], data[p]
                place += one
        beside[row, 0], beside[row, 1] = left, right
        diagonal = total - beside[row, 0] - beside[row, 1]
        for p in range(np.uintp(marks[row, 0]), place):
            diagonal -= entries[p]
        marks[row, 2], inverse[row] = place, 1 / diagonal
        least = min(least, total / diagonal if diagonal > 0 else -np.inf)
    return least


@kernel
def _sweep(
    first: int, last: int, marks: Ints, columns: Ints, entries: Floats, beside: Floats, inverse: Floats,
    rhs: Floats, values: Floats,
) -> None:  # fmt: skip
    start, end, size, one = np.uintp(first), np.uintp(last), np.uintp(rhs.size), np.uintp(1)
    for i in range(start, end):
        values[i] = values[i + size]
    settled, carried = np.empty(last - first), 0.0
    for i in range(start, end):
        earlier, later = rhs[i], -beside[i, 1] * values[min(i + one, end - one)]
        for p in range(np.uintp(marks[i, 0]), np.uintp(marks[i, 1])):
            earlier -= entries[p] * values[columns[p]]
        for p in range(np.uintp(marks[i, 1]), np.uintp(marks[i, 2])):
            later -= entries[p] * values[columns[p]]
        settled[i - start] = earlier - beside[i, 0] * carried
        values[i] = carried = (earlier + later) * inverse[i] - beside[i, 0] * inverse[i] * carried
    for back in range(start, end):
        k = end - one - (back - start)
        total = settled[k - start]
        for p in range(np.uintp(marks[k, 1]), np.uintp(marks[k, 2])):
            total -= entries[p] * values[columns[p]]
        values[k] = carried = total * inverse[k] - beside[k, 1] * inverse[k] * carried


@kernel
def _push(
    marks: Ints, columns: Ints, entries: Floats, beside: Floats, inverse: Floats, residual: Floats, out: Floats
) -> None:
    """To and fro, clear each entry of `residual` by taking from it a multiple of that row."""
    size = out.size
    for count in range(2 * size):
        i = min(count, 2 * size - 1 - count)
        change, residual[i] = residual[i] * inverse[i], 0.0
        out[i] += change
        residual[max(i - 1, 0)] -= beside[i, 0] * change
        residual[min(i + 1, size - 1)] -= beside[i, 1] * change
        for p in range(np.uintp(marks[i, 0]), np.uintp(marks[i, 2])):
            column = np.intp(columns[p])
            residual[column - size if column >= size else column] -= entries[p] * change
