"""Tensor rules for finite measures in several dimensions."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._types import Floats
from ._rule import CHUNK


def product(axes: Sequence[tuple[Floats, Floats]]) -> Iterator[tuple[Floats, Floats]]:
    """The nodes (q, len(axes)) and weights of a product of one-dimensional rules, `CHUNK` at a time."""
    shape = [len(nodes) for nodes, _ in axes]
    size = math.prod(shape)
    for start in range(0, size, CHUNK):
        indices = np.unravel_index(np.arange(start, min(start + CHUNK, size)), shape)
        picked = [(nodes[index], weights[index]) for (nodes, weights), index in zip(axes, indices, strict=True)]
        yield np.column_stack([nodes for nodes, _ in picked]), np.prod([part for _, part in picked], axis=0)


def share_inside(points: Floats, sides: Floats) -> Floats:
    """How much of each point's cell, spanned by the columns of `sides`, lies in |z| ≤ 1, to second order."""
    radii = np.linalg.norm(points, axis=1)
    depth = np.linalg.norm(points @ sides, axis=1) / np.maximum(radii, 1e-300)
    ramp = np.clip(0.5 + (1 - radii) / np.maximum(depth, 1e-100), 0, 1)
    return np.where(depth > 0, ramp, radii <= 1)
