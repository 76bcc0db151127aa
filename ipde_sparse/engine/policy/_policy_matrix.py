"""The matrix of one policy, each row divided by its diagonal."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Flags, Floats, Ints
from ...parallel import kernel, over_rows
from ..operators import Convolution, Links, Operator, Spectra, add_product, row_pointers
from ._equation import CONTROL, STOP, Rows
from ._stand_in import WIDE, StandIn

_NO_ACTION: Ints = np.empty(0, dtype=np.int32)
_versions = itertools.count()


class PolicyMatrix:
    """What a linear solver is given: an M-matrix with ``@``, `tocsr` and `stand_in`.

    The object is updated in place as the policy changes, and `version` changes with it.
    """

    dtype = np.dtype(float)

    def __init__(self, offers: Sequence[Rows]) -> None:
        self._partition = partition = offers[0].generator.partition
        count = partition.indices.size
        self.shape, self.version = (count, partition.size), -1
        self._diagonals, self._sums = np.empty(count), np.empty(count)  # of the rows before and after scaling
        # Room for the diagonal, the longest row of any control, and beside it that of any move, for `_blend`.
        self._room, self._pointers = np.zeros((2, count), dtype=np.int32), _NO_ACTION
        self._has_choices = sum((rows.role < STOP) + rows.searched for rows in offers) > 1
        self._terms: dict[Convolution, Floats] = {}  # subtracted, with these row weights
        self._stand_in = StandIn(partition.indices)
        self._built: tuple[int, sparse.csr_array] | None = None
        self._take(offers)

    def _take(self, offers: Sequence[Rows]) -> None:
        self._generators = [rows.generator for rows in offers]
        self._bandwidth, grown = 0, not self._pointers.size
        for made, instant in {(rows.generator, rows.role != CONTROL) for rows in offers}:
            if made.links.columns.size:
                room = self._room[int(instant)]
                for width, more in over_rows(_survey, room.size, made.links, self._partition.indices, room):
                    self._bandwidth, grown = max(self._bandwidth, width), grown or more
        if grown:
            self._pointers = row_pointers(self._room[0] + self._room[1] + 1, self.shape[1])
            self._columns, self._entries = (
                np.empty(self._pointers[-1], self._pointers.dtype),
                np.empty(self._pointers[-1]),
            )
            self._stand_in.wide = self._entries.size > WIDE * self.shape[0]
        self._convolves = any(made.terms for made in self._generators)
        self._action, self._steps = _NO_ACTION, [(np.nan, np.nan)]

    def _for(self, offers: Sequence[Rows]) -> "PolicyMatrix":
        """The matrix for these choices, whose weights may have changed."""
        if self._partition.max([rows.generator for rows in offers] != self._generators)[0]:
            if self.shape[0] < self.shape[1]:  # the ranks must agree anew on the entries that they exchange
                return PolicyMatrix(offers)
            self._take(offers)
        return self

    def _select(self, offers: Sequence[Rows], action: Ints) -> bool:
        """Become the matrix of `action`; tell whether that changed anything."""
        steps = [(rows.shift, rows.scale) for rows in offers]
        before = self._action if steps == self._steps else _NO_ACTION
        if before.size and not np.count_nonzero(action != before):
            return False
        self._terms = {}
        for number, rows in enumerate(offers):
            self._copy(number, rows, action, before, 1.0)
            if rows.generator.terms and np.count_nonzero(taken := action == number):
                share = np.divide(
                    rows.scale, self._diagonals, out=np.zeros(action.size), where=taken & (self._diagonals > 0)
                )
                for rate, factor in rows.generator.terms:
                    self._terms[factor] = self._terms[factor] + rate * share if factor in self._terms else rate * share
        self._action, self._steps, self.version = action, steps, next(_versions)
        return True

    def _blend(self, offers: Sequence[Rows], action: Ints, share: float) -> None:
        """Give the instant choices in `action` this share of their rows, and leave the rest to the selected control."""
        for number, rows in enumerate(offers):
            if rows.role != CONTROL:
                self._copy(number, rows, action, _NO_ACTION, share)
                for weights in self._terms.values():
                    weights[action == number] *= 1 - share
        self._action, self.version = _NO_ACTION, next(_versions)

    def _copy(self, number: int, rows: Rows, action: Ints, before: Ints, share: float) -> None:
        made = rows.generator
        source = made.links, made.loss, made.outflow, rows.shift, rows.scale
        target = self._partition.indices, self._pointers, self._columns, self._entries, self._diagonals, self._sums
        over_rows(_copy_rows, action.size, number, action, before, share, source, target)

    @property
    def _sparse(self) -> sparse.csr_array:
        """The part outside the convolutions, in place: it has explicit zeros and changes with the policy."""
        return sparse.csr_array((self._entries, self._columns, self._pointers), self.shape)

    def __matmul__(self, vector: Any) -> Floats:
        vector = np.ascontiguousarray(vector, dtype=float)
        if vector.shape != self.shape[1:]:
            raise ValueError(f"A matrix of shape {self.shape} cannot multiply an array of shape {vector.shape}.")
        out = np.zeros(self.shape[0])
        over_rows(add_product, out.size, self._pointers, self._columns, self._entries, vector, out)
        spectra: Spectra = {}
        for factor, weights in self._terms.items():
            out -= weights * self._partition.local(factor.apply(vector, spectra))
        return out

    def matvec(self, vector: Any) -> Floats:
        """The product under the name by which SciPy's iterative solvers know an operator."""
        return self @ np.ravel(vector)

    def tocsr(self) -> sparse.csr_array:
        """A copy of the whole matrix; `SizeError` if its convolutions make that too large."""
        matrix = Operator(self._sparse, [(-weights, factor) for factor, weights in self._terms.items()]).tocsr()
        return canonical(matrix)

    def stand_in(self) -> sparse.csr_array:
        """A sparse M-matrix close to this one at every frequency, to build a preconditioner on."""
        return canonical(self._thinned().copy())

    def _thinned(self) -> sparse.csr_array:
        """`stand_in` in place, with each row's diagonal first and possibly with zeros and repeated columns."""
        if self._built is None or self._built[0] != self.version:
            self._built = self.version, self._stand_in.build(self._sparse, self._sums, self._terms)
        return self._built[1]

    def _columns_read(self) -> Flags:
        """The columns that the owned rows can read under any policy."""
        needed = np.full(self.shape[1], self._convolves)
        for made in self._generators:
            needed[made.links.columns] = True
        return needed

    @property
    def _is_own_stand_in(self) -> bool:
        return not self._terms and not self._stand_in.wide


