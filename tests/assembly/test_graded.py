"""Jumps along graded axes, and jumps proportional to the state, which go through the FFT on a hidden axis."""

import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_prices import merton_growth
from scipy import sparse

import ipde_sparse as ipde
from ipde_sparse import Control, Grid, Jumps, Problem, clustered, levy, testing
from ipde_sparse.assembly.geometry import Boundary, Nodes
from ipde_sparse.assembly.jumps import JumpTerm, Kernels
from ipde_sparse.engine.operators import Resampled
from ipde_sparse.parallel import Team
from ipde_sparse.plotting import _sparsity

MERTON, ROUGH = levy.Merton(2, -0.1, 0.3), levy.CGMY(0.1, 4, 8, 1.5)
MEASURES = {
    "Merton": MERTON,
    "frequent and small": levy.Merton(200, -0.005, 0.03),
    "Kou": levy.Kou(3, 0.3, 10, 5),
    "unbounded but finite": levy.CGMY(3, 4, 8, -0.5),
    "Y = 0.5": levy.CGMY(1, 5, 5, 0.5),
    "Y = 1.5": ROUGH,
}


def in_price(s, z):
    return s * np.expm1(z)


def hidden_axes(problem, grid):
    return sum(isinstance(factor, Resampled) for _, factor in ipde.assemble(problem, grid).jumps[0]._terms)


def scattered():
    return mock.patch("ipde_sparse.assembly.jumps._graded._WORTHWHILE", math.inf)


def wave(measure, proportional, frequency=3):
    """A problem whose solution is cos(frequency·y), with y = x or log x: its source is read off the exponent."""
    y, scale = (np.log, lambda x: x) if proportional else (lambda x: x, np.ones_like)
    symbol = measure.exponent(frequency) + 1j * frequency * measure.martingale_drift() * proportional
    exact = lambda x: np.cos(frequency * y(x))
    source = lambda x: ((1 + 0.02 * frequency**2 - symbol) * np.exp(1j * frequency * y(x))).real
    jumps = Jumps(measure, size=in_price, compensate="all") if proportional else measure
    local = {"diffusion": lambda x: 0.02 * scale(x) ** 2, "drift": lambda x: 0.02 * x * proportional}
    return Problem(Control(**local, discount=1, source=source, jumps=jumps), boundary=exact), exact


@pytest.mark.parametrize("proportional", [False, True])
@pytest.mark.parametrize("name", MEASURES)
def test_the_largest_error_is_of_second_order(name, proportional):
    problem, exact = wave(MEASURES[name], proportional)
    grids = [Grid(clustered(0.2, 4, n, around=1, width=0.4)) for n in (501, 1001, 2001)]
    errors = [abs(ipde.solve_stationary(problem, grid).values - exact(grid.axes[0])).max() for grid in grids]
    assert hidden_axes(problem, grids[0]) == 1
    testing.observed_order([4, 2, 1], errors, at_least=1.8)
    with scattered():  # whose constant differs for Y > 1, where it shares each jump among three nodes
        assert (
            errors[0]
            < (1.5 if name == "Y = 1.5" else 1.3)
            * abs(ipde.solve_stationary(problem, grids[0]).values - exact(grids[0].axes[0])).max()
        )


def test_a_cluster_is_not_blurred_by_the_hidden_axis():
    problem, _ = wave(MEASURES["frequent and small"], False)
    grid = Grid(clustered(-3, 3, 1001, around=0, width=0.1))
    fast = ipde.solve_stationary(problem, grid)(0.0) - 1
    with scattered():
        assert fast == pytest.approx(ipde.solve_stationary(problem, grid)(0.0) - 1, rel=0.05)


@pytest.mark.parametrize("measure", [MERTON, MEASURES["Y = 0.5"], ROUGH])
def test_a_put_on_an_axis_from_zero(measure):
    control = Control(
        volatility=lambda s: 0.15 * s,
        drift=lambda s: 0.05 * s,
        discount=0.05,
        jumps=Jumps(measure, size=in_price, compensate="all"),
    )
    put = lambda t, s: np.maximum(100 * np.exp(-0.05 * t) - s, 0)
    problem = Problem(control, initial=lambda s: put(0, s), boundary=put)
    grids = [Grid(clustered(0, 3000, n, around=100, width=20)) for n in (401, 801, 1601)]
    prices = [ipde.solve(problem, grid, 0.5, 40, stepping=ipde.BDF2())(100.0) for grid in grids]
    # Lewis's formula.
    w = np.arange(0.025, 80, 0.05)
    s = 0.5 + 1j * w
    growth = merton_growth(s, 0.05, 0.15) + measure.exponent(-1j * s) + s * measure.martingale_drift()
    expected = 100 * np.exp(-0.025) * (1 - 0.05 / np.pi * np.sum(np.exp(growth / 2).real / (w**2 + 0.25)))
    assert prices[-1] == pytest.approx(expected, abs=1e-3)
    assert 3.5 < (prices[1] - prices[0]) / (prices[2] - prices[1]) < 4.5


