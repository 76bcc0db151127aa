"""A matrix as a small image: each pixel holds the entry of largest size in its block, with its sign.

A sparse matrix is read in full, a slab of rows at a time. A large convolution is never formed: a few rows of
each block are, from the heaviest offset in every stretch of half a pixel.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Floats, erratic
from ..engine.operators import Convolution, Resampled, split_operator
from ..errors import ProblemError

_PIXELS = 400
_ENTRIES = 2_000_000  # handled at once
_DECADES = 12  # of size that the colours tell apart


def pixels(matrix: Any) -> tuple[Floats, int, str]:
    """The image, the number of rows, and a description."""
    part, terms, _ = split_operator(matrix)
    if not (np.isfinite(part.data).all() and all(np.isfinite(weights).all() for weights, _ in terms)):
        raise ProblemError("The matrix has an entry that is not finite; check_m_matrix tells where.")
    if sum(factor.entries for _, factor in terms) <= _ENTRIES:
        for weights, factor in terms:
            part = part + sparse.diags_array(weights) @ factor.tocsr()
        terms = []
    size = part.shape[0]
    count = min(size, _PIXELS)
    low, high = np.zeros(count * count), np.zeros(count * count)
    for rows, columns, values in _entries(part, terms, count):
        places = rows.astype(np.int64) * count // size * count + columns.astype(np.int64) * count // size
        np.minimum.at(low, places, values)
        np.maximum.at(high, places, values)
    words = f"{size:,} rows, {np.count_nonzero(part.data):,} entries"
    if terms:
        words += f" and {len(terms)} convolution{'s' * (len(terms) > 1)}"
    return np.where(high >= -low, high, low).reshape(count, count), size, words


def _entries(part: sparse.csr_array, terms: list[tuple[Floats, Convolution]], count: int) -> Iterator[tuple[Any, ...]]:
    size = part.shape[0]
    for first in range(0, part.nnz, _ENTRIES):
        places = np.arange(first, min(first + _ENTRIES, part.nnz))
        yield np.searchsorted(part.indptr, places, side="right") - 1, part.indices[places], part.data[places]
    for weights, factor in terms:
        active = np.flatnonzero(weights)
        # Three rows from every block, in no step with any axis of the grid.
        starts = np.searchsorted(active, -(-np.arange(count + 1) * size // count))
        picks = starts[:-1, None] + np.diff(starts)[:, None] * erratic(3 * count).reshape(-1, 3)
        rows = np.unique(active[picks[np.diff(starts) > 0].astype(int)])
        # On a hidden axis an entry is a sum over several offsets, so none is left out; fewer rows make up for that.
        whole = isinstance(factor, Resampled)
        if whole:
            rows = rows[np.unique(rows * count // size, return_index=True)[1]]
        offsets, heaviest = _thinned(factor, 1 if whole else max(1, size // (2 * count)))
        for chunk in np.array_split(rows, 1 + 4 * rows.size * heaviest.size // _ENTRIES):
            links = factor.links(chunk, offsets, heaviest).tocoo()
            yield chunk[links.row], links.col, weights[chunk[links.row]] * links.data


def _thinned(factor: Convolution, stretch: int) -> tuple[Any, Floats]:
    offsets, weights = factor.stencil()
    order, strides = np.argsort(-weights), factor.size // np.cumprod(factor.shape)
    kept = order[np.unique(strides @ offsets[:, order] // stretch, return_index=True)[1]]
    return offsets[:, kept], weights[kept]


def draw(ax: Any, image: Floats, size: int, words: str) -> None:
    from matplotlib import colormaps, colors, ticker

    sizes = np.abs(image[image != 0]) if image.any() else np.ones(1)
    top = int(np.ceil(np.log10(sizes.max())))
    bottom = int(np.clip(np.floor(np.log10(sizes.min())), top - _DECADES, top - 1))
    # Sizes run outwards from the middle of the scale, and the smallest still has a colour.
    height = np.log10(np.abs(image), where=image != 0, out=np.zeros_like(image)).clip(bottom, top) - bottom + 0.5
    span, shades = top - bottom + 0.5, np.linspace(0.2, 1, 128)
    cmap = colors.ListedColormap(np.vstack([colormaps["Blues"](shades[::-1]), colormaps["Reds"](shades)]))
    picture = ax.imshow(
        np.ma.masked_where(image == 0, np.sign(image) * height),
        cmap=cmap,
        vmin=-span,
        vmax=span,
        extent=(-0.5, size - 0.5, size - 0.5, -0.5),
        interpolation="none",
    )
    powers = range(top, bottom - 1, -max(1, (top - bottom + 2) // 4))
    marks = {
        sign * (power - bottom + 0.5): f"${'-' * (sign < 0)}10^{{{power}}}$" for power in powers for sign in (1, -1)
    }
    ax.figure.colorbar(picture, ax=ax, shrink=0.9).set_ticks(list(marks), labels=list(marks.values()))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    ax.set(xlabel="column", ylabel="row", title=words)
