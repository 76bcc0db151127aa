"""Gauss-Seidel sweeps within blocks of rows, which threads can take independently.

Each row is stored as its earlier neighbours in the same block, then all others. A forward sweep from zero then
reads only the first part, and its residual only the second. Weights are kept in single precision, to save memory
and its traffic; the diagonal makes up for their rounding, so that row sums stay exact.
"""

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
        marks = np.empty((self.size, 3), dtype=matrix.indptr.dtype)  # where a row starts, turns and ends
        self._rows = marks, np.empty_like(matrix.indices), np.empty(matrix.nnz, np.float32), np.empty(self.size)

    def take(self, matrix: sparse.csr_array) -> None:
        """Sweep with this matrix from now on."""
        if matrix.nnz > self._rows[1].size:
            self._allocate(matrix)
        self.dominance = min(over_rows(_split, self.size, matrix.indptr, matrix.indices, matrix.data, *self._rows))
        if self.dominance == -np.inf:
            raise Unsuitable

    def down(self, rhs: Floats) -> Floats:
        """A forward sweep from zero."""
        out = np.empty(self.size)
        over_rows(_down, self.size, *self._rows, rhs, out)
        return out

    def residual(self, swept: Floats) -> Floats:
        """The residual that `down` left."""
        out = np.empty(self.size)
        over_rows(_residual, self.size, *self._rows[:3], swept, out)
        return out

    def up(self, rhs: Floats, guess: Floats) -> Floats:
        """A backward sweep from `guess`."""
        out = np.empty(self.size)
        over_rows(_up, self.size, *self._rows, rhs, guess, out)
        return out

    def push(self, direction: int, guess: Floats, residual: Floats) -> None:
        """A sweep of the transposed equation, which keeps its `residual` up to date. It runs on one thread."""
        _push(direction, *self._rows, residual, self._rows[3], guess, residual)

    def correct(self, change: Floats, guess: Floats, residual: Floats) -> None:
        """Add `change` to a guess for the transposed equation."""
        _push(1, *self._rows, change, np.ones(self.size), guess, residual)


@kernel
def _split(
    first: int,
    last: int,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    marks: Ints,
    columns: Ints,
    entries: Floats,
    inverse: Floats,
) -> float:
    """Returns the least row sum over diagonal, or -inf if a diagonal is not positive."""
    place, least, one = np.uintp(indptr[first]), 1.0, np.uintp(1)
    for i in range(first, last):
        start, end = np.uintp(indptr[i]), np.uintp(indptr[i + 1])
        total = 0.0
        marks[i, 0] = place
        for p in range(start, end):
            total += data[p]
            if first <= indices[p] < i and data[p] != 0:
                columns[place], entries[place] = indices[p], data[p]
                place += one
        marks[i, 1] = place
        for p in range(start, end):
            if not first <= indices[p] <= i and data[p] != 0:
                columns[place], entries[place] = indices[p], data[p]
                place += one
        diagonal = total
        for p in range(np.uintp(marks[i, 0]), place):
            diagonal -= entries[p]
        marks[i, 2], inverse[i] = place, 1 / diagonal
        least = min(least, total / diagonal if diagonal > 0 else -np.inf)
    return least


@kernel
def _down(
    first: int, last: int, marks: Ints, columns: Ints, entries: Floats, inverse: Floats, rhs: Floats, out: Floats
) -> None:
    for i in range(np.uintp(first), np.uintp(last)):
        total = rhs[i]
        for p in range(np.uintp(marks[i, 0]), np.uintp(marks[i, 1])):
            total -= entries[p] * out[np.uintp(columns[p])]
        out[i] = total * inverse[i]


@kernel
def _residual(first: int, last: int, marks: Ints, columns: Ints, entries: Floats, swept: Floats, out: Floats) -> None:
    for i in range(np.uintp(first), np.uintp(last)):
        total = 0.0
        for p in range(np.uintp(marks[i, 1]), np.uintp(marks[i, 2])):
            total -= entries[p] * swept[np.uintp(columns[p])]
        out[i] = total


@kernel
def _up(
    first: int,
    last: int,
    marks: Ints,
    columns: Ints,
    entries: Floats,
    inverse: Floats,
    rhs: Floats,
    guess: Floats,
    out: Floats,
) -> None:
    for row in range(last - 1, first - 1, -1):
        i = np.uintp(row)
        total = rhs[i]
        for p in range(np.uintp(marks[i, 0]), np.uintp(marks[i, 1])):
            total -= entries[p] * guess[np.uintp(columns[p])]
        # Backwards, so that the neighbour just computed is needed last.
        for back in range(marks[i, 2] - 1, marks[i, 1] - 1, -1):
            column = columns[np.uintp(back)]
            fresh = first <= column < last
            total -= entries[np.uintp(back)] * (out[np.uintp(column)] if fresh else guess[np.uintp(column)])
        out[i] = total * inverse[i]


@kernel
def _push(
    direction: int, marks: Ints, columns: Ints, entries: Floats, inverse: Floats,
    source: Floats, scales: Floats, guess: Floats, residual: Floats,
) -> None:  # fmt: skip
    """Add source·scales to each entry of `guess` in turn, and take that multiple of its row from `residual`."""
    for count in range(guess.size):
        i = np.uintp(count if direction > 0 else guess.size - 1 - count)
        change = source[i] * scales[i]
        guess[i] += change
        residual[i] -= change / inverse[i]
        for p in range(np.uintp(marks[i, 0]), np.uintp(marks[i, 2])):
            residual[np.uintp(columns[p])] -= entries[p] * change
