"""Theorem 3.1 and the error bound, on random problems."""

import re
from dataclasses import replace

import numpy as np
import pytest
from grid_cases import mesh, pick, random_grid, random_problem
from hypothesis import given, settings
from hypothesis import strategies as st

from ipde_sparse import BDF2, MonotonicityError, Theta, assemble, solve, solve_stationary

seeds = st.integers(0, 2**32)
VALUE = 0.5  # on the boundary


def within_cfl(problem, grid, method, steps):
    """A horizon for which `steps` steps are monotone."""
    horizon = 1.0
    while True:
        try:
            solve(problem, grid, horizon, steps, stepping=method)
            return horizon
        except MonotonicityError as error:
            horizon = 0.9 * steps * float(re.search(r"allows is (\S+),", str(error))[1])


def random_theta(random):
    return Theta(*(pick(random, [0, 0.5, 1, random.random()]) for _ in range(3)))


@pytest.mark.parametrize("dim", [1, 2, 3])
@settings(max_examples=8)
@given(seed=seeds)
def test_comparison_and_stability(dim, seed):
    random = np.random.default_rng(seed)
    grid, method = random_grid(random, dim), random_theta(random)
    low = random.uniform(-1, 1, grid.shape)
    problem = random_problem(random, dim, VALUE, initial=low)
    higher = replace(problem, initial=low + (random.random(grid.shape) < 0.3))
    horizon = within_cfl(problem, grid, method, 3)
    below, above = (solve(one, grid, horizon, 3, stepping=method) for one in (problem, higher))
    assert below.monotone
    assert (below.values - above.values).max() <= below.error_bound + above.error_bound < 1e-7
    # Discounts are not negative and sources are within ±1.
    assert np.abs(below.values).max() <= max(np.abs(low).max(), VALUE) + horizon + below.error_bound


def fixed_rows(problem, grid):
    fixed = (
        np.zeros(grid.shape, dtype=bool)
        if problem.domain is None
        else ~(problem.domain(*mesh(grid)) if callable(problem.domain) else problem.domain)
    )
    sides = problem.boundary if isinstance(problem.boundary, tuple) else [[problem.boundary] * 2] * fixed.ndim
    for axis, pair in enumerate(sides):
        for end, side in zip((0, -1), pair, strict=True):
            fixed.swapaxes(0, axis)[end] |= side != "reflecting" and not grid.periodic[axis]
    return fixed.ravel()


def dense_terms(problem, grid, t, weights):
    """For each control, the matrix and the vector of the weighted local, jump and reaction terms."""

    def sample(field):
        if callable(field):
            field = field(*[t] * (field.__code__.co_argcount > 0), *mesh(grid))
        return np.broadcast_to(field, grid.shape).ravel()

    system, (theta, vartheta, reaction) = assemble(problem, grid, t=t), weights
    for control, local, jumps in zip(problem.controls, system.local, system.jumps, strict=True):
        jumps = jumps.tocsr().toarray()
        matrix = theta * local.toarray() + vartheta * jumps - reaction * np.diag(sample(control.discount))
        yield matrix, reaction * sample(control.source) - vartheta * VALUE * jumps.sum(axis=1)


def dense_bellman(matrices, vectors, fixed, sense):
    matrices, vectors, rows = np.array(matrices), np.array(vectors), np.arange(fixed.size)
    matrices[:, fixed], vectors[:, fixed] = np.eye(fixed.size)[fixed], VALUE
    policy = np.zeros(fixed.size, dtype=int)
    for _ in range(30):
        values = np.linalg.solve(matrices[policy, rows], vectors[policy, rows])
        previous, policy = policy, ((matrices @ values - vectors) * (1 if sense == "min" else -1)).argmax(axis=0)
        if np.array_equal(previous, policy):
            break
    return values


def dense_solve(problem, grid, times, method):
    fixed, eye = fixed_rows(problem, grid), np.eye(grid.size)
    levels = [np.where(fixed, VALUE, problem.initial.ravel())]
    for n, dt in enumerate(np.diff(times)):
        lead, known, weights = 1, levels[-1], np.ones(3)
        if isinstance(method, Theta):
            weights = np.array([method.local, method.jumps, method.reaction], dtype=float)
        elif n:
            ratio = dt / (times[n] - times[n - 1])
            lead, known = (1 + 2 * ratio) / (1 + ratio), (1 + ratio) * levels[-1] - ratio**2 / (1 + ratio) * levels[-2]
        new, old = (
            list(dense_terms(problem, grid, times[n + 1], weights)),
            dense_terms(problem, grid, times[n], 1 - weights),
        )
        vectors = [
            known + dt * (now + matrix @ levels[-1] + then) for (_, now), (matrix, then) in zip(new, old, strict=True)
        ]
        levels.append(dense_bellman([lead * eye - dt * matrix for matrix, _ in new], vectors, fixed, problem.sense))
    return levels[-1].reshape(grid.shape)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("family", ["theta", "bdf2"])
@settings(max_examples=6)
@given(seed=seeds)
def test_the_error_bound_covers_the_distance_to_a_dense_solve(dim, family, seed):
    random = np.random.default_rng(seed)
    grid, method = random_grid(random, dim), random_theta(random) if family == "theta" else BDF2()
    problem = random_problem(random, dim, VALUE, True, -0.5, initial=random.uniform(-1, 1, grid.shape))
    if problem.domain is not None and family == "theta":  # arms that a function cuts short are always implicit
        problem = replace(problem, domain=problem.domain(*mesh(grid)))
    times = np.r_[0, np.cumsum(random.uniform(0.3, 1, 3))] * within_cfl(problem, grid, method, 3) / 4
    exact = dense_solve(problem, grid, times, method)
    for tol, solver in ((1e-2, "amg"), (1e-10, "auto")):
        solution = solve(problem, grid, times[-1], times, stepping=method, tol=tol, linear_solver=solver)
        assert np.abs(solution.values - exact).max() <= solution.error_bound + 1e-13 < 10 * tol


@pytest.mark.parametrize("dim", [1, 2, 3])
@settings(max_examples=6)
@given(seed=seeds)
def test_the_stationary_error_bound_covers_the_distance_to_a_dense_solve(dim, seed):
    random = np.random.default_rng(seed)
    grid, problem = random_grid(random, dim), random_problem(random, dim, VALUE, least_discount=0.05)
    matrices, vectors = zip(*dense_terms(problem, grid, 0, (1, 1, 1)), strict=True)
    exact = dense_bellman(-np.array(matrices), vectors, fixed_rows(problem, grid), problem.sense)
    for tol, solver in ((1e-3, "amg"), (1e-9, "auto")):
        solution = solve_stationary(problem, grid, tol=tol, linear_solver=solver)
        assert np.abs(solution.values.ravel() - exact).max() <= solution.error_bound + 1e-12 < 100 * tol
