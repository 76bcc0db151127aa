"""Impulses, pushes and long-run averages, against known values and linear programmes."""

import numpy as np
import pytest
from control_cases import regulator, riccati
from grid_cases import circle, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from known_prices import PUBLISHED
from scipy.optimize import linprog

import ipde_sparse as ipde
from ipde_sparse import Control, Grid, Impulse, Jumps, Outside, Problem, Push, Regimes, levy, solve_ergodic
from ipde_sparse import solve_stationary as stationary


def inaction(solution):
    """The nodes at which intervention starts on either side, and the size of two cells."""
    (x,), acts = solution.grid.axes, np.flatnonzero(solution.intervention >= 0)
    return [acts[x[acts] < 0][-1], acts[x[acts] > 0][0]], 2 * (x[1] - x[0])


def exchange_rate():
    cost = lambda x, q: -(x**2) - 3 * q**2
    rate = Control(volatility=0.3, drift=lambda x, q: -q / 4, discount=0.02, source=cost, choose={"q": (-0.07, 0.07)})
    move = Impulse(lambda x, y: y, lambda x, y: 0.1 + abs(y - x), choose={"y": (-2, 2)})
    return Problem(rate, initial=0, interventions=move, sense="max")


def test_an_exchange_rate_with_a_continuous_control_and_impulses():
    known, x = PUBLISHED["exchange-rate"]["values"], np.linspace(-2, 2, 401)
    solution = stationary(exchange_rate(), Grid(x))
    ends, cells = inaction(solution)
    assert solution(0.0) == pytest.approx(-known["at 0"], rel=1e-3)
    assert x[ends] == pytest.approx([-known["trigger"], known["trigger"]], abs=cells)
    assert solution.chosen["y"][ends] == pytest.approx([-known["target"], known["target"]], abs=cells)
    assert np.isnan(solution.chosen["y"]).tolist() == (solution.intervention < 0).tolist()


def test_the_exchange_rate_in_time():
    solution = ipde.solve(exchange_rate(), Grid(np.linspace(-2, 2, 201)), 10, 50, stepping=ipde.BDF2())
    assert solution(0.0) == pytest.approx(-PUBLISHED["exchange-rate"]["values"]["at 0, over 10 years"], rel=1e-3)


def test_cash_management():
    known, x = PUBLISHED["cash-management"]["values"], np.linspace(-2, 2, 401)
    moves = [
        Impulse(lambda x, y: y, lambda x, y: 0.5 + 0.2 * (y - x), choose={"y": (lambda x: x, 2)}),
        Impulse(lambda x, y: y, lambda x, y: 0.3 + 0.1 * (x - y), choose={"y": (-2, lambda x: x)}),
    ]
    cash = Control(volatility=0.6, drift=-0.2, discount=0.1, source=lambda x: x**2)
    solution = stationary(Problem(cash, interventions=moves), Grid(x))
    ends, cells = inaction(solution)
    assert solution(0.0) == pytest.approx(known["at 0"], rel=1e-3)
    assert x[ends] == pytest.approx(known["triggers"], abs=cells)
    assert solution.chosen["y"][ends] == pytest.approx(known["targets"], abs=cells)
    assert solution.intervention[ends].tolist() == [0, 1]


def test_an_insurers_dividends():
    """With exponential claims V is a sum of two exponentials, and the barrier is where V'' = 0."""
    roots, x = np.roots([1.5, 1.5 - 1.05, -0.05]), np.linspace(0, 10, 4001)
    scale = lambda x, order: np.array([1, -1]) @ ((1 + roots) * roots**order * np.exp(roots * x))
    barrier = np.log(np.divide(*((1 + roots) * roots**2))) / (roots[1] - roots[0])
    surplus = Control(drift=1.5, discount=0.05, jumps=Jumps(levy.Kou(1, 0, 2, 1), compensate="none"))
    problem = Problem(surplus, boundary=[(Outside(0), "reflecting")], interventions=Push(-1, -1), sense="max")
    solution = stationary(problem, Grid(x))
    assert solution.values[[0, 400]] == pytest.approx([scale(at, 0) / scale(barrier, 1) for at in (0, 1)], rel=1e-3)
    assert x[solution.intervention == 0].min() == pytest.approx(barrier, abs=2 * x[1])


