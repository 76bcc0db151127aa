"""The forward equation against closed forms, the values of `solve`, and a simulation."""

from dataclasses import replace

import numpy as np
import pytest
from grid_cases import pick, random_field, random_grid, random_problem
from hypothesis import given, settings
from hypothesis import strategies as st
from known_prices import black_scholes
from scipy import stats
from scipy.optimize import brentq

from ipde_sparse import (
    BDF2,
    AccuracyWarning,
    Control,
    Event,
    Grid,
    Impulse,
    Jumps,
    Outside,
    Problem,
    ProblemError,
    Push,
    Regimes,
    Slope,
    Theta,
    distribution,
    levy,
    solve,
    solve_stationary,
)

LINE = Grid(np.linspace(-2, 2, 81))
REVERTING = Control(diffusion=0.1, drift=lambda x: -x)
STEPPINGS = [Theta(), BDF2(), Theta(0.5, 0.5, allow_nonmonotone=True), Theta(1, 0, 0, allow_nonmonotone=True)]


def huggett(gamma, interest, rates):
    def household(income):
        drift, utility = lambda a, c: income + interest * a - c, lambda a, c: c ** (1 - gamma) / (1 - gamma)
        spend = Control(drift=drift, source=utility, discount=0.05, choose={"c": (0.01, 2)})
        return Problem(spend, sense="max", boundary="constrained")

    return Regimes([household(0.1), household(0.2)], rates=[[-rates[0], rates[0]], [rates[1], -rates[1]]])


@pytest.mark.parametrize("solver", ["auto", "amg"])
@pytest.mark.parametrize(
    ("economy", "high", "atom", "wealth"),
    [((1.2, 0.035, (1.5, 1.0)), 3, 0.02709892, 0.09110037), ((2, 0.03, (0.02, 0.03)), 2, 0.38296436, 0.22013712)],
)
def test_the_income_problem_has_the_law_of_the_upwind_scheme(economy, high, atom, wealth, solver):
    """The values are model-computed, by the usual scheme with the first-order condition."""
    problem, grid = huggett(*economy), Grid(np.linspace(-0.02, high, 500))
    for policy in (None, solve_stationary(problem, grid)):
        law = distribution(problem, grid, policy=policy, linear_solver=solver)
        assert (law.mass[0, 0], law.mean(lambda a: a)) == pytest.approx((atom, wealth), rel=1e-6)
        assert law.mass[0].sum() == pytest.approx(economy[2][1] / sum(economy[2]), abs=1e-9)
        assert law.mass.min() == 0 == law.mass[:, -1].max() == law.lost  # the rich only spend


def test_shot_noise_has_the_gamma_law():
    sizes = levy.Density(lambda z: np.where(z > 0, 6 * np.exp(-2 * np.abs(z)), 0))
    problem = Problem(Control(drift=lambda x: -x, jumps=Jumps(sizes, compensate="none")))

    def summary(nodes, *horizon, **options):
        law, x = distribution(problem, grid := Grid(np.linspace(0, 16, nodes)), *horizon, **options), grid.axes[0]
        mean, below = law.mean(lambda x: x), np.interp(1.5, x, np.cumsum(law.mass) - law.mass / 2)
        return np.array([mean, law.mean(lambda x: (x - mean) ** 2), below, np.interp(1, x, law.density)])

    exact = stats.gamma(3, scale=0.5)
    np.testing.assert_allclose(2 * summary(3201) - summary(1601), [1.5, 0.75, exact.cdf(1.5), exact.pdf(1)], rtol=1e-3)
    later = 2 * summary(3201, 1, 200, start=1) - summary(1601, 1, 100, start=1)
    np.testing.assert_allclose(later[:3], [1.5 - 0.5 / np.e, 0.75 * (1 - np.exp(-2)), 0.6708082161], rtol=1e-3)


