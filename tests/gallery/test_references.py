"""The gallery against published values and formulas."""

import functools
import math

import numpy as np
import pytest
from known_prices import PUBLISHED, fourier_put, merton_growth
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import fsolve, minimize_scalar

import ipde_sparse as ipde
from ipde_sparse import gallery, levy

PRICED = [name for name, entry in PUBLISHED.items() if "prices" in entry]
KNOWN = [name for name in gallery.names() if gallery.get(name).reference is not None]
TARGETS = {"merton-american-put": {"tol": 1e-4}, "variance-gamma-call": {"tol": 1e-3}}


@functools.cache
def study(name):
    return gallery.get(name).converge(linear_solver="auto", sides=(), **TARGETS.get(name, {"levels": 3}))


def published(name):
    """Pairs of a point in the example's coordinates and the value there."""
    entry = PUBLISHED[name]
    for price in entry["prices"]:
        spots, value = np.atleast_1d(price["spot"]), price["value"]
        scale = entry["strike"] if "American" in entry["quantity"] else 100
        point = [*(spots if name == "uncertain-butterfly" else np.log(spots / scale))]
        if entry["model"] == "Heston":
            point.append(entry["parameters"]["variance"])
        if name == "cgmy-put-1.98":
            value += entry["strike"] * math.exp(-entry["parameters"]["rate"] * entry["maturity"]) - spots[0]
        yield point, value


@pytest.mark.parametrize("name", PRICED)
def test_the_gallery_carries_the_published_value(name):
    example = gallery.get(name)
    (value,) = (value for point, value in published(name) if np.allclose(point, example.at))
    assert example.reference == pytest.approx(value, abs=1e-12)
    assert example.horizon == PUBLISHED[name]["maturity"]


@pytest.mark.parametrize("name", PRICED)
def test_published_values_are_met_at_every_spot(name):
    entry, result = PUBLISHED[name], study(name)
    tolerance = 1e-3 * len(result.solution.grid.axes)
    if "American" in entry["quantity"]:
        tolerance = 1e-5 * entry["strike"]
    for point, value in published(name):
        found = result.value if np.allclose(point, gallery.get(name).at) else result.solution(*point)
        assert found == pytest.approx(value, abs=tolerance)


@pytest.mark.parametrize("name", KNOWN)
def test_the_stated_error_covers_the_true_one(name):
    result = study(name)
    assert np.abs(result.value - gallery.get(name).reference).max() <= result.error
    assert result.error < 1e-2 * np.abs(result.value).min() + 0.02