def test_a_firms_cash_with_a_chosen_discount_and_payouts():
    known, x = PUBLISHED["firm-cash"]["values"], np.linspace(0, 0.4, 801)
    firm = Control(
        volatility=0.09,
        drift=lambda w, i: 0.05 * w + 0.18 - i - 0.75 * i**2 - (i - 0.1007) * w,
        discount=lambda w, i: 0.1607 - i,
        choose={"i": (-0.67, 0.15)},
    )
    problem = Problem(firm, boundary=[(0.9, "reflecting")], interventions=Push(-1, -1), sense="max")
    solution = stationary(problem, Grid(x))
    pays = np.flatnonzero(solution.intervention == 0)[0]
    assert solution(0.1) == pytest.approx(known["at 0.1"], rel=1e-3)
    assert x[pays] == pytest.approx(known["barrier"], abs=2 * x[1])
    assert solution.chosen["i"][pays - 1] == pytest.approx(known["investment at the barrier"], rel=1e-2)


def test_the_regulators_long_run_average():
    (P, q, average), solution = riccati(0), solve_ergodic(regulator(0), Grid(np.linspace(-4, 4, 401)))
    assert solution.average == pytest.approx(average, rel=1e-3)
    assert solution(1.0) - solution(0.0) == pytest.approx(P + q, rel=1e-3)
    assert solution.chosen["u"][250] == pytest.approx(-2 * P - q, rel=1e-2)
    assert solution.error_bound < 1e-7


def upwind(grid, drift, diffusion=(0, 0)):
    """Minus the generator, as a dense matrix that wraps round."""
    nodes, unit = np.arange(grid.size).reshape(grid.shape), np.eye(grid.size)
    matrix = 0
    for axis, (line, b, a) in enumerate(zip(grid.axes, drift, diffusion, strict=False)):
        for side in (1, -1):
            rate = a / (line[1] - line[0]) ** 2 + np.maximum(side * b, 0) / (line[1] - line[0])
            matrix += np.broadcast_to(rate, grid.shape).reshape(-1, 1) * (
                unit - unit[np.roll(nodes, -side, axis).ravel()]
            )
    return matrix


def greatest(weights, rows, rhs, bounds=(None, None)):
    """The greatest u with rows·u ≤ rhs, which is the solution under "min"."""
    return linprog(-weights, np.vstack(rows), np.concatenate(rhs), bounds=bounds).x


def random_moves(random, grid):
    """Interventions on a circle, with their rows and costs."""
    (x,), unit = grid.axes, np.eye(grid.size)
    fixed, slope, up, down, jump = random.uniform(0.05, 0.6, 5)
    target = lambda x: 1 + 0.6 * x
    hats = np.array([np.interp(target(x), x, column) for column in unit]).T
    stated = [
        (Push(1, up), [upwind(grid, [1])], [up + 0 * x]),
        (Push(-2, lambda x: down + x / 9), [upwind(grid, [-2])], [down + x / 9]),
        (Impulse(target, jump), [unit - hats], [jump + 0 * x]),
        (
            Impulse(lambda x, y: y, lambda x, y: fixed + slope * abs(y - x) / 2, choose={"y": (0, x[-1])}),
            [unit - row for row in unit],
            [fixed + slope * abs(y - x) / 2 for y in x],
        ),
    ]
    moves, rows, costs = zip(*(stated[k] for k in random.permutation(4)[: random.integers(1, 5)]), strict=True)
    return moves, [row for some in rows for row in some], [cost for some in costs for cost in some]