def random_claim(random, dim):
    """With no source, and nothing paid on leaving or stopping, so that the value is linear in the payoff."""
    grid = random_grid(random, dim)
    problem = random_problem(random, dim, 0.0, True, -0.3, initial=random.uniform(-1, 1, grid.shape))
    controls = [replace(control, source=0) for control in problem.controls]
    if random.random() < 0.3:
        drift = [lambda *x, p: p] * dim
        controls[0] = Control(diffusion=0.1, drift=drift, discount=lambda *x, p: p * p, choose={"p": (-1, 1)})
    shift = [lambda *x, k=k: 0.8 * x[k] + 0.3 for k in range(dim)]
    events = [Event([0, 0.13], to=shift, factor=random_field(random, dim, 0, 1.5)), Event([0.13, 0.3], lower=0)]
    boundary = pick(random, [problem.boundary, Outside(0)])
    obstacle = pick(random, [None, None, 0, lambda t, *x: np.where(np.sin(20 * t + x[0]) > 0, 0, -np.inf)])
    problem = replace(problem, controls=controls, boundary=boundary, lower_obstacle=obstacle)
    problem = replace(problem, events=[event for event in events if random.random() < 0.4])
    if random.random() < 0.3:
        return Regimes([problem, replace(problem, controls=controls[-1:], events=())], rates=[[-1, 1], [3, -3]]), grid
    return problem, grid


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("stepping", STEPPINGS)
@settings(max_examples=4)
@given(seed=st.integers(0, 2**32))
def test_state_prices_times_the_payoff_are_the_value(dim, stepping, seed):
    random = np.random.default_rng(seed)
    problem, grid = random_claim(random, dim)
    solution = solve(problem, grid, 0.3, 7, stepping=stepping)
    start = random.random(solution.values.shape)
    prices = distribution(problem, grid, 0.3, 7, start=start, discounted=True, stepping=stepping)
    payoff = (problem.problems[0] if isinstance(problem, Regimes) else problem).initial
    value = np.sum(start * solution.values) / start.sum()
    assert abs(prices.mean(payoff) - value) <= 2 * solution.error_bound + 2e-9 * max(1, abs(solution.values).max())
    if stepping == Theta():
        law = distribution(problem, grid, 0.3, 7, start=start, save_at=[0.3, 0.13])
        for one in (law, law.at(0.13), law.at(0.3), prices):
            assert one.mass.min() >= 0 <= one.lost
            assert one is prices or one.mass.sum() + one.lost == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("stepping", STEPPINGS[:3])
def test_saved_state_prices_give_every_maturity(stepping):
    crashes, payoff = levy.Merton(1, -0.2, 0.1), lambda x: np.maximum(1 - np.exp(x), 0)
    later = lambda shift: Control(
        volatility=lambda t, x: 0.3 + 0.1 * np.tanh(x) * (t + shift), discount=0.05, jumps=crashes
    )
    prices = distribution(
        Problem(later(0), boundary=2), LINE, 1, 20, start=0, discounted=True, stepping=stepping, save_at=[0.4]
    )
    # Data that agree with the boundary value, so that no stepping needs to damp them.
    bounded = lambda x: np.where(abs(x) < 2, payoff(x), 2)
    value = solve(Problem(later(0.4), boundary=2, initial=bounded), LINE, 0.6, 12, stepping=stepping)(0.0)
    assert prices.at(0.4).mean(payoff) + 2 * prices.at(0.4).lost == pytest.approx(value, abs=1e-8)


def test_a_simulation_agrees_with_the_law_of_a_controlled_jump_diffusion():
    steer = Control(
        volatility=0.4,
        drift=lambda x, u: u,
        source=lambda x, u: (x - 0.5) ** 2 + 0.2 * u**2,
        jumps=Jumps(levy.Merton(2, -0.4, 0.2), compensate="none"),
        choose={"u": (-1, 1)},
    )
    grid, times = Grid(np.linspace(-5, 3, 321)), np.linspace(0, 1, 101)
    law = distribution(Problem(steer, initial=0), grid, 1, 100, start=0, save_at=times)
    random, x = np.random.default_rng(0), np.zeros(40_000)
    for t in times[:0:-1]:
        x += 0.01 * np.interp(x, grid.axes[0], law.solution.at(t).chosen["u"]) + 0.04 * random.normal(size=x.size)
        x += (random.random(x.size) < 0.02) * random.normal(-0.4, 0.2, x.size)
    simulated = np.searchsorted(np.sort(x), grid.axes[0] + 0.0125) / x.size
    assert np.abs(simulated - np.cumsum(law.mass)).max() < 0.015


def test_stopping_loses_the_mass_that_reaches_the_free_boundary():
    put = lambda x: np.maximum(1 - np.exp(x), 0)
    problem = Problem(
        Control(volatility=0.3, drift=0.005, discount=0.05), lower_obstacle=put, boundary=[("reflecting", 0)]
    )
    grid = Grid(np.linspace(-2, 4, 601))
    perpetual = solve_stationary(problem, grid)
    level = -grid.axes[0][perpetual.stopped].max()
    law = distribution(problem, grid, 2, 200, start=0, policy=perpetual, stepping=BDF2())
    spread = 0.3 * np.sqrt(2)
    hit = stats.norm.cdf((-level - 0.01) / spread) + np.exp(-level / 9) * stats.norm.cdf((-level + 0.01) / spread)
    assert law.lost == pytest.approx(hit, abs=2e-4) and not law.mass[perpetual.stopped].any()


