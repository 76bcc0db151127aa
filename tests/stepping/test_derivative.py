from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import ipde_sparse as ipde
from ipde_sparse import BDF2, Control, Grid, Problem, Regimes, clustered, solve, solve_stationary


def holding(f, grid, **options):
    """A solution whose values are those of `f`."""
    return solve_stationary(Problem(Control(discount=1, source=f), **options), grid)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize("graded", [False, True])
def test_the_greeks_of_black_scholes_are_of_second_order_between_nodes(graded):
    stock = Control(volatility=lambda s: 0.3 * s, drift=lambda s: 0.05 * s, discount=0.05)
    problem = Problem(stock, initial=lambda s: np.maximum(100 - s, 0), boundary=[("reflecting", 0)])
    spots = np.linspace(61.3, 148.9, 37)  # across the peak of gamma, which a limiter would flatten
    high = (np.log(spots / 100) + 0.05 + 0.045) / 0.3
    exact = {(0,): norm.cdf(high) - 1, (0, 0): norm.pdf(high) / (0.3 * spots)}
    exact["t",] = 0.15 * spots * norm.pdf(high) - 5 * np.exp(-0.05) * norm.cdf(0.3 - high)
    errors = []
    for n in (80, 160, 320):
        line = clustered(0, 400, n + 1, around=100, width=30) if graded else np.linspace(0, 400, n + 1)
        solution = solve(problem, Grid(line), 1, n // 4, stepping=BDF2())
        errors.append([abs(solution.derivative(*axes)(spots) - exact[axes]).max() for axes in exact])
    assert orders(errors).min() >= 1.8 and np.all(np.less(errors[-1], [5e-4, 5e-4, 5e-3]))


def test_the_mixed_derivative_of_an_exchange_option_is_of_second_order():
    assets = Control(diffusion=[[0.045, 0.015], [0.015, 0.045]], drift=[-0.045, -0.045])
    payoff = lambda x, y: np.maximum(np.exp(x) - np.exp(y), 0)
    x, y, spread = np.array([0.013, -0.11, 0.21]), np.array([0.07, 0.03, -0.02]), np.sqrt(0.12)
    exact = -np.exp(x) * norm.pdf((x - y) / spread + spread / 2) / spread
    errors = []
    for n in (20, 40, 80):
        grid = Grid(*[np.linspace(-1.5, 1.5, n + 1)] * 2)
        solution = solve(Problem(assets, initial=payoff, boundary=payoff), grid, 1, n // 2, stepping=BDF2())
        errors.append(abs(solution.derivative(0, 1)(x, y) - exact).max())
    assert orders(errors).min() >= 1.8


@given(st.integers(0, 1000), st.integers(3, 7))
def test_quadratics_are_exact_on_any_grid_and_in_every_regime(seed, count):
    random = np.random.default_rng(seed)
    grid = Grid(*(np.cumsum(random.uniform(0.1, 1, size)) for size in (count, 4)))
    problems = [Problem(Control(discount=1, source=lambda x, y, k=k: k * x * x + 3 * x * y - y)) for k in (1, 2)]
    solution, k = solve_stationary(Regimes(problems), grid), np.array([[1], [2]])
    x, y = (np.r_[line[[0, -1]], random.uniform(line[0], line[-1], 5)] for line in grid.axes)
    exact = {(0,): 2 * k * x + 3 * y, (1,): 3 * x - 1, (0, 0): 2 * k, (0, 1): 3, (1, 0): 3, (1, 1): 0}
    for axes, expected in exact.items():
        np.testing.assert_allclose(solution.derivative(*axes)(x, y), np.broadcast_to(expected, (2, 7)), atol=1e-8)


@pytest.mark.parametrize("kind", ["graded", "periodic", "given"])
def test_edges_and_seams_are_of_second_order(kind):
    f, errors = lambda x: np.sin(x + 1), []
    for n in (64, 128, 256):
        line = clustered(0, 2, n + 1, around=0.5, width=1) if kind == "graded" else np.arange(n) * 2 * np.pi / n
        grid = Grid(line, periodic=kind == "periodic")
        solution = holding(f, grid, **({"boundary": f} if kind == "given" else {}))
        x = np.linspace(0, 7 if kind == "periodic" else line[-1], 2001)
        errors.append([abs(solution.derivative(*[0] * k)(x) - f(x + k * np.pi / 2)).max() for k in (1, 2)])
    assert orders(errors).min() >= 1.8


def test_gamma_jumps_at_a_free_boundary_without_ringing():
    # The perpetual put with r = σ²/2 is 1/(4s) above s = 1/2.
    stock = Control(diffusion=lambda s: s * s, drift=lambda s: s, discount=1)
    put = Problem(stock, lower_obstacle=lambda s: 1 - s, boundary=[(0.9, 0.125)], sense="max")
    solution = solve_stationary(put, Grid(np.linspace(0.1, 2, 300)))
    (s,), delta, gamma = solution.grid.axes, solution.derivative(0), solution.derivative(0, 0)
    np.testing.assert_allclose(delta.values, np.where(solution.stopped, -1, -0.25 / s**2), atol=0.02)
    np.testing.assert_allclose(gamma.values, np.where(solution.stopped, 0, 0.5 / s**3), rtol=0.01, atol=1e-6)
    between = np.linspace(0.45, 0.55, 500)
    assert -1e-6 < gamma(between).min() < gamma(between).max() < 4.1 and delta(between).min() > -1 - 1e-9


@pytest.mark.parametrize("field", ["switch", "intervention"])
def test_each_side_of_a_move_has_its_own_slope(field):
    x = np.linspace(-1, 1, 10)
    solution = replace(holding(abs, Grid(x)), **{field: np.where(x < 0, 0, -1)})
    np.testing.assert_allclose(solution.derivative(0).values, np.sign(x))


def test_the_value_outside_a_domain_does_not_enter():
    disc = lambda x, y: x * x + y * y < 0.8
    solution = holding(lambda x, y: x * y, Grid(*[np.linspace(-1, 1, 41)] * 2), domain=disc, boundary=100)
    angle = np.linspace(0, 2 * np.pi, 200)
    x, y = 0.89 * np.cos(angle), 0.89 * np.sin(angle)
    np.testing.assert_allclose(solution.derivative(0)(x, y), y, atol=0.05)
    np.testing.assert_allclose(solution.derivative(0, 1)(x, y), 1, atol=1e-3)
    assert solution.derivative(0)(0.9, 0.9) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("axes", [(), (2,), (-1,), ("x",), (0.0,), (True,), ((0, 1),), (0, 0, 0), ("t", "t"), ("t",)])
def test_other_derivatives_are_refused(axes):
    with pytest.raises(ipde.ProblemError, match="derivative"):
        holding(1, Grid(range(3), range(3))).derivative(*axes)


def test_too_few_nodes_and_points_outside_are_refused():
    solution = holding(lambda x: 3 * x, Grid([0, 1]))
    assert solution.derivative(0)(0.2) == pytest.approx(3)
    with pytest.raises(ipde.ProblemError, match="needs 3 nodes"):
        solution.derivative(0, 0)
    with pytest.raises(ipde.ProblemError, match="outside the box"):
        solution.derivative(0)(2)
