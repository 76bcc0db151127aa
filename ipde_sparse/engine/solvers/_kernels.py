"""Compiled loops of the Krylov iteration; those over vectors take a range of rows first."""

import numpy as np

from ..._types import Floats, Ints
from ...parallel import kernel


@kernel
def dot(left: Floats, right: Floats) -> float:
    # Four running sums hide the latency of addition; BLAS would start threads that fight with ours.
    a = b = c = d = 0.0
    for quad in range(left.size // 4):
        i = 4 * quad
        a += left[i] * right[i]
        b += left[i + 1] * right[i + 1]
        c += left[i + 2] * right[i + 2]
        d += left[i + 3] * right[i + 3]
    for i in range(left.size // 4 * 4, left.size):
        a += left[i] * right[i]
    return (a + b) + (c + d)


@kernel
def project(first: int, last: int, basis: Floats, count: int, vector: Floats) -> Floats:
    """Inner products of `vector` with the first `count` rows of `basis`."""
    products = np.empty(count)
    for j in range(count):
        products[j] = dot(basis[j, first:last], vector[first:last])
    return products


@kernel
def combine(first: int, last: int, basis: Floats, weights: Floats, vector: Floats) -> float:
    """Add Σ weights[j]·basis[j] to `vector`, and return its new squared length."""
    part = vector[first:last]
    for j in range(weights.size):
        row, weight = basis[j, first:last], weights[j]
        for i in range(part.size):
            part[i] += weight * row[i]
    return dot(part, part)


@kernel
def scale(first: int, last: int, vector: Floats, factor: float, out: Floats) -> None:
    source, target = vector[first:last], out[first:last]
    for i in range(source.size):
        target[i] = factor * source[i]


@kernel
def multiply(first: int, last: int, indptr: Ints, indices: Ints, data: Floats, vector: Floats, out: Floats) -> None:
    for i in range(np.uintp(first), np.uintp(last)):
        total = 0.0
        for p in range(np.uintp(indptr[i]), np.uintp(indptr[i + np.uintp(1)])):
            total += data[p] * vector[np.uintp(indices[p])]
        out[i] = total


@kernel
def rotate(triangle: Floats, rotations: Floats, target: Floats, column: Floats, below: float) -> float:
    """Add one column to GMRES's least-squares problem by Givens rotations; return the residual's length."""
    j = column.size - 1
    for i in range(j):
        cosine, sine = rotations[i, 0], rotations[i, 1]
        column[i], column[i + 1] = (
            cosine * column[i] + sine * column[i + 1],
            cosine * column[i + 1] - sine * column[i],
        )
    length = np.hypot(column[j], below)
    rotations[j, 0], rotations[j, 1] = column[j] / length, below / length
    column[j] = length
    for i in range(j + 1):
        triangle[i, j] = column[i]
    target[j], target[j + 1] = rotations[j, 0] * target[j], -rotations[j, 1] * target[j]
    return abs(target[j + 1])


@kernel
def back_substitute(triangle: Floats, target: Floats, count: int) -> Floats:
    weights = target[:count].copy()
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            weights[i] -= triangle[i, j] * weights[j]
        weights[i] /= triangle[i, i]
    return weights
