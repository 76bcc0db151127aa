"""Refinement of problems with dates, variables, interventions and averaged data."""

import math

import numpy as np
import pytest
from control_cases import regulator, riccati
from hypothesis import given, settings
from hypothesis import strategies as st
from known_prices import black_scholes
from scipy.optimize import brentq

import ipde_sparse as ipde
from ipde_sparse import BDF2, Control, Event, Grid, Problem, averaged, check_box, converge, levy

PUT = lambda x: np.maximum(100 - 100 * np.exp(x), 0)
STOCK = Control(volatility=0.25, drift=0.05 - 0.25**2 / 2, discount=0.05)
MONTHS = np.arange(12) / 12
BARRIER = math.log(0.85)


def bermudan_put():
    return Problem(STOCK, initial=averaged(PUT), boundary=PUT, events=Event(MONTHS[1:], lower=PUT))


def call_with_dividends():
    call = lambda x: np.maximum(100 * np.exp(x) - 100, 0)
    dividends = Event([0.25, 0.75], to=lambda x: np.log(np.exp(x) - 0.03), lower=call)
    return Problem(STOCK, initial=averaged(call), boundary=call, events=dividends)


def monthly_barrier_put(smoothed=averaged):
    jumps = levy.Kou(3, 0.2, 25, 10)
    drift = 0.05 - 0.01 - 0.15**2 / 2 + jumps.martingale_drift()
    stock = Control(volatility=0.15, drift=drift, discount=0.05, jumps=jumps)
    watch = Event(MONTHS[1:], factor=smoothed(lambda x: x > BARRIER))
    return Problem(stock, initial=averaged(lambda x: PUT(x) * (x > BARRIER)), boundary=0, events=watch)


# The prices are model-computed: by a cosine expansion, by nested quadrature, and by a cosine expansion.
@pytest.mark.parametrize(
    ("problem", "price"),
    [(bermudan_put, 7.92490239), (call_with_dividends, 9.578183), (monthly_barrier_put, 0.67351433)],
)
def test_contracts_with_dates_are_met_at_a_steady_second_order(problem, price):
    result = converge(problem(), Grid(np.linspace(-1.5, 1.5, 301)), 1, 96, at=0, sides=(), stepping=BDF2())
    assert abs(result.value - price) <= result.error < 1e-4 and result.notes == ()
    assert [row.order for row in result.rows[2:]] == pytest.approx([2, 2], abs=0.15)


def test_a_bare_step_in_an_event_is_an_unplaced_edge():
    result = converge(monthly_barrier_put(lambda f: f), Grid(np.linspace(-1.5, 1.5, 101)), 1, 24, at=0, sides=())
    assert abs(result.value - 0.67351433) <= result.error and "factor of event 0 has an edge" in str(result)
    cap = Event(0.5, upper=lambda x: np.where(x < BARRIER, 0, np.inf))
    result = converge(Problem(STOCK, initial=1, events=cap), Grid(np.linspace(-1, 1, 21)), 1, 4, at=0, sides=())
    assert "upper bound of event 0 has an edge" in str(result)


def test_every_step_between_uneven_dates_is_halved():
    # Implicit Euler for u' = -u has a closed form, and three steps fall on two dates as one in each interval.
    decay = Problem(Control(discount=1), initial=1, events=Event([0.3, 0.65], factor=2))
    result = converge(decay, Grid([0, 1]), 1, 3, at=0, sides=())
    expected = [4 * np.prod((1 + np.array([0.3, 0.35, 0.35]) / n) ** -n) for n in (1, 2, 4, 8)]
    assert [row.value for row in result.rows] == pytest.approx(expected)
    assert [row.steps for row in result.rows] == [3, 6, 12, 24]


