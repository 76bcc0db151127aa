"""Times, the CFL bound, the Solution and the progress bar."""

import io
import pickle
import re
import sys
from collections import Counter

import numpy as np
import pytest
from grid_cases import circle, mesh

from ipde_sparse import (
    BDF2,
    Control,
    Grid,
    Jumps,
    MonotonicityError,
    Problem,
    ProblemError,
    Theta,
    clustered,
    levy,
    solve,
    solve_stationary,
)
from ipde_sparse.stepping import _progress

LINE = Grid(np.linspace(0, np.pi, 21))
HEAT = Problem(Control(diffusion=1), initial=np.cos)


@pytest.mark.parametrize(
    "method, rate", [(Theta(0, 0), 200 + 3 + 5), (Theta(0.5, 1), 100 + 2.5), (Theta(1, 0), 3), (Theta(1, 1, 0), 5)]
)
def test_the_cfl_error_names_the_largest_step_and_that_step_works(method, rate):
    control = Control(diffusion=1, discount=5, jumps=Jumps(levy.Atoms([0.3], [3]), compensate="none"), name="fast")
    problem, grid = Problem([Control(), control], initial=np.cos, boundary=0), Grid(np.linspace(0, 1, 11))
    with pytest.raises(MonotonicityError, match=r"control 1 \('fast'\) at node \d.*allow_nonmonotone") as caught:
        solve(problem, grid, 1.001 / rate, 1, stepping=method)
    largest = float(re.search(r"allows is (\S+),", str(caught.value))[1])
    assert largest == pytest.approx(1 / rate, rel=1e-5)
    assert solve(problem, grid, 3 * largest, 3, stepping=method).monotone


def test_an_explicit_step_sees_the_boundary_value_rather_than_the_initial_one():
    problem = Problem(Control(diffusion=1), initial=1, boundary=0)
    np.testing.assert_allclose(solve(problem, Grid(range(5)), 0.25, 1, stepping=Theta(0)).values, [0, 0.75, 1, 0.75, 0])


def test_results_say_whether_they_are_monotone():
    lenient = Theta(0.5, 0.5, allow_nonmonotone=True)
    assert solve(HEAT, LINE, 1, 100, stepping=lenient).monotone
    assert not solve(HEAT, LINE, 1, 10, stepping=lenient).monotone
    assert "not monotone" in repr(solve(HEAT, LINE, 1, 10, stepping=BDF2()))


@pytest.mark.parametrize("kind", [list, set, np.array, iter])
def test_saved_times_equal_solves_that_end_there(kind):
    solution = solve(HEAT, LINE, 1, 10, save_at=kind([0.55, 0, 0.3, 1]))
    np.testing.assert_array_equal(solution.at(0).values, np.cos(LINE.axes[0]))
    np.testing.assert_allclose(solution.at(0.1 + 0.2).values, solve(HEAT, LINE, 0.3, 3).values, atol=1e-12)
    shorter = solve(HEAT, LINE, 0.55, [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.55])
    np.testing.assert_allclose(solution.at(0.55).values, shorter.values, atol=1e-12)
    assert solution.at(1) is solution
    with pytest.raises(ProblemError, match=r"0\.4 was not saved.*0, 0\.3, 0\.55, 1.*save_at"):
        solution.at(0.4)


def test_a_saved_time_just_after_a_step_does_not_upset_bdf2():
    options = {"stepping": BDF2(), "tol": 1e-6, "linear_solver": "amg"}
    solution = solve(HEAT, LINE, 1, 50, save_at=[0.5 + 1e-8], **options)
    assert solution.error_bound < 1e-5
    np.testing.assert_allclose(solution.values, solve(HEAT, LINE, 1, 50, **options).values, atol=2e-4)


def test_numpy_scalars_as_options():
    solution = solve(HEAT, LINE, np.float32(1), np.int64(10), order=np.int64(2), tol=np.float64(1e-9), save_at=0.3)
    np.testing.assert_array_equal(solution.values, solve(HEAT, LINE, 1, 10).values)


