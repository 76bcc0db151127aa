"""Restriction and interpolation for one multigrid level.

PyAMG chooses the coarse rows. The strength test and the interpolation are row-local, and are done here on threads.
Interpolation keeps few entries per row: with the wide rows of jump stand-ins, coarse levels fill in otherwise.
"""

import numpy as np
from scipy import sparse

from ..._types import Floats, Ints
from ...parallel import kernel, over_rows
from ..operators import csr

Transfer = tuple[sparse.csr_array, sparse.csr_array]

DOMINANT = 0.3  # row sum over diagonal from which smoothing alone solves a row
_STRONG = 0.25  # of a row's heaviest weight
_MOST = 4  # entries in a row of the interpolation
_KEPT = 0.45  # of the heaviest entry in a row of the interpolation
_CROWD = 16  # entries in a row of the restriction
_ONE_WAY = 0.4  # share of strong links that are not returned, from which drift dominates


def classical(matrix: sparse.csr_array) -> Transfer | None:
    """Ruge-Stüben coarsening with direct interpolation; None if the matrix does not coarsen."""
    strength, coarse = _split(matrix)
    if coarse is None:
        return None
    size, numbers = coarse.size, np.where(coarse, np.cumsum(coarse) - 1, -1).astype(np.int32)
    counts, columns, weights = np.zeros(size, np.int32), np.empty(_MOST * size, np.int32), np.empty(_MOST * size)
    arrays = matrix.indptr, matrix.indices, matrix.data, strength.indptr, strength.indices, strength.data
    blocks = over_rows(_interpolate, size, *arrays, numbers, counts, columns, weights)
    interpolation = _joined(blocks, counts, columns, weights, int(coarse.sum()))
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
    counts, columns, weights = np.zeros(size, np.int32), np.empty(matrix.nnz, np.int32), np.empty(matrix.nnz)
    blocks = over_rows(_strong, size, matrix.indptr, matrix.indices, matrix.data, counts, columns, weights)
    strength = _joined(blocks, counts, columns, weights, size)
    links = strength.indptr, strength.indices
    reverse = sparse.csr_array((np.ones(strength.nnz, dtype=bool), *links[::-1]), strength.shape).tocsc()
    coarse = np.empty(size, dtype=np.int32)
    rs_cf_splitting(size, *links, reverse.indptr, reverse.indices, np.zeros(size, dtype=np.int32), coarse)
    # The second pass adds coarse rows. Diffusion does as well without them; transport does not.
    if _one_way_share(*links) > _ONE_WAY:
        rs_cf_splitting_pass2(size, *links, coarse)
    return strength, coarse if 0 < coarse.sum() < 0.9 * size else None


def _joined(
    blocks: list[tuple[int, int]], counts: Ints, columns: Ints, entries: Floats, width: int
) -> sparse.csr_array:
    """The matrix whose blocks of rows were written to the given stretches of `columns` and `entries`."""
    indices = np.concatenate([columns[start:end] for start, end in blocks])
    data = np.concatenate([entries[start:end] for start, end in blocks])
    return csr(counts, indices, data, width)


@kernel
def _strong(
    first: int, last: int, indptr: Ints, indices: Ints, data: Floats, counts: Ints, columns: Ints, weights: Floats
) -> tuple[int, int]:
    place = int(indptr[first])
    for i in range(first, last):
        start, end, heaviest = np.uintp(indptr[i]), np.uintp(indptr[i + 1]), 1e-300
        total, positive = 0.0, 0.0
        for p in range(start, end):
            heaviest = max(heaviest, -data[p])
            total += data[p]
            positive += max(data[p], 0.0)
        before = place
        for p in range(start, end if total < DOMINANT * positive else start):
            if -data[p] >= _STRONG * heaviest and indices[p] != i:
                columns[np.uintp(place)], weights[np.uintp(place)] = indices[p], -data[p]
                place += 1
        counts[i] = place - before
    return int(indptr[first]), place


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
    """Judged on every 13th row."""
    links, returned = 0, 0
    for i in range(0, indptr.size - 1, 13):
        for j in indices[indptr[i] : indptr[i + 1]]:
            links += 1
            for p in range(indptr[j], indptr[j + 1]):
                returned += indices[p] == i
    return 1 - returned / links if links else 0.0


@kernel
def _interpolate(
    first: int, last: int, indptr: Ints, indices: Ints, data: Floats, strong_indptr: Ints, strong_indices: Ints,
    strong_data: Floats, numbers: Ints, counts: Ints, columns: Ints, weights: Floats,
) -> tuple[int, int]:  # fmt: skip
    """A fine row takes from its heaviest strong coarse neighbours, scaled to stand for all its neighbours."""
    place = _MOST * first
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
        counts[i] = count
        place += count
    return _MOST * first, place
