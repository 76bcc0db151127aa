"""Continuous controls and state constraints, against closed forms and lists of sampled controls."""

import itertools

import numpy as np
import pytest
from control_cases import ECONOMY, household, regulator, riccati
from grid_cases import circle, mesh, pick
from hypothesis import given, settings
from hypothesis import strategies as st
from known_prices import PUBLISHED
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import norm

import ipde_sparse as ipde
from ipde_sparse import BDF2, Control, Grid, Jumps, Outside, Problem, Slope, levy, solve, solve_stationary


@pytest.mark.parametrize("crashes", [0, 0.1])
def test_mertons_consumption_and_portfolio(crashes):
    """With the utility -1/c the value is -1/(k²·w), where k is the share of wealth consumed. Here x = log w."""
    growth = lambda p: 0.03 + 0.05 * p - 0.25**2 * p**2 - crashes * (1 / (1 - 0.3 * p) - 1)
    share = minimize_scalar(lambda p: -growth(p), bounds=(0, 1), options={"xatol": 1e-9}).x
    spent = (0.06 + growth(share)) / 2
    crash = Jumps(levy.Atoms([-0.3], [0.1]), size=lambda x, z, p: np.log1p(p * z), compensate="none")
    control = Control(
        volatility=lambda x, p: 0.25 * p,
        drift=lambda x, c, p: 0.03 + 0.05 * p - c - (0.25 * p) ** 2 / 2,
        source=lambda x, c: -np.exp(-x) / c,
        discount=0.06,
        jumps=crash if crashes else None,
        choose={"c": (0.01, 0.2), "p": (0, 1)},
    )
    problem = Problem(control, boundary=lambda x: -np.exp(-x) / spent**2, sense="max")
    solution = solve_stationary(problem, Grid(np.linspace(-0.3, 0.3, 41)))
    assert solution(0.0) == pytest.approx(-1 / spent**2, rel=1e-4)
    assert (solution.chosen["p"][20], solution.chosen["c"][20]) == pytest.approx((share, spent), rel=1e-2)
    assert np.isnan(solution.chosen["c"][[0, -1]]).all()


def test_the_regulator_with_jumps_for_ever():
    (P, q, level), grid = riccati(0.1), Grid(np.linspace(-4, 4, 801))
    solution = solve_stationary(regulator(0.1), grid)
    assert solution(np.array([0, 1])) == pytest.approx(level / 0.1 + np.array([0, P + q]), rel=1e-4)
    assert solution.chosen["u"][500] == pytest.approx(-2 * P - q, rel=1e-2)


