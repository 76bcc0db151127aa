"""Multigrid by lines, for a plane in which one axis has drift but no diffusion, as wealth or an average has.

Each line across that axis is solved exactly, in a sweep to and fro that follows the drift either way. What is left
are paths that turn often, for which neighbouring lines are merged: the sum of upwind rows is the upwind row of a
coarser grid. Classical coarsening fails here, as its coarse rows are central differences.
"""

from functools import cached_property

import numpy as np

from ..._types import Floats, Ints
from ...parallel import kernel, over_rows
from ..policy import PolicyMatrix
from ._interface import Inverse, Unsuitable
from ._tridiagonal import eliminate, substitute

Level = tuple[Floats, ...]  # the weights left, right, before and after, and the lines' two factors

_MERGED = 4  # lines that become one
_STRAY = 0.05  # share of the weight that may lie off the five points, or go both ways along the drift's axis


class Lines(Inverse):
    def __init__(self, matrix: PolicyMatrix) -> None:
        rows, size = matrix._thinned(), matrix.shape[0]
        sample = np.linspace(0, rows.nnz - 1, 997).astype(rows.indptr.dtype)
        offsets = np.abs(rows.indices[sample] + 1 - np.searchsorted(rows.indptr, sample, side="right"))
        stride = int(np.bincount(offsets, (offsets > 1) * -rows.data[sample]).argmax())
        if stride < 2 or size % stride:
            raise Unsuitable
        weights: Floats = np.empty((5, size))  # on the two neighbours in the line, the two beside it; the sums
        parts = over_rows(_sort_links, size, rows.indptr, rows.indices, rows.data, matrix._sums, stride, weights)
        stray, along, along_both, across, across_both = np.sum(parts, axis=0)
        self._shape, self._turned = (size // stride, stride), across_both > _STRAY * across
        if stray > _STRAY * min(along, across) or (self._turned and along_both > _STRAY * along):
            raise Unsuitable
        weights = weights.reshape(5, *self._shape)
        if self._turned:
            weights = np.ascontiguousarray(weights[[2, 3, 0, 1, 4]].swapaxes(1, 2))
        self._levels = [_factored(weights)]
        while weights.shape[1] > 1:
            before, after = weights[2, ::_MERGED], weights[3, _MERGED - 1 :: _MERGED]
            weights = np.array([_merged(part) for part in weights])
            weights[2], weights[3, -1], weights[3, : len(after)] = before, 0, after
            self._levels.append(_factored(weights))

    def __call__(self, vector: Floats) -> Floats:
        return self._apply(vector, False)

    def transposed(self, vector: Floats) -> Floats:
        return self._apply(vector, True)

    @cached_property
    def _transposed_levels(self) -> list[Level]:
        levels: list[Level] = []
        for left, right, before, after, _, inverse in self._levels:
            left, right = np.roll(right, 1), np.roll(left, -1)
            levels.append((left, right, np.roll(after, 1, 0), np.roll(before, -1, 0), right * inverse, inverse))
        return levels

    def _apply(self, vector: Floats, transposed: bool) -> Floats:
        levels, plane = self._transposed_levels if transposed else self._levels, vector.reshape(self._shape)
        solved = _cycle(levels, plane.T.copy() if self._turned else plane, transposed)
        return (solved.T if self._turned else solved).ravel()


def _factored(weights: Floats) -> Level:
    left, right, before, after, sums = weights
    ahead, inverse = np.empty_like(weights[:2])
    eliminate(left.ravel(), right.ravel(), (sums + before + after).ravel(), ahead.ravel(), inverse.ravel())
    if not np.isfinite(inverse).all():  # the only way out was left out
        raise Unsuitable
    return left, right, before, after, ahead, inverse


def _merged(plane: Floats) -> Floats:
    out = plane[::_MERGED].copy()
    for k in range(1, _MERGED):
        out[: len(plane[k::_MERGED])] += plane[k::_MERGED]
    return out


def _cycle(levels: list[Level], rhs: Floats, transposed: bool) -> Floats:
    """The coarse solve comes first, which makes constants exact; transposed it comes last, which conserves mass."""
    left, _, before, after, ahead, inverse = levels[0]
    guess, residual = np.zeros(rhs.shape), np.zeros((-(-len(rhs) // _MERGED), rhs.shape[1]))
    if transposed:
        _sweep(left, before, after, ahead, inverse, rhs, guess, residual)
    if len(levels) > 1:
        coarse = _cycle(levels[1:], residual if transposed else _merged(rhs), transposed)
        guess += np.repeat(coarse, _MERGED, axis=0)[: len(rhs)]
    if not transposed:
        _sweep(left, before, after, ahead, inverse, rhs, guess, residual)
    return guess


@kernel
def _sort_links(
    first: int, last: int, indptr: Ints, indices: Ints, data: Floats, sums: Floats, stride: int, weights: Floats
) -> tuple[float, float, float, float, float]:
    """Returns the weight left out; then, along and across the lines, the total and the part that goes both ways."""
    stray = along = along_both = across = across_both = 0.0
    for i in range(first, last):
        left = right = before = after = other = 0.0
        place = i % stride
        for p in range(np.uintp(indptr[i] + 1), np.uintp(indptr[i + 1])):
            offset = indices[p] - i
            if offset == -1 and place > 0:
                left -= data[p]
            elif offset == 1 and place < stride - 1:
                right -= data[p]
            elif offset == -stride:
                before -= data[p]
            elif offset == stride:
                after -= data[p]
            else:
                other -= data[p]
        weights[0, i], weights[1, i], weights[2, i], weights[3, i] = left, right, before, after
        # A row that mostly leads elsewhere, as an impulse does, counts as leading to known values.
        weights[4, i], stray = sums[i] + other * (other > 0.5), stray + other
        along, along_both = along + left + right, along_both + min(left, right)
        across, across_both = across + before + after, across_both + min(before, after)
    return stray, along, along_both, across, across_both


@kernel
def _sweep(
    left: Floats,
    before: Floats,
    after: Floats,
    ahead: Floats,
    inverse: Floats,
    rhs: Floats,
    guess: Floats,
    coarse: Floats,
) -> None:
    """Improve `guess`, and add the residual that is left, with its lines merged, to `coarse`."""
    last, line = rhs.shape[0] - 1, np.empty(rhs.shape[1])
    for count in range(2 * last + 1):
        i = min(count, 2 * last - count)
        low, high = guess[max(i - 1, 0)], guess[min(i + 1, last)]
        for j in range(line.size):
            line[j] = rhs[i, j] + before[i, j] * low[j] + after[i, j] * high[j]
        substitute(left[i], ahead[i], inverse[i], line, line)
        for j in range(line.size if count > last else 0):
            coarse[(i + 1) // _MERGED, j] += before[i + 1, j] * (line[j] - guess[i, j])
        for j in range(line.size):
            guess[i, j] = line[j]
