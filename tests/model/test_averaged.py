import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import ipde_sparse as ipde
from ipde_sparse import Grid
from ipde_sparse.model import hat_means


def means(f, grid):
    points = [x.ravel() for x in np.meshgrid(*grid.axes, indexing="ij")]
    return hat_means(lambda _, coordinates: f(*coordinates), grid, points).reshape(grid.shape)


@given(st.floats(-1, 1) | st.sampled_from([0, 1 / 3, 1 / 6]), st.booleans(), st.sampled_from([0, 1]))
def test_steps_and_kinks_anywhere_agree_with_quadpack(place, graded, power):
    line = ipde.clustered(-1, 1, 5, around=0.3, width=0.2) if graded else np.linspace(-1, 1, 5)
    expected = []
    for hat in np.eye(5):
        weighted = lambda x, hat=hat: np.interp(x, line, hat) * np.cos(x) * (x - place) ** power
        cells = zip(np.maximum(line[:-1], place), np.maximum(line[1:], place), strict=True)
        expected.append(sum(integrate.quad(weighted, *cell)[0] for cell in cells) / np.trapezoid(hat, line))
    found = means(lambda x: (x > place) * np.cos(x) * (x - place) ** power, Grid(line))
    np.testing.assert_allclose(found, expected, atol=2e-7)


def test_a_periodic_hat_wraps():
    np.testing.assert_allclose(means(lambda x: x > 3.5, Grid(range(4), periodic=True)), [3 / 8, 0, 0, 1 / 8], atol=1e-7)


@pytest.mark.parametrize(("dim", "volume", "error"), [(2, np.pi * 0.7**2, 1e-5), (3, 4 / 3 * np.pi * 0.7**3, 1e-3)])
def test_the_hats_of_a_ball_add_up_to_its_volume(dim, volume, error):
    line = np.linspace(-1, 1, 21 if dim == 2 else 4)
    total = means(lambda *x: sum((each - 0.03) ** 2 for each in x) < 0.7**2, Grid(*[line] * dim))
    for _ in range(dim):
        total = np.trapezoid(total, line)
    assert total == pytest.approx(volume, rel=error)


def test_each_point_is_sampled_for_its_owner_and_other_points_get_the_function():
    strikes = np.array([0.5, 1.5, 1, 1, 1])
    found = hat_means(lambda owners, x: x[0] > strikes[owners], Grid(range(3)), [np.array([1, 1, 1.1, 0.9, 7])])
    np.testing.assert_allclose(found, [7 / 8, 1 / 8, 1, 0, 1], atol=1e-7)


def test_infinities_and_noise_end_quickly():
    grid, random, counts = Grid(range(5)), np.random.default_rng(0), []
    np.testing.assert_allclose(means(lambda x: np.where(x < 1.5, -np.inf, 1), grid), [-np.inf, -np.inf, 1, 1, 1])
    np.testing.assert_allclose(means(lambda x: np.where(x < 1.5, np.nan, 1), grid), [np.nan, np.nan, 1, 1, 1])
    assert abs(means(lambda x: counts.append(x.size) or random.normal(size=x.size), grid)).max() < 1
    assert sum(counts) < 5000


def test_only_functions_are_averaged():
    assert ipde.averaged(np.exp)(0) == 1
    with pytest.raises(ipde.ProblemError, match="needs a function"):
        ipde.averaged(np.ones(3))