@settings(max_examples=6)
@given(st.floats(90, 110))
def test_an_averaged_digital_shows_a_steady_second_order(strike):
    digital = lambda t, x: np.exp(-0.05 * t) * (100 * np.exp(x) > strike)
    problem = Problem(STOCK, initial=averaged(digital), boundary=digital)
    points = np.linspace(-0.4, 0.4, 9)  # at any one point, the leading term of the error may happen to vanish
    result = converge(problem, Grid(np.linspace(-1.5, 1.5, 121)), 1, 20, at=points, sides=(), stepping=BDF2())
    changes = np.array([abs(row.change).max() for row in result.rows[1:]])
    assert np.log2(changes[:-1] / changes[1:]) == pytest.approx([2, 2], abs=0.1) and "edge" not in str(result)
    assert np.all(abs(result.value - black_scholes(100 * np.exp(points), strike, 1, 0.05, 0.25)[1]) <= result.error)


def test_variables_and_their_bounds_are_refined():
    # min {c² + x² + c u' + u''/2} = u has the solution p x² + p, with p² + p = 1.
    exact = lambda x: (math.sqrt(5) - 1) / 2 * (x * x + 1)
    bounds = (lambda x: -1 - abs(x), lambda x: 1 + abs(x))
    steer = Control(
        diffusion=0.5, drift=lambda x, c: c, source=lambda x, c: c * c + x * x, discount=1, choose={"c": bounds}
    )
    result = converge(Problem(steer, boundary=exact), Grid(np.linspace(-2, 2, 21)), at=[0, 1])
    assert np.all(abs(result.value - exact(np.array([0, 1]))) <= result.error) and result.error.max() < 1e-4
    assert "edge" not in str(result)


def test_a_stationary_intervention_has_a_free_boundary():
    # Brownian motion at the running cost x², pushed at cost 1: u = x² + 1 + k cosh(√2 x), with u' = 1 and u'' = 0 at b.
    edge = brentq(lambda b: 2 * b - math.sqrt(2) * math.tanh(math.sqrt(2) * b) - 1, 0.1, 3)
    pushes = [ipde.Push(direction, 1) for direction in (1, -1)]
    problem = Problem(Control(diffusion=0.5, source=np.square, discount=1), interventions=pushes)
    result = converge(problem, Grid(np.linspace(-2, 2, 21)), at=0, sides=())
    assert abs(result.value - (1 - 1 / math.cosh(math.sqrt(2) * edge))) <= result.error < 0.05
    assert "intervention region has an edge" in str(result)


@settings(max_examples=10)
@given(st.floats(0.55, 0.95), st.integers(11, 30))
def test_diffusion_finds_the_edge_of_a_domain_and_jumps_do_not(end, count):
    domain, grid = lambda x: abs(x) < end, Grid(np.linspace(-1, 1, count))
    problem = Problem(Control(diffusion=1, discount=1, source=1), boundary=0, domain=domain)
    result = converge(problem, grid, at=0, sides=())
    assert abs(result.value - (1 - 1 / math.cosh(end))) <= min(result.error, 1e-4) and "edge" not in str(result)
    leaping = Problem(Control(diffusion=1, source=1, jumps=levy.Merton(1, 0, 0.3)), boundary=0, domain=domain)
    assert "domain" in str(converge(leaping, grid, at=0, sides=(), levels=3))


def test_a_constrained_side_is_moved_only_on_request_and_other_sides_take_their_data_along():
    problem = Problem(Control(drift=1, discount=1), boundary=[("constrained", ipde.Outside(1))])
    grid = Grid(np.linspace(0, 1, 201))
    (high,) = check_box(problem, grid, at=0).sides
    assert (high.end, high.change) == ("high", pytest.approx(math.exp(-1.5) - math.exp(-1), abs=2e-3))
    assert [side.end for side in check_box(problem, grid, at=0, sides=0).sides] == ["low", "high"]
    sloped = Problem(Control(diffusion=1, discount=1), boundary=[(0, ipde.Slope(1))])
    (side,) = check_box(sloped, grid, at=1, sides=(0, "high")).sides
    assert side.change == pytest.approx(math.sinh(1) * (1 / math.cosh(1.5) - 1 / math.cosh(1)), abs=1e-4)


def test_any_start_serves_every_level_and_every_box():
    problem, grid = Problem(Control(diffusion=1, source=1), boundary=0), Grid(np.linspace(-1, 1, 9))
    for start in (np.cos, np.ones(9), ipde.solve_stationary(problem, grid)):
        result = converge(problem, grid, at=0, start=start, levels=3)
        assert [result.value, result.box.change] == pytest.approx([0.5, 1])