def test_the_regulator_with_jumps_in_time():
    def rates(t, y):
        P, q, level = y
        return 1 + 0.3 * P - 2 * P**2, 0.1 * q - 0.6 * P - 2 * P * q, 0.29 * P - 0.3 * q - q**2 / 2 - 0.1 * level

    exact = solve_ivp(rates, (0, 2), [0, 0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    problem, grid = regulator(0.1, initial=0), Grid(np.linspace(-4, 4, 101))
    result = ipde.converge(problem, grid, 2, 10, at=[0, 1], stepping=BDF2(), sides=())
    assert result.value == pytest.approx([exact[2], exact.sum()], rel=1e-4)


def test_wealth_is_run_down_to_the_limit():
    """Consumption falls at the rate 0.01 until, after the time T, it is the income and nothing is left."""
    wealth = lambda T: 0.1 * quad(lambda t: np.exp(-0.03 * t) * np.expm1(0.01 * (T - t)), 0, T)[0]
    T = np.array([brentq(lambda T, a=a: wealth(T) - a, 0, 99) for a in (0, 0.1, 1)])
    exact = -10 * (np.exp(-0.01 * T) * -np.expm1(-0.04 * T) / 0.04 + np.exp(-0.05 * T) / 0.05)
    grid = Grid(np.linspace(0, 1, 4001))
    solution = solve_stationary(household(0.1), grid)
    assert solution.values[[0, 400, -1]] == pytest.approx(exact, rel=1e-4)
    assert solution.chosen["c"][[0, 400, -1]] == pytest.approx(0.1 * np.exp(0.01 * T), rel=1e-2)


def test_two_variables_on_the_ridge_of_a_binding_constraint():
    control = Control(
        drift=lambda a, c, work: work + 0.03 * a - c,
        source=lambda a, c, work: -1 / c - work**3 / 3,
        discount=0.05,
        choose={"c": (0.01, 4), "work": (0, 3)},
    )
    solution = solve_stationary(Problem(control, boundary="constrained", sense="max"), Grid(np.linspace(0, 5, 21)))
    assert solution.values[0] == pytest.approx(-(1 + 1 / 3) / 0.05, abs=1e-7)
    assert (solution.chosen["c"][0], solution.chosen["work"][0]) == pytest.approx((1, 1), abs=1e-3)


def test_the_income_problem_reproduces_upwinding_by_hand_from_any_start():
    grid, known = Grid(np.linspace(-0.02, 2, 500)), PUBLISHED["huggett-poisson"]["values"]
    solution = solve_stationary(ECONOMY, grid)
    assert solution.values[:, 0] == pytest.approx(known["at low, by upwinding on 500 even nodes"], abs=1e-6)
    assert solution(1.0) == pytest.approx(known["at 1"], rel=1e-3)
    for start in (0, lambda a: np.sin(40 * a), solve_stationary(ECONOMY, Grid(np.linspace(0, 1, 30))), solution):
        again = solve_stationary(ECONOMY, grid, start=start)
        assert again.values == pytest.approx(solution.values, abs=1e-6)
    assert again.stats.policy_iterations <= 2


def sampled(make, ranges, count):
    """The controls that `make` gives on a lattice of values."""
    return [make(*point) for point in itertools.product(*(np.linspace(*ends, count) for ends in ranges))]


def test_skibas_growth_model_has_two_steady_states():
    output = lambda k: np.maximum(0.4 * k**0.3, 0.6 * np.maximum(k - 2, 0) ** 0.3) - 0.05 * k
    free = Control(drift=lambda k, c: output(k) - c, source=lambda k, c: -1 / c, discount=0.05, choose={"c": (0.02, 1)})
    fixed = lambda c: Control(drift=lambda k: output(k) - c, source=-1 / c, discount=0.05)
    grid = Grid(np.linspace(0.01, 6, 120))
    solution, listed = (
        solve_stationary(Problem(controls, boundary="constrained", sense="max"), grid)
        for controls in (free, sampled(fixed, [(0.02, 1)], 300))
    )
    assert -1e-7 < (solution.values - listed.values).min() <= (solution.values - listed.values).max() < 0.02
    saving = output(grid.axes[0]) - solution.chosen["c"]
    assert [sign for sign, _ in itertools.groupby(np.sign(saving[np.abs(saving) > 1e-6]))] == [1, -1, 1, -1]


def test_the_share_of_a_stock_with_infinitely_many_jumps():
    """With the utility -1/w the value is -exp(-g·t)/w, for the greatest growth g."""
    density = lambda z: 0.3 * np.exp(-(6 if z < 0 else 9) * abs(z)) / abs(z) ** 1.7
    term = lambda z, p: (p * np.expm1(z)) ** 2 / (1 + p * np.expm1(z)) * density(z)
    growth = lambda p: 0.02 * p - quad(term, -9, 0, p)[0] - quad(term, 0, 9, p)[0]
    best = minimize_scalar(lambda p: -growth(p), bounds=(0, 0.9))
    jumps = Jumps(levy.CGMY(0.3, 6, 9, 0.7), size=lambda w, z, p: w * p * np.expm1(z), compensate="all")
    control = Control(drift=lambda w, p: 0.02 * p * w, jumps=jumps, choose={"p": (0, 0.9)})
    problem = Problem(control, initial=lambda w: -1 / w, boundary=lambda t, w: -np.exp(best.fun * t) / w, sense="max")
    solution = solve(problem, Grid(np.linspace(0.8, 1.2, 81)), 0.1, 1)
    assert solution.chosen["p"][40] == pytest.approx(best.x, abs=1e-3)


KINDS = ["drift", "volatility", "correlation", "discount", "rate", "size"]


def random_family(random, dim, kind):
    """A control's coefficients as functions of the point and q in [0, 1]. The source has several local optima."""
    a, b, c, waves = *random.uniform(-1, 1, 3), random.uniform(2, 12)
    varies = lambda name, low, high: lambda x, q: low + (high - low) * (q if kind == name else 0.5) + 0 * x
    drift, volatility, correlation = varies("drift", -2, 3), varies("volatility", 0, 0.8), varies("correlation", -1, 1)
    discount, rate, size = varies("discount", 0.3, 2), varies("rate", 0, 3), varies("size", -0.5, 0.7)
    source = lambda x, q: np.sin(3 * x + a) + 0.3 * b * np.cos(waves * q + 2 * x) + c * abs(q - 0.5 - 0.2 * x)
    measure = pick(random, [levy.Merton(1, 0.2, 0.2), levy.Kou(1, 0.4, 6, 4), levy.CGMY(0.1, 4, 6, 1.2)])

    def make(fixed=None):
        def stated(f):
            if fixed is not None:
                return lambda *x: f(sum(x[:dim]), fixed)
            return (lambda x, q: f(x, q)) if dim == 1 else (lambda x, y, q: f(x + y, q))

        tilted = [lambda x, q: 0.4 * correlation(x, q), lambda x, q: 0.4 * np.sqrt(1 - correlation(x, q) ** 2)]
        moves = (lambda x, z, q: size(x, q) * z) if dim == 1 else (lambda x, y, z, q: size(x, q) * z)
        moves = moves if fixed is None else lambda *xz: size(xz[0], fixed) * xz[-1]
        jumps = {
            "rate": Jumps(measure, rate=stated(rate), axis=0),
            "size": Jumps(levy.Atoms([1, -0.4], [1, 2]), size=moves, axis=0, compensate="none"),
        }
        return Control(
            volatility=stated(volatility) if dim == 1 else [[stated(volatility), 0], [*map(stated, tilted)]],
            drift=[stated(drift), 0.2][:dim],
            discount=stated(discount),
            source=stated(source),
            jumps=jumps.get(kind),
            choose={"q": (0, 1)} if fixed is None else None,
        )

    return make


@pytest.mark.parametrize(("dim", "kind"), [one for one in itertools.product([1, 2], KINDS) if one != (1, KINDS[2])])
@settings(max_examples=2)
@given(seed=st.integers(0, 2**32))
def test_a_search_is_never_worse_than_a_list_which_approaches_it(dim, kind, seed):
    random = np.random.default_rng([seed, dim, KINDS.index(kind)])
    make, sign = random_family(random, dim, kind), pick(random, [1, -1])
    fields = {"boundary": pick(random, [0.3, "reflecting"]), "sense": {1: "min", -1: "max"}[sign]}
    grid = Grid(*[np.linspace(-1, 1, (25, 7)[dim - 1])] * dim)
    solution = solve_stationary(Problem(make(), **fields), grid)
    coarse, fine = (
        sign * (solve_stationary(Problem(sampled(make, [(0, 1)], count), **fields), grid).values - solution.values)
        for count in (3, 61)
    )
    assert fine.min() > -1e-7
    assert fine.max() < min(0.02, max(coarse.max() / 2, 1e-7))


@settings(max_examples=4)
@given(st.floats(-0.9, 0.9), st.floats(0.005, 0.1), st.sampled_from([0, "reflecting"]))
def test_a_search_finds_the_optima_that_cross_terms_make_on_a_coarse_grid(correlation, a, boundary):
    def make(fixed=None):
        stated = lambda f: f if fixed is None else lambda x, y: f(x, y, fixed)
        return Control(
            diffusion=[[a, a * correlation], [a * correlation, a]],
            drift=[stated(lambda x, y, q: q + 0.3 * np.sin(x + y)), lambda x, y: 0.5 * np.cos(2 * x + y)],
            source=stated(lambda x, y, q: np.sin(3 * x - 2 * y) + q**2 / 2),
            discount=1,
            choose={"q": (-2, 2)} if fixed is None else None,
        )

    grid = Grid(*[np.linspace(-1, 1, 13)] * 2)
    found, listed = (
        solve_stationary(Problem(one, boundary=boundary), grid).values
        for one in (make(), sampled(make, [(-2, 2)], 151))
    )
    assert (listed - found).min() > -1e-7 and (listed - found).max() < 5e-3


def test_the_quickest_exit_with_no_diffusion_takes_few_policies():
    """Moving at the best speed costs √(2f) for each unit of length."""
    f = lambda x: 1.1 + np.sin(3 * x)
    steer = Control(drift=lambda x, q: q, source=lambda x, q: f(x) + q**2 / 2, choose={"q": (-3, 3)})
    solution = solve_stationary(Problem(steer, boundary=0), Grid(np.linspace(-1, 1, 1001)))
    ways = [quad(lambda x: np.sqrt(2 * f(x)), *ends)[0] for ends in ((-1, 0.1), (0.1, 1))]
    assert solution(0.1) == pytest.approx(min(ways), abs=3e-3) and solution.stats.policy_iterations < 100


def test_three_variables_find_the_best_of_many_optima_within_bounds_that_move():
    cost = lambda x, a, b, c: (a - x) ** 2 + 1 - np.cos(9 * (a - x)) + abs(b - a / 2) + (c - 2) ** 2
    control = Control(source=cost, choose={"a": (-1, 1), "b": (-1, 1), "c": (0, lambda t, x: t + 0 * x)})
    grid = Grid(np.linspace(-0.9, 0.7, 3))
    solution = solve(Problem(control, initial=0), grid, 1, 2, save_at=[0.5])
    assert solution.values == pytest.approx((1.5**2 + 1) / 2, abs=1e-7)
    for t in (0.5, 1):
        expected = np.array([grid.axes[0], grid.axes[0] / 2, [t] * 3])
        assert np.array([solution.at(t).chosen[name] for name in "abc"]) == pytest.approx(expected, abs=1e-3)


def test_an_angle_as_a_variable_gives_the_distance_on_a_torus():
    grid = Grid(circle(12), circle(12), periodic=True)
    control = Control(drift=[lambda x, y, a: np.cos(a), lambda x, y, a: np.sin(a)], source=1, choose={"a": (-4, 4)})
    solution = solve_stationary(Problem(control, boundary=0, domain=sum(mesh(grid)) > 0), grid)
    step = np.pi / 6
    assert solution.values[0] == pytest.approx(np.pi - np.abs(circle(12) - np.pi), abs=1e-7)
    assert solution.values[-1, 1] == pytest.approx(step * (1 + 0.5**0.5), abs=1e-7)  # Rouy and Tourin's scheme


@pytest.mark.parametrize("format", ["npz", "mtx"])
def test_the_chosen_variables_give_matrices_with_the_same_solution(format, tmp_path):
    mixed = Problem([regulator(0.1).controls[0], Control(volatility=0.1, drift=np.negative, discount=0.1, source=0.4)])
    for problem, grid in [(ECONOMY, Grid(np.linspace(-0.02, 2, 40))), (mixed, Grid(np.linspace(-4, 4, 41)))]:
        solution = solve_stationary(problem, grid)
        ipde.export(ipde.assemble(problem, grid, chosen=solution.chosen).stationary(), tmp_path / "it", format=format)
        result = ipde.howard(ipde.load(tmp_path / "it"))
        assert result.values == pytest.approx(solution.values.ravel(), abs=1e-6)
        assert result.policy.tolist() == solution.policy.ravel().tolist()
        (tmp_path / "it").rename(tmp_path / str(grid.size))
    assert np.isnan(solution.chosen["u"]).tolist() == (solution.policy == 1).tolist()
    assert 0 < solution.policy.mean() < 1


def test_a_slope_continues_the_values_for_jumps():
    """u = x + 1 + t·(drift + mean jump) holds on the whole line."""
    control = Control(diffusion=0.3, drift=0.5, jumps=Jumps(levy.Merton(2, -0.4, 0.5), compensate="none"))
    grid = Grid(np.linspace(-1, 1, 21))
    solution = solve(Problem(control, initial=lambda x: x + 1, boundary=Slope(1)), grid, 1, 3)
    assert solution.values == pytest.approx(grid.axes[0] + 0.7, abs=1e-6)


def test_outside_leaves_its_own_nodes_to_the_equation():
    """Every jump leaves the box, and nothing else does."""
    control = Control(drift=np.negative, source=1, jumps=Jumps(levy.Atoms([-5], [2]), compensate="none"))
    solution = solve_stationary(Problem(control, boundary=Outside(3)), Grid(np.linspace(-1, 1, 11)))
    assert solution.values == pytest.approx(3.5)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"choose": {"c": (2, 1)}}, ["'c'", "reversed"]),
        ({"choose": {"c": (0, np.inf)}}, ["'c'", "finite"]),
        ({"choose": {"c": (0, lambda x: 0.9 - x)}}, ["'c'", "reversed", "x = 1"]),
        ({"choose": {"c": (0, lambda x: np.where(x == 0.5, np.inf, 1))}}, ["'c'", "0.5"]),
        ({"choose": {"c": (0, 1), "d": (0, 1)}}, ["'d'", "No coefficient"]),
        ({"choose": {"t": (0, 1)}}, ["'t'", "clashes"]),
        ({"choose": {"x": (0, 1)}, "source": lambda x: x}, ["'x'", "coordinate"]),
        ({"source": lambda x, c: np.where((x == 0.5) & (abs(c - 0.4) < 0.05), np.nan, c)}, ["nan", "c = 0.", "0.5"]),
        ({"drift": lambda x, c: 0.1 + c}, ["'c'", "x = 1", "constrained"]),
        ({"source": lambda x, c: np.where(x == 0.5, np.inf, c)}, ["'c'", "0.5"]),
        ({"discount": lambda x, c: 1 + 0 * c, "diffusion": lambda x, c: c - 0.5}, ["c = 0"]),
    ],
)
def test_a_fault_in_a_variable_is_named_with_its_control_and_place(fields, words):
    fields = {"source": lambda x, c: c, "discount": 1, "choose": {"c": (0, 1)}, "name": "spend", **fields}
    with pytest.raises(ipde.ProblemError) as caught:
        solve_stationary(Problem(Control(**fields), boundary="constrained"), Grid(np.linspace(0, 1, 11)))
    assert [word for word in ["spend", *words] if word not in str(caught.value)] == [], caught.value