def test_pushes_keep_the_mass_in_a_band_and_impulses_send_it_back():
    wander = Control(diffusion=0.5, source=lambda x: x**2)
    law = distribution(Problem(wander, interventions=[Push(1, 1), Push(-1, 1)]), LINE)
    inside = (law.solution.intervention < 0) & (abs(LINE.axes[0]) < 1.5)  # the sides push for free
    np.testing.assert_allclose(law.mass, inside / inside.sum(), atol=1e-12)
    assert law.solution.average == pytest.approx(0.75 ** (2 / 3), rel=2e-3)

    law = distribution(Problem(wander, interventions=Impulse(0, 1), boundary="reflecting"), LINE)
    x = LINE.axes[0]
    trigger = np.abs(x[law.solution.intervention == 0]).min()
    np.testing.assert_allclose(law.density, np.maximum(trigger - abs(x), 0) / trigger**2, atol=1e-10)


def test_switching_moves_mass_at_once():
    costly = lambda side: Problem(replace(REVERTING, source=lambda x: side * x, discount=0.1), initial=0)
    regimes = Regimes([costly(1), costly(-1)], switching_cost=0.05)
    for law in (
        distribution(regimes, LINE),
        distribution(regimes, LINE, 30, 60, start=(0, 1.0), policy=solve_stationary(regimes, LINE)),
    ):
        assert not law.mass[law.solution.switch >= 0].any()
        np.testing.assert_allclose(law.mass[0], law.mass[1, ::-1], atol=1e-6)
        assert law.mean(lambda x: x**2) == pytest.approx(0.1, rel=1e-6)


def test_a_policy_with_all_its_times_is_followed_like_the_optimal_one():
    put, times = lambda x: np.maximum(1 - np.exp(x), 0), np.linspace(0, 1, 21)
    controls = [Control(volatility=s, discount=0.1) for s in (0.2, 0.4)]
    problem = Problem(
        controls, initial=lambda x: put(x) - 0.9 * put(x + 0.3), events=Event([0.25, 0.5], lower=lambda x: 0.3 * put(x))
    )
    optimal = distribution(problem, LINE, 1, 20, start=0)
    followed = distribution(problem, LINE, 1, 20, start=0, policy=solve(problem, LINE, 1, 20, save_at=times))
    np.testing.assert_allclose(followed.mass, optimal.mass, atol=1e-12)
    assert followed.lost == pytest.approx(optimal.lost) and optimal.lost > 0
    with pytest.raises(ProblemError, match="exercised at t = 0.25"):
        distribution(problem, LINE, 1, 20, start=0, policy=optimal.solution)


@pytest.mark.parametrize("solver", ["auto", "amg", "direct"])
def test_the_plane_has_the_normal_law_and_forms_no_convolution(solver, monkeypatch):
    kicks = Jumps(levy.Merton(1, 0.0, 0.3), axis=0, compensate="none")
    control = Control(diffusion=[[0.2, 0.1], [0.1, 0.2]], drift=[lambda x, y: -x, lambda x, y: -y], jumps=kicks)
    if solver != "direct":
        monkeypatch.setattr("ipde_sparse.engine.operators.Convolution.tocsr", None)
    law = distribution(Problem(control), Grid(*[np.linspace(-3, 3, 61)] * 2), linear_solver=solver)
    moments = [law.mean(f) for f in (lambda x, y: x * x, lambda x, y: x * y, lambda x, y: y * y)]
    np.testing.assert_allclose(moments, [0.245, 0.1, 0.2], atol=1.5e-3)
    assert np.trapezoid(np.trapezoid(law.density, dx=0.1), dx=0.1) == pytest.approx(1)


def test_a_steady_state_takes_all_the_mass():
    np.testing.assert_array_equal(distribution(Problem(Control(drift=lambda x: -x)), LINE).mass, LINE.axes[0] == 0)


def test_wells_that_hardly_communicate_are_right_or_give_a_warning():
    problem = Problem(Control(diffusion=0.004, drift=lambda x: x - x**3))
    with pytest.warns(AccuracyWarning, match="so rarely"):
        distribution(problem, Grid(np.linspace(-2, 2, 401)))


