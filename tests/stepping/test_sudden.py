"""Data that break a constraint, and constraints that jump: every stepping has the same limit."""

import numpy as np
import pytest
from grid_cases import order_of, pick
from hypothesis import given, settings
from hypothesis import strategies as st

from ipde_sparse import BDF2, Control, Grid, Impulse, Outside, Problem, Push, Regimes, Theta, converge, solve

LINE = Grid(np.linspace(-1, 1, 11))
HEAT = Control(diffusion=1)
CRANK_NICOLSON = Theta(0.5, 0.5, allow_nonmonotone=True)
steppings = pytest.mark.parametrize("stepping", [Theta(), BDF2(), CRANK_NICOLSON], ids=["euler", "bdf2", "crank"])
loops = pytest.mark.parametrize("linear_solver", ["auto", "amg"])  # the compiled loop, and the general one


@steppings
@loops
@pytest.mark.parametrize("size", [1, 1e-6])
@pytest.mark.parametrize("date", [0, 0.5])
@pytest.mark.parametrize(("side", "sign"), [("lower_obstacle", 1), ("upper_obstacle", -1)])
def test_values_are_lifted_to_an_obstacle_and_no_further(side, sign, date, size, stepping, linear_solver):
    obstacle = (lambda t, x: 3 + 0 * x + sign * size * (t >= date)) if date else 3 + sign * size
    problem = Problem(HEAT, initial=3, **{side: obstacle})
    solution = solve(problem, LINE, 1, 10, stepping=stepping, linear_solver=linear_solver, tol=1e-12)
    assert solution.values - 3 == pytest.approx(sign * size, rel=1e-4)


def test_converge_certifies_the_obstacle_and_not_an_overshoot():
    result = converge(Problem(HEAT, initial=0, lower_obstacle=1), LINE, 1, 10, at=(0,), stepping=BDF2())
    assert result.value == pytest.approx(1, abs=1e-8)


@steppings
@pytest.mark.parametrize(("sense", "expected"), [("max", (0.9, 1)), ("min", (0, 0.1))])
def test_data_that_break_a_switching_constraint(sense, expected, stepping):
    modes = Regimes([Problem(HEAT, initial=value, sense=sense) for value in (0, 1)], switching_cost=0.1)
    assert solve(modes, LINE, 1, 10, stepping=stepping)(0.3) == pytest.approx(expected)


@steppings
@pytest.mark.parametrize("move", [Impulse(-1, 0.25), Push(-1, 0.25)], ids=["impulse", "push"])
def test_data_that_an_intervention_improves_at_once(move, stepping):
    (x,) = LINE.axes
    problem = Problem(Control(), initial=lambda x: x + 1, interventions=move)
    expected = np.minimum(x + 1, 0.25) if isinstance(move, Impulse) else 0.25 * (x + 1)
    assert solve(problem, LINE, 1, 10, stepping=stepping).values == pytest.approx(expected, abs=1e-9)


def put(x):
    return np.maximum(100 - 100 * np.exp(x), 0)


STOCK = Control(volatility=0.25, drift=0.05 - 0.25**2 / 2, discount=0.05)


@pytest.mark.parametrize("stepping", [BDF2(), CRANK_NICOLSON], ids=["bdf2", "crank"])
def test_exercise_dates_stated_as_an_obstacle(stepping):
    monthly = lambda t, x: put(x) if abs(12 * t - round(12 * t)) < 1e-9 else np.full_like(x, -np.inf)
    problem, grid = Problem(STOCK, initial=put, boundary=put, lower_obstacle=monthly), Grid(np.linspace(-1.2, 1.2, 401))
    assert solve(problem, grid, 1, 360, stepping=stepping)(0.0) == pytest.approx(7.92490239, abs=4e-3)


@steppings
def test_a_domain_that_shuts_at_one_time_only(stepping):
    """In the limit that is two solves, with the values beyond the wall set to zero between them."""
    grid = Grid(np.linspace(-1, 1, 21))
    domain = lambda t, x: (x > -0.19) | (abs(t - 0.5) > 1e-9)
    before = solve(Problem(STOCK, initial=put, boundary=0), grid, 0.5, 200, stepping=BDF2()).values
    cut = Problem(STOCK, initial=before * domain(0.5, grid.axes[0]), boundary=0)
    expected = solve(cut, grid, 0.5, 200, stepping=BDF2())(0.0)
    problem = Problem(STOCK, initial=put, boundary=0, domain=domain)
    errors = [abs(solve(problem, grid, 1, steps, stepping=stepping)(0.0) / expected - 1) for steps in (40, 320)]
    assert errors[1] < min(0.01, errors[0] / 3)


