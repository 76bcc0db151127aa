"""The edge of a domain: nothing passes through a wall, and a curved edge is found between the nodes."""

import numpy as np
import pytest
from grid_cases import mesh, order_of

import ipde_sparse as ipde
from ipde_sparse import Control, Grid, Problem, Theta, solve, solve_stationary


def box(count, dim=2, reach=1.07):
    return Grid(*[np.linspace(-reach, reach, count)] * dim)


def ball(*x):
    return sum(np.square(x)) < 1


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize("lower", [0.09, 1 / 9], ids=["correlation 1", "correlation 0.9"])
def test_nothing_diffuses_through_a_wall(lower, as_array):
    grid, domain = box(41, reach=1), lambda x, y: abs(x) > 1e-9
    control = Control(diffusion=[[1, 0.3], [0.3, lower]], source=lambda x, y: 1.0 * (x > 0))
    solution = solve_stationary(Problem(control, boundary=0, domain=domain(*mesh(grid)) if as_array else domain), grid)
    assert np.abs(solution.values[:21]).max() <= solution.error_bound < 1e-8
    assert solution(0.5, 0) == pytest.approx(0.125, abs=4e-3 if lower == 0.09 else 1e-3)  # first order at 1


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_exit_time_from_a_ball_is_exact(dim):
    grid = box(14, dim)
    solution = solve_stationary(Problem(Control(volatility=1, source=1), boundary=0, domain=ball), grid)
    assert solution.values == pytest.approx(np.maximum(1 - sum(np.square(mesh(grid))), 0) / dim, abs=1e-6)


@pytest.mark.parametrize("cross", [0, 0.3, -0.65])
def test_a_curved_edge_keeps_the_second_order_in_the_largest_error(cross):
    exact = lambda x, y: np.exp(x) * np.sin(2 * y + 1)
    turned = lambda x, y: np.exp(x) * np.cos(2 * y + 1)
    source = lambda x, y: -((1 - 4 * 0.5 + 0.4) * exact(x, y) + (4 * cross - 2 * 0.3) * turned(x, y))
    control = Control(diffusion=[[1, cross], [cross, 0.5]], drift=[0.4, -0.3], source=source)
    # Right on the circle alone, so that reading it at the nodes outside would cost an order.
    problem = Problem(control, boundary=lambda x, y: exact(x, y) + 3 * (np.hypot(x, y) - 1), domain=ball)
    counts, errors = np.array([21, 41, 81]), []
    for grid in map(box, counts):
        errors.append(np.abs(solve_stationary(problem, grid).values - exact(*mesh(grid)))[ball(*mesh(grid))].max())
    assert order_of(counts - 1, errors) > 1.8


def test_a_domain_across_the_seam_of_a_periodic_axis():
    grid = Grid(np.arange(20) / 20, periodic=True)
    problem = Problem(Control(diffusion=1, source=2), boundary=0, domain=lambda x: (x < 0.33) | (x > 0.61))
    x = (grid.axes[0] - 0.61) % 1
    assert solve_stationary(problem, grid).values == pytest.approx(np.maximum(x * (0.72 - x), 0), abs=1e-7)


@pytest.mark.parametrize("radius", [1, 0.8 + 1e-5], ids=["anywhere", "just past nodes"])
@pytest.mark.parametrize("stepping", [Theta(0, 0), Theta(0.5, 0.5)], ids=["explicit", "crank"])
def test_explicit_steps_keep_the_bound_of_the_whole_box(stepping, radius):
    grid = box(23, reach=1.1)  # h = 0.1, so explicit steps may be h²/4 long
    problem = Problem(Control(diffusion=1), initial=1, boundary=0, domain=lambda x, y: np.hypot(x, y) < radius)
    solution = solve(problem, grid, 0.2, round(80 * (1 - stepping.local)), stepping=stepping)
    assert solution.monotone
    assert 0 <= solution.values.min() <= solution.values.max() <= 1
    assert solution(0, 0) == pytest.approx(1.60197 * np.exp(-(2.404826**2) * 0.2 / radius**2), rel=0.04)  # Bessel


@pytest.mark.parametrize("route", ["solve_stationary", "howard"])
@pytest.mark.parametrize("linear_solver", ["auto", "amg", "direct"])
@pytest.mark.parametrize("dim", [1, 2])
def test_a_huge_boundary_value_is_a_wall(dim, linear_solver, route):
    """The time to reach a target at unit speed along the axes."""
    grid = box(21, dim, reach=1)
    distance = lambda *x: sum(np.maximum(np.abs(one) - 0.2, 0) for one in x)
    controls = [Control(drift=list(sign * unit), source=1) for unit in np.eye(dim) for sign in (1, -1)]
    edge = lambda *x: np.where(np.max(np.abs(x), axis=0) > 0.99, 1e30, 0)
    problem = Problem(controls, boundary=edge, domain=lambda *x: distance(*x) > 1e-9)
    if route == "howard":
        result = ipde.howard(ipde.assemble(problem, grid).stationary(), linear_solver=linear_solver)
    else:
        result = solve_stationary(problem, grid, linear_solver=linear_solver)
    assert result.values.reshape(grid.shape) == pytest.approx(distance(*mesh(grid)) + edge(*mesh(grid)), abs=1e-6)


def test_a_huge_boundary_value_is_a_wall_for_a_continuous_control():
    heading = Control(drift=[lambda x, y, a: np.cos(a), lambda x, y, a: np.sin(a)], source=1, choose={"a": (-4, 4)})
    edge = lambda x, y: np.where(x * x + y * y < 0.5, 0, 1e30)
    problem = Problem(heading, boundary=edge, domain=lambda x, y: x * x + y * y > 0.04)
    assert solve_stationary(problem, box(31, 2, reach=1))(0.6, 0.0) == pytest.approx(0.4, abs=1e-6)


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize("wall", ["beside a face", "oblique"])
def test_neither_a_mirrored_arm_nor_an_interpolated_one_passes_a_wall(wall, as_array):
    side = (lambda x, y: x + y) if wall == "oblique" else lambda x, y: 0.9 - x
    grid, domain = box(21, reach=1), lambda x, y: abs(side(x, y)) > 1e-9
    control = Control(volatility=[[1], [-0.6 if wall == "oblique" else 0.3]], source=lambda x, y: side(x, y) > 0)
    problem = Problem(control, boundary=["reflecting", 0], domain=domain(*mesh(grid)) if as_array else domain)
    solution = solve_stationary(problem, grid)
    assert np.abs(solution.values[side(*mesh(grid)) < 0]).max() < 1e-9 and solution.values.max() > 0.1
