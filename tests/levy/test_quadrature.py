"""The positive rules against moments, symbols and SciPy's quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from ipde_sparse import levy

both = pytest.mark.parametrize("cells", [True, False])


def atoms(measure, spacing, reach, cells=False):
    rules = list(measure._quadrature(spacing, reach, cells=cells))
    assert all(len(rule.weights) <= 500_000 for rule in rules)
    points, weights, small = map(np.concatenate, zip(*rules, strict=True))
    assert points.shape == (len(weights), measure.dim)
    assert np.isfinite(points).all() and np.isfinite(weights).all() and (weights > 0).all()
    assert ((small >= 0) & (small <= 1)).all()
    return (points[:, 0] if measure.dim == 1 else points), weights, small


@given(
    st.sampled_from([0, 1, 1.99]) | st.floats(-2, 1.99),
    st.floats(0.3, 100),
    st.floats(0.3, 100),
    st.floats(1e-3, 3),
    st.floats(0.01, 5),
    st.booleans(),
)
def test_cgmy_cumulants(Y, G, M, spacing, reach, cells):
    z, weights, small = atoms(levy.CGMY(1, G, M, Y), spacing, reach, cells)
    np.testing.assert_array_equal(small, abs(z) <= 1)
    for side, rate in ((z > 0, M), (z < 0, G)):
        for n in range(0 if Y < -1e-4 else 1 if Y < 1 - 1e-4 else 2, 4):
            exact = special.gamma(n - Y) * rate ** (Y - n)
            assert weights[side] @ abs(z[side]) ** n == pytest.approx(exact, rel=1e-8)
        inside = special.gamma(2 - Y) * special.gammainc(2 - Y, rate) * rate ** (Y - 2)
        assert (weights * small * z**2)[side].sum() == pytest.approx(inside, rel=1e-8)


@pytest.mark.parametrize("measure", [levy.CGMY(1, 3, 3, 1.9), levy.Merton(1, 0.1, 0.02), levy.NIG(9, 3, 1)])
def test_cells_integrate_piecewise_cubics(measure):
    z, weights, _ = atoms(measure, 0.07, 2, cells=True)
    for knot in (0.07, 0.14, 0.21):
        exact = integrate.quad(lambda x, a=knot: (x - a) ** 3 * measure.density(x), knot, knot + 0.07, epsabs=0)
        piece = (z > knot) & (z < knot + 0.07)
        assert weights[piece] @ (z[piece] - knot) ** 3 == pytest.approx(exact[0], rel=1e-9, abs=1e-16)


@pytest.mark.parametrize("measure", [levy.CGMY(1, 3, 2, 1.9), levy.CGMY(1, 3, 2, 0.5), levy.Kou(1, 0.5, 1.5, 1)])
def test_few_atoms_converge_at_second_order_on_a_growing_integrand(measure):
    errors = []
    for spacing in (0.02, 0.005):
        z, weights, small = atoms(measure, spacing, 3)
        errors.append(abs(weights @ (np.expm1(z) - small * z) + measure.martingale_drift()))
    assert errors[1] < errors[0] / 13


def test_atoms_are_few_and_light_tails_end_early():
    z, _, _ = atoms(levy.CGMY(1, 5, 5, 1.5), 0.1, 2)
    assert len(z) < 200 and abs(z).min() > 1e-4 and abs(z).max() < 15


@both
@pytest.mark.parametrize("order", [0.1, 1, 1.05, 1.9])
def test_heavy_tails_keep_their_mass_mean_and_symmetry(order, cells):
    measure = levy.Density(lambda z: abs(z) ** (-1 - order))
    z, weights, small = atoms(measure, 0.1, 3, cells)
    np.testing.assert_array_equal(z[z > 0], -z[z < 0])
    np.testing.assert_array_equal(weights[z > 0], weights[z < 0])
    assert (z > 3).sum() < 400
    assert weights @ (1 - small) == pytest.approx(2 / order, rel=1e-9)
    assert measure._has_mean == (order > 1)
    if order > 1:
        assert weights @ (abs(z) * (1 - small)) == pytest.approx(2 / (order - 1), rel=1e-9)


TABLE = np.linspace(-1, 1, 201)
AWKWARD = {
    "narrow": (levy.Merton(2, -7.3, 1e-4), 2 * (7.3**2 + 1e-8)),
    "narrower than round-off": (levy.Merton(2, 0.5, 1e-13), 0.5),
    "narrow on a slope": (
        levy.Density(lambda z: stats.norm.pdf(z, 2.7, 1e-4) + np.exp(-abs(z))),
        11.29000001,
    ),
    "steps": (levy.Density(lambda z: (z > 0.31) & (z < 0.32)), (0.32**3 - 0.31**3) / 3),
    "table": (levy.Density(lambda z: np.interp(z, TABLE, np.arange(201) % 2)), 1 / 3 - 1e-4 / 6),
    "one-sided": (levy.Density(lambda z: np.where(z > 0, np.exp(-z) * z**-2.5, 0)), np.sqrt(np.pi)),
    "support": (levy.Density(lambda z: np.sqrt(4 - z**2), support=2), 2 * np.pi),
    "half line": (levy.Density(lambda z: z**-6, support=(2, np.inf)), 1 / 24),
    "no small jumps": (levy.Density(lambda z: (abs(z) > 1e-3) * (abs(z) < 1) / z**4), 1998),
    "overflow": (levy.Density(lambda z: np.exp(z) / (1 + np.exp(z)) ** 2), np.pi**2 / 3),
    "cancellation": (levy.Density(lambda z: np.exp(z) / (np.exp(z) - 1) ** 2), 2 * np.pi**2 / 3),
    "logarithm": (levy.Density(lambda z: np.log(z) / -z, support=(0, 1)), 0.25),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_densities_whatever_the_spacing(name):
    measure, variance = AWKWARD[name]
    for spacing, cells in ((5, True), (5, False), (0.013, True), (0.013, False)):
        z, weights, _ = atoms(measure, spacing, 5, cells)
        assert weights @ z**2 == pytest.approx(variance, rel=1e-8)


def test_long_kernels_come_in_chunks():
    z, weights, _ = atoms(levy.Kou(1, 0.5, 2, 2), 2**-16, 2, cells=True)
    assert weights @ z**2 == pytest.approx(0.5, rel=1e-10)


@both
def test_zero_measures_have_no_atoms(cells):
    zeros = [levy.Merton(0, 0, 1), levy.CGMY(0, 1, 1, 1.5), levy.Atoms([], []), levy.Density(lambda z: 0)]
    for measure in [*zeros, levy.Merton(0, [0, 0], 1), levy.Density(lambda x, y: 0 * x, dim=2)]:
        assert not list(measure._quadrature(0.1, 1, cells=cells and measure.dim == 1))
        assert measure.singularity < 0


@pytest.mark.parametrize(("dim", "order"), [(1, 0.6), (1, 1.5), (2, 0.6), (2, 1.5), (3, 1), (4, 1.9)])
def test_fractional_laplacian_of_a_gaussian(dim, order):
    # The symbol -|w|^order, averaged over the Fourier transform of exp(-|z|²).
    exact = -(2**order) * special.gamma((dim + order) / 2) / special.gamma(dim / 2)
    z, weights, _ = atoms(levy.FractionalLaplacian(order, dim), 0.3, 2)
    assert weights @ np.expm1(-(z.reshape(-1, dim) ** 2).sum(axis=1)) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_fractional_symbol(dim):
    z, weights, _ = atoms(levy.FractionalLaplacian(1.7, dim), 0.4, 6)
    w = np.array([2, -1, 1.5])[:dim]
    symbol = -2 * weights @ np.sin(z.reshape(-1, dim) @ w / 2) ** 2
    assert symbol == pytest.approx(-(np.linalg.norm(w) ** 1.7), rel=1e-3)


def test_polar_rule_is_symmetric_and_capped():
    z, weights, _ = atoms(levy.FractionalLaplacian(1.2, 3), 0.5, 1)
    forward, backward = np.lexsort(z.T), np.lexsort(-z.T)
    np.testing.assert_array_equal(z[forward], -z[backward])
    np.testing.assert_array_equal(weights[forward], weights[backward])
    count = sum(len(rule.weights) for rule in levy.FractionalLaplacian(1.2, 2)._quadrature(1e-4, 10))
    assert 2e6 < count <= 4e6


SEVERAL = {
    "skewed": (
        lambda x, y: (1 + x / np.hypot(x, y)) * np.exp(-2 * np.hypot(x, y)) / np.hypot(x, y) ** 2.6,
        None,
        np.pi * special.gamma(0.4) / 2**0.4,
    ),
    "off centre": (lambda x, y: stats.norm.pdf(x, 1.5, 0.03) * stats.norm.pdf(y, 0.4, 0.05), None, 1.5),
    "box": (lambda x, y: 1, [(0.2, 0.5), (-1, 2)], 3 * 0.21 / 2),
    "disc": (lambda x, y: 1 + x, 0.8, np.pi * 0.8**4 / 4),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_densities_in_the_plane(name):
    k, support, mean = SEVERAL[name]
    z, weights, _ = atoms(levy.Density(k, dim=2, support=support), 0.1, 4)
    assert weights @ z[:, 0] == pytest.approx(mean, rel=1e-4)


def test_a_step_in_direction_converges_at_second_order():
    quadrant = levy.Density(lambda x, y: np.exp(-x - y), dim=2, support=(0, np.inf))
    errors = []
    for spacing in (0.2, 0.05):
        z, weights, _ = atoms(quadrant, spacing, 12)
        errors.append(abs(weights @ z[:, 0] - 1))
    assert errors[1] < errors[0] / 13


@given(st.integers(2, 3), st.integers(0, 3), st.integers(0, 99))
def test_gaussian_moments_at_any_rank(dim, rank, seed):
    generator = np.random.default_rng(seed)
    mean, factor = generator.normal(size=dim), 0.1 * generator.normal(size=(dim, rank))
    z, weights, _ = atoms(levy.Merton(2, mean, cov=factor @ factor.T), 0.3, 3)
    assert weights.sum() == pytest.approx(2, rel=1e-13)
    np.testing.assert_allclose(weights @ z, 2 * mean, atol=1e-12)
    np.testing.assert_allclose((z - mean).T * weights @ (z - mean), 2 * factor @ factor.T, atol=1e-12)


def test_gaussian_share_of_small_jumps_is_second_order():
    exact = stats.ncx2.cdf(1 / 0.09, 2, 0.61 / 0.09)
    for spacing in (0.2, 0.1, 0.05):
        _, weights, small = atoms(levy.Merton(1, [0.5, 0.6], 0.3), spacing, 3)
        assert abs(weights @ small - exact) < 0.1 * spacing**2


@given(st.floats(-1, 1.99), st.floats(0.5, 50), st.floats(1e-4, 0.1), st.sampled_from([(4, 3), (11, 3), (300, 2)]))
def test_condensed_rules_keep_the_cumulants(Y, rate, inner, shape):
    measure = levy.CGMY(1, 2, rate, Y)
    z, weights, small = atoms(measure, 0.002, 4, cells=False)
    rule = levy.condensed(levy.Rule(z[:, None], weights, small), measure.singularity, inner, *shape)
    up, sizes = rule.points[:, 0] > 0, rule.points[:, 0]
    assert rule.weights.min() > 0 and rule.weights.size <= shape[1] * (shape[0] + 30)
    for n in (2, 3):
        assert rule.weights[up] @ sizes[up] ** n == pytest.approx(special.gamma(n - Y) * rate ** (Y - n), rel=1e-8)
    inside = special.gamma(2 - Y) * special.gammainc(2 - Y, 2) * 2 ** (Y - 2)
    assert (rule.weights * rule.small)[~up] @ sizes[~up] ** 2 == pytest.approx(inside, rel=1e-8)
