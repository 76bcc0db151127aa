"""What must hold for every measure, grid, boundary and coefficient."""

import numpy as np
import pytest
from grid_cases import LINE_MEASURES, applied, mesh, random_grid, random_problem
from hypothesis import given, settings
from hypothesis import strategies as st

from ipde_sparse import Control, Grid, Problem, assemble

seeds = st.integers(0, 2**32)


def assert_monotone(system, random):
    step = system.step(np.zeros(system.local[0].shape[0]), 0.3)
    for local, jumps, matrix in zip(system.local, system.jumps, step.matrices, strict=True):
        vector = random.normal(size=local.shape[0])
        for operator in (local, jumps):
            dense = operator.tocsr().toarray()
            scale = np.abs(dense).max() + 1
            assert (dense - np.diag(np.diag(dense))).min() >= 0
            assert dense.sum(axis=1).max() <= 1e-12 * scale
            np.testing.assert_allclose(operator @ vector, dense @ vector, rtol=0, atol=1e-12 * scale)
        assert np.linalg.inv(matrix.tocsr().toarray()).min() >= -1e-12


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@settings(max_examples=15)
@given(seed=seeds, order=st.sampled_from([1, 2]))
def test_operators_are_generators_and_the_fft_equals_the_matrix(dim, seed, order):
    random = np.random.default_rng(seed)
    assert_monotone(assemble(random_problem(random, dim), random_grid(random, dim), order=order), random)


@pytest.mark.parametrize("measure", LINE_MEASURES, ids=lambda measure: type(measure).__name__)
@pytest.mark.parametrize("count", [2, 3, 33])
def test_every_measure_on_tiny_grids(measure, count):
    for periodic, boundary in ((True, "reflecting"), (False, "reflecting"), (False, np.cos)):
        grid, problem = (
            Grid(np.linspace(0, 1, count), periodic=periodic),
            Problem(Control(jumps=measure), boundary=boundary),
        )
        for order in (1, 2):
            assert_monotone(assemble(problem, grid, order=order), np.random.default_rng(0))


@pytest.mark.parametrize("dim", [1, 2, 3])
@settings(max_examples=10)
@given(seed=seeds)
def test_a_constant_function_as_boundary_acts_as_the_number(dim, seed):
    results = []
    for value in (0.7, lambda *x: 0.7 + 0 * x[0]):
        random = np.random.default_rng(seed)
        problem, grid = random_problem(random, dim, value), random_grid(random, dim)
        results.append(applied(problem, grid, np.full(grid.shape, 0.7)))
    control = problem.controls[0]
    sample = lambda field: field(*mesh(grid)) if callable(field) else field
    reaction = sample(control.source) - 0.7 * sample(control.discount)
    for result in results:
        assert np.minimum(np.abs(result - reaction), np.abs(result)).max() < 1e-7  # zero in fixed rows
    np.testing.assert_allclose(*results, atol=1e-7)
