"""Exponents against SciPy's quadrature of densities written out here, and against textbook formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from ipde_sparse import levy


def tempered(C, G, M, Y):
    return lambda z: C * np.exp(-np.where(z > 0, M, G) * abs(z)) / abs(z) ** (1 + Y)


def variance_gamma(z, sigma=0.3, nu=0.4, theta=-0.2):
    return np.exp((theta * z - np.sqrt(theta**2 + 2 * sigma**2 / nu) * abs(z)) / sigma**2) / (nu * abs(z))


def by_quad(k, singularity, w):
    total = 0
    for sign in (1, -1):

        def near(r, sign=sign):
            r = max(r, 1e-30)
            x = 1j * w * sign
            ratio = x**2 / 2 + x**3 * r / 6 if abs(x * r) < 1e-4 else (np.expm1(x * r) - x * r) / r**2
            return ratio * k(sign * r) * r ** (1 + singularity)

        def far(r, sign=sign):
            return np.expm1(1j * w * sign * r) * k(sign * r)

        options = {"complex_func": True, "epsabs": 1e-11, "epsrel": 1e-11, "limit": 200}
        total += integrate.quad(near, 0, 1, weight="alg", wvar=(1 - singularity, 0), **options)[0]
        total += integrate.quad(far, 1, 30, **options)[0]
    return total


CASES = [
    (
        levy.Merton(0.1, -0.9, 0.45),
        lambda z: 0.1 * np.exp(-((z + 0.9) ** 2) / 0.405) / np.sqrt(0.405 * np.pi),
    ),
    (levy.Kou(3, 0.25, 4, 2), lambda z: 3 * np.exp(-4 * z) if z > 0 else 4.5 * np.exp(2 * z)),
    (levy.VarianceGamma(0.3, 0.4, -0.2), variance_gamma),
    (levy.NIG(5, -2, 0.5), lambda z: 2.5 / np.pi * np.exp(-2 * z) * special.k1(5 * abs(z)) / abs(z)),
    *((levy.CGMY(0.7, 2, 3, Y), tempered(0.7, 2, 3, Y)) for Y in (-2, 0, 1e-9, 0.5, 1 - 1e-9, 1, 1.5, 1.99)),
]


@pytest.mark.parametrize(("measure", "k"), CASES, ids=[repr(measure) for measure, _ in CASES])
def test_closed_forms_match_quad(measure, k):
    for z in (-1.3, 0.02):
        assert measure.density(z) == pytest.approx(k(z), rel=1e-12)
    assert measure.exponent(2.5 + 0.5j) == pytest.approx(by_quad(k, measure.singularity, 2.5 + 0.5j), rel=1e-9)
    assert measure.martingale_drift() == pytest.approx(-by_quad(k, measure.singularity, -1j).real, rel=1e-9)


@given(
    st.sampled_from([-0.5, 0, 1e-310, -2e-323, 1, 1.99]) | st.floats(-3, 1.99),
    st.floats(0.1, 50),
    st.floats(1.2, 50),
    st.floats(-500, 500),
)
def test_a_density_agrees_with_the_closed_form(Y, G, M, w):
    numerical, closed = levy.Density(tempered(1, G, M, Y)), levy.CGMY(1, G, M, Y)
    assert numerical.singularity == pytest.approx(max(Y, -1), abs=1e-4)
    frequencies = [w, w - 0.5j, -1j]
    np.testing.assert_allclose(numerical.exponent(frequencies), closed.exponent(frequencies), 1e-9, 1e-13)


@pytest.mark.parametrize("order", [0.1, 1, 1 + 1e-7, 1.9])
def test_heavy_tails_give_the_stable_symbol(order):
    w = np.array([[-40, 0], [0.01, 3e4]])
    stable = levy.FractionalLaplacian(order)
    for measure in (stable, levy.Density(stable.density), levy.CGMY(stable.density(1.0), 0, 0, order)):
        np.testing.assert_allclose(measure.exponent(w), -(abs(w) ** order), rtol=1e-9)


@pytest.mark.parametrize("Y", [0.3, 1, 1.6])
def test_one_untempered_side(Y):
    w = [3, -1j, 2 - 1.5j]
    np.testing.assert_allclose(levy.CGMY(1, 0, 2, Y).exponent(w), levy.Density(tempered(1, 0, 2, Y)).exponent(w), 1e-9)


@pytest.mark.parametrize("Y", [0.3, 1, 1.6])
def test_the_drift_is_continuous_at_the_edge_of_its_strip(Y):
    inside = levy.CGMY(1, 2, 1 + 1e-15, Y).martingale_drift()
    assert levy.CGMY(1, 2, 1, Y).martingale_drift() == pytest.approx(inside, rel=1e-3)


def test_a_tail_that_barely_integrates_the_exponential():
    drift = levy.Density(lambda z: np.exp(-1.05 * abs(z))).martingale_drift()
    assert drift == pytest.approx(2 / 1.05 - 1 / 0.05 - 1 / 2.05, rel=1e-10)


def test_degenerate_parameters():
    assert levy.Merton(2, 0.3, 0).exponent(5) == pytest.approx(2 * (np.exp(1.5j) - 1 - 1.5j))
    atoms = levy.Atoms([1, -2], [3, 4])
    assert atoms.exponent(1) == pytest.approx(3 * (np.exp(1j) - 1 - 1j) + 4 * (np.exp(-2j) - 1))
    gamma_process = -np.log(1 - 0.2j) / 0.5 - 2j * 0.2 * (1 - np.exp(-10))
    assert levy.VarianceGamma(0, 0.5, 0.2).exponent(2) == pytest.approx(gamma_process, rel=1e-12)
    assert levy.Kou(1, 0, 0.5, 3).martingale_drift() == pytest.approx(0.25 - (1 - 4 * np.exp(-3)) / 3)


def test_a_measure_is_one_small_class():
    class Student(levy.Measure):
        def __init__(self, rate):
            self.rate = rate

        def density(self, z):
            return self.rate * stats.t.pdf(z, 3)

    measure = Student(2)
    assert (measure.dim, measure.singularity, measure._has_mean) == (1, -1, True)
    assert measure.exponent(1) == pytest.approx(2 * ((1 + 3**0.5) * np.exp(-(3**0.5)) - 1), rel=1e-10)