@pytest.mark.parametrize(
    ("problem", "arguments", "options", "message"),
    [
        (Problem(Control(drift=lambda x: x - x**3)), (), {}, "several closed classes"),
        (Regimes([Problem(REVERTING)] * 2), (), {}, "several closed classes"),
        (Problem(Control(diffusion=1), boundary=0), (), {}, "no closed class"),
        (Problem(REVERTING), (), {"discounted": True}, "discounted needs a horizon"),
        (Problem(REVERTING), (), {"start": 0}, "start needs a horizon"),
        (Problem(REVERTING, events=Event(1, add=1)), (), {}, "event 0"),
        (Problem(REVERTING), (1,), {}, "both horizon and steps"),
        (Problem(REVERTING), (1, 5), {}, "start must be"),
        (Problem(REVERTING), (1, 5), {"start": 3}, "outside the box"),
        (Problem(REVERTING), (1, 5), {"start": -np.ones(81)}, "not negative"),
        (Regimes([Problem(REVERTING)] * 2), (1, 5), {"start": 0}, "number of a regime"),
        (Problem(REVERTING), (1, 5), {"start": 0, "moving": True}, "moving is not an option"),
        (Problem([REVERTING] * 2), (1, 5), {"start": 0}, "no initial values"),
        (Problem(REVERTING), (), {"policy": solve(Problem(REVERTING, initial=0), Grid([0, 1]), 1, 1)}, "solve for it"),
    ],
)
def test_what_has_no_law_is_refused(problem, arguments, options, message):
    with pytest.raises(ProblemError, match=message):
        distribution(problem, LINE, *arguments, **options)


def test_a_mean_takes_one_value_for_each_regime():
    still = Problem(Control(diffusion=1, discount=1))
    law = distribution(Regimes([still, still], rates=[[-1, 1], [3, -3]]), Grid(np.linspace(0, 1, 5)))
    assert law.mean([[0], [1]]) == pytest.approx(0.25)


def test_a_given_policy_exercises_before_a_dividend_and_not_after():
    """Exercise is best if the dividend of 6 is worth more than waiting, which it is from some price on."""
    pay = lambda s: np.maximum(s - 100, 0)
    stock = Control(volatility=lambda s: 0.2 * s, drift=lambda s: 0.05 * s, discount=0.05)
    dividend, grid = Event(0.5, to=lambda s: s - 6), Grid(np.linspace(0, 400, 801))
    problem = Problem(stock, initial=pay, lower_obstacle=pay, boundary=[("reflecting", Slope(1))], events=dividend)
    call = lambda s: black_scholes(s, 100, 0.5, 0.05, 0.2)[0] + s - 100 * np.exp(-0.025)
    least = brentq(lambda s: call(s - 6) - (s - 100), 100, 200)
    chance = stats.norm.cdf((np.log(100 / least) + 0.015) / (0.2 * np.sqrt(0.5)))
    policy = solve(problem, grid, 1, 100, save_at=np.linspace(0, 1, 101))
    assert distribution(problem, grid, 1, 100, start=100, policy=policy).lost == pytest.approx(chance, abs=0.01)


@pytest.mark.parametrize("stepping", [BDF2(), Theta(0.5, 0.5, allow_nonmonotone=True)], ids=["bdf2", "crank"])
@pytest.mark.parametrize("domain", [lambda x: x > -0.2, lambda t, x: (x > -0.2) | (t < 0.4)], ids=["fixed", "late"])
def test_state_prices_under_a_given_policy_start_afresh_where_the_solve_does(stepping, domain):
    problem = Problem(Control(volatility=0.2), initial=np.cos, boundary=0, domain=domain)
    grid = Grid(np.linspace(-1, 1, 102))
    solution = solve(problem, grid, 1, 10, stepping=stepping)
    prices = distribution(
        problem, grid, 1, 10, start=grid.axes[0][50], discounted=True, stepping=stepping, policy=solution
    )
    assert prices.mean(np.cos) == pytest.approx(solution.values[50], abs=1e-9)


def test_an_event_that_does_nothing_keeps_the_saved_choices_of_its_step():
    floor = lambda t, x: (0.2 + t) * np.maximum(-x, 0)
    problem = Problem(Control(volatility=0.4, discount=1), initial=0, lower_obstacle=floor, events=Event(0.5))
    policy = solve(problem, LINE, 1, 10, save_at=np.linspace(0, 1, 11))
    followed, optimal = (distribution(problem, LINE, 1, 10, start=0.5, policy=one) for one in (policy, None))
    assert followed.mass == pytest.approx(optimal.mass, abs=1e-9) and optimal.lost > 0.01
