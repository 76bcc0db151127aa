"""Toeplitz and circulant factors, applied by FFT.

    (T u)[i] = Σ_m kernel[R + m] · extended(u)[i + m]

The kernel is finite and non-negative, so T ≥ 0 entry by entry and never has to be formed to be checked.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # its fft module loads on first use
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from ..._types import Flags, Floats, Ints
from ...errors import MonotonicityError, ProblemError
from ...parallel import require, thread_count
from ._blocks import csr

Edges = tuple[tuple[str, str], ...]
Spectra = dict[Any, Any]  # transforms of one vector, keyed by padding, for convolutions to share

_RATIO = 4  # between the offsets onto which a kernel is lumped
_THREADED = 100_000  # entries from which a transform repays its threads
_SHORT = 200  # nodes on an axis up to which a dense block beats the FFT


class Convolution:
    """A non-negative kernel acting on flat arrays of a given shape.

    Past each end of each axis the array is zero (``"absorb"``), repeats its edge (``"clamp"``) or is
    periodic (``"wrap"``).
    """

    def __init__(self, kernel: Floats, shape: tuple[int, ...], edges: Edges) -> None:
        self.kernel = np.asarray(kernel, dtype=float)
        self.shape = tuple(shape)
        self.edges: Edges = tuple((low, high) for low, high in edges)
        self._validate()
        self.size = math.prod(self.shape)
        self.mass = float(self.kernel.sum())
        self._radii = tuple(extent // 2 for extent in self.kernel.shape)
        self._axes = [axis for axis, radius in enumerate(self._radii) if radius][::-1] or [0]
        self._padding = tuple(self._pad(axis) for axis in self._axes)
        # Error of one product, in units of eps·mass·max|u|.
        self.rounding = math.log2(2 * math.prod(length for _, length, _, _ in self._padding))

    def _validate(self) -> None:
        if not self.kernel.ndim == len(self.shape) == len(self.edges) or not all(
            extent % 2 for extent in self.kernel.shape
        ):
            raise ProblemError(
                f"A kernel of shape {self.kernel.shape} does not fit nodes of shape {self.shape}; "
                "give it one odd extent and one pair of edges per axis."
            )
        for pair in self.edges:
            if pair != ("wrap", "wrap") and not set(pair) <= {"absorb", "clamp"}:
                raise ProblemError(f"Edges {pair} are unknown; use 'absorb', 'clamp', or 'wrap' on both sides.")
        wrong = ~(np.isfinite(self.kernel) & (self.kernel >= 0))
        if wrong.any():
            where = np.unravel_index(wrong.argmax(), wrong.shape)
            offset = [int(i) - extent // 2 for i, extent in zip(where, wrong.shape, strict=True)]
            raise MonotonicityError(
                f"The jump kernel has weight {self.kernel[where]:g} at offset {offset}; "
                "weights must be finite and non-negative."
            )

    def _pad(self, axis: int) -> tuple[int, int, int, int]:
        """The axis, its transform length, and how many copies of the low and high edge it holds."""
        count, radius, (low, high) = self.shape[axis], self._radii[axis], self.edges[axis]
        if low == "wrap":
            return axis, count, 0, 0
        needed = count + (radius if low == high == "absorb" else 2 * radius)
        return (
            axis,
            scipy.fft.next_fast_len(needed, real=True),
            radius * (low == "clamp"),
            radius * (high == "clamp"),
        )

    @cached_property
    def _symbol(self) -> Any:
        lengths = list(self.kernel.shape)
        for axis, length, _, _ in self._padding:
            lengths[axis] = length
        places = [(radius - np.arange(2 * radius + 1)) % n for radius, n in zip(self._radii, lengths, strict=True)]
        flat = np.ravel_multi_index(np.ix_(*places), lengths)
        folded = np.bincount(flat.ravel(), self.kernel.ravel(), math.prod(lengths))
        return scipy.fft.rfftn(folded.reshape(lengths), axes=self._axes[::-1])

    @cached_property
    def _block(self) -> Floats | None:
        """T along its one axis as a dense matrix, where that axis is so short that the FFT is slower."""
        axis = self._axes[0]
        count, radius, (low, high) = self.shape[axis], self._radii[axis], self.edges[axis]
        if len(self._axes) > 1 or not is_short(count) or self.size > _THREADED:
            return None
        kernel = self.kernel.ravel()
        if low == "wrap":
            return scipy.linalg.circulant(np.bincount((radius - np.arange(kernel.size)) % count, kernel, count))
        rows = sliding_window_view(np.pad(kernel, count - 1), count + 2 * radius)[::-1]
        block = rows[:, radius : radius + count].copy()
        if low == "clamp":
            block[:, 0] += rows[:, :radius].sum(axis=1)
        if high == "clamp":
            block[:, -1] += rows[:, radius + count :].sum(axis=1)
        return block

    def apply(self, values: Floats, spectra: Spectra | None = None) -> Floats:
        """T·values. Pass one `spectra` to all convolutions of the same vector to transform it once."""
        if self._block is not None:
            return along(self._block, values, self.shape, self._axes[0])
        spectra = {} if spectra is None else spectra
        key = self.shape, self._padding
        if key not in spectra:
            spectra[key] = self._transform(values, transposed=False)
        return self._invert(spectra[key] * self._symbol, transposed=False)

    def apply_transposed(self, values: Floats) -> Floats:
        """Tᵀ·values: the steps of `apply`, each transposed, in the opposite order."""
        if self._block is not None:
            return along(self._block.T, values, self.shape, self._axes[0])
        return self._invert(self._transform(values, transposed=True) * self._symbol.conj(), transposed=True)

    def _transform(self, values: Floats, transposed: bool) -> Any:
        """One axis at a time, so that padding along later axes is never transformed along earlier ones."""
        array, workers = values.reshape(self.shape), thread_count() if self.size > _THREADED else 1
        for order, (axis, length, low, high) in enumerate(self._padding):
            padded = _extend(array, axis, length, 0, 0) if transposed else _extend(array, axis, length, low, high)
            array = (scipy.fft.fft if order else scipy.fft.rfft)(padded, None, axis, None, order > 0, workers)
        return array

    def _invert(self, array: Any, transposed: bool) -> Floats:
        workers = thread_count() if self.size > _THREADED else 1
        for order in range(len(self._padding) - 1, -1, -1):
            axis, length, low, high = self._padding[order]
            array = (scipy.fft.ifft if order else scipy.fft.irfft)(array, length, axis, None, True, workers)
            count, lines = self.shape[axis], array.swapaxes(0, axis)
            if transposed and high:
                lines[count - 1] += lines[count : count + high].sum(axis=0)
            if transposed and low:
                lines[0] += lines[length - low :].sum(axis=0)
            array = lines[:count].swapaxes(0, axis)
        return array.ravel()

    @cached_property
    def leaving(self) -> Floats:
        """The weight that each row sends past an absorbing edge, summed from the tails for accuracy."""
        inside, left = self.kernel, np.zeros_like(self.kernel)
        for axis, (count, radius, edges) in enumerate(zip(self.shape, self._radii, self.edges, strict=True)):
            lines = np.moveaxis(inside, axis, 0)
            tails = np.zeros((count if radius and "absorb" in edges else 1, *lines.shape[1:]))
            for side, direction in enumerate((1, -1)):
                if edges[side] == "absorb" and radius:
                    tail = np.cumsum(lines[::direction][:radius], axis=0)[::-1][:count]
                    tails[::direction][: len(tail)] += tail
            tails = np.moveaxis(tails, 0, axis)
            left = left.sum(axis, keepdims=True) + tails
            inside = np.maximum(inside.sum(axis, keepdims=True) - tails, 0)
        return np.broadcast_to(left, self.shape).flatten()

    @cached_property
    def inside(self) -> Floats:
        """T·1."""
        return np.maximum(self.mass - self.leaving, 0)

    @cached_property
    def diagonal(self) -> Floats:
        """The weight with which each node lands on itself."""
        array = self.kernel
        for axis, (count, radius, (low, high)) in enumerate(zip(self.shape, self._radii, self.edges, strict=True)):
            lines = np.moveaxis(array, axis, 0)
            centre = lines[radius % count :: count].sum(axis=0) if low == "wrap" else lines[radius]
            own = np.repeat(centre[None], count, axis=0)
            if low == "clamp":
                own[0] += lines[:radius].sum(axis=0)
            if high == "clamp":
                own[-1] += lines[radius + 1 :].sum(axis=0)
            array = np.moveaxis(own, 0, axis)
        return array.flatten()

    @property
    def entries(self) -> int:
        """An upper bound on the entries of `tocsr`."""
        return self.size * min(int(np.count_nonzero(self.kernel)), math.prod(self.shape[a] for a in self._axes))

    def stacked(self, count: int) -> "Convolution":
        """T acting on each of `count` arrays."""
        return Convolution(self.kernel[None], (count, *self.shape), (("clamp", "clamp"), *self.edges))

    def pattern(self) -> "Convolution":
        """A factor whose entries are at least 1 where T's are not 0."""
        return Convolution((self.kernel > 0).astype(float), self.shape, self.edges)

    def stencil(self) -> tuple[Ints, Floats]:
        """The offsets that have weight, one column each, and their weights."""
        return np.array(np.nonzero(self.kernel)) - np.array(self._radii)[:, None], self.kernel[self.kernel != 0]

    def tocsr(self) -> sparse.csr_array:
        """T as a matrix."""
        require(
            40 * self.entries,
            f"A convolution on {self.size:,} nodes as a CSR matrix ({self.entries:,} entries)",
            "Apply it with @, which uses the FFT, or export it, which writes the Toeplitz factor.",
        )
        offsets, weights = self.stencil()
        chunk = max(1, 2_000_000 // max(1, weights.size))
        blocks = [
            self.links(np.arange(first, min(first + chunk, self.size)), offsets, weights)
            for first in range(0, self.size, chunk)
        ]
        return sparse.vstack(blocks, format="csr")

    def links(self, rows: Ints, offsets: Ints, weights: Floats) -> sparse.csr_array:
        """The given rows of the matrix with these offsets (one column each) and weights, under T's edges."""
        columns = np.zeros((rows.size, weights.size), dtype=np.int64)
        kept: Flags = np.ones(columns.shape, dtype=bool)
        for index, steps, count, (low, high) in zip(
            np.unravel_index(rows, self.shape), offsets, self.shape, self.edges, strict=True
        ):
            target = index[:, None] + steps
            if low == "absorb":
                kept &= target >= 0
            if high == "absorb":
                kept &= target < count
            columns = columns * count + (target % count if low == "wrap" else target.clip(0, count - 1))
        matrix = csr(kept.sum(axis=1), columns[kept], np.broadcast_to(weights, columns.shape)[kept], self.size)
        matrix.sum_duplicates()
        return matrix

    sketch = links  # what a preconditioner takes for them

    @cached_property
    def lumped(self) -> tuple[Ints, Floats]:
        """The kernel's marginals on the offsets ±1, ±4, ±16, …, nearest first, with mass and variance kept.

        Its symbol stays within constant factors of the kernel's at every frequency, which a band's does not.
        """
        found = []
        for axis in self._axes:
            radius = self._radii[axis]
            marginal = np.moveaxis(self.kernel, axis, 0).reshape(2 * radius + 1, -1).sum(axis=1)
            distance = np.arange(1, radius + 1)
            level = (np.log2(distance) / np.log2(_RATIO)).astype(int)
            upper_share = ((distance / float(_RATIO) ** level) ** 2 - 1) / (_RATIO**2 - 1)
            for direction in (1, -1):
                mass = marginal[::direction][radius + 1 :]
                lumps = np.bincount(np.r_[level, level + 1], np.r_[mass * (1 - upper_share), mass * upper_share])
                found += [(_RATIO**j, axis, direction, lump) for j, lump in enumerate(lumps) if lump > 0]
        found.sort()
        offsets = np.zeros((len(self.shape), len(found)), dtype=np.int64)
        for column, (length, axis, direction, _) in enumerate(found):
            offsets[axis, column] = direction * length
        return offsets, np.array([lump for *_, lump in found])


def is_short(count: int) -> bool:
    """Whether a dense matrix along an axis of so many nodes is quicker than the FFT."""
    return count <= _SHORT


def along(matrix: Floats, values: Floats, shape: tuple[int, ...], axis: int) -> Floats:
    """The matrix times each line along `axis` of a flat array of this shape."""
    after = math.prod(shape[axis + 1 :])
    if after == 1:
        return (values.reshape(-1, shape[axis]) @ matrix.T).ravel()
    return (matrix @ values.reshape(-1, shape[axis], after)).ravel()


def _extend(array: Any, axis: int, length: int, low: int, high: int) -> Any:
    """Pad `axis` to `length`: `high` copies of the last slice, zeros, then `low` copies of the first."""
    count = array.shape[axis]
    if length == count:
        return array
    padded = np.zeros((*array.shape[:axis], length, *array.shape[axis + 1 :]), dtype=array.dtype)
    target, source = padded.swapaxes(0, axis), array.swapaxes(0, axis)
    target[:count] = source
    if high:
        target[count : count + high] = source[-1]
    if low:
        target[length - low :] = source[0]
    return padded
