"""Positive quadrature rules, ∫ φ dν ≈ Σ weights · φ(points), and the Gauss and tensor rules that they are made of."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Floats, Ints

CHUNK = 500_000  # atoms in one Rule
MOST_ATOMS = 4_000_000  # in all the Rules of a measure in several dimensions


class Rule(NamedTuple):
    """Some of a measure's atoms."""

    points: Floats  # (q, M)
    weights: Floats  # (q,), not negative
    small: Floats  # (q,), the share of each atom that counts as |z| ≤ 1

    @classmethod
    def joined(cls, rules: Iterable["Rule"], dim: int) -> "Rule":
        empty = np.zeros((0, dim)), np.zeros(0), np.zeros(0)
        return cls(*map(np.concatenate, zip(empty, *rules, strict=True)))


def chunks(points: Floats, weights: Floats, small: Floats) -> Iterator[Rule]:
    """The atoms that have weight, `CHUNK` at a time."""
    if not weights.all():
        kept = weights > 0
        points, weights, small = points[kept], weights[kept], small[kept]
    for start in range(0, len(weights), CHUNK):
        part = slice(start, start + CHUNK)
        yield Rule(points[part], weights[part], small[part])


def gathered(rules: Iterable[Rule]) -> Iterator[Rule]:
    """The same atoms with short rules joined, since each rule costs its user a fixed overhead."""
    held: list[Rule] = []
    count = 0
    for rule in rules:
        if held and count + len(rule.weights) > CHUNK:
            yield Rule.joined(held, rule.points.shape[1])
            held, count = [], 0
        held.append(rule)
        count += len(rule.weights)
    if held:
        yield Rule.joined(held, rule.points.shape[1])


_legendre = functools.cache(np.polynomial.legendre.leggauss)


def legendre(left: Floats, right: Floats, count: int) -> tuple[Floats, Floats]:
    """Gauss–Legendre nodes and weights, one row for each interval."""
    nodes, weights = _legendre(count)
    half = (right - left)[:, None] / 2
    return left[:, None] + half * (1 + nodes), half * weights


def condense(points: Floats, weights: Floats, bins: Ints, count: int) -> tuple[Floats, Floats]:
    """Replace the atoms of each bin by `count` with the same moments of degree below 2·`count`.

    `points` and `bins` must increase, and `weights` be positive. This is Stieltjes's recurrence for the
    orthogonal polynomials of each bin, then Golub and Welsch's eigenproblem.
    """
    if not len(points):
        return points, weights
    first = np.concatenate([[True], bins[1:] != bins[:-1]])
    starts, owner = np.flatnonzero(first), np.cumsum(first) - 1
    low, high = points[starts], np.maximum.reduceat(points, starts)
    width = np.where(high > low, high - low, 1.0)
    mass = np.add.reduceat(weights, starts)
    x = (points - low[owner]) / width[owner]
    jacobi = np.zeros((len(starts), count, count))
    previous, current = np.zeros_like(x), np.sqrt(weights / mass[owner])
    for degree in range(count):
        jacobi[:, degree, degree] = diagonal = np.add.reduceat(x * current**2, starts)
        if degree + 1 < count:
            following = (x - diagonal[owner]) * current - previous
            norm = np.sqrt(np.add.reduceat(following**2, starts))
            norm[norm < 1e-14] = 0  # the bin has no more distinct atoms, and the rest get no weight
            jacobi[:, degree + 1, degree] = norm
            previous, current = current * norm[owner], following / np.where(norm > 0, norm, np.inf)[owner]
    nodes, vectors = np.linalg.eigh(jacobi)
    nodes = np.clip(low[:, None] + width[:, None] * nodes, low[:, None], high[:, None])
    return nodes.ravel(), (mass[:, None] * vectors[:, 0] ** 2).ravel()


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