@pytest.mark.parametrize("measure", [MERTON, ROUGH])
@pytest.mark.parametrize("boundary", [np.cos, "reflecting", (1.0, "reflecting")])
@pytest.mark.parametrize(("size", "count"), [(None, 1), (in_price, 2)])
def test_sides_and_signs_agree_with_the_scattered_matrix(measure, boundary, size, count):
    jumps = Jumps(measure, size=size, rate=lambda x: 1 + x**2 / 4)
    problem = Problem(Control(diffusion=0.05, discount=1, source=np.sin, jumps=jumps), boundary=boundary)
    grid = Grid(clustered(-1, 2, 401, around=0.2, width=0.5))
    assert hidden_axes(problem, grid) == count
    fast = ipde.solve_stationary(problem, grid).values
    with scattered():
        np.testing.assert_allclose(fast, ipde.solve_stationary(problem, grid).values, atol=2e-4)


def part_of(jumps, line, boundary):
    grid = Grid(line)
    term = JumpTerm(jumps, Nodes(grid, Team()), Boundary(boundary, grid, ""), 2, "the test", Kernels())
    part = term.at(0.0, np.ones(grid.size, dtype=bool))
    assert isinstance(part.factors[0], Resampled)
    return part


@pytest.mark.parametrize("measure", [MERTON, ROUGH])
@pytest.mark.parametrize("size", [None, in_price])
def test_sides_with_a_slope_continue_a_straight_line(measure, size):
    x = clustered(0.5, 3, 801, around=1, width=0.5)
    part = part_of(Jumps(measure, size=size, compensate="all"), x, ipde.Slope(lambda t, x: t))
    matrix = part.factors[0].tocsr() + (0 if part.scattered is None else part.scattered)
    change = matrix @ x - matrix.sum(axis=1) * x + part.moments.drift[0] + part.moments.balance[0]
    assert not part.leaving.any() and abs(change).max() > 0.1
    np.testing.assert_allclose(2 * change + part.inflow(2.0), 0, atol=2e-4)


def test_claims_leave_through_an_outside_side_only():
    claims = Jumps(levy.Density(lambda z: np.exp(z), support=(-np.inf, 0)), compensate="none")
    x = clustered(0, 8, 801, around=0, width=2)
    part = part_of(claims, x, (ipde.Outside(lambda x: 1 + x), ipde.Outside(np.nan)))
    # Within five hidden cells of the side, the density's own step is blurred.
    np.testing.assert_allclose(part.leaving[10:], np.exp(-x[10:]), atol=2e-5)
    np.testing.assert_allclose(part.leaving[:10], np.exp(-x[:10]), atol=5e-3)
    np.testing.assert_allclose(part.inflow(0.0)[10:], 0, atol=2e-5)  # the overshoot's mean is 1


def test_rows_whose_jumps_cross_a_constraint_are_marked():
    jumps = Jumps(levy.Density(lambda z: 1.0, support=(-0.5, 0.25)), size=lambda s, z: s * z)
    s = np.linspace(0, 5, 402)
    np.testing.assert_array_equal(part_of(jumps, s, "constrained").crossing, 1.25 * s > 5)


@pytest.mark.parametrize("axis", [0, 1])
def test_one_axis_of_a_plane_in_regimes_with_an_obstacle(axis):
    def regime(measure):
        jumps = Jumps(measure, size=lambda *x: in_price(x[axis], x[2]), axis=axis, rate=lambda *x: 1 + x[1 - axis])
        put = lambda *x: np.maximum(1 - x[axis], 0) * (1 + x[1 - axis])
        control = Control(diffusion=0.02, discount=0.1, jumps=jumps)
        return Problem(control, initial=put, lower_obstacle=put, boundary=lambda t, *x: put(*x) + t / (9 + x[axis]))

    lines = [np.linspace(0, 1, 5), clustered(0, 4, 211, around=1, width=0.5)]
    problem, grid = (
        ipde.Regimes([regime(MERTON), regime(ROUGH)], rates=[[-1, 1], [2, -2]]),
        Grid(*lines[:: 2 * axis - 1]),
    )
    assert hidden_axes(problem, grid) == 2
    fast = ipde.solve(problem, grid, 0.3, 3).values
    with scattered():
        np.testing.assert_allclose(fast, ipde.solve(problem, grid, 0.3, 3).values, atol=1e-4)