def canonical(matrix: sparse.csr_array) -> sparse.csr_array:
    """Drop zeros, sort and sum duplicates, in place."""
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix


@kernel
def _survey(first: int, last: int, links: Links, rows: Ints, most: Ints) -> tuple[int, bool]:
    """Raise `most` to each row's count of weights, and return the bandwidth and whether any was raised."""
    pointers, columns, weights = links
    width, raised = 0, False
    for i in range(first, last):
        count = 0
        for p in range(np.uintp(pointers[i]), np.uintp(pointers[i + 1])):
            if weights[p] != 0:
                count, width = count + 1, max(width, abs(columns[p] - rows[i]))
        most[i], raised = max(most[i], count), raised or count > most[i]
    return width, raised


@kernel
def _copy_rows(
    first: int, last: int, number: int, action: Ints, before: Ints, share: float, source: Any, target: Any
) -> None:
    """Copy the rows that choice `number` has newly taken, each divided by its diagonal, which is stored first.

    With a `share` below one, the rest of what was there stays. Unused places hold zeros on the diagonal's column.
    """
    (starts, nodes, weights), loss, outflow, shift, scale = source
    rows, pointers, columns, entries, diagonals, sums = target
    one = np.uintp(1)
    for i in range(np.uintp(first), np.uintp(last)):
        if action[i] != number or (before.size and before[i] == number):
            continue
        place, end, kept = np.uintp(pointers[i]), np.uintp(pointers[i + one]), 0.0
        columns[place], entries[place] = rows[i], 1.0
        place += one
        if share < 1:
            kept = (1 - share) * sums[i]
            while place < end and columns[place] != rows[i]:
                entries[place] *= 1 - share
                place += one
        diagonals[i] = shift + scale * outflow[i]
        inverse = share / diagonals[i] if diagonals[i] > 0 else 0.0
        sums[i] = kept + (shift + scale * loss[i]) * inverse
        for p in range(np.uintp(starts[i]), np.uintp(starts[i + one])):
            if weights[p] != 0:
                columns[place], entries[place] = nodes[p], -scale * inverse * weights[p]
                place += one
        for p in range(place, end):
            columns[p], entries[p] = rows[i], 0.0
