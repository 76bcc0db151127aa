"""Whole solves against closed forms and manufactured solutions."""

import numpy as np
import pytest
from grid_cases import circle, mesh, order_of
from scipy import special

from ipde_sparse import (
    BDF2,
    Control,
    Grid,
    Jumps,
    Problem,
    ProblemError,
    Theta,
    assemble,
    clustered,
    levy,
    solve,
    solve_stationary,
)


@pytest.mark.parametrize("order, method, least", [(2, BDF2(), 1.8), (1, Theta(), 0.9)])
@pytest.mark.parametrize("sense", ["min", "max"])
def test_controls_with_different_singular_measures(order, method, least, sense):
    """u = exp(-t) cos x. Each source makes its control optimal on part of the circle and worse elsewhere."""
    measures = [levy.CGMY(1, 4, 6, 1.2), levy.FractionalLaplacian(1.7), levy.CGMY(0.5, 3, 3, 0.6)]
    scores = lambda x: np.cos(x - 2 * np.pi / 3 * np.arange(3)[:, None] + 0.01)

    def control(k):
        def source(t, x):
            loss = (scores(x).max(axis=0) - scores(x)[k]) * (1 if sense == "min" else -1)
            return loss - ((1 + measures[k].exponent(1)) * np.exp(1j * x - t)).real

        return Control(jumps=measures[k], source=source)

    problem, counts, errors = Problem(map(control, range(3)), initial=np.cos, sense=sense), [32, 64, 128], []
    for count in counts:
        x = circle(count)
        solution = solve(problem, Grid(x, periodic=True), 0.5, count // 4, stepping=method, order=order)
        errors.append(np.abs(solution.values - np.exp(-0.5) * np.cos(x)).max())
    assert order_of(counts, errors) >= least
    assert np.mean(solution.policy == scores(x).argmax(axis=0)) > 0.95


STRONG = np.array([[0.5, 0.0475], [0.0475, 0.005]])
RANK_ONE = np.outer([1, -0.618], [1, -0.618]) / 2


@pytest.mark.parametrize("diffusion, least", [(STRONG, 1.7), (RANK_ONE, 0.85), ([[1, -0.9], [-0.9, 1]], 1.7)])
@pytest.mark.parametrize("side", ["value", "mask", "graded"])
def test_wide_stencils_next_to_a_boundary_value(diffusion, least, side):
    wave, drift = np.array([1.0, -1.5]), np.array([0.3, 0.02])
    exact = lambda x, y: np.sin(x - 1.5 * y)
    source = lambda x, y: (1 + wave @ diffusion @ wave) * exact(x, y) - wave @ drift * np.cos(x - 1.5 * y)
    domain = (lambda x, y: x**2 + y**2 < 0.8) if side == "mask" else None
    problem = Problem(
        Control(diffusion=diffusion, drift=drift, discount=1, source=source), boundary=exact, domain=domain
    )
    # A coarse graded grid has no room for Selling's offsets, and the constant of wide arms varies with the grid.
    counts, errors = [16, 32, 64, 128, 192] if diffusion is RANK_ONE else [64, 128], []
    for count in counts:
        line = clustered(-1, 1, count + 1, around=0.2, width=1) if side == "graded" else np.linspace(-1, 1, count + 1)
        grid = Grid(line, line)
        errors.append(np.abs(solve_stationary(problem, grid).values - exact(*mesh(grid))).max())
    assert order_of(counts, errors) >= least


@pytest.mark.parametrize("diffusion, least", [(STRONG, 0.9), (RANK_ONE, 0.8), ([[1, 0.5], [0.5, 1]], 1.8)])
def test_wide_stencils_next_to_a_reflecting_side(diffusion, least):
    (a, b), (_, c) = diffusion
    exact = lambda x, y: np.cos(x) * np.cos(2 * y)
    source = lambda x, y: (
        (1 + a + 4 * c) * exact(x, y) - 4 * b * np.sin(x) * np.sin(2 * y) + np.sin(x) * np.cos(2 * y) / 5
    )
    problem = Problem(Control(diffusion=diffusion, drift=[0.2, 0], discount=1, source=source))
    counts, errors = [32, 64, 128], []
    for count in counts:
        grid = Grid(*[np.linspace(0, np.pi, count + 1)] * 2)
        errors.append(np.abs(solve_stationary(problem, grid).values - exact(*mesh(grid))).max())
    assert order_of(counts, errors) >= least


@pytest.mark.parametrize(
    "method, least", [(Theta(), 0.9), (Theta(0.5, 0.5, allow_nonmonotone=True), 1.8), (BDF2(), 1.8)]
)
@pytest.mark.parametrize("size", [None, lambda t, x, z: (1 + t) * z, lambda t, x, z: (1 + t * x) * z])
def test_everything_depends_on_time(method, least, size):
    measure, exact = levy.Merton(2, 0.1, 0.3), lambda t, x: np.cos(x + 2 * t)
    diffusion, drift, discount, rate = (
        lambda t, x: 0.3 + t * x**2,
        lambda t, x: t - x,
        lambda t, x: t,
        lambda t, x: 1 + t * x,
    )

    def source(t, x):
        jumps = rate(t, x) * measure.exponent(1 if size is None else size(t, x, 1))
        symbol = -diffusion(t, x) + 1j * drift(t, x) - discount(t, x) + jumps
        return ((2j - symbol) * np.exp(1j * (x + 2 * t))).real

    jumps = Jumps(measure, rate=rate, size=size)
    control = Control(diffusion=diffusion, drift=drift, discount=discount, source=source, jumps=jumps)
    problem, counts, errors = Problem(control, initial=exact, boundary=exact), [8, 16], []
    for count in counts:
        x = np.linspace(-1, 1, 4 * count + 1)
        errors.append(np.abs(solve(problem, Grid(x), 0.5, count, stepping=method).values - exact(0.5, x)).max())
    assert order_of(counts, errors) >= least


@pytest.mark.parametrize("size", [None, lambda x, z: (1 + 0.1 * x) * z])
def test_a_domain_and_obstacles_that_move(size):
    """u = 1 + t solves the equation, and the obstacles come to bind only at the last step."""
    x, rising = np.linspace(-1, 1, 21), lambda t, x: 1 + t
    problem = Problem(
        Control(diffusion=0.1, source=1, jumps=Jumps(levy.CGMY(1, 3, 5, 1.2), size=size)),
        initial=1,
        boundary=rising,
        domain=lambda t, x: np.abs(x - t) < 0.55,
        lower_obstacle=lambda t, x: np.where(np.isclose(x, 0.8), 5 * t - 2.5, -np.inf),
        upper_obstacle=lambda t, x: 2.6 - t / 10,
    )
    solution = solve(problem, Grid(x), 1, 5, save_at=[0.8])
    np.testing.assert_allclose(solution.at(0.8).values, 1.8)
    assert solution(0.8) == pytest.approx(2.5) and np.flatnonzero(solution.stopped).tolist() == [18]
    np.testing.assert_allclose(solution.values[:15], 2)
    assert solution.values[15:-1].min() > 2.01


def black_scholes(spot, strike, rate, volatility):
    d = (np.log(spot / strike) + rate) / volatility + volatility / 2
    return spot * special.ndtr(d) - strike * np.exp(-rate) * special.ndtr(d - volatility)


@pytest.mark.parametrize("width", [5, 10, 20, 30])
@pytest.mark.parametrize("method", [BDF2(), Theta(1, 0)])
@pytest.mark.filterwarnings("ignore::ipde_sparse.AccuracyWarning")
def test_a_growing_payoff_is_right_or_the_bound_shows_it(width, method):
    measure, call = levy.Merton(0.5, -0.1, 0.3), lambda x: np.maximum(np.exp(x) - 1, 0)
    control = Control(volatility=0.2, drift=measure.martingale_drift() - 0.02, jumps=measure)
    grid = Grid(np.linspace(-width, width, 100 * width + 1))
    solution = solve(Problem(control, initial=call, boundary=call), grid, 1, 50, stepping=method)
    n, growth = np.arange(20), np.exp(-0.1 + 0.045)
    prices = black_scholes(growth**n * np.exp(0.5 * (1 - growth)), 1, 0, np.sqrt(0.04 + 0.09 * n))
    error = abs(solution(0.0) - prices @ (np.exp(-0.5) * 0.5**n / special.factorial(n)))
    assert error < 1e-3 + (solution.error_bound if width > 20 else 0)


@pytest.mark.parametrize("volatility", [0.03, 0])
def test_an_american_call_under_a_negative_rate_is_exercised(volatility):
    call = lambda s: np.maximum(s - 80, 0)
    control = Control(volatility=lambda s: volatility * s, drift=lambda s: -0.05 * s, discount=-0.05)
    problem = Problem(control, initial=call, boundary=call, lower_obstacle=call, sense="max")
    solution = solve(problem, Grid(np.linspace(0, 200, 401)), 3, 60)
    assert solution(100) == pytest.approx(20, abs=1e-9) and solution.stopped[200]


@pytest.mark.parametrize("method", [Theta(), BDF2()])
def test_an_american_put_is_convex(method):
    put, spots = lambda s: np.maximum(7.67 - s, 0), np.linspace(0, 30, 601)
    control = Control(volatility=lambda s: 0.215 * s, drift=lambda s: 0.12 * s, discount=0.133)
    solution = solve(
        Problem(control, initial=put, boundary=put, lower_obstacle=put), Grid(spots), 1.65, 50, stepping=method
    )
    assert np.diff(solution.values, 2).min() >= -1e-9 and np.diff(solution.values).max() <= 1e-9
    edge = np.flatnonzero(solution.stopped).max()
    assert solution.stopped[: edge + 1].all() and 6 < spots[edge] < 7.05


@pytest.mark.parametrize("as_array", [False, True])
def test_the_perpetual_put(as_array):
    x = np.linspace(-2, 10, 4000)
    put, power = lambda x: np.maximum(1 - np.exp(x), 0), 2 * 0.05 / 0.3**2
    problem = Problem(
        Control(volatility=0.3, drift=0.005, discount=0.05),
        boundary=put,
        lower_obstacle=put(x) if as_array else put,
        sense="max",
    )
    solution, edge = solve_stationary(problem, Grid(x)), power / (1 + power)
    assert solution(0.0) == pytest.approx((1 - edge) * edge**power, abs=1e-5)
    assert solution.stats.policy_iterations < 60  # from a cold start, one for each node that the boundary moves


def test_a_domain_knocks_out_an_american_option_as_the_edge_of_the_box_does():
    x, put = np.linspace(-1, 1, 41), lambda x: np.maximum(-x, 0)
    control = Control(diffusion=0.05, jumps=Jumps(levy.Atoms([-0.5], [2]), compensate="none"))
    data = {"initial": put, "boundary": 0, "sense": "max"}
    masked = solve(Problem(control, domain=x > x[10], lower_obstacle=put, **data), Grid(x), 1, 5)
    cut = solve(Problem(control, lower_obstacle=np.r_[0, put(x[11:])], **data), Grid(x[10:]), 1, 5)
    np.testing.assert_allclose(masked.values, np.r_[np.zeros(10), cut.values], atol=1e-8)
    assert not masked.stopped[:11].any()


def test_no_discount_is_solved_if_absorbed_and_refused_if_reflected():
    x, control = np.linspace(0, 1, 11), Control(diffusion=0.5, source=1)
    solution = solve_stationary(Problem(control, boundary=[(0, "reflecting")]), Grid(x))
    np.testing.assert_allclose(solution.values, x * (2 - x), atol=1e-9)
    for grid in (Grid(x), Grid(x, x), Grid(x, periodic=True)):
        with pytest.raises(ProblemError, match=r"singular.*node 0.*Add a positive discount"):
            solve_stationary(Problem(control), grid)


def test_every_node_stopped_and_identical_controls_are_solved_at_once():
    grid, control = Grid(circle(40), circle(30)), Control(diffusion=1, source=-1)
    stopped = solve(Problem(control, initial=0, lower_obstacle=0), grid, 1, 1)
    assert stopped.stopped.all() and not stopped.values.any() and stopped.stats.policy_iterations <= 1
    twins = solve(Problem([control] * 5, initial=0), grid, 1, 1)
    np.testing.assert_allclose(twins.values, -1)
    assert twins.stats.policy_iterations <= 3 and not twins.policy.any()


@pytest.mark.parametrize("stepping", [Theta(), BDF2()])
@pytest.mark.parametrize(("rate", "axis"), [(0, 0), (1, 0), (0.1, 0), (0.1, 1)])
def test_steps_with_kept_factors_agree_with_powers_of_the_matrix(stepping, rate, axis):
    grid = Grid(np.linspace(0, 6, 12, endpoint=False), np.linspace(0, 6, 8, endpoint=False), periodic=True)
    jumps = Jumps(levy.Merton(rate, 0.4, 0.5), axis=axis) if rate else None
    control = Control(diffusion=[[0.2, 0.05], [0.05, 0.1]], drift=[0.3, 0], jumps=jumps)
    old = values = np.random.default_rng(0).normal(size=grid.shape)
    solution = solve(Problem(control, initial=values), grid, 1, 10, stepping=stepping, tol=1e-12)
    generator = -assemble(Problem(control), grid).step(values, 1.0).matrices[0].toarray() + np.eye(grid.size)
    for step in range(10):
        known, weight = ((4 * values - old) / 3, 2 / 3) if step and stepping == BDF2() else (values, 1)
        old, values = values, np.linalg.solve(np.eye(grid.size) - 0.1 * weight * generator, known.ravel())
        values = values.reshape(grid.shape)
    np.testing.assert_allclose(solution.values, values, atol=1e-10)
