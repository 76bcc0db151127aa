"""Sparse elimination for matrices that are thin: lines with regimes, rings, strips, and any of these with far links.

Rows are numbered by a breadth-first search along their links, and eliminated from the last found to the first. A row
then reads only the few eliminated rows of the search's front. The search never runs against a link, so a column that
many rows read, such as an impulse's target, does not widen that front. When it runs out, a new search starts a new
block, to which the earlier blocks are known values.

M-matrices need no pivoting. Each pivot is built from the row's sum, all terms positive, so a small sum survives.
"""

from typing import Any

import numpy as np

from ..._types import Floats, Ints
from ...parallel import kernel, limit
from ..policy import PolicyMatrix
from ._interface import Inverse, Unsuitable

_FAR = 16  # entries that a row of the factors may hold, on average, beyond those of the front
_TINY = 1e-200  # fill decays along a line, and arithmetic on subnormal numbers is slow


class Elimination(Inverse):
    """Factors of the stand-in, if the front never holds more than `widest` rows.

    `store` hands the large arrays on to the next factors, since touching fresh memory costs as much as eliminating.
    """

    def __init__(self, matrix: PolicyMatrix, widest: int, store: list[Any]) -> None:
        self.exact = matrix._is_own_stand_in
        if self.exact:
            rows = matrix._pointers, matrix._columns, matrix._entries
        else:
            thinned = matrix._thinned()
            rows = thinned.indptr, thinned.indices, thinned.data
        size = matrix.shape[0]
        order, places, starts = np.empty(size, np.uint32), np.full(size, -1, np.int32), np.empty(size + 1, np.int32)
        blocks, width = _search(*rows, widest, order, places, starts)
        room = size * (2 * width + _FAR) + rows[1].size
        if width > widest or room >= 2**32 or (room > 1e7 and 12 * room > limit() / 4):
            raise Unsuitable
        if not store or store[0].size < room:
            store[:] = np.empty(room, np.uint32), np.empty(room)
        marks, (columns, weights) = np.zeros(2 * size + 1, np.uint32), store
        self.factors = order, starts[: blocks + 1], marks, columns, weights, np.empty(size)
        work, shares = np.zeros(size), np.empty(size)
        if not _factor(rows[0], rows[1], rows[2], matrix._sums, places, width, work, shares, *self.factors):
            raise Unsuitable
        # An iteration is a substitution, a product and Python's overhead.
        cost = width**2 / (2 * width + 40 + 50_000 / size)
        self.cost = 0.0 if self.exact and cost < 4 else 1 + cost

    def __call__(self, vector: Floats) -> Floats:
        out = np.empty(vector.size)
        substitute_sparse(self.factors, vector, np.empty(vector.size), out)
        return out

    def transposed(self, vector: Floats) -> Floats:
        out = np.empty(vector.size)
        _substitute_transposed(*self.factors, vector[self.factors[0]], out)
        return out


