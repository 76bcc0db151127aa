"""Saving against an income that diffuses: the value and the distribution, beside the usual upwind scheme by hand.

Wealth follows da = (z + r·a - c)·dt within its limits, and income dz = κ·(1 - z)·dt + σ·dW between reflecting ones.
The household maximises the utility -1/c, discounted at ρ. Only the peer is given the first-order condition.
"""

import numpy as np
from measure import agree, fastest, seconds
from scipy import sparse
from scipy.sparse.linalg import spsolve

import ipde_sparse as ipde

RATE, DISCOUNT, SPEED, DIFFUSION = 0.03, 0.05, 0.1, 0.0075
WEALTH, INCOME = np.linspace(-1, 30, 1001), np.linspace(0.5, 1.5, 101)
TOL = 1e-9


def ours():
    spend = ipde.Control(
        drift=[lambda a, z, c: z + RATE * a - c, lambda a, z: SPEED * (1 - z)],
        diffusion=np.diag([0, DIFFUSION]),
        source=lambda a, z, c: -1 / c,
        discount=DISCOUNT,
        choose={"c": (0.1, 5)},
    )
    problem, grid = ipde.Problem(spend, sense="max", boundary=["constrained", "reflecting"]), ipde.Grid(WEALTH, INCOME)
    solution = ipde.solve_stationary(problem, grid, tol=TOL)
    return solution.values, ipde.distribution(problem, grid, policy=solution).mass


def generator(down, up, stride):
    down, up = down.ravel(), up.ravel()
    return sparse.diags_array([down[stride:], -down - up, up[:-stride]], offsets=[-stride, 0, stride])


def by_hand():
    da, dz, earned = WEALTH[1] - WEALTH[0], INCOME[1] - INCOME[0], INCOME + RATE * WEALTH[:, None]
    # Central differences in income, as ours are.
    down, up = (np.ones_like(earned) * (DIFFUSION / dz**2 + sign * SPEED * (1 - INCOME) / dz / 2) for sign in (-1, 1))
    up[:, 0] = down[:, -1] = 2 * DIFFUSION / dz**2 + SPEED * (1 - INCOME[0]) / dz
    down[:, 0] = up[:, -1] = 0
    shocks, values = generator(down, up, 1), -1 / earned / DISCOUNT
    for _ in range(100):
        wanted = (np.diff(values, axis=0) / da) ** -0.5
        saved = np.maximum(earned - np.vstack([wanted, earned[-1:]]), 0)
        spent = np.maximum(np.vstack([earned[:1], wanted]) - earned, 0) * (saved == 0)
        moves = shocks + generator(spent / da, saved / da, INCOME.size)
        matrix, utility = DISCOUNT * sparse.eye_array(values.size) - moves, -1 / (earned - saved + spent).ravel()
        if np.abs(matrix @ values.ravel() - utility).max() <= TOL * DISCOUNT * np.abs(values).max():
            # The mass of the poorest is held, which leaves a regular system.
            forward = sparse.csc_array(moves.T)
            mass = np.append(1, spsolve(forward[1:, 1:], -forward[1:, [0]].toarray().ravel()))
            return values, mass.reshape(values.shape) / mass.sum()
        values = spsolve(matrix.tocsc(), utility).reshape(values.shape)
    raise SystemExit("The peer did not converge.")


def rows():
    (answer, time), (expected, peer) = fastest(ours, budget=15, most=4), fastest(by_hand, budget=15, most=3)
    for found, wanted in zip(answer, expected, strict=True):
        agree(found, wanted, 1e-6)
    work = "Income as a diffusion, 1,001 × 101 nodes, value and distribution"
    yield work, "Upwind by hand, with `spsolve`", seconds(time), seconds(peer), f"{peer / time:.3g}×"