def sudden_problem(random):
    """Constant data, with steps in space and at multiples of a quarter in time; and the size of those steps."""
    size, base = pick(random, [(1, 0), (1, 0), (1e-4, 1)])

    def steps(low, high):
        first, second = base + size * random.uniform(low, high, (2, 2))
        place, date = random.uniform(-0.7, 0.7), pick(random, [0.25, 0.5, 0.75])
        return lambda t, x: np.where(x < place, *(first if t < date - 1e-9 else second))

    start, (left, right), date = steps(-1, 1), np.sort(random.uniform(-1, 1, 2)), pick(random, [0.25, 0.5, 0.75])
    shuts = pick(random, [lambda t: t >= date, lambda t: t < date, lambda t: True])
    data = {
        "lower_obstacle": pick(random, [None, steps(-1, 0.5)]),
        "upper_obstacle": pick(random, [None, steps(0.5, 1)]),
        "domain": pick(random, [None, lambda t, x: (x < left) | (x > right) | (not shuts(t))]),
    }
    edge = base + size * random.uniform(-1, 1)
    controls = [Control(diffusion=random.uniform(0.02, 0.2), drift=random.uniform(-0.3, 0.3)) for _ in range(2)]
    boundary = edge if data["domain"] else pick(random, [edge, "reflecting"])
    sense = pick(random, ["min", "max"])
    return Problem(controls, initial=lambda x: start(0, x), boundary=boundary, sense=sense, **data), size


@settings(max_examples=12)
@given(st.integers(0, 2**32))
def test_all_steppings_approach_one_limit(seed):
    problem, size = sudden_problem(np.random.default_rng(seed))
    values = lambda steps, stepping: solve(problem, LINE, 1, steps, stepping=stepping, tol=1e-11).values / size
    coarse, fine = (
        np.ptp([values(steps, stepping) for stepping in (Theta(), BDF2(), CRANK_NICOLSON)], axis=0).max()
        for steps in (16, 96)
    )
    assert fine < min(0.02, max(coarse / 3, 1e-5))


@loops
@pytest.mark.parametrize("sense", ["min", "max"])
def test_a_smoothly_moving_obstacle_keeps_the_second_order(sense, linear_solver):
    """The obstacle holds the middle node and no other, so it is a boundary value there."""
    lift = lambda t: np.sin(1.3 * t) ** 2
    obstacle = lambda t, x: np.where(np.abs(x) < 1e-9, lift(t), -np.inf)
    problem = Problem(HEAT, initial=0, boundary=0, lower_obstacle=obstacle, sense=sense)
    half = Problem(HEAT, initial=0, boundary=[(lambda t, x: lift(t) + 0 * x, 0)])
    exact = solve(half, Grid(LINE.axes[0][5:]), 1, 5000, stepping=BDF2()).values
    counts = [20, 40, 80]
    runs = [solve(problem, LINE, 1, count, stepping=BDF2(), linear_solver=linear_solver) for count in counts]
    assert order_of(counts, [np.abs(run.values[5:] - exact).max() for run in runs]) > 1.85


def test_values_that_leave_a_moving_obstacle_keep_the_second_order():
    """With no diffusion u follows sin 3t up, and leaves it where it falls faster than the discount."""
    rates = np.linspace(0.5, 2, 11)
    problem = Problem(Control(discount=rates), initial=0, lower_obstacle=lambda t, x: np.sin(3 * t) + 0 * x)
    leaves = (np.pi - np.arctan(3 / rates)) / 3
    exact, counts = np.sin(3 * leaves) * np.exp(-rates * (1 - leaves)), [40, 80, 160, 320]
    errors = [np.abs(solve(problem, LINE, 1, count, stepping=BDF2()).values - exact).max() for count in counts]
    assert order_of(counts, errors) > 1.8


@pytest.mark.parametrize("stepping", [Theta(), BDF2()])
@pytest.mark.parametrize(("initial", "outside", "expected"), [(0, 1, 0.9), (lambda x: 1.0 * (x > 0.99), 0, 0)])
def test_an_impulse_to_an_outside_side_sees_its_value_at_once(stepping, initial, outside, expected):
    edge = {"boundary": Outside(outside), "interventions": Impulse(1, 0.1)}
    problem = Problem(Control(diffusion=0.05), initial=initial, sense="max", **edge)
    solution = solve(problem, Grid(np.linspace(-1, 1, 11)), 0.1, 200, stepping=stepping)
    assert solution(0.0) == pytest.approx(expected, abs=1e-4)


@loops
def test_bdf2_takes_a_huge_discount_for_a_constraint(linear_solver):
    penalised = Problem([HEAT, Control(discount=1e12, source=1e12)], initial=0, sense="max")
    assert solve(penalised, LINE, 1, 20, stepping=BDF2(), linear_solver=linear_solver).values == pytest.approx(1)
    # Killed at one time only, and then fed for half a unit of time.
    killed = Problem(Control(discount=lambda t, x: 1e12 * (t == 0.5), source=1), initial=1)
    assert solve(killed, LINE, 1, 16, stepping=BDF2(), linear_solver=linear_solver).values == pytest.approx(0.5)
