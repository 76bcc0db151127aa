"""Restriction and interpolation for one multigrid level.

PyAMG chooses the coarse rows, but for the finest levels of a diffusion.
 The strength test and the interpolation are row-local, and are done here on threads.
Interpolation keeps few entries per row: with the wide rows of jump stand-ins, coarse levels fill in otherwise.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Floats, Ints
from ...parallel import kernel
from ..operators import by_blocks

Transfer = tuple[sparse.csr_array, sparse.csr_array]

DOMINANT = 0.3  # row sum over diagonal from which smoothing alone solves a row
_STRONG = 0.25  # of a row's heaviest weight
_MOST = 4  # entries in a row of the interpolation
_KEPT = 0.45  # of the heaviest entry in a row of the interpolation
_CROWD = 16  # entries in a row of the restriction
_LARGE = 300_000  # rows
_ONE_WAY = 0.4  # share of strong links that are not returned, from which drift dominates


def classical(matrix: sparse.csr_array) -> Transfer | None:
    """Ruge-Stüben coarsening with direct interpolation; None if the matrix does not coarsen."""
    strength, coarse = _split(matrix)
    if coarse is None:
        return None
    numbers = np.cumsum(coarse, dtype=np.int32)
    width, numbers = int(numbers[-1]), numbers * coarse - 1
    arrays = matrix.indptr, matrix.indices, matrix.data, strength.indptr, strength.indices, strength.data, numbers
    interpolation = by_blocks(lambda i, j: _block(_interpolate, i, j, _MOST * (j - i), width, *arrays), coarse.size)
    restriction = interpolation.T.tocsr()
    _unburden(
        matrix.indptr, matrix.indices, np.flatnonzero(coarse), restriction.indptr, restriction.indices, restriction.data
    )
    restriction.eliminate_zeros()
    return restriction, interpolation


def upwind(matrix: sparse.csr_array) -> Transfer | None:
    """Approximate ideal restriction (AIR) with one-point interpolation."""
    from pyamg.classical.interpolate import local_air, one_point_interpolation

    matrix = matrix.copy()
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    strength, coarse = _split(matrix)
    if coarse is None:
        return None
    restriction = local_air(matrix, coarse, theta=0.05, norm="abs", degree=1)
    return sparse.csr_array(restriction), sparse.csr_array(one_point_interpolation(matrix, strength, coarse))


def _split(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Ints | None]:
    """The strong links, and 1 for each coarse row."""
    from pyamg.amg_core import rs_cf_splitting, rs_cf_splitting_pass2

    size = matrix.shape[0]
    starts, arrays = matrix.indptr, (matrix.indptr, matrix.indices, matrix.data)
    strength = by_blocks(lambda i, j: _block(_strong, i, j, starts[j] - starts[i], size, *arrays), size)
    links = strength.indptr, strength.indices
    coarse, one_way = np.zeros(size, dtype=np.int32), _one_way_share(*links)
    if size > _LARGE and one_way < _ONE_WAY / 4:
        _first_come(*links, coarse)
    else:
        reverse = sparse.csr_array((np.ones(strength.nnz, dtype=bool), *links[::-1]), strength.shape).tocsc()
        rs_cf_splitting(size, *links, reverse.indptr, reverse.indices, np.zeros(size, dtype=np.int32), coarse)
    # The second pass adds coarse rows. Diffusion does as well without them; transport does not.
    if one_way > _ONE_WAY:
        rs_cf_splitting_pass2(size, *links, coarse)
    return strength, coarse if 0 < coarse.sum() < 0.9 * size else None


def _block(fill: Callable[..., None], first: int, last: int, room: int, width: int, *args: Any) -> sparse.csr_array:
    """The rows from `first` to `last` that the kernel `fill` writes, with `room` for their entries."""
    pointers, columns, weights = np.zeros(last - first + 1, np.int32), np.empty(room, np.int32), np.empty(room)
    fill(first, last, *args, pointers, columns, weights)
    return sparse.csr_array((weights[: pointers[-1]], columns[: pointers[-1]], pointers), (last - first, width))


@kernel
def _strong(
    first: int, last: int, indptr: Ints, indices: Ints, data: Floats, pointers: Ints, columns: Ints, weights: Floats
) -> None:
    place = 0
    for i in range(first, last):
        start, end, heaviest = np.uintp(indptr[i]), np.uintp(indptr[i + 1]), 1e-300
        total, positive = 0.0, 0.0
        for p in range(start, end):
            heaviest = max(heaviest, -data[p])
            total += data[p]
            positive += max(data[p], 0.0)
        for p in range(start, end if total < DOMINANT * positive else start):
            if -data[p] >= _STRONG * heaviest and indices[p] != i:
                columns[np.uintp(place)], weights[np.uintp(place)] = indices[p], -data[p]
                place += 1
        pointers[i - first + 1] = place


@kernel
def _first_come(indptr: Ints, indices: Ints, coarse: Ints) -> None:
    """A row is coarse unless it reads a coarse one. For diffusion on a fine grid that does as well as Ruge and
    Stüben's pass, which would take twenty times as long, on one thread."""
    for i in range(coarse.size):
        taken = indptr[i] == indptr[i + 1]
        for p in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
            taken |= coarse[np.uintp(indices[p])] != 0
        coarse[i] = not taken