@pytest.mark.parametrize(
    ("jumps", "nodes", "count"),
    [
        (Jumps(MERTON, size=lambda s, z: 0.5 * s * np.exp(z) - 0.5 * s), 401, 1),
        (Jumps(MERTON, size=lambda t, s, z: (1 - t) * in_price(s, z)), 401, 1),
        (Jumps(MERTON, size=in_price), 101, 0),
        (Jumps(MERTON, size=lambda s, z: 2 * in_price(s, z)), 401, 0),
        (Jumps(MERTON, size=lambda s, z: np.minimum(in_price(s, z), 3)), 401, 0),
        (Jumps(MERTON, size=lambda s, z: in_price(s, z) * (abs(s - 0.52) > 0.01)), 401, 0),
        (Jumps(levy.Atoms([-0.5, 0.2], [1, 1]), size=lambda s, z: s * z), 401, 0),
        (Jumps(levy.Merton(0, 0, 1), size=in_price), 401, 0),
    ],
)
def test_what_is_recognised(jumps, nodes, count):
    assert hidden_axes(Problem(Control(jumps=jumps), boundary=0), Grid(np.linspace(0, 4, nodes))) == count


def test_a_jump_to_zero_arrives_there():
    returns = levy.Atoms(np.r_[-1, np.linspace(-0.3, 0.3, 200)], np.r_[0.5, np.full(200, 0.01)])
    problem = Problem(Control(jumps=Jumps(returns, size=lambda s, z: s * z, compensate="none")))
    s = np.linspace(0, 4, 801)
    jumps = ipde.assemble(problem, Grid(s)).jumps[0]
    assert jumps._terms
    np.testing.assert_allclose((jumps @ s)[:500], -0.5 * s[:500], atol=1e-5)


@settings(max_examples=12)
@given(st.floats(-1, 1.9), st.floats(2, 30), st.booleans(), st.sampled_from([0, "reflecting"]), st.integers(0, 99))
def test_rough_grids_give_m_matrices(index, decay, proportional, boundary, seed):
    rng = np.random.default_rng(seed)
    line = np.cumsum(rng.random(400) ** 2 + 1e-6) / 50 - rng.random()
    jumps = Jumps(levy.CGMY(1, decay, 6, index), size=in_price if proportional else None)
    system = ipde.assemble(Problem(Control(jumps=jumps), boundary=boundary), Grid(line))
    generator = system.local[0] + system.jumps[0]
    assert generator._terms and ipde.check_m_matrix(sparse.eye_array(400) - generator).ok
    matrix, vector = generator.tocsr(), rng.normal(size=400)
    testing.assert_generator(matrix, conservative=boundary == "reflecting")
    np.testing.assert_allclose(generator.T @ vector, vector @ matrix, atol=1e-11 * abs(matrix).max())


@pytest.mark.parametrize("count", [500, 8000])
def test_iterations_are_those_of_an_even_logarithmic_axis(count):
    price, logarithm = (
        ipde.solve_stationary(Problem(Control(source=1, jumps=jumps), boundary=0), Grid(line), tol=1e-6).stats
        for jumps, line in [
            (Jumps(ROUGH, size=in_price), np.linspace(1, 5, count)),
            (ROUGH, np.linspace(0, 1.6, count)),
        ]
    )
    assert price.linear_iterations <= 1.5 * logarithm.linear_iterations


def test_a_large_problem_is_exported_and_drawn_without_being_formed(tmp_path):
    s, halves = np.linspace(0, 1, 6000), levy.Density(lambda z: 1.0, support=(-0.5, -0.25))
    control = Control(discount=1, source=np.sin, jumps=Jumps(halves, size=lambda s, z: s * z, compensate="none"))
    system = ipde.assemble(Problem(control), Grid(s))
    loaded = ipde.load(ipde.export(system.stationary(), tmp_path, format="npz"))
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 300 * s.size
    np.testing.assert_allclose(loaded.matrices[0] @ s, (1 + 3 / 32) * s, atol=1e-6)
    image, (row, column) = _sparsity.pixels(system.jumps[0])[0], np.indices((400, 400))
    assert (image[(column > 0.5 * row + 1) & (column < 0.75 * row - 1)] > 0).all()
    assert not image[(column < 0.5 * row - 3) | ((column > 0.75 * row + 3) & (column != row))].any()
