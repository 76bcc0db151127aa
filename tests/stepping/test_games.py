"""Obstacles and regimes against value iteration on matrices written out here."""

from dataclasses import replace

import numpy as np
import pytest
from grid_cases import pick, random_field
from hypothesis import given, settings
from hypothesis import strategies as st

from ipde_sparse import (
    Control,
    Grid,
    Impulse,
    Jumps,
    Problem,
    Push,
    Regimes,
    Theta,
    assemble,
    howard,
    levy,
    solve,
    solve_stationary,
)

X = np.linspace(0, 4, 9)
H = 0.5
seeds = st.integers(0, 2**32)


def generator(control, value):
    """L + J - c and f, for drifts small enough to be central and jumps that land on nodes."""
    matrix, source = -np.diag(control.discount + 0 * X), control.source + 0 * X
    moves = {
        1: control.diffusion / H**2 + control.drift / (2 * H),
        -1: control.diffusion / H**2 - control.drift / (2 * H),
    }
    for i in range(X.size):
        links = list(moves.items())
        if i in (0, X.size - 1):
            inward = 1 if i == 0 else -1
            links = [(inward, 2 * control.diffusion / H**2 + max(inward * control.drift / H, 0))]
        if control.jumps is not None:
            links += zip(
                np.rint(control.jumps.measure.points / H).astype(int), control.jumps.measure.weights, strict=True
            )
        for offset, weight in links:
            matrix[i, i] -= weight
            if value == "reflecting" or 0 <= i + offset < X.size:
                matrix[i, np.clip(i + offset, 0, X.size - 1)] += weight
            else:
                source[i] += weight * value
    return matrix, source


def value_iteration(problems, costs, rates, previous, inverse_step):
    """One implicit step, or the stationary solution if `inverse_step` is 0."""
    count, sign = len(problems), 1 if problems[0].sense == "min" else -1
    rates = np.zeros((count, count)) if rates is None else np.asarray(rates, dtype=float)
    costs = np.where(np.eye(count), np.inf, np.inf if costs is None else costs)
    terms = [list(map(np.array, zip(*(generator(c, p.boundary) for c in p.controls), strict=True))) for p in problems]
    # Iterating from the costly side, switching in a cycle never looks attractive.
    values = np.full((count, X.size), 10.0 * sign)
    for _ in range(20_000):
        before = values.copy()
        for i, (problem, (matrices, sources)) in enumerate(zip(problems, terms, strict=True)):
            change = matrices @ values[i] + sources + rates[i] @ values + inverse_step * (previous[i] - values[i])
            staying = values[i] + change / (inverse_step - rates[i, i] - np.diagonal(matrices, axis1=1, axis2=2))
            best = sign * np.vstack([sign * staying, sign * values + costs[i][:, None]]).min(axis=0)
            if problem.boundary != "reflecting":
                best[[0, -1]] = problem.boundary
            lower, upper = problem.lower_obstacle, problem.upper_obstacle
            values[i] = np.clip(best, -np.inf if lower is None else lower, upper)
        if np.abs(values - before).max() < 1e-13:
            return values
    raise AssertionError("value iteration did not settle")


def random_problem(random, sense, obstacles, discount=0.5):
    controls = [
        Control(
            diffusion=random.uniform(0.1, 0.3),
            drift=random.uniform(-0.4, 0.4),
            discount=discount * random.uniform(1, 2),
            source=random.uniform(-1, 1, X.size),
            jumps=pick(random, [None, Jumps(levy.Atoms([1.0, -1.5], random.random(2)), compensate="none")]),
        )
        for _ in range(random.integers(1, 4))
    ]
    lower = random.uniform(-0.8, 0.3, X.size)
    return Problem(
        controls,
        initial=random.uniform(-1, 1, X.size),
        boundary=pick(random, ["reflecting", 0.2]) if discount else 0.2,
        lower_obstacle=lower if "lower" in obstacles else None,
        upper_obstacle=lower + random.uniform(0, 0.8, X.size) if "upper" in obstacles else None,
        sense=sense,
    )


