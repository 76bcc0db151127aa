"""Events, against a loop that solves from each date to the next and changes the values by hand."""

import dataclasses

import numpy as np
import pytest
from grid_cases import circle, mesh
from scipy.interpolate import RegularGridInterpolator

import ipde_sparse as ipde
from ipde_sparse import BDF2, Control, Event, Grid, Jumps, Problem, Regimes, Theta, levy, solve

LINE = Grid(np.linspace(-1, 1, 21))


@pytest.mark.parametrize("stepping", [Theta(), Theta(1, 0)], ids=["implicit", "explicit jumps"])
@pytest.mark.parametrize("jumps", [None, Jumps(levy.Merton(1, -0.2, 0.3), axis=0)], ids=["", "jumps"])
@pytest.mark.parametrize("dim", [1, 2])
def test_events_agree_with_a_loop_by_hand(dim, jumps, stepping):
    grid = Grid(*[ipde.clustered(-1, 1, 15, around=0, width=0.5), np.linspace(0, 1, 6)][:dim])
    controls = [Control(volatility=s, drift=[0.1, -0.2][:dim], discount=0.1, jumps=jumps) for s in (0.2, 0.5)]
    plain, points = Problem(controls, initial=lambda *x: np.sin(3 * sum(x)), sense="max"), mesh(grid)
    to = [lambda *x: x[0] - 0.27, lambda x, y: (y + x**2) / 2][:dim]
    factor, floor = lambda *x: 1.0 * (x[0] < 0.5), lambda t, *x: x[0] / 2 - t
    events = [Event([0, 0.5], to=to, add=0.1), Event([0.5, 1, 0.25], factor=factor, lower=floor, upper=0.6)]
    solution = solve(dataclasses.replace(plain, events=events), grid, 1, 8, stepping=stepping, save_at=[0, 0.25, 0.5])

    values, last = np.sin(3 * sum(points)), 0
    for t in (0, 0.25, 0.5, 1):
        if t:
            problem = dataclasses.replace(plain, initial=values)
            values = solve(problem, grid, t - last, round(8 * (t - last)), stepping=stepping).values
        if t in (0, 0.5):  # the sides reflect
            values = RegularGridInterpolator(grid.axes, values)(tuple(one(*points).clip(-1) for one in to)) + 0.1
        if t:
            values = np.clip(factor(*points) * values, floor(t, *points), 0.6)
        assert solution.at(t).values == pytest.approx(values, abs=1e-8)
        last = t


@pytest.mark.parametrize("stepping", [Theta(), BDF2(), Theta(0.5, 0.5), Theta(0, 0)], ids=repr)
def test_a_coupon_is_paid_once_under_every_stepping(stepping):
    problem = Problem(
        Control(diffusion=0.01), initial=0, events=[Event([0, 1 / 3, 0.34, 1], add=1), Event(0.34, factor=2)]
    )
    solution = solve(problem, LINE, 1, 10, stepping=stepping, save_at=[1 / 3, 0.9])
    assert [solution.at(t)(0.2) for t in (1 / 3, 0.9, 1)] == pytest.approx([2, 6, 7])


@pytest.mark.parametrize(
    ("boundary", "beyond"),
    [("reflecting", lambda x: 1), (ipde.Slope(1), lambda x: x), (ipde.Outside(lambda x: 5 * x), lambda x: 5 * x)],
    ids=["reflecting", "slope", "outside"],
)
def test_an_event_reads_the_boundary_beyond_the_box(boundary, beyond):
    problem = Problem(Control(), initial=lambda x: x, boundary=boundary, events=Event(0.5, to=lambda x: x + 0.33))
    x = LINE.axes[0] + 0.33
    assert solve(problem, LINE, 1, 2).values == pytest.approx(np.where(x > 1, beyond(x), x))


def test_an_event_wraps_round_a_periodic_axis():
    grid, x = Grid(circle(16), periodic=True), circle(16)
    problem = Problem(Control(), initial=np.sin, events=Event(1, to=lambda x: x - 20))
    assert solve(problem, grid, 1, 1).values == pytest.approx(np.interp(x - 20, x, np.sin(x), period=2 * np.pi))


def test_obstacles_and_switches_hold_after_an_event_in_one_regime():
    paid = Problem(Control(diffusion=1), initial=0, events=Event(1, add=5), upper_obstacle=3, sense="max")
    solution = solve(
        Regimes([Problem(Control(diffusion=1), initial=0, sense="max"), paid], switching_cost=1), LINE, 1, 4
    )
    assert solution(0.0) == pytest.approx([2, 3])
    assert (solution.switch[:, 5].tolist(), solution.stopped[:, 5].tolist()) == ([1, -1], [False, True])


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"times": 1.5}, "outside the horizon"),
        ({"times": [0.5, -0.1]}, "outside the horizon"),
        ({"times": np.nan}, "finite"),
        ({"factor": -1}, "negative"),
        ({"factor": lambda x: x}, "factor"),
        ({"lower": 1, "upper": 0}, "lower"),
        ({"add": lambda x: np.where(x > 0, np.nan, 0)}, "nan"),
        ({"to": lambda x: np.where(x > 0, np.nan, 0)}, "nan"),
        ({"to": [0, 0]}, "target"),
    ],
)
def test_a_faulty_event_is_refused(fields, cause):
    with pytest.raises(ipde.ProblemError, match=cause):
        solve(Problem(Control(diffusion=1), initial=0, events=Event(**{"times": 0.5, **fields})), LINE, 1, 4)


def test_a_stationary_problem_has_no_events():
    problem = Problem(Control(discount=1), events=Event(0, add=1))
    for run in (ipde.solve_stationary, lambda *both: ipde.assemble(*both).stationary()):
        with pytest.raises(ipde.ProblemError, match="event"):
            run(problem, LINE)


def test_a_target_just_outside_the_domain_takes_the_boundary_value():
    grid, wall = Grid(np.linspace(-1, 1, 41)), {"boundary": 0, "domain": lambda x: x < 0.51}
    assert ipde.solve(Problem(Control(), initial=1, events=Event(1, to=0.52), **wall), grid, 1, 1)(0.0) == 0
    leaving = Problem(Control(discount=1, source=1), interventions=ipde.Impulse(0.52, 0.2), **wall)
    assert ipde.solve_stationary(leaving, grid)(0.0) == pytest.approx(0.2, abs=1e-12)


def test_an_event_is_given_its_own_time_and_not_the_steps():
    coupons = {0.3: 1, 0.7: 5}
    problem = Problem(Control(), initial=0, events=Event(coupons, add=lambda t, x: coupons[t]))
    assert solve(problem, LINE, 1, np.linspace(0, 1, 11))(0) == pytest.approx(6)


def test_an_event_may_not_gain_by_crossing_a_constrained_side():
    fields = {"initial": lambda x: x, "boundary": "constrained", "sense": "max"}
    bill = lambda to, **more: Problem([Control()] * 2, events=Event(0.5, to=to, **more), **fields)
    assert solve(bill(lambda x: x - 0.3, factor=lambda x: x > -0.65), LINE, 1, 2)([-0.9, 0]) == pytest.approx([0, -0.3])
    assert solve(bill(lambda x: x + 0.3), LINE, 1, 2)([0, 0.9]) == pytest.approx([0.3, 1])
    with pytest.raises(ipde.ProblemError, match=r"x = -1\), event 0 moves the state across a constrained side"):
        solve(bill(lambda x: x - 0.3), LINE, 1, 2)
    assert solve(bill(lambda x: np.maximum(x - 0.3, -1)), LINE, 1, 2)([-0.9, 0]) == pytest.approx([-1, -0.3])
