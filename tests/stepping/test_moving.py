"""A grid that travels with the drift."""

import numpy as np
import pytest

import ipde_sparse as ipde
from ipde_sparse import BDF2, Control, Event, Grid, Impulse, Jumps, Problem, ProblemError, Push, levy, testing

LOPSIDED = levy.CGMY(0.4, 4, 150, 1.05)
MEASURES = pytest.mark.parametrize("measure", [levy.VarianceGamma(0.12, 0.17, -0.14), LOPSIDED])


def put(x):
    return np.maximum(100 - 100 * np.exp(x), 0)


def bump(x):
    return np.exp(-4 * x**2)


def option(measure, **data):
    return Problem(Control(drift=0.05 + measure.martingale_drift(), discount=0.05, jumps=measure), initial=put, **data)


def lewis_put(measure):
    w = np.arange(0.025, 1000, 0.05)
    s = 0.5 + 1j * w
    growth = measure.exponent(-1j * s) + s * (0.05 + measure.martingale_drift())
    return 100 * np.exp(-0.025) * (1 - 0.05 / np.pi * np.sum(np.exp(growth / 2).real / (w**2 + 0.25)))


@MEASURES
def test_a_european_put_is_of_second_order(measure):
    problem = option(measure, boundary=lambda t, x: np.maximum(100 * np.exp(-0.05 * t) - 100 * np.exp(x), 0))
    grid = Grid(np.linspace(-2, 2, 401))
    result = ipde.converge(problem, grid, 0.5, 20, at=(0,), levels=3, sides=(), stepping=BDF2(), moving=True)
    expected = lewis_put(measure)
    testing.observed_order([4, 2, 1], [abs(row.value - expected) for row in result.rows], at_least=1.9)
    assert abs(result.rows[-1].value - expected) < 1e-3 and abs(result.value - expected) < result.error


@MEASURES
def test_an_american_put_is_of_second_order(measure):
    problem, prices = option(measure, boundary=put, lower_obstacle=put), []
    for k in (1, 2, 4):
        grid, times = Grid(np.linspace(-1, 1, 400 * k + 1)), np.linspace(0, 1, 40 * k + 1) ** 2 / 2
        solution = ipde.solve(problem, grid, 0.5, times, stepping=BDF2(), save_at=[0.125], moving=True)
        prices.append(solution(0.0))
    assert 3.5 < (prices[1] - prices[0]) / (prices[2] - prices[1]) < 4.6
    assert (solution.at(0.125).values >= put(grid.axes[0]) - 1e-12).all()


@pytest.mark.parametrize("periodic", [False, True])
def test_transport_is_exact_and_saved_times_are_on_the_given_nodes(periodic):
    x = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    initial = lambda x: np.where(periodic & ((x < 0) | (x > 2 * np.pi)), np.nan, np.sin(x))
    exact = lambda t, x: np.sin(x + 0.77 * t)
    problem, grid = Problem(Control(drift=0.77), initial=initial, boundary=exact), Grid(x, periodic=periodic)
    solution = ipde.solve(problem, grid, 2, 5, save_at=[0, 0.9], moving=True)
    np.testing.assert_allclose(solution.values, exact(2, x), atol=1e-12)
    np.testing.assert_allclose(solution.derivative("t").values, 0.77 * np.cos(x + 1.54), atol=1e-3)
    for t in (0, 0.9):
        assert solution.at(t).grid is grid
        np.testing.assert_allclose(solution.at(t).values, exact(t, x), atol=2e-4)


def plain(**changes):
    return Control(**{"diffusion": 0.03, "drift": 0.7, "discount": 0.1} | changes)


