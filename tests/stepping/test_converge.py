import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_prices import black_scholes

from ipde_sparse import (
    BDF2,
    Control,
    Event,
    Grid,
    Impulse,
    Jumps,
    MonotonicityError,
    Problem,
    ProblemError,
    Push,
    Regimes,
    Theta,
    clustered,
    converge,
    levy,
    solve,
)
from ipde_sparse.accuracy._estimate import estimate
from ipde_sparse.accuracy._refine import halved

HEAT = Problem(Control(diffusion=1), initial=np.cos)
MARKET = Control(volatility=0.2, drift=0.05 - 0.02, discount=0.05)
SCHEMES = st.fixed_dictionaries({"stepping": st.sampled_from([Theta(), BDF2()]), "order": st.sampled_from([1, 2])})


def circle(count):
    return Grid(np.linspace(0, 2 * np.pi, count, endpoint=False), periodic=True)


@pytest.mark.parametrize(("stepping", "order"), [(BDF2(), 2), (Theta(), 1)])
def test_the_order_is_observed_and_extrapolation_gains(stepping, order):
    result = converge(HEAT, circle(64), 1, 10, at=(0,), stepping=stepping)
    assert result.steady and result.converged and result.order == pytest.approx(order, abs=0.1)
    assert abs(result.value - math.exp(-1)) <= result.error < abs(result.rows[-2].value - math.exp(-1))
    assert abs(result.value - math.exp(-1)) < abs(result.rows[-1].value - math.exp(-1)) / 10


def test_the_rows_are_plain_solves_and_print_as_a_table():
    result = converge(HEAT, circle(16), 1, 10, at=0)
    assert [(row.nodes, row.steps) for row in result.rows] == [((16 * k,), 10 * k) for k in (1, 2, 4, 8)]
    assert result.rows[1].value == pytest.approx(solve(HEAT, circle(32), 1, 20)(0), abs=1e-9)
    assert result.rows[2].change == result.rows[2].value - result.rows[1].value
    assert result.solution(0) == result.rows[-1].value
    lines = str(result).splitlines()
    assert lines[0].split() == ["nodes", "steps", "value", "change", "order", "seconds"]
    assert lines[4].split()[:2] == ["128", "80"] and "extrapolated" in lines[5]


def test_tol_ends_the_refinement_or_is_reported_as_missed():
    run = lambda tol: converge(HEAT, circle(16), 1, 20, at=(0,), tol=tol, levels=5, stepping=BDF2())
    met, missed = run(1e-2), run(1e-12)
    assert met.converged and met.error <= 1e-2 and len(met.rows) == 3 and "not reached" not in str(met)
    assert not missed.converged and len(missed.rows) == 5 and "tol = 1e-12 was not reached" in str(missed)


def test_two_levels_give_no_estimate():
    result = converge(HEAT, circle(16), 1, 10, at=(0,), levels=2)
    assert (result.error, result.order, result.converged) == (math.inf, None, False)
    assert "three levels" in str(result)


@pytest.mark.parametrize("source", [0, 1])
def test_an_exact_scheme_shows_no_order_and_a_tiny_error(source):
    result = converge(Problem(Control(diffusion=1, source=source), boundary=0), Grid(np.linspace(-1, 1, 9)), at=(0.5,))
    assert abs(result.value - 0.375 * source) <= result.error < 1e-8
    assert result.order is None and result.converged and "nan" not in str(result)


def test_a_value_without_a_limit_gets_no_estimate():
    spike = Problem(Control(diffusion=1, source=lambda x: np.where(x == 0, 0, np.abs(x) ** -1.5)), boundary=0)
    result = converge(spike, Grid(np.linspace(-1, 1, 17)), at=(0,))
    assert result.error == math.inf and not result.steady and not result.converged and "not steady" in str(result)


def test_regimes_give_one_value_each():
    problems = [Problem(Control(diffusion=a), initial=np.cos) for a in (0.5, 2)]
    result = converge(Regimes(problems, rates=np.zeros((2, 2))), circle(16), 0.5, 20, at=(0,), stepping=BDF2())
    assert result.value.shape == result.rows[-1].change.shape == (2,)
    assert np.abs(result.value - np.exp([-0.25, -1])).max() <= result.error < 1e-3
    assert str(result).splitlines()[1].count(",") == 1


def test_growing_data_do_not_drown_the_value_in_the_solvers_tolerance():
    call = lambda t, x: np.maximum(100 * np.exp(x) - 100 * np.exp(-0.05 * t), 0)
    problem, grid = Problem(MARKET, initial=call, boundary=call), Grid(np.linspace(-8, 8, 401))
    result = converge(problem, grid, 1, 10, at=(0,), stepping=BDF2(), linear_solver="amg", sides=())
    exact = black_scholes(100, 100, 1, 0.05, 0.2)[0] + 100 - 100 * math.exp(-0.05)
    assert result.steady and abs(result.value - exact) <= result.error < 2e-3