def test_a_joint_bound_stated_by_an_infinite_source_agrees_with_polar_variables():
    def solved(drift, source, **choose):
        control = Control(drift=drift, volatility=0.3, source=source, discount=0.1, choose=choose)
        return solve_stationary(Problem(control), Grid(*[np.linspace(-1, 1, 7)] * 2))

    round_drift = [lambda x, y, r, a: r * np.cos(a), lambda x, y, r, a: r * np.sin(a)]
    polar = solved(round_drift, lambda x, y: x**2 + y**2, r=(0, 1), a=(-4, 4))
    within = lambda x, y, u, v: np.where(u**2 + v**2 <= 1, x**2 + y**2, np.inf)
    joint = solved([lambda x, y, u: u, lambda x, y, v: v], within, u=(-1, 1), v=(-1, 1))
    assert joint.values == pytest.approx(polar.values, abs=1e-7) and joint.stats.policy_iterations < 30


def test_bounds_that_are_far_too_wide_do_not_hide_the_second_steady_state():
    def solved(most):
        output = lambda k: np.maximum(0.4 * k**0.3, 0.6 * np.maximum(k - 2, 0) ** 0.3)
        drift, utility = lambda k, c: output(k) - 0.05 * k - c, lambda k, c: -1 / c
        grow = Control(drift=drift, source=utility, discount=0.05, choose={"c": (0, most)})
        return solve_stationary(Problem(grow, sense="max", boundary="constrained"), Grid(np.linspace(0.01, 4, 200)))

    assert solved(1e4).values == pytest.approx(solved(2).values, rel=1e-8)


