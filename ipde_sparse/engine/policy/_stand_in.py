"""A sparse stand-in for a policy's matrix, on which preconditioners are built.

It is an M-matrix with the true row sums. Jump weights whose total is not large next to the row sum are dropped,
and the rest are lumped by orders of distance; each changes the symbol by a bounded factor at most.
Cutting a singular kernel to a band does neither, and iterations then grow with the mesh.
"""

from collections.abc import MutableMapping
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from ..._types import Floats, Ints
from ...parallel import kernel, over_rows
from ..operators import Convolution, csr, row_pointers

_NEGLIGIBLE = 0.1  # weight that may be dropped from a row, as a share of its sum
_AFFORDABLE = 1.0  # the same for each axis of a convolution in several dimensions
WIDE = 32  # entries in a row from which it is thinned
_OCTAVES = 64


class StandIn:
    """Builds the stand-ins of matrices with these `rows`. `wide` tells whether their sparse part is thinned too."""

    def __init__(self, rows: Ints) -> None:
        self._rows, self.wide = rows, False
        self._lumped: MutableMapping[Convolution, tuple[int, sparse.csr_array]] = WeakKeyDictionary()

    def build(self, matrix: sparse.csr_array, sums: Floats, terms: dict[Convolution, Floats]) -> sparse.csr_array:
        """The stand-in of `matrix` - Σ diag(weights)·T. Rows keep their diagonal first."""
        if self.wide:
            matrix = self._thin(matrix, sums)
        if not self.wide and not terms:
            return matrix
        parts = [(matrix, np.ones(sums.size))]
        for factor, weights in terms.items():
            if (links := self._links(factor, weights, sums)) is not None:
                parts.append((links, -weights))
        counts = np.sum([np.diff(part.indptr) * (weights != 0) for part, weights in parts], axis=0)
        pointers = row_pointers(counts, matrix.shape[1])
        columns, entries = np.empty(pointers[-1], dtype=pointers.dtype), np.empty(pointers[-1])
        ends = pointers[:-1].copy()
        for part, weights in parts:
            over_rows(
                _append, sums.size, part.indptr, part.indices, part.data, weights, self._rows, sums,
                pointers, ends, columns, entries,
            )  # fmt: skip
        return sparse.csr_array((entries, columns, pointers), matrix.shape)

    def _links(self, factor: Convolution, weights: Floats, sums: Floats) -> sparse.csr_array | None:
        offsets, lumps = factor.lumped
        pressure = np.max(weights / np.maximum(sums, 1e-100), initial=0)
        # Off a line, links cost far more than the iterations that they save, as coarse levels fill in with them.
        allowance = _NEGLIGIBLE if len(factor.shape) == 1 else _AFFORDABLE * len(factor._axes)
        lightest = np.argsort(lumps, kind="stable")
        kept = np.sort(lightest[pressure * np.cumsum(lumps[lightest]) > allowance])
        if not kept.size:
            return None
        if self._lumped.get(factor, (0,))[0] != kept.size:
            self._lumped[factor] = kept.size, factor.sketch(self._rows, offsets[:, kept], lumps[kept])
        return self._lumped[factor][1]

    def _thin(self, matrix: sparse.csr_array, sums: Floats) -> sparse.csr_array:
        columns = np.empty((sums.size, WIDE + 2 * int(matrix.shape[1]).bit_length()), dtype=matrix.indices.dtype)
        entries = np.zeros(columns.shape)
        over_rows(_lump_rows, sums.size, matrix.indptr, matrix.indices, matrix.data, sums, columns, entries)
        kept = entries != 0
        return csr(kept.sum(axis=1), columns[kept], entries[kept], matrix.shape[1])


@kernel
def _append(
    first: int,
    last: int,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    weights: Floats,
    rows: Ints,
    sums: Floats,
    pointers: Ints,
    ends: Ints,
    columns: Ints,
    entries: Floats,
) -> None:
    """Append diag(weights)·matrix to each row, and keep the row's sum through its first entry."""
    for i in range(first, last):
        if weights[i] == 0:
            continue
        place, added = np.uintp(ends[i]), 0.0
        for p in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
            entry = weights[i] * data[p] if indices[p] != rows[i] else 0.0
            columns[place], entries[place] = indices[p], entry
            added += entry
            place += np.uintp(1)
        if ends[i] == pointers[i]:
            entries[pointers[i]] = sums[i]
        entries[pointers[i]] -= added
        ends[i] = place


@kernel
def _lump_rows(
    first: int,
    last: int,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    sums: Floats,
    columns: Ints,
    entries: Floats,
) -> None:
    """Keep each row's heavy entries; move the rest onto the heaviest in their octave of index distance."""
    mass, heaviest = np.empty(2 * _OCTAVES), np.empty(2 * _OCTAVES, dtype=np.int64)
    for i in range(first, last):
        start, row = indptr[i], indices[indptr[i]]
        columns[i, 0], entries[i, 0], count = row, 1.0, 1
        mass[:] = 0.0
        for p in range(start + 1, indptr[i + 1]):
            if -data[p] * (WIDE - 1) > 1:
                columns[i, count], entries[i, count] = indices[p], data[p]
                count += 1
            elif data[p] != 0:
                octave = 2 * int(np.log2(abs(indices[p] - row))) + (indices[p] > row)
                if mass[octave] == 0 or data[p] < data[heaviest[octave]]:
                    heaviest[octave] = p
                mass[octave] -= data[p]
        allowance = _NEGLIGIBLE * sums[i]
        for octave in range(2 * _OCTAVES - 1, -1, -1):
            allowance -= mass[octave]
            if allowance < 0 and mass[octave] > 0:
                columns[i, count], entries[i, count] = indices[heaviest[octave]], -mass[octave]
                count += 1
