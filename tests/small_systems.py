"""Random Bellman equations, and their solutions by trying every policy."""

import itertools

import numpy as np
from scipy import sparse


def random_matrix(rng, size, leaky=1.0, density=0.6):
    """A dense Z-matrix in which a share `leaky` of the rows have a positive sum, and the rest sum to zero."""
    weights = rng.random((size, size)) * (rng.random((size, size)) < density)
    np.fill_diagonal(weights, 0)
    return np.diag(weights.sum(axis=1) + (0.05 + rng.random(size)) * (rng.random(size) < leaky)) - weights


def brute_force(matrices, rhs, sense, lower=None, upper=None):
    """The best over the controller's policies of the worst over the opponent's; None if all are singular."""
    size = len(rhs[0])
    own, opposing = (upper, lower) if sense == "min" else (lower, upper)
    best, worst = (np.min, np.max) if sense == "min" else (np.max, np.min)
    choices = [
        [(A[i], b[i]) for A, b in zip(matrices, rhs, strict=True) if np.isfinite(b[i])]
        + ([(np.eye(size)[i], own[i])] if own is not None else [])
        for i in range(size)
    ]
    outcomes = []
    for stops in itertools.product([False, True][: 1 + (opposing is not None)], repeat=size):
        rows = [[(np.eye(size)[i], opposing[i])] if stop else choices[i] for i, stop in enumerate(stops)]
        systems = [tuple(map(np.array, zip(*policy, strict=True))) for policy in itertools.product(*rows)]
        values = [np.linalg.solve(A, b) for A, b in systems if abs(np.linalg.det(A)) > 1e-12]
        if not values:
            return None
        outcomes.append(best(values, axis=0))
    return worst(outcomes, axis=0)


def laplacian(*shape):
    """Minus the second differences, absorbed past the edges."""
    total = sparse.csr_array((1, 1))
    for count in shape:
        line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(count, count))
        total = sparse.kronsum(line, total, format="csr")
    return total
