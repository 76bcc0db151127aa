"""Forbidden controls, huge data that play no part, lost digits and goal states."""

import warnings
from unittest import mock

import numpy as np
import pytest

import ipde_sparse as ipde
from ipde_sparse import BDF2, Bellman, Control, Grid, Problem, Theta, howard, levy, solve, solve_stationary
from ipde_sparse.engine.policy import Evaluator

STOCK = {"volatility": 0.2, "drift": 0.03, "discount": 0.05}
GRID = Grid(np.linspace(-1, 1, 61))
RUNS = {
    "euler": lambda problem: solve(problem, GRID, 1, 8),
    "bdf2": lambda problem: solve(problem, GRID, 1, 8, stepping=BDF2()),
    "crank": lambda problem: solve(problem, GRID, 1, 24, stepping=Theta(0.5, 0.5)),
    "amg": lambda problem: solve(problem, GRID, 1, 8, linear_solver="amg"),
    "stationary": lambda problem: solve_stationary(problem, GRID),
    "howard": lambda problem: howard(ipde.assemble(problem, GRID).stationary()),
}
runs = pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)


def put(x):
    return np.maximum(100 - 100 * np.exp(x), 0)


@runs
@pytest.mark.parametrize("source", [-1e20, -1e300, -np.inf])
@pytest.mark.parametrize("place", [0, 1])
def test_a_control_that_is_never_chosen_changes_nothing(place, source, run):
    american = lambda controls: Problem(controls, initial=put, boundary=put, lower_obstacle=put, sense="max")
    controls = [Control(**STOCK)]
    alone = run(american(controls))
    controls.insert(place, Control(**STOCK, source=source))
    both = run(american(controls))
    assert both.values == pytest.approx(alone.values, abs=1e-7)
    assert both.stopped.tolist() == alone.stopped.tolist()
    assert both.stopped.any()
    assert both.error_bound < 1e-6
    assert np.all(both.policy[1:-1] == 1 - place)


@runs
@pytest.mark.parametrize(("sense", "sign"), [("min", 1), ("max", -1)])
def test_an_infinite_source_forbids_a_control_at_those_nodes(sense, sign, run):
    problem = lambda *sources: Problem([Control(**STOCK, source=one) for one in sources], initial=0, sense=sense)
    result = run(problem(lambda x: sign * np.where(x < 0.1, np.inf, 1), 2 * sign))
    expected = run(problem(lambda x: sign * np.where(x < 0.1, 2, 1)))
    assert result.values == pytest.approx(expected.values, abs=1e-7)
    assert result.policy.tolist() == (GRID.axes[0] < 0.1).tolist()


@runs
def test_a_node_with_every_control_forbidden_is_named(run):
    control = Control(**STOCK, source=lambda x: np.where(np.abs(x - 0.5) < 1e-9, -np.inf, 0))
    with pytest.raises(ipde.ProblemError, match=r"(node|row) 45"):
        run(Problem(control, initial=0, sense="max"))


def test_a_source_that_is_infinitely_good_is_refused():
    with pytest.raises(ipde.ProblemError, match="source"):
        solve(Problem([Control(source=0), Control(source=np.inf)], initial=0, sense="max"), GRID, 1, 1)


def call(x):
    return np.maximum(100 * np.exp(x) - 100, 0)


@pytest.mark.parametrize("american", [True, False])
def test_a_value_below_the_round_off_of_growing_data_gives_a_warning(american):
    jumps = levy.CGMY(1, 5, 5, 1.98)
    control = Control(drift=0.1 + jumps.martingale_drift(), discount=0.1, jumps=jumps)
    problem = Problem(control, initial=call, boundary=call, lower_obstacle=call if american else None)
    with pytest.warns(ipde.AccuracyWarning, match="Narrow the box"):
        solve(problem, Grid(np.linspace(-49, 49, 401)), 1, 10)