@pytest.mark.parametrize("name", KNOWN)
def test_the_stated_error_covers_it_from_a_poor_start_too(name):
    example = gallery.get(name)
    coarse = gallery.get(name, nodes=[n // 5 + 2 for n in example.grid.shape], steps=example.horizon and 3)
    result = coarse.converge(linear_solver="auto", **({"stepping": ipde.Theta()} if example.horizon else {}))
    assert np.abs(result.value - example.reference).max() <= result.error
    assert not any("truncation" in note.lower() for note in result.notes)


@pytest.mark.parametrize("name", TARGETS)
def test_the_hard_targets_are_reached(name):
    assert study(name).converged and study(name).error <= TARGETS[name]["tol"]


def test_uncertain_merton_goes_through_multigrid_to_the_price_at_the_highest_volatility():
    example = gallery.get("uncertain-merton")
    exact = fourier_put(lambda s: np.exp(0.25 * merton_growth(s, 0.05, 0.25, 0.1, -0.9, 0.45)), 0.25, 0.05)
    solution = example.solve()
    assert example.reference == pytest.approx(exact, abs=1e-8)
    assert solution(0.0) == pytest.approx(exact, abs=1e-3)
    assert example.options["linear_solver"] == "amg" and solution.stats.linear_iterations > 0


def test_bates_meets_a_fourier_price():
    def moment(s):
        """From the Riccati equations, integrated numerically."""
        slopes = lambda t, y: [s * (s - 1) / 2 + (-0.5 * 0.25 * s - 2) * y[0] + 0.25**2 * y[0] ** 2 / 2, 0.08 * y[0]]
        weight, constant = solve_ivp(slopes, (0, 0.5), [0j, 0j], method="DOP853", rtol=1e-9, atol=1e-11).y[:, -1]
        return np.exp(constant + 0.04 * weight + 0.5 * merton_growth(s, 0.03, 0, 0.2, -0.5, 0.4))

    exact = fourier_put(functools.cache(moment), 0.5, 0.03)
    assert gallery.get("bates-put").reference == pytest.approx(exact, abs=1e-6)
    assert study("bates-put").value == pytest.approx(exact, abs=2e-3)


def test_the_exchange_option_carries_a_fourier_price_at_the_lowest_correlation():
    # With the first asset as numeraire, the claim is a put on S2/S1 at the money, and no interest accrues.
    mean, cov = np.array([-0.1, -0.05]), np.array([[0.01, 0.005], [0.005, 0.01]])
    jump = lambda powers: 0.5 * (np.exp(powers @ mean + powers @ cov @ powers / 2) - 1)

    def moment(s):
        powers = np.array([1 - s, s])
        compensator = powers @ [jump(unit) for unit in np.eye(2)]
        return np.exp(0.5 * (s * (s - 1) * 0.2**2 * (1 - 0.2) + jump(powers) - compensator))

    assert gallery.get("uncertain-correlation").reference == pytest.approx(fourier_put(moment, 0.5, 0), abs=1e-8)


def test_regimes_meet_a_fourier_price():
    def moments(s):
        growth = [merton_growth(s, 0.05, 0.15), merton_growth(s, 0.05, 0.35, 1, -0.15, 0.1)]
        return expm(np.diag(growth) + np.array([[-0.5, 0.5], [2, -2]])).sum(axis=1)

    exact = [fourier_put(lambda s, regime=regime: moments(s)[regime], 1, 0.05) for regime in (0, 1)]
    result = gallery.get("regime-switching", nodes=201, steps=12).converge()
    assert np.abs(result.value - exact).max() <= result.error < 2e-3


@pytest.mark.parametrize(
    ("dim", "order", "count", "tolerance"),
    [
        (1, 0.5, 401, 0.01),
        (1, 1.0, 401, 0.01),
        (1, 1.5, 401, 0.01),
        (2, 0.6, 65, 0.01),
        (2, 1.5, 129, 0.01),
        (3, 1.0, 25, 0.05),
    ],
)
def test_getoors_exit_time(dim, order, count, tolerance):
    flight = ipde.Control(jumps=levy.FractionalLaplacian(order, dim=dim), source=1)
    problem = ipde.Problem(flight, boundary=0, domain=lambda *x: sum(np.square(x)) < 1)
    solution = ipde.solve_stationary(problem, ipde.Grid(*[np.linspace(-1, 1, count)] * dim))
    exact = math.gamma(dim / 2) / (2**order * math.gamma(1 + order / 2) * math.gamma((dim + order) / 2))
    assert solution(*[0] * dim) == pytest.approx(exact, rel=tolerance)


def test_the_disc_is_within_one_percent_of_two_over_pi():
    example = gallery.get("disc-exit")
    assert example.reference == pytest.approx(2 / np.pi)
    assert study("disc-exit").rows[0].value == pytest.approx(2 / np.pi, rel=0.01)


def test_the_portfolio_has_the_value_and_the_share_of_the_scalar_problem():
    # With |z| = y^10 the integrand is smooth, and √(1 + g) - 1 - g/2 is written without cancellation.
    y, weights = np.polynomial.legendre.leggauss(200)
    y, weights = 0.65 * (y + 1), 0.65 * weights
    z = np.r_[-(y**10), y**10]
    mass = 0.2 * np.exp(np.where(z > 0, -8 * z, 5 * z)) / np.abs(z) ** 2.3 * np.tile(10 * y**9 * weights, 2)

    def growth(share):
        gain = share * np.expm1(z)
        return (0.03 + 0.05 * share) / 2 - mass @ (gain / (1 + np.sqrt(1 + gain))) ** 2 / 2

    best = minimize_scalar(lambda share: -growth(share), bounds=(0, 1), method="bounded")
    shares, result = np.linspace(0, 1, 11), study("portfolio")
    listed = [growth(share) for share in shares]
    assert 0.1 < best.x < 0.9
    assert gallery.get("portfolio").reference == pytest.approx(2 * np.exp(max(listed)), abs=1e-8)
    assert result.value == pytest.approx(2 * np.exp(max(listed)), abs=1e-5)
    assert result.value == pytest.approx(2 * np.exp(-best.fun), rel=1e-4)
    wealth = result.solution.grid.axes[0]
    chosen = shares[result.solution.policy[(wealth > 0.3) & (wealth < 2)]]
    assert np.all(chosen == shares[np.argmax(listed)]) and np.abs(chosen - best.x).max() <= 0.05


def test_mertons_investor_has_the_value_and_the_shares_of_the_scalar_problem():
    # With V = -1/(c²·w), the equation is 2c = 0.06 + max over p of this growth.
    growth = lambda p: 0.03 + 0.05 * p - (0.25 * p) ** 2 - 0.1 * (1 / (1 - 0.3 * p) - 1)
    best = minimize_scalar(lambda p: -growth(p), bounds=(0, 1), method="bounded", options={"xatol": 1e-9})
    spent, solution = (0.06 - best.fun) / 2, study("merton-consumption").solution
    assert gallery.get("merton-consumption").reference == pytest.approx(-1 / spent**2, rel=1e-9)
    np.testing.assert_allclose(solution.chosen["c"][1:-1], spent, rtol=1e-2)
    assert np.median(solution.chosen["p"][1:-1]) == pytest.approx(best.x, abs=1e-2)


def test_the_regulator_meets_its_riccati_equation():
    # V = P·x² + q·x + V(0), and u = -V'.
    P = max(np.roots([2, 0.1 - 0.4, -1]))
    q = -0.6 * P / (0.1 - 0.2 + 2 * P)
    solution = study("lq-jumps").solution
    assert gallery.get("lq-jumps").reference == pytest.approx((0.29 * P - 0.3 * q - q**2 / 2) / 0.1, abs=1e-9)
    near = np.abs(x := solution.grid.axes[0]) < 2
    np.testing.assert_allclose(solution.chosen["u"][near], -2 * P * x[near] - q, atol=1e-3)


def test_cash_is_moved_between_the_thresholds_of_smooth_pasting():
    powers = np.roots([0.18, -0.2, -0.1])
    value = lambda x, weights: 10 * x**2 - 40 * x + 116 + np.exp(np.outer(x, powers)) @ weights
    slope = lambda x, weights: 20 * x - 40 + np.exp(np.outer(x, powers)) @ (weights * powers)

    def pasting(unknowns):
        x, weights = unknowns[:4], unknowns[4:]
        costs = [0.5 + 0.2 * (x[1] - x[0]), 0.3 + 0.1 * (x[3] - x[2])]
        return [
            *slope(x, weights) - [-0.2, -0.2, 0.1, 0.1],
            *value(x[[0, 3]], weights) - value(x[1:3], weights) - costs,
        ]

    found, solution = fsolve(pasting, [-1, 0.1, 0.3, 1, -1, -110], xtol=1e-12), study("cash-management").solution
    assert gallery.get("cash-management").reference == pytest.approx(116 + found[4:].sum(), abs=1e-8)
    waiting, targets = solution.grid.axes[0][solution.intervention < 0], solution.chosen["y"]
    np.testing.assert_allclose([waiting[0], targets[0], targets[-1], waiting[-1]], found[:4], atol=0.01)


def test_the_insurer_pays_out_above_the_best_barrier():
    powers = np.sort(np.roots([1.5, 1.5 - 1 - 0.05, -0.05]))
    scale = lambda x, order: np.diff((1 + powers) * powers**order * np.exp(powers * x))[0]
    barrier, solution = fsolve(scale, 5, args=2)[0], study("dividends-lundberg").solution
    assert gallery.get("dividends-lundberg").reference == pytest.approx(scale(1, 0) / scale(barrier, 1), abs=1e-8)
    assert solution.grid.axes[0][solution.intervention == 0][0] == pytest.approx(barrier, abs=0.01)


def test_the_sellers_american_put_under_uncertain_volatility_and_crashes():
    crashes = levy.Merton(intensity=0.1, mean=-0.9, std=0.45)
    controls = [
        ipde.Control(volatility=s, drift=0.05 - s**2 / 2 + crashes.martingale_drift(), discount=0.05, jumps=crashes)
        for s in (0.15, 0.25)
    ]
    put = lambda x: np.maximum(100 - 100 * np.exp(x), 0)
    problem = ipde.Problem(controls, initial=put, boundary=put, lower_obstacle=put, sense="max")
    solution = ipde.solve(problem, ipde.Grid(np.linspace(-3, 3, 2401)), horizon=0.25, steps=200)

    # The put is convex in the price, so the highest volatility is the worst case. Early exercise is worth more
    # than nothing, and less than the interest on the strike.
    highest = ipde.Problem(controls[1], initial=put, boundary=put, lower_obstacle=put)
    assert solution(0.0) == pytest.approx(ipde.solve(highest, solution.grid, 0.25, 200)(0.0), abs=1e-4)
    assert 0 < solution(0.0) - gallery.get("uncertain-merton").reference < 100 * -np.expm1(-0.05 * 0.25)