def test_a_chosen_jump_size_does_not_cross_a_constrained_side():
    """Leverage p loses all if the price falls by 1/p, which may be no likelier than round-off."""
    falls = Jumps(levy.Merton(0.1, 0, 0.1), size=lambda w, z, p: p * w * np.expm1(z), compensate="none")
    levered = Control(drift=lambda w, p: 0.1 * p * w, jumps=falls, choose={"p": (0, 10)})
    problem = Problem(levered, initial=np.sqrt, sense="max", boundary=[("constrained", np.sqrt)])
    p = solve(problem, Grid(np.linspace(0, 20, 41)), 1, 1).chosen["p"][10]
    assert p > 1 and norm.cdf(np.log(1 - 1 / p) / 0.1) < 1e-12


def test_an_impulse_that_an_opposing_obstacle_forestalls_is_still_exported():
    rich = Control(source=lambda x: 2 * (x < 0.3) - 1.0, discount=0.1)
    move, grid = ipde.Impulse(lambda x, y: y, 0.1, choose={"y": (0, 1)}), Grid(np.linspace(0, 1, 6))
    problem = Problem(rich, sense="max", interventions=move, upper_obstacle=lambda x: 20 - 20 * x)
    solution = solve_stationary(problem, grid)
    exported = ipde.howard(ipde.assemble(problem, grid, chosen=solution.chosen).stationary())
    assert exported.values == pytest.approx([10, 10, 9.9, 8, 4, 0])
    assert solution.intervention.tolist() == [-1, -1, 0, -1, -1, -1]