def test_a_level_beyond_memory_loses_no_earlier_one(monkeypatch):
    monkeypatch.setenv("IPDE_MEMORY_GB", "0.0002")
    result = converge(HEAT, circle(32), 1, 5, at=(0,), levels=9)
    assert 3 <= len(result.rows) < 9 and not result.converged
    assert abs(result.value - math.exp(-1)) <= result.error < 1e-2
    assert f"Level {len(result.rows) + 1} could not be solved" in str(result) and "GB" in str(result)


def test_a_failure_before_any_estimate_is_raised_with_its_level():
    with pytest.raises(MonotonicityError, match="level 2 of converge"):
        converge(HEAT, circle(16), 1, 14, at=(0,), stepping=Theta(0, 0))


@given(st.floats(85, 115), st.floats(-0.2, 0.2), st.integers(40, 120), st.booleans(), SCHEMES)
def test_the_error_covers_kinks_and_jumps_between_nodes(strike, point, count, graded, options):
    grid = Grid(clustered(-1.5, 1.5, count, around=0, width=0.3) if graded else np.linspace(-1.5, 1.5, count))
    put = lambda t, x: np.maximum(strike * np.exp(-0.05 * t) - 100 * np.exp(x), 0)
    digital = lambda t, x: np.exp(-0.05 * t) * (100 * np.exp(x) > strike)
    for payoff, exact in zip((put, digital), black_scholes(100 * math.exp(point), strike, 1, 0.05, 0.2), strict=True):
        result = converge(Problem(MARKET, initial=payoff, boundary=payoff), grid, 1, 6, at=point, sides=(), **options)
        assert abs(result.value - exact) <= result.error
        assert ("initial value has an edge" in str(result)) == (payoff is digital)
        assert result.steady or "not steady" in str(result)


@settings(max_examples=12)
@given(st.floats(0.1, 1.9), st.floats(-1, 1), st.floats(0, 6), SCHEMES)
def test_the_error_covers_mixed_orders_of_singular_jumps(order, drift, point, options):
    problem = Problem(Control(drift=drift, jumps=levy.FractionalLaplacian(order)), initial=np.cos)
    result = converge(problem, circle(24), 1, 5, at=(point,), **options)
    assert abs(result.value - math.exp(-1) * math.cos(point + drift)) <= result.error


@settings(max_examples=12)
@given(st.floats(0.3, 1.8), st.floats(1, 1.3), st.integers(15, 50))
def test_the_error_covers_a_domain_that_ends_between_nodes(order, end, count):
    flight = Control(jumps=levy.FractionalLaplacian(order), source=1)
    problem = Problem(flight, boundary=0, domain=lambda x: np.abs(x) < 1)
    result = converge(problem, Grid(np.linspace(-end, end, count)), at=(0,), sides=())
    assert abs(result.value - 1 / math.gamma(1 + order)) <= result.error


@settings(max_examples=300)
@given(st.sampled_from([(2, 1), (1.5, 1), (2, 0.5), (2, 4)]), st.floats(-30, 30), st.integers(3, 7))
def test_the_estimate_covers_any_mix_of_two_powers(powers, weight, levels):
    widths = 0.5 ** np.arange(levels)
    found = estimate((widths ** powers[0] + weight * widths ** powers[1]).tolist(), [1e-13] * levels)
    assert abs(found.value) <= found.error


def test_changes_within_the_noise_give_no_order():
    found = estimate([1 + 16e-10, 1 + 4e-10, 1 + 1e-10, 1 + 0.25e-10], [1e-8] * 4)
    assert found.order is None and 1e-8 <= found.error < 1e-7


def test_halving_keeps_uniform_periodic_and_graded_axes_what_they_are():
    graded = lambda count: np.sinh(np.linspace(-2, 3, count))
    grid = Grid(np.linspace(0.1, 0.7, 7), np.arange(5) / 5, graded(21), periodic=[False, True, False])
    finer, times = halved(*halved(grid, np.linspace(0, 1, 5) ** 2))
    np.testing.assert_allclose(finer.axes[0], np.linspace(0.1, 0.7, 25), atol=1e-15)
    np.testing.assert_allclose(finer.axes[1], np.arange(20) / 20, atol=1e-15)
    np.testing.assert_allclose(np.diff(finer.axes[2]), np.diff(graded(81)), rtol=0.01)
    np.testing.assert_allclose(times, np.linspace(0, 1, 17) ** 2, atol=1e-14)
    assert finer.periodic == grid.periodic and None not in finer._steps[:2]


@given(st.lists(st.floats(1e-4, 10), min_size=1, max_size=12))
def test_halving_keeps_the_nodes_of_any_axis_in_order(gaps):
    line = np.cumsum([0, *gaps])
    finer, times = halved(*halved(Grid(line), line))
    np.testing.assert_allclose(finer.axes[0][::4], line, atol=1e-9)
    assert np.all(np.diff(times) > 0)