@pytest.mark.parametrize(("payoff", "reach"), [(put, 30), (call, 6), (lambda x: 1e12 * put(x), 3), (np.square, 500)])
@pytest.mark.parametrize("jumps", [None, levy.Merton(1, -0.1, 0.2)], ids=["", "jumps"])
def test_ordinary_solves_are_quiet(payoff, reach, jumps):
    problem = Problem(Control(**STOCK, jumps=jumps), initial=payoff, boundary=payoff, lower_obstacle=payoff)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(problem, Grid(np.linspace(-reach, reach, 201)), 1, 5)
    assert not caught


@pytest.mark.parametrize("linear_solver", ["auto", "amg", "direct"])
@pytest.mark.parametrize(("sense", "sign"), [("min", 1), ("max", -1)])
def test_goal_states_have_the_value_zero(sense, sign, linear_solver):
    """A shortest path to either end: walk left, walk right at twice the price, or wait for nothing."""
    states = np.arange(10)
    inner = (states > 0) & (states < 9)
    matrices = [np.eye(10) - np.eye(10)[states + inner * step] for step in (-1, 1, 0)]
    bellman = Bellman(matrices, [sign * price * inner for price in (1.0, 2.0, 0.5)], sense=sense)
    result = howard(bellman, linear_solver=linear_solver, start=np.full(10, 7.0))
    assert sign * result.values == pytest.approx(np.minimum(states, 2 * (9 - states)), abs=1e-8)


@pytest.mark.parametrize("moves", [[1, 2, 0], [1, 2, 2]], ids=["a cycle", "a state that absorbs at a cost"])
def test_advice_on_a_singular_bellman_is_about_matrices(moves):
    with pytest.raises(ipde.MonotonicityError, match="singular") as caught:
        howard(Bellman([np.eye(3) - np.eye(3)[moves]], [np.ones(3)]))
    assert "boundary" not in str(caught.value)


def test_a_huge_penalty_inside_the_box_is_warned_of():
    controls = [Control(drift=b, source=lambda x: np.where(x > 0.8, 1e20, 1), discount=0.1) for b in (1, -1)]
    with pytest.warns(ipde.AccuracyWarning, match="infinite source"):
        ipde.solve_stationary(Problem(controls, boundary=0), Grid(np.linspace(-1, 1, 41)), linear_solver="amg")


@pytest.mark.parametrize("nodes", [120, 125, 127])
def test_an_exit_that_takes_for_ever_is_given_up_early(nodes):
    """The drift holds the state in a well for about exp(300), so round-off leads the iteration in circles."""
    drift, ceiling = lambda x: -np.cos(6.29 * x), lambda x: 0.1 + 0.9 * np.sin(3.55 - 1.357 * x) ** 2
    control = Control(diffusion=0.002, drift=drift, source=-0.13)
    problem = Problem(control, boundary=0, upper_obstacle=ceiling, sense="max")
    counted = mock.patch.object(Evaluator, "corrected", autospec=True, side_effect=Evaluator.corrected)
    with counted as solves, pytest.raises(ipde.IPDEError, match="discount"):
        solve_stationary(problem, Grid(np.linspace(-1, 1, nodes)))
    assert solves.call_count < 400


@pytest.mark.parametrize("reach", [8, 36])
def test_howard_and_state_prices_warn_of_lost_digits_too(reach):
    control, grid = Control(**STOCK, jumps=levy.Merton(1, -0.1, 0.2)), Grid(np.linspace(-reach, reach, 30 * reach + 1))
    step = ipde.assemble(Problem(control, boundary=call), grid).step(call(grid.axes[0]), 1)
    prices = ipde.distribution(Problem(control), grid, 1, 4, start=0, discounted=True)
    for result in (lambda: howard(step), lambda: prices.mean(call)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result()
        assert [one.category for one in caught] == [ipde.AccuracyWarning] * (reach > 8)


def test_the_exported_policy_of_a_goal_state_is_regular(tmp_path):
    chain = Bellman([np.eye(3) - np.array([[0, 1, 0], [0, 0, 1], [0, 0, 1]])], [[1, 1, 0]])
    exported = ipde.load(ipde.export_policy(chain, howard(chain), tmp_path / "policy"))
    assert np.linalg.solve(exported.matrices[0].toarray(), exported.rhs[0]) == pytest.approx([2, 1, 0])