@kernel
def _unburden(indptr: Ints, indices: Ints, coarse: Ints, pointers: Ints, fine: Ints, weights: Floats) -> None:
    """A coarse row that a crowd reads, such as an impulse's target, gathers residuals only from the rows it reads."""
    for c, row in enumerate(coarse):
        if pointers[c + 1] - pointers[c] > _CROWD:
            for p in range(pointers[c], pointers[c + 1]):
                is_read = False
                for q in range(indptr[row], indptr[row + 1]):
                    is_read |= indices[q] == fine[p]
                weights[p] *= is_read


@kernel
def _one_way_share(indptr: Ints, indices: Ints) -> float:
    """Judged on every 13th row, or fewer."""
    links, returned = 0, 0
    for i in range(0, indptr.size - 1, max(13, indptr.size // 5000 | 1)):
        for j in indices[indptr[i] : indptr[i + 1]]:
            links += 1
            for p in range(indptr[j], indptr[j + 1]):
                returned += indices[p] == i
    return 1 - returned / links if links else 0.0


@kernel
def _interpolate(
    first: int, last: int, indptr: Ints, indices: Ints, data: Floats, strong_indptr: Ints, strong_indices: Ints,
    strong_data: Floats, numbers: Ints, pointers: Ints, columns: Ints, weights: Floats,
) -> None:  # fmt: skip
    """A fine row takes from its heaviest strong coarse neighbours, scaled to stand for all its neighbours."""
    place = 0
    for i in range(first, last):
        count = 0
        if numbers[i] >= 0:
            columns[place], weights[place], count = numbers[i], 1.0, 1
        else:
            start, end, heaviest = np.uintp(strong_indptr[i]), np.uintp(strong_indptr[i + 1]), 0.0
            for p in range(start, end):
                heaviest = max(heaviest, strong_data[p] * (numbers[np.uintp(strong_indices[p])] >= 0))
            for p in range(start, end):
                column = numbers[np.uintp(strong_indices[p])]
                if column < 0 or strong_data[p] < _KEPT * heaviest:
                    continue
                slot = place + count
                if count == _MOST:
                    slot = place
                    for other in range(place + 1, place + _MOST):
                        slot = other if weights[other] < weights[slot] else slot
                if count < _MOST or strong_data[p] > weights[slot]:
                    columns[slot], weights[slot], count = column, strong_data[p], min(count + 1, _MOST)
            positive, negative, kept = 0.0, 0.0, 0.0
            for p in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
                positive += max(data[p], 0.0)
                negative += max(-data[p], 0.0)
            for slot in range(place, place + count):
                kept += weights[slot]
            for slot in range(place, place + count):
                weights[slot] *= negative / (positive * kept)
        pointers[i - first + 1] = place = place + count