@pytest.mark.parametrize(
    ("problem", "name"),
    [
        (Problem(Control(diffusion=1), initial=np.ones(16)), "initial value"),
        (Problem(Control(diffusion=np.ones(16)), initial=1), "diffusion of control 0"),
        (Problem(Control(drift=[1.0] * 16, name="up"), initial=1), "drift of control 'up'"),
        (Problem(Control(jumps=Jumps(levy.Kou(1, 0.5, 9, 9), rate=np.ones(16))), initial=1), "jump rate of control 0"),
        (Regimes([HEAT, Problem(Control(), lower_obstacle=np.ones(16))], switching_cost=1), "obstacle in regime 1"),
        (Problem(Control(drift=lambda x, c: c, choose={"c": (0, np.ones(16))})), "bound on 'c' of control 0"),
        (Problem(Control(), events=Event(1, lower=np.ones(16))), "lower bound of event 0"),
        (Problem(Control(), events=Event(1, to=np.ones(16))), "target of event 0"),
        (Problem(Control(), interventions=Impulse(0, np.ones(16), name="reset")), "cost of intervention 'reset'"),
        (Problem(Control(), interventions=Push(np.ones(16), 1)), "direction of intervention 0"),
    ],
)
def test_arrays_cannot_be_refined(problem, name):
    with pytest.raises(ProblemError, match=f"{name} is an array.*function"):
        converge(problem, circle(16), 1, 4, at=(0,))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"at": [(0, 1)]}, "one point"),
        ({"at": []}, "one point"),
        ({"at": [0, 9]}, "outside the box"),
        ({"at": "middle"}, "one point"),
        ({"at": (9,)}, "outside the box"),
        ({"tol": 0}, "positive absolute error"),
        ({"tol": math.nan}, "positive absolute error"),
        ({"levels": 1}, "at least 2"),
        ({"steps": None}, "both horizon and steps"),
        ({"horizon": None, "steps": None, "stepping": BDF2()}, "not an option of a stationary solve"),
        ({"grid": np.arange(5)}, "a Grid"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    arguments = {"problem": HEAT, "grid": Grid(np.linspace(0, 3, 9)), "horizon": 1, "steps": 4, "at": (0,)}
    with pytest.raises(ProblemError, match=message):
        converge(**arguments | change)


def test_a_point_that_every_level_stops_too_early_is_not_taken_for_exact():
    put = lambda x: np.maximum(100 - 100 * np.exp(x), 0)
    limit = 100 * 2.5 / 3.5  # the perpetual put is exercised below this price, and falls like price^-2.5 above it
    exact = lambda x: np.where(100 * np.exp(x) > limit, (100 - limit) * (100 * np.exp(x) / limit) ** -2.5, put(x))
    point = math.log(limit / 100) + 0.002
    problem = Problem(MARKET, boundary=exact, lower_obstacle=put)
    result = converge(problem, Grid(point + np.linspace(-1, 1, 21)), at=(point,), sides=())
    assert [row.value for row in result.rows] == pytest.approx([put(point)] * 4, abs=1e-12)
    assert 1e-4 < exact(point) - result.value <= result.error and "free boundary" in str(result)


def test_many_points_are_judged_as_each_would_be_alone():
    put = lambda t, x: np.maximum(100 * np.exp(-0.05 * t) - 100 * np.exp(x), 0)
    run = lambda at: converge(Problem(MARKET, initial=put, boundary=put), grid, 1, 8, at=at, sides=0, stepping=BDF2())
    grid, points = Grid(np.linspace(-1.5, 1.5, 61)), np.linspace(-0.3, 0.3, 25)
    many, alone = run(points), run([points[3]])
    assert many.value.shape == many.error.shape == many.rows[-1].change.shape == many.box.value.shape == (25,)
    assert np.all(abs(many.value - black_scholes(100 * np.exp(points), 100, 1, 0.05, 0.2)[0]) <= many.error)
    assert (many.value[3], many.error[3]) == (pytest.approx(alone.value), pytest.approx(alone.error, rel=0.01))
    assert type(alone.value) is type(alone.error) is float and run([[0.1]]).error.shape == (1,)
    assert "at x = -0.3\n" in str(many) and "and 9 more points" in str(many) and many.converged


def test_many_points_with_regimes_in_a_plane_must_all_meet_tol():
    waves = [Problem(Control(diffusion=a, discount=1, source=lambda x, y: np.cos(x) + 0 * y)) for a in (1, 3)]
    grid, x = Grid(circle(8).axes[0], [0, 1], periodic=[True, False]), np.array([0, np.pi / 2, np.pi / 4])
    result = converge(Regimes(waves), grid, at=[(each, 0.5) for each in x], tol=2e-4, levels=6)
    assert result.value.shape == result.box.sides[0].change.shape == (2, 3) and len(result.rows) > 3
    assert np.all(abs(result.value - np.cos(x) / [[2], [4]]) <= result.error) and result.error.max() <= 2e-4


def test_halving_keeps_the_grading_between_events():
    times = lambda count: np.r_[np.linspace(0, 1, count + 1) ** 2, 1 + np.linspace(0, 0.1, count + 1)[1:]]
    np.testing.assert_allclose(halved(circle(4), times(4), [1.0, 0.0])[1], times(8), atol=1e-14)