def test_a_step_in_an_obstacle_or_a_source_is_allowed_for():
    """On these grids one node stays the nearest to the edge, so the levels agree with each other and are all wrong."""
    edge, grid = 0.2232, Grid(np.linspace(-1, 1, 81))
    touch = Problem(Control(volatility=0.2), initial=0, lower_obstacle=lambda x: 1.0 * (x >= edge))
    result = converge(touch, grid, 1, 12, at=0, sides=(), stepping=BDF2())
    assert 1e-3 < abs(result.value - math.erfc(edge / 0.2 / math.sqrt(2))) < result.error
    # The best q is 0, and then -u'' is 1 beyond the edge.
    heated = Control(diffusion=1, source=lambda x, q: (x > 0.4995) + q**2, choose={"q": (0, 1)})
    result = converge(Problem(heated, boundary=0), grid, at=0, sides=())
    assert 1e-4 < abs(result.value - (1 - 0.4995) ** 2 / 4) < result.error


def test_an_edge_that_appears_later_is_found():
    watch = Event([0.25, 0.5], factor=lambda t, x: (x > BARRIER) | (t < 0.3))
    result = converge(Problem(STOCK, initial=1, events=watch), Grid(np.linspace(-2, 2, 81)), 1, 8, at=0, sides=())
    above = (0.5 * (0.05 - 0.25**2 / 2) - BARRIER) / (0.25 * math.sqrt(0.5))
    assert abs(result.value - math.exp(-0.05) * math.erfc(-above / math.sqrt(2)) / 2) < result.error
    assert "factor of event 0 has an edge" in str(result)


def test_a_term_structure_is_allowed_for_and_an_event_on_its_date_restores_the_order():
    date, grid = 182 / 365, Grid(np.linspace(-2, 2, 161))
    sigma = lambda t, x: 0.35 if t <= date else 0.15
    stock = Control(volatility=sigma, drift=lambda t, x: 0.05 - sigma(t, x) ** 2 / 2, discount=0.05)
    price = black_scholes(100, 100, 1, 0.05, math.sqrt(0.35**2 * date + 0.15**2 * (1 - date)))[0]
    bare, dated = (
        converge(Problem(stock, initial=PUT, events=events), grid, 1, 12, at=0, sides=(), stepping=BDF2())
        for events in ((), Event(date))
    )
    assert 5e-3 < abs(bare.value - price) < bare.error and "jumps in time" in str(bare)
    assert abs(dated.value - price) < dated.error < 1e-3 and dated.notes == ()


def test_a_jump_in_time_is_found_against_a_trend():
    problem = Problem(Control(source=lambda t, x: t - 0.05 * (t > 0.51)), initial=0)
    result = converge(problem, Grid([0, 1]), 1, 10, at=0, sides=(), stepping=BDF2())
    assert abs(result.value - (0.5 - 0.05 * 0.49)) < result.error and "jumps in time" in str(result)


@pytest.mark.parametrize(
    "sigma",
    [
        lambda t, x: 0.2 + 0.1 * np.sin(9 * t),
        lambda t, x: max(t - 0.624, 0),
        lambda t, x: np.exp(-(((t - 0.2) / 0.03) ** 2)),
        lambda t, x: np.sqrt(t),
    ],
)
def test_a_continuous_term_structure_has_no_edge(sigma):
    result = converge(Problem(Control(volatility=sigma), initial=PUT), Grid(np.linspace(-2, 2, 41)), 1, 8, at=0)
    assert "allows for it" not in str(result)


def test_a_problem_with_no_discount_and_no_exit_has_its_average_refined():
    result = converge(regulator(0), Grid(np.linspace(-4, 4, 81)), at=0)
    assert abs(result.value - riccati(0)[2]) < result.error < 1e-3 and result.converged
    assert result.solution.average == result.rows[-1].value and "long-run average" in str(result)
    assert check_box(regulator(0), Grid(np.linspace(-0.5, 0.5, 21)), at=0).change > 1e-2