@pytest.mark.parametrize("timed", ["diffusion", "drift", "discount", "source", "rate", "boundary", "domain", "lower"])
@pytest.mark.parametrize("method", [Theta(), Theta(1, 0)])
def test_what_does_not_depend_on_time_is_not_evaluated_again(timed, method):
    def calls(steps):
        counts = Counter()

        def field(name, value):
            def function(*x):
                counts[name] += 1
                return value * np.ones(x[-1].shape)

            return (lambda t, x: function(x)) if name == timed else function

        jumps = [Jumps(levy.Merton(1, 0, 0.3), rate=field("rate", 1))]
        if timed != "domain":  # a size is sampled in the domain only
            jumps.append(Jumps(levy.Merton(1, 0, 0.3), size=lambda x, z: x * z * field("size", 1)(z)))
        control = Control(
            **{name: field(name, 1) for name in ("diffusion", "drift", "discount", "source")}, jumps=jumps
        )
        obstacles = {"lower_obstacle": field("lower", -5), "upper_obstacle": field("upper", 5)}
        problem = Problem(control, initial=0, boundary=field("boundary", 0), domain=field("domain", 1), **obstacles)
        solve(problem, LINE, 0.1, steps, stepping=method)
        return counts

    # A moving domain asks for the boundary value at new points.
    assert set(calls(4) - calls(2)) == ({"domain", "boundary"} if timed == "domain" else {timed})


def holding(values, grid):
    return solve(Problem(Control(), initial=values), grid, 1, 1)


def test_interpolation_is_exact_for_monotone_cubics():
    grid, cubic = Grid(np.linspace(0, 1, 6), clustered(0, 2, 7, around=1, width=0.5)), lambda x, y: x**3 + x * y**2 + y
    solution, (x, y) = holding(cubic, grid), np.random.default_rng(0).random((2, 5, 3))
    np.testing.assert_allclose(solution(x, 2 * y), cubic(x, 2 * y))
    np.testing.assert_allclose(solution(*np.ix_(*grid.axes)), cubic(*mesh(grid)))
    assert isinstance(solution(1, 2), float)


def test_interpolation_does_not_ring_at_a_kink_and_wraps_on_a_periodic_axis():
    x = np.linspace(-1, 1, 201)
    assert holding(lambda x: np.maximum(x, 0), Grid(x[::20]))(x).min() == 0
    np.testing.assert_allclose(holding(np.sin, Grid(circle(64), periodic=True))(20 * x), np.sin(20 * x), atol=1e-5)
    assert holding([0, 2], Grid([0, 1]))(0.25) == 0.5


@pytest.mark.parametrize(
    "point, message",
    [((3.2, 1), "outside the box.*axis 0"), ((1, np.nan), "outside the box.*axis 1"), ((1,), "each of the grid's 2"),
     (([1, 2], [1, 2, 3]), "broadcast")],
)  # fmt: skip
def test_bad_points(point, message):
    with pytest.raises(ProblemError, match=message):
        holding(0, Grid(*LINE.axes * 2))(*point)


def test_a_solution_pickles_without_its_lambdas():
    problem = Problem(Control(diffusion=lambda x: 1 + x), initial=lambda x: x, lower_obstacle=lambda x: 1 + 0 * x)
    solution = solve(problem, LINE, 1, 4, save_at=[0.5])
    copy = pickle.loads(pickle.dumps(solution))
    assert (copy(1.0), copy.at(0.5)(1.0), repr(copy)) == (solution(1.0), solution.at(0.5)(1.0), repr(solution))
    assert len(repr(copy)) < 200


@pytest.mark.parametrize(
    "progress, terminal, delay, shown",
    [
        (True, False, 60, True),
        (False, True, 0, False),
        (None, False, 0, False),
        (None, True, 60, False),
        (None, True, 0, True),
    ],
)
def test_the_progress_bar(monkeypatch, progress, terminal, delay, shown):
    monkeypatch.setattr(_progress, "_DELAY", delay)
    for run in (
        lambda: solve(HEAT, LINE, 1, 10, progress=progress),
        lambda: solve_stationary(Problem(Control(diffusion=1), boundary=1), LINE, progress=progress),
    ):
        stream = io.StringIO()
        stream.isatty = lambda: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        run()
        assert bool(stream.getvalue()) == shown