@pytest.mark.parametrize("side", ["constrained", "reflecting"])
def test_an_exit_against_the_wind_with_no_diffusion_and_no_discount(side):
    """The least of (1 + u²)/(-u - 0.3) is the cost of a unit of length."""
    row = Control(drift=lambda x, u: u + 0.3, source=lambda x, u: 1 + u**2, choose={"u": (-2, 2)})
    solution = solve_stationary(Problem(row, boundary=[(0, side)]), Grid(np.linspace(0, 1, 21)))
    assert solution(1) == pytest.approx(0.6 + 2 * np.sqrt(1.09))


def test_a_second_optimum_beside_a_bound_is_found():
    """The shallow lake, whose best load at the point of indifference is near its lower bound."""

    def lake(fixed=None):
        stated = lambda f: f if fixed is None else lambda x: f(x, fixed)
        drift, source = lambda x, u: u - 0.52 * x + x**2 / (1 + x**2), lambda x, u: np.log(u) - 1.01 * x**2
        choose = {"u": (1e-4, 2)} if fixed is None else None
        return Control(drift=stated(drift), source=stated(source), discount=0.03, choose=choose)

    found, listed = (
        solve_stationary(Problem(one, sense="max"), Grid(np.linspace(0, 4, 201))).values
        for one in (lake(), [*map(lake, np.geomspace(1e-3, 2, 150))])
    )
    assert (found - listed).min() > -1e-6 and (found - listed).max() < 0.5


def test_a_discount_need_not_be_finite_where_it_is_not_used():
    """x·(1 - x) solves u'' - u/x + 3 - x = 0."""
    control = Control(diffusion=1, discount=lambda x: 1 / x, source=lambda x, q: 3 - x + q**2, choose={"q": (0, 1)})
    assert solve_stationary(Problem(control, boundary=0), Grid(np.linspace(0, 1, 11)))(0.5) == pytest.approx(0.25)
