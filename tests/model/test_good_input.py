"""The ways in which people write the same problem give the same answer."""

import functools
from dataclasses import dataclass

import numpy as np
import pytest
from grid_cases import mesh
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, stats

from ipde_sparse import Control, Grid, Jumps, Problem, clustered, levy, solve

X = np.linspace(0, 1, 11)
LINE, PLANE = Grid(X), Grid(X, X[:7])
MERTON = levy.Merton(1, 0.1, 0.2)


def result(grid, fields=None, **control):
    data = {"initial": lambda *x: np.cos(3 * sum(x)), **(fields or {})}
    return solve(Problem(Control(**control), **data), grid, 0.3, 2).values


def edits_its_argument(x):
    x += 1
    return x


class Shifted:
    def __call__(self, x):
        return x + 1


FUNCTIONS = [
    edits_its_argument,
    Shifted(),
    Shifted().__call__,
    lambda x, shift=1: x + shift,
    lambda t, x: x + 1,
    lambda *x: x[0] + 1,
    lambda x: (x + 1).tolist(),
    functools.partial(lambda x, shift: x + shift, shift=1),
    functools.partial(np.add, 1),
    np.vectorize(lambda x: float(x) + 1),
    np.vectorize(lambda t, x: float(x) + 1),
    np.poly1d([1, 1]),
    np.polynomial.Polynomial([1, 1]),
    interpolate.CubicSpline(X, X + 1),
    interpolate.interp1d(X, X + 1, fill_value="extrapolate"),
    interpolate.make_interp_spline(X, X + 1, k=1),
    interpolate.UnivariateSpline(X, X + 1, k=1),
]


@pytest.mark.parametrize(
    "field", [*FUNCTIONS, X + 1, list(X + 1), tuple(X + 1)], ids=lambda field: type(field).__name__
)
def test_forms_of_a_coefficient(field):
    def everywhere(field):
        data = {"initial": field, "upper_obstacle": field, "boundary": field if callable(field) else lambda x: x + 1}
        return result(
            LINE, data, volatility=field, drift=field, discount=field, source=field, jumps=Jumps(MERTON, rate=field)
        )

    np.testing.assert_allclose(everywhere(field), everywhere(lambda x: x + 1), atol=1e-9)


@pytest.mark.parametrize(
    "one",
    [
        np.int8(1),
        np.float32(1),
        np.array(1),
        True,
        np.ones(11, dtype=np.uint8),
        lambda x: 1,
        lambda x: x > -1,
        np.ones_like,
    ],
)
def test_forms_of_a_constant(one):
    everywhere = lambda one: result(
        LINE, diffusion=one, drift=one, discount=one, source=one, jumps=Jumps(MERTON, rate=one)
    )
    np.testing.assert_allclose(everywhere(one), everywhere(1.0), atol=1e-9)


@pytest.mark.parametrize("function", [np.cos, abs, np.sinc, stats.norm.pdf, stats.norm(0.5, 2).cdf])
def test_library_functions(function):
    np.testing.assert_array_equal(result(LINE, {"initial": function}), function(X))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_forms_of_a_matrix_and_a_vector():
    a, ones = np.array([[2, 1], [1, 1]]), np.ones(PLANE.shape)
    expected = result(PLANE, diffusion=[[2.0, 1.0], [1.0, 1.0]], drift=[1.0, 0.0])
    for fields in (
        {"diffusion": a, "drift": np.array([1, 0])},
        {"diffusion": np.matrix(a), "drift": (ones, 0)},
        {"diffusion": a[:, :, None, None] * ones, "drift": np.array([ones, 0 * ones])},
        {"diffusion": [[lambda x, y: 2, ones], np.array([1, 1])], "drift": [lambda t, x, y: 1, np.int64(0)]},
        {"volatility": np.linalg.cholesky(2 * a), "drift": [1, False]},
        {"volatility": [[1, 1, 2**0.5], [1, 1, 0]], "drift": [ones.tolist(), 0]},
    ):
        np.testing.assert_allclose(result(PLANE, **fields), expected, atol=1e-9)
    np.testing.assert_allclose(result(PLANE, volatility=-2, drift=np.int64(0)), result(PLANE, diffusion=2 * np.eye(2)))


def test_forms_of_a_jump_size():
    def edits(x, y, z):
        x *= 0
        z += x
        return z, x

    expected = result(PLANE, diffusion=0.1, jumps=Jumps(MERTON, axis=0))
    for jumps in (
        Jumps(MERTON, size=lambda x, y, z: (z, 0)),
        Jumps(MERTON, size=lambda t, x, y, z: [z, 0 * y]),
        Jumps(MERTON, size=lambda x, y, z: np.stack([z, 0 * z])),
        Jumps(MERTON, size=lambda x, y, z: z, axis=np.int64(-2)),
        Jumps(MERTON, size=edits),
        [Jumps(MERTON, axis=0, rate=0.5)] * 2,
        [Jumps(MERTON, axis=0), Jumps(MERTON, size=lambda x, y, z: np.zeros(2))],
    ):
        np.testing.assert_allclose(result(PLANE, diffusion=0.1, jumps=jumps), expected, atol=1e-4)


def test_forms_of_a_boundary():
    expected = result(LINE, {"boundary": [(1, 2)]}, diffusion=1, jumps=MERTON)
    assert expected[[0, -1]].tolist() == [1, 2]
    for boundary in ((1, 2), [[1.0, lambda x: 2]], np.array([1, 2]), np.array([[1, 2]]), lambda x: 1 + (x > 0.5)):
        np.testing.assert_allclose(result(LINE, {"boundary": boundary}, diffusion=1, jumps=MERTON), expected, atol=1e-9)


def test_formulas_need_not_make_sense_outside_the_domain():
    def inside(function):
        data = {
            "initial": function,
            "upper_obstacle": function,
            "boundary": 0,
            "domain": lambda x, y: x**2 + y**2 < 0.9,
        }
        return result(PLANE, data, diffusion=function, source=function)

    x, y = mesh(PLANE)
    np.testing.assert_allclose(inside(lambda x, y: np.sqrt(1 - x**2 - y**2)), inside(np.sqrt(np.abs(1 - x**2 - y**2))))


def test_a_measure_written_as_a_plain_dataclass():
    @dataclass
    class Laplace(levy.Measure):
        rate: float

        def density(self, z):
            return self.rate / 2 * np.exp(-self.rate * np.abs(z))

    np.testing.assert_allclose(result(LINE, jumps=Laplace(4)), result(LINE, jumps=levy.Kou(1, 0.5, 4, 4)), atol=1e-8)


def test_single_precision_nodes_are_still_evenly_spaced():
    nodes = np.linspace(0, 1, 100, dtype=np.float32)
    np.testing.assert_allclose(Grid(nodes, periodic=True).axes[0], nodes, atol=2e-7)
    np.testing.assert_array_equal(Grid(nodes**2).axes[0], nodes**2)


def test_later_edits_do_not_reach_a_problem():
    nodes, source = np.arange(5), np.ones(5)
    grid, problem = Grid(nodes), Problem(Control(source=source), initial=0)
    nodes[:], source[:] = 0, 7
    assert solve(problem, grid, 1, 1)(4) == 1


@given(st.integers(3, 200), st.sampled_from([0, 1e-3, 0.3, 0.999, 1]), st.floats(1e-3, 100))
def test_clustered_nodes_hold_their_point_and_both_ends(count, around, width):
    nodes = clustered(0, 1, count, around=around, width=width)
    assert Grid(nodes).shape == (count,) and {0, around, 1} <= set(nodes)