@pytest.mark.parametrize("kind", ["stationary", "step", "ergodic"])
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32))
def test_random_interventions_agree_with_a_linear_programme(kind, seed):
    random, grid = np.random.default_rng(seed), Grid(circle(24), periodic=True)
    (moves, rows, rhs), unit, sign = random_moves(random, grid), np.eye(24), random.choice([1, -1])
    discount, controls = {"stationary": 0.2, "step": 0, "ergodic": 0}[kind], []
    for a, b, f in random.uniform(-1, 1, (2, 3, 24)):
        jumps = Jumps(levy.Atoms([5 * np.pi / 12], [0.7]), compensate="none")
        controls.append(Control(diffusion=abs(a) / 5, drift=b, source=2 * sign * f, discount=discount, jumps=jumps))
        matrix = upwind(grid, [b], [abs(a) / 5]) + 0.7 * (unit - np.roll(unit, 5, axis=1))
        rows, rhs = [matrix + (0.5 if kind == "step" else discount) * unit, *rows], [2 * f, *rhs]
    problem = Problem(controls, initial=0, interventions=moves, sense={1: "min", -1: "max"}[sign])
    if kind == "ergodic":
        solution = solve_ergodic(problem, grid, order=1)
        rows = [np.c_[row, np.full(24, k < 2)] for k, row in enumerate(rows)]
        exact = greatest(np.eye(25)[-1], rows, rhs)[-1]
        assert abs(sign * solution.average - exact) <= solution.error_bound + 1e-12 < 1e-7
    else:
        solution = ipde.solve(problem, grid, 2, 1, order=1) if kind == "step" else stationary(problem, grid, order=1)
        assert sign * solution.values == pytest.approx(greatest(np.ones(24), rows, rhs), abs=1e-7)


def test_mertons_portfolio_with_proportional_costs_agrees_with_a_linear_programme():
    """x is in the bank and y in the stock. On the edges all is sold, and spent at a fixed rate."""
    grid, rates = Grid(*[np.linspace(0.2, 3, 15)] * 2), [0.03, 0.05, 0.08]
    (x, y), trades = mesh(grid), [(-1.01, 1), (0.99, -1)]
    sold = lambda x, y: -1 / (0.045**2 * (x + 0.99 * y))
    terms = lambda c: {"drift": [0.03 * x - c * (x + y), 0.12 * y], "source": -1 / (c * (x + y))}
    controls = [Control(diffusion=[[0, 0], [0, (0.3 * y) ** 2 / 2]], discount=0.06, **terms(c)) for c in rates]
    problem = Problem(controls, boundary=sold, interventions=[Push(list(way), 0) for way in trades], sense="max")
    solution = stationary(problem, grid, order=1)

    inner = np.pad(np.ones((13, 13), dtype=bool), 1).ravel()
    rows = [upwind(grid, terms(c)["drift"], [0, (0.3 * y) ** 2 / 2]) + 0.06 * np.eye(grid.size) for c in rates]
    rows, rhs = rows + [upwind(grid, way) for way in trades], [-terms(c)["source"] for c in rates] + [0 * x] * 2
    bounds = [(None, None) if free else (-one, -one) for free, one in zip(inner, sold(x, y).ravel(), strict=True)]
    exact = -greatest(np.ones(grid.size), [one[inner] for one in rows], [one.ravel()[inner] for one in rhs], bounds)
    assert solution.values.ravel() == pytest.approx(exact, rel=1e-7)
    assert set(solution.intervention.ravel()) == {-1, 0, 1}