@kernel
def _search(
    indptr: Ints, indices: Ints, data: Floats, widest: int, order: Ints, places: Ints, starts: Ints
) -> tuple[int, int]:
    """Fill the rows' order, its inverse and where blocks start; return the count of blocks and the widest front."""
    blocks = width = found = 0
    for root in range(order.size):
        if places[root] >= 0:
            continue
        starts[blocks] = start = head = found
        order[np.uintp(found)], places[root] = root, 0
        blocks, found = blocks + 1, found + 1
        while head < found:
            row = order[np.uintp(head)]
            for p in range(np.uintp(indptr[row] + 1), np.uintp(indptr[row + np.uint32(1)])):
                column = np.uintp(indices[p])
                if places[column] < 0 and data[p] != 0:
                    order[np.uintp(found)], places[column] = column, 0
                    found += 1
            head += 1
            width = max(width, found - head)
            if width > widest:
                return blocks, width
        for k in range((found - start + 1) // 2):
            low, high = np.uintp(start + k), np.uintp(found - 1 - k)
            order[low], order[high] = order[high], order[low]
            places[order[low]], places[order[high]] = low, high
    starts[blocks] = found
    return blocks, width


@kernel
def _factor(
    indptr: Ints, indices: Ints, data: Floats, sums: Floats, places: Ints, reach: int, work: Floats, shares: Floats,
    order: Ints, starts: Ints, marks: Ints, columns: Ints, weights: Floats, inverse: Floats,
) -> bool:  # fmt: skip
    """Row i keeps its weights on earlier rows from marks[2i], and on later ones, over its pivot, from marks[2i + 1].

    `work` holds the row being eliminated. It is scanned up to `reach` past the diagonal, and `far` lists the rest.
    Tells whether the factors had room.
    """
    first: Any
    last: Any
    p: Any
    far, place, one = np.empty(order.size, np.uint32), np.uintp(0), np.uintp(1)
    for block in range(starts.size - 1):
        start = np.uintp(starts[block])
        for i in range(start, np.uintp(starts[block + 1])):
            row, near, first, last, count = np.uintp(order[i]), i + np.uintp(reach), i, i, np.uintp(0)
            if np.intp(place) + indptr[row + one] - indptr[row] + 2 * reach > weights.size:
                return False
            total = sums[row]
            for p in range(np.uintp(indptr[row] + 1), np.uintp(indptr[row + one])):
                if data[p] == 0:
                    continue
                j = np.uintp(places[np.uintp(indices[p])])
                if j < start:
                    columns[place], weights[place] = j, -data[p]
                    place, total = place + one, total - data[p]
                    continue
                if j <= near:
                    first, last = min(first, j), max(last, j)
                elif work[j] == 0:
                    far[count], count = j, count + one
                work[j] -= data[p]
            for k in range(first, i):
                weight, work[k] = work[k], 0.0
                if weight < _TINY:
                    continue
                columns[place], weights[place] = k, weight
                place, total = place + one, total + weight * shares[k]
                p, end = np.uintp(marks[k + k + one]), np.uintp(marks[k + k + one + one])
                while p < end and columns[p] > min(last, k + np.uintp(reach)):
                    j, fill = np.uintp(columns[p]), weight * weights[p]
                    if j <= near:
                        last = max(last, j)
                    elif work[j] == 0 and fill != 0:
                        far[count], count = j, count + one
                    work[j] += fill
                    p += one
                for q in range(p, end):
                    work[columns[q]] += weight * weights[q]
            if np.intp(place + count) + reach > weights.size:
                return False
            marks[i + i + one], turn, pivot, work[i] = place, place, total, 0.0
            for q in range(count + last - i):
                j = np.uintp(far[q]) if q < count else last - (q - count)
                weight, work[j] = work[j], 0.0
                if weight >= _TINY:
                    columns[place], weights[place] = j, weight
                    place, pivot = place + one, pivot + weight
            inverse[i] = reciprocal = 1 / pivot
            marks[i + i + one + one], shares[i] = place, total * reciprocal
            for p in range(turn, place):
                weights[p] *= reciprocal
    return True


@kernel
def substitute_sparse(factors: tuple[Any, ...], rhs: Floats, work: Floats, out: Floats) -> None:
    order, starts, marks, columns, weights, inverse = factors
    for block in range(starts.size - 1):
        for i in range(starts[block], starts[block + 1]):
            total = rhs[order[np.uintp(i)]]
            for p in range(np.uintp(marks[np.uintp(2 * i)]), np.uintp(marks[np.uintp(2 * i + 1)])):
                total += weights[p] * work[columns[p]]
            work[np.uintp(i)] = total * inverse[np.uintp(i)]
        for i in range(starts[block + 1] - 1, starts[block] - 1, -1):
            total = work[np.uintp(i)]
            for p in range(np.uintp(marks[np.uintp(2 * i + 1)]), np.uintp(marks[np.uintp(2 * i + 2)])):
                total += weights[p] * work[columns[p]]
            out[order[np.uintp(i)]] = work[np.uintp(i)] = total


@kernel
def _substitute_transposed(
    order: Ints, starts: Ints, marks: Ints, columns: Ints, weights: Floats, inverse: Floats, work: Floats, out: Floats
) -> None:
    """`work` is the right-hand side in the order of elimination, and is used up."""
    for block in range(starts.size - 2, -1, -1):
        for i in range(starts[block], starts[block + 1]):
            value = work[i]
            for p in range(np.uintp(marks[2 * i + 1]), np.uintp(marks[2 * i + 2])):
                work[columns[p]] += weights[p] * value
        for i in range(starts[block + 1] - 1, starts[block] - 1, -1):
            out[order[i]] = value = work[i] * inverse[i]
            for p in range(np.uintp(marks[2 * i]), np.uintp(marks[2 * i + 1])):
                work[columns[p]] += weights[p] * value