SHAPED = Jumps(levy.Merton(1, 0, 0.3), size=lambda x, z: z * (1 + bump(x)), rate=lambda t, x: t + bump(x))
CASES = {
    "coefficients": Problem(
        plain(
            diffusion=lambda x: 0.03 + bump(x) / 9,
            drift=lambda t, x: 0.7 + t * bump(x),
            source=ipde.averaged(lambda x: x > 0.3),
        ),
        initial=ipde.averaged(bump),
    ),
    "jumps": Problem(plain(jumps=[SHAPED, Jumps(LOPSIDED, size=lambda x, z: z / 4)]), initial=bump, boundary=0),
    "variables": Problem(
        plain(
            drift=lambda x, c: 0.7 + c,
            source=lambda t, x, *, c: c**2 + bump(x),
            choose={"c": (lambda x: -bump(x) / 2, 0.3)},
        ),
        initial=bump,
    ),
    "events": Problem(
        plain(),
        initial=bump,
        events=[Event(0.2, to=lambda x: x / 2, add=bump), Event(0.3, to=0.4, factor=bump, lower=lambda x: x / 9)],
    ),
    "interventions": Problem(
        plain(),
        initial=lambda x: np.minimum(x**2, 2),
        interventions=[Impulse(lambda x, y: y, lambda x, y: 0.6 + abs(y) / 5, choose={"y": (-1, 1)}), Push(-1, 0.9)],
    ),
    "domain": Problem(plain(diffusion=0.3, source=1), initial=0, boundary=0, domain=lambda x: abs(x) < 1.2),
    "sides": Problem(plain(), initial=lambda x: x + bump(x), boundary=(ipde.Slope(1), ipde.Outside(lambda t, x: x))),
    "regimes": ipde.Regimes(
        [Problem(plain(drift=b), initial=bump, upper_obstacle=lambda x: 0.6 + x**2) for b in (0.7, 1)],
        rates=[[-1, 1], [2, -2]],
        switching_cost=0.05,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_all_data_stay_where_they_were_stated(name):
    grid, points = Grid(np.linspace(-3, 3, 301)), np.linspace(-0.9, 0.9, 10)
    still, moving = (
        ipde.solve(CASES[name], grid, 0.5, 30, stepping=BDF2(), save_at=[0.25], moving=flag) for flag in (False, True)
    )
    assert not np.array_equal(still.values, moving.values)
    for t in (0.25, 0.5):
        np.testing.assert_allclose(moving.at(t)(points), still.at(t)(points), atol=6e-3)
        for field in ("stopped", "intervention"):
            assert np.mean((getattr(moving.at(t), field) != getattr(still.at(t), field))[..., 50:-50]) < 0.03


def test_an_axis_whose_drift_changes_sign_stays():
    v = np.linspace(0, 1, 21)
    control = Control(drift=[0.63, lambda x, v: 0.5 - v], source=np.tile(v, (30, 1)))
    problem = Problem(control, initial=lambda x, v: np.cos(x), boundary=["reflecting", "constrained"])
    x = np.linspace(0, 2 * np.pi, 30, endpoint=False)
    solution = ipde.solve(problem, Grid(x, v, periodic=[True, False]), 1, 50, stepping=BDF2(), moving=True)
    exact = np.cos(x + 0.63)[:, None] + 0.5 + (v - 0.5) * (1 - np.exp(-1))
    np.testing.assert_allclose(solution.values, exact, atol=2e-4)


def test_without_drift_nothing_changes():
    problem, grid = Problem(Control(diffusion=1), initial=np.arange(9.0) ** 2), Grid(np.arange(9))
    np.testing.assert_array_equal(*(ipde.solve(problem, grid, 1, 3, moving=flag).values for flag in (True, False)))


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (Problem(plain(), initial=np.arange(31.0)), "initial of the problem is an array.*Give a function"),
        (Problem(plain(source=list(range(31))), initial=0), "source of a control is an array"),
        (Problem(plain(diffusion=0), initial=0, boundary=("constrained", 0)), "constrained side of axis 0"),
        (Problem(plain(), initial=lambda x: np.sqrt(3 - x)), r"(?s)initial value is nan.*stands at x \+ \(0\.\d+\)"),
    ],
)
def test_what_cannot_travel_is_refused(problem, words):
    with pytest.raises(ProblemError, match=words):
        ipde.solve(problem, Grid(np.linspace(0, 3, 31)), 1, 2, moving=True)