LINE = Grid(np.linspace(-1, 1, 41))
NOISE = {"diffusion": 0.1, "source": lambda x: x**2}
SOLVES = {
    "stationary": lambda **fields: stationary(Problem(Control(**NOISE, discount=1), **fields), LINE),
    "in time": lambda **fields: ipde.solve(Problem(Control(**NOISE), initial=0, **fields), LINE, 1, 3),
    "ergodic": lambda **fields: solve_ergodic(Problem(Control(**NOISE), **fields), LINE),
}
CYCLES = {
    "pushes that pay": [Push(1, 0.1), Push(-1, -0.2)],
    "free pushes": [Push(1, 0), Push(-1, 0)],
    "pushes that cancel": [Push(1, 0.3), Push(-1, -0.3)],
    "impulses that pay": [Impulse(0.51, lambda x: np.where(x < 0, -1, np.inf)), Impulse(-0.51, 0.5)],
    "free impulses": [Impulse(lambda x: np.where(x < 0, 0.5, -0.5), 0)],
    "an impulse and a push": [Impulse(-0.5, 0.1), Push(1, -1)],
    "staying put for pay": [Impulse(lambda x: x, -1)],
    "any place for nothing": [Impulse(lambda x, y: y, 0, choose={"y": (-1, 1)})],
    "any place for pay": [Impulse(lambda x, y: y, lambda x, y: 0.1 - abs(y - x), choose={"y": (-1, 1)})],
}


@pytest.mark.parametrize("run", SOLVES.values(), ids=SOLVES)
@pytest.mark.parametrize("moves", CYCLES.values(), ids=CYCLES)
@pytest.mark.parametrize("sense", ["min", "max"])
def test_a_cycle_that_costs_nothing_or_pays_is_refused(sense, moves, run):
    with pytest.raises(ipde.ProblemError, match="cycle"):
        run(interventions=moves, sense=sense)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (Problem(Control(**NOISE, discount=0.1)), "discount"),
        (Problem(Control(**NOISE, discount=lambda x, c: c * (x > 0.9), choose={"c": (0, 1)})), "discount"),
        (Problem(Control(**NOISE), boundary=[("reflecting", 0)]), "exit"),
        (Problem(Control(**NOISE), boundary=Outside(0)), "exit"),
        (Problem(Control(**NOISE), boundary=0, domain=lambda x: x < 0.5), "exit"),
        (Problem(Control(**NOISE), upper_obstacle=3), "exit"),
        (Problem(Control(drift=lambda x: x, source=lambda x: x)), "depends on the start"),
        (Regimes([Problem(Control(diffusion=1, source=f)) for f in (0, 1)]), "depends on the start"),
        (Problem(Control(**NOISE), events=ipde.Event(0, add=1)), "event"),
        (Problem(Control(diffusion=1, source=lambda t, x: t + x)), "time"),
    ],
)
def test_a_problem_with_no_long_run_average_is_refused(problem, cause):
    with pytest.raises(ipde.ProblemError, match=cause):
        solve_ergodic(problem, LINE)


def test_closed_classes_may_share_an_average():
    solution = solve_ergodic(Problem(Control(drift=lambda x: x + 0.01, source=lambda x: 2 + x**2)), LINE)
    assert solution.average == pytest.approx(3)


def test_a_prohibitive_cost_acts_as_an_infinite_one():
    def solved(prohibitive):
        move = Impulse(0, lambda x: np.where(x > 0.5, prohibitive, 0.05))
        control = Control(diffusion=0.1, discount=1, source=lambda x: x * x)
        return stationary(Problem(control, interventions=move), Grid(np.linspace(-1, 1, 41))).values

    np.testing.assert_allclose(solved(1e9), solved(np.inf), atol=1e-9)


def test_a_fast_row_or_control_does_not_hide_the_average():
    pulled = Control(diffusion=1, drift=lambda x: -x, source=lambda x: x * x)
    assert solve_ergodic(Problem(pulled), Grid(8 * np.linspace(0, 1, 2001) ** 2)).average == pytest.approx(1, abs=1e-3)
    never = Control(diffusion=1e9, source=1e20)
    assert solve_ergodic(Problem([pulled, never]), Grid(np.linspace(-8, 8, 401))).average == pytest.approx(1, abs=1e-3)