def compare(stated, problems, costs=None, rates=None):
    exact = np.array([problem.initial for problem in problems])
    for _ in range(2):
        exact = value_iteration(problems, costs, rates, exact, 2.0)
    stationary = value_iteration(problems, costs, rates, exact, 0.0)
    solutions = solve(stated, Grid(X), 1, 2), solve_stationary(stated, Grid(X))
    for result, expected in zip(
        (*solutions, howard(assemble(stated, Grid(X)).stationary())), (exact, stationary, stationary), strict=True
    ):
        assert np.abs(result.values.ravel() - expected.ravel()).max() <= result.error_bound + 1e-10 < 1e-7
    return solutions


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("obstacles", ["lower", "upper", "lower upper"])
@settings(max_examples=6)
@given(seed=seeds, discount=st.sampled_from([0, 0.5]))
def test_games(sense, obstacles, seed, discount):
    problem = random_problem(np.random.default_rng(seed), sense, obstacles, discount)
    for solution in compare(problem, [problem]):
        touching = (solution.values == problem.lower_obstacle) | (solution.values == problem.upper_obstacle)
        np.testing.assert_array_equal(solution.stopped, touching)


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("coupling", ["switching", "rates", "switching rates"])
@settings(max_examples=6)
@given(seed=seeds)
def test_regimes(sense, coupling, seed):
    random = np.random.default_rng(seed)
    count, costs, rates = int(random.integers(1, 4)), None, None
    problems = [
        random_problem(random, sense, pick(random, ["", "lower", "upper", "lower upper"])) for _ in range(count)
    ]
    if "switching" in coupling:
        costs = pick(
            random, [0.1, 1e-7, np.where(random.random((count, count)) < 0.2, np.inf, random.uniform(0.01, 0.3))]
        )
    if "rates" in coupling:
        rates = random.random((count, count))
        rates -= np.diag(rates.sum(axis=1))
    for solution in compare(Regimes(problems, switching_cost=costs, rates=rates), problems, costs, rates):
        assert solution.values.shape == solution.policy.shape == solution.stopped.shape == (count, X.size)
        assert all(policy.max() < len(one.controls) for policy, one in zip(solution.policy, problems, strict=True))
        if costs is not None:
            regime, node = np.nonzero(solution.switch >= 0)
            target, sign = solution.switch[regime, node], 1 if sense == "min" else -1
            gain = sign * (solution.values[regime, node] - solution.values[target, node])
            np.testing.assert_allclose(gain, np.broadcast_to(costs, (count, count))[regime, target], atol=1e-8)


def test_jumps_in_one_regime_only_with_stopping():
    payoff, rates = np.maximum(2 - X, 0), [[-0.01, 0.01], [0.02, -0.02]]
    problems = [
        Problem(
            Control(diffusion=0.2, drift=0.1, discount=0.3, jumps=jumps),
            initial=payoff,
            lower_obstacle=payoff,
            sense="max",
        )
        for jumps in (None, Jumps(levy.Atoms([-1.0], [0.5]), compensate="none"))
    ]
    for solution in compare(Regimes(problems, rates=rates), problems, rates=rates):
        assert solution.stopped[0].sum() > solution.stopped[1].sum() > 0


@pytest.mark.parametrize("cost", [1e-2, 1e-6, 1e-12])
@pytest.mark.parametrize("method", [Theta(), Theta(1, 0)])
def test_as_switching_becomes_free_the_regimes_meet_the_controlled_problem(cost, method):
    grid = Grid(np.linspace(-2, 2, 81))
    controls = [
        Control(diffusion=a, drift=b, jumps=levy.Merton(1, b, 0.2)) for a, b in ((0.1, 0.3), (0.5, -0.2), (0.2, 0))
    ]
    data = {"initial": lambda x: np.cos(3 * x), "boundary": lambda x: np.cos(3 * x)}
    free = solve(Problem(controls, **data), grid, 0.2, 10, stepping=method)
    regimes = Regimes([Problem(control, **data) for control in controls], switching_cost=cost)
    excess = solve(regimes, grid, 0.2, 10, stepping=method).values - free.values
    assert -1e-8 <= excess.min() <= excess.max() <= cost ** (1 / 3) + 1e-8


def test_a_markov_chain_alone_is_a_matrix_exponential():
    rates = np.array([[-1.0, 1.0], [2.0, -2.0]])
    regimes = Regimes([Problem(Control(), initial=value) for value in (1, 0)], rates=rates)
    solution = solve(regimes, Grid(X, X), 1, 200, stepping=Theta(0.5), save_at=[0])
    np.testing.assert_allclose(solution(1.1, 2.3), 2 / 3 + np.exp(-3) * np.array([1, -2]) / 3, atol=1e-5)
    assert solution([1, 2, 3], 2).shape == (2, 3)
    assert solution.at(0).values.shape == (2, 9, 9)


def steered(random, diffusion, **fields):
    """A searched control beside a plain one, with pushes both ways."""
    field = lambda low, high: random_field(random, 1, low, high)
    waves = random.normal(size=2) * 3
    drift, source = lambda x, q: np.sin(waves[0] * x) / 2 + q, lambda x, q: np.cos(waves[1] * x) + q**2 / 2
    steer = Control(diffusion=diffusion, drift=drift, source=source, discount=0.05, choose={"q": (-2, 2)})
    plain = Control(diffusion=diffusion / 10, drift=field(-1, 1), source=field(-1, 1), discount=1)
    moves = [Push(1, field(0.05, 1)), Push(-1, field(0.05, 1)), Impulse(field(-1, 1), field(0.05, 1))]
    return Problem([steer, plain], interventions=moves, **fields)


def test_a_game_with_a_search_and_pushes_does_not_go_round_in_circles():
    random, grid = np.random.default_rng(6), Grid(np.linspace(-1, 1, 301))
    problem = steered(random, 0, lower_obstacle=random_field(random, 1, -1, -0.1))
    solution = solve_stationary(problem, grid)
    assert solution.stats.policy_iterations < 25
    assert solve(replace(problem, initial=0), grid, 1e9, 3).values == pytest.approx(solution.values, abs=1e-6)


@pytest.mark.parametrize("seed", [18, 19, 23])
def test_a_search_ends_at_the_floor_of_round_off(seed):
    problem = steered(np.random.default_rng(seed), 0.2, initial=0)
    solution = solve(problem, Grid(np.linspace(-1, 1, 501)), 1, 2, tol=0)
    assert solution.stats.policy_iterations < 80 and solution.error_bound < 1e-9
