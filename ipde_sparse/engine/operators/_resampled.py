"""A convolution on a hidden even axis, between two interpolations:

    T = P·C·R

R takes each line of nodes along one axis to the hidden axis, C is a convolution there, and P brings the result back.
All three are ≥ 0 entry by entry, so T is too, and a product costs one FFT.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Floats, Ints
from ...errors import MonotonicityError
from ._blocks import csr
from ._convolution import Convolution, Spectra, along, is_short


class Resampled(Convolution):
    """`back`·`line`·`onto` along `axis` of flat arrays of a given shape. Offsets count cells of the hidden axis."""

    def __init__(
        self, back: sparse.csr_array, line: Convolution, onto: sparse.csr_array, shape: tuple[int, ...], axis: int
    ) -> None:
        others = [other for other in range(len(shape)) if other != axis]
        super().__init__(np.expand_dims(line.kernel, others), shape, line.edges * len(shape))
        if not all(np.all(np.isfinite(each.data) & (each.data >= 0)) for each in (back, onto)):
            raise MonotonicityError(
                "An interpolation around a jump kernel has a weight that is negative or not finite."
            )
        self.back, self.line, self.onto, self.axis = back, line, onto, axis
        self._axes, self._stride = [axis], int(np.prod(shape[axis + 1 :]))
        self._hidden = Convolution(line.kernel[:, None], (line.size, self.size // shape[axis]), line.edges * 2)
        self.mass *= float(back.sum(axis=1).max() * onto.sum(axis=1).max())
        self.rounding = self._hidden.rounding + 4

    @cached_property
    def _block(self) -> Floats | None:
        count = self.shape[self.axis]
        return self._lines(np.arange(count), *self.line.stencil()).toarray() if is_short(count) else None

    def apply(self, values: Floats, spectra: Spectra | None = None) -> Floats:
        if self._block is not None:
            return along(self._block, values, self.shape, self.axis)
        return self._through(self.onto, self._hidden.apply, self.back, values)

    def apply_transposed(self, values: Floats) -> Floats:
        if self._block is not None:
            return along(self._block.T, values, self.shape, self.axis)
        return self._through(self.back.T, self._hidden.apply_transposed, self.onto.T, values)

    def _through(self, first: Any, convolve: Any, last: Any, values: Floats) -> Floats:
        lines = values.reshape(self.shape).swapaxes(0, self.axis)
        hidden = first @ lines.reshape(len(lines), -1)
        return (last @ convolve(hidden).reshape(hidden.shape)).reshape(lines.shape).swapaxes(0, self.axis).ravel()

    def _on_all_lines(self, values: Any) -> Floats:
        return np.tile(np.repeat(values, self._stride), self.size // (values.size * self._stride))

    @cached_property
    def inside(self) -> Floats:
        # The FFT meets only what R lacks of one, so that its round-off is small beside a row's own weight.
        reached = self.line.inside - self.line.apply(1 - self.onto.sum(axis=1))
        return self._on_all_lines(self.back @ np.maximum(reached, 0))

    @cached_property
    def leaving(self) -> Floats:
        return self.mass - self.inside

    @cached_property
    def diagonal(self) -> Floats:
        back = self.back.tocoo()
        onto = self.onto.T.tocsr()[back.row].tocoo()  # for each P_ij, every R_li
        rows, start, end = back.row[onto.row], back.col[onto.row], onto.col
        kernel = np.pad(self.line.kernel, self.line.size)
        places = kernel.size // 2 + end - start
        weights, (low, high) = kernel[places], self.line.edges[0]
        if low == "clamp":
            weights = np.where(end == 0, np.cumsum(kernel)[places], weights)
        if high == "clamp":
            weights = np.where(end == self.line.size - 1, np.cumsum(kernel[::-1])[::-1][places], weights)
        return self._on_all_lines(np.bincount(rows, back.data[onto.row] * weights * onto.data, back.shape[0]))

    @property
    def entries(self) -> int:
        return self.size * self.shape[self.axis]

    def stacked(self, count: int) -> "Resampled":
        return Resampled(self.back, self.line, self.onto, (count, *self.shape), self.axis + 1)

    def pattern(self) -> "Resampled":
        return Resampled((self.back > 0) * 1.0, self.line.pattern(), (self.onto > 0) * 1.0, self.shape, self.axis)

    def _lines(self, index: Ints, offsets: Ints, weights: Floats) -> sparse.csr_array:
        """Some rows of T on one line."""
        back = self.back[index]
        used = np.unique(back.indices)
        return back[:, used] @ (self.line.links(used, offsets, weights) @ self.onto)

    def links(self, rows: Ints, offsets: Ints, weights: Floats) -> sparse.csr_array:
        index = rows.astype(np.int64) // self._stride % self.shape[self.axis]
        distinct, which = np.unique(index, return_inverse=True)
        lines = self._lines(distinct, offsets[self.axis, None], weights).sorted_indices()[which]
        counts = np.diff(lines.indptr)
        columns = np.repeat(rows - index * self._stride, counts) + lines.indices.astype(np.int64) * self._stride
        return csr(counts, columns, lines.data, self.size)

    def sketch(self, rows: Ints, offsets: Ints, weights: Floats) -> sparse.csr_array:
        """As `links`, but with one entry for each offset: at the node nearest to where it lands."""
        count, hidden = self.back.shape
        index = rows.astype(np.int64) // self._stride % count
        starts = (self.back @ np.arange(hidden, dtype=float))[index]
        ends = self.onto @ np.arange(count, dtype=float) / np.maximum(self.onto.sum(axis=1), 1e-300)
        places, (low, high) = starts[:, None] + offsets[self.axis], self.line.edges[0]
        moves = np.interp(places, np.arange(hidden), ends) - np.interp(starts, np.arange(hidden), ends)[:, None]
        # A jump within its cell gives the neighbour a share.
        steps = np.where(np.abs(moves) < 1, np.sign(moves), np.rint(moves)).astype(np.int64)
        entries = weights * np.minimum(np.abs(moves), 1) * self.back.sum(axis=1)[index, None]
        kept = (entries > 0) & ((places >= 0) | (low == "clamp")) & ((places <= hidden - 1) | (high == "clamp"))
        columns = rows[:, None] + ((index[:, None] + steps).clip(0, count - 1) - index[:, None]) * self._stride
        matrix = csr(kept.sum(axis=1), columns[kept], entries[kept], self.size)
        matrix.sum_duplicates()
        return matrix
