"""Features in pairs. Each is set beside another statement of the same discrete problem, in every surrounding."""

import dataclasses

import numpy as np
import pytest
from grid_cases import mesh, pick, random_field, random_grid, random_problem
from hypothesis import given, settings
from hypothesis import strategies as st

import ipde_sparse as ipde
from ipde_sparse import BDF2, Control, Event, Grid, Impulse, Jumps, Problem, Push, Regimes, Theta, levy

SURROUNDINGS = {
    "jumps": {"jumps": Jumps(levy.CGMY(0.1, 4, 6, 1.2), axis=0)},
    "obstacles": {"lower_obstacle": -0.1, "upper_obstacle": 0.3},
    "domain": {"domain": lambda x: np.abs(x - 0.3) > 0.17, "boundary": 0.1},
    "rates": {"rates": [[-1, 1], [2, -2]]},
    "switching": {"switching_cost": 0.05},
    "periodic": {"periodic": True},
    "three axes": {"dim": 3},
    "explicit": {"stepping": Theta(0, 0)},
    "crank": {"stepping": Theta(0.5, 0.5)},
    "bdf2": {"stepping": BDF2()},
    "first order": {"order": 1},
    "amg": {"linear_solver": "amg", "dim": 2},
    "direct": {"linear_solver": "direct", "dim": 2},
    "suitesparse": {"linear_solver": "suitesparse", "dim": 2},
}
AXIS = np.linspace(-1, 1, 9)


def wave(*x):
    return 0.5 * np.sin(3 * x[0] + sum(x[1:]))


def along(first, dim):
    return [first, *[0] * (dim - 1)]


def named(f, dim):
    """f(x, q), which takes the first coordinate alone, as a coefficient."""
    return [lambda x, q: f(x, q), lambda x, y, q: f(x, q), lambda x, y, z, q: f(x, q)][dim - 1]


def bang_bang(control, dim):
    """The row is linear in the variable, so its ends are best."""
    free = control(diffusion=named(lambda x, q: 0.1 + q, dim), choose={"q": (0, 0.1)})
    return {"controls": free}, {"controls": [control(diffusion=a) for a in (0.1, 0.2)]}


def best_target(control, dim):
    """The cost is linear between the nodes, as the values are, so a node is best."""
    rest = [lambda *x, k=k: x[k] for k in range(1, dim)]
    free = Impulse(
        [named(lambda x, q: q, dim), *rest], named(lambda x, q: 0.01 + abs(q - x) / 30, dim), choose={"q": (-1, 0)}
    )
    listed = [Impulse([q, *rest], lambda *x, q=q: 0.01 + abs(q - x[0]) / 30) for q in AXIS[:5]]
    return {"interventions": free}, {"interventions": listed}


def push(control, dim):
    """A push is an impulse to the next node."""
    rest = [lambda *x, k=k: x[k] for k in range(1, dim)]
    cost = lambda *x: np.where(x[0] > -0.9, 0.2, np.inf)
    hop = Impulse([lambda *x: x[0] - 0.25, *rest], lambda *x: cost(*x) / 8)
    return {"interventions": Push(along(-2, dim), cost)}, {"interventions": hop}


def constraint(control, dim):
    """A constrained side is an infinite source for what crosses it."""
    moves = lambda source: [
        control(diffusion=0, jumps=None, drift=along(b, dim), source=lambda *x, b=b: source(b, *x)) for b in (-1, 1)
    ]
    closed = lambda b, *x: np.where(b * x[0] > 0.9, -np.inf, 1.0 * b)
    return {"controls": moves(lambda b, *x: b + 0 * x[0]), "boundary": "constrained"}, {"controls": moves(closed)}


def event(control, dim):
    """Two events at one time are their composition."""
    first, second = Event(0.5, factor=2, add=wave), Event(0.5, factor=0.25, lower=0)
    return {"events": [first, second]}, {"events": Event(0.5, factor=0.5, add=lambda *x: wave(*x) / 4, lower=0)}


def solved(feature, stationary=False, ergodic=False, **surrounding):
    """The solution of both statements, and of the problem without the feature."""
    take = lambda *names: {name: surrounding.pop(name) for name in names if name in surrounding}
    dim, jumps = surrounding.pop("dim", 1), surrounding.pop("jumps", None)
    grid = Grid(AXIS, *[np.linspace(0, 1, 3)] * (dim - 1), **take("periodic"))
    coupling, data = take("rates", "switching_cost"), take("lower_obstacle", "upper_obstacle", "domain", "boundary")
    base = {"diffusion": 0.1, "drift": along(0.2, dim), "discount": 1 - ergodic, "source": wave, "jumps": jumps}
    control = lambda **fields: Control(**{**base, **fields})
    if surrounding.get("linear_solver") == "suitesparse":
        pytest.importorskip("sksparse")
    for fields in (*feature(control, dim), {}):
        problem = Problem(**{"controls": control(), "initial": wave, "sense": "max", **data, **fields})
        if coupling:
            other = Problem(control(source=lambda *x: -wave(*x)), initial=0, sense="max")
            problem = Regimes([other, problem], **coupling)
        if stationary or ergodic:
            yield (ipde.solve_ergodic if ergodic else ipde.solve_stationary)(problem, grid, **surrounding)
        else:
            yield ipde.solve(problem, grid, 1, 10 if "stepping" in surrounding else 4, save_at=[0.5], **surrounding)


def pairs(features, *left_out):
    meaningless = [(constraint, "periodic"), (constraint, "domain")]
    return [
        pytest.param(feature, surrounding, id=f"{feature.__name__}, {name}")
        for feature in features
        for name, surrounding in SURROUNDINGS.items()
        if name not in left_out and (feature, name) not in meaningless
    ]


@pytest.mark.parametrize(("feature", "surrounding"), pairs([bang_bang, best_target, push, constraint, event]))
def test_in_time(feature, surrounding):
    one, other, without = solved(feature, **surrounding)
    for t in (0.5, 1):
        assert one.at(t).values == pytest.approx(other.at(t).values, abs=1e-7)
    assert np.abs(one.values - without.values).max() > 1e-4
    assert one.error_bound < 1e-7


STEPPINGS = ["explicit", "crank", "bdf2"]


@pytest.mark.parametrize(("feature", "surrounding"), pairs([bang_bang, best_target, push, constraint], *STEPPINGS))
def test_stationary(feature, surrounding):
    one, other, without = solved(feature, stationary=True, **surrounding)
    assert one.values == pytest.approx(other.values, abs=1e-7)
    assert np.abs(one.values - without.values).max() > 1e-4


@pytest.mark.parametrize(
    ("feature", "surrounding"), pairs([bang_bang, best_target, push, constraint], *STEPPINGS, "obstacles", "domain")
)
def test_ergodic(feature, surrounding):
    one, other, without = solved(feature, ergodic=True, **surrounding)
    assert abs(one.average - other.average) <= one.error_bound + other.error_bound < 1e-7
    assert abs(one.average - without.average) > 1e-4


@pytest.mark.parametrize("coupling", [{"rates": [[-1, 1], [2, -2]]}, {"switching_cost": 0.05}], ids=str)
def test_the_average_is_the_limit_of_a_vanishing_discount(coupling):
    def modes(discount):
        jumps, moves = levy.Merton(1, 0.1, 0.2), [Push(1, 0.1), Impulse(-0.4, 0.2)]
        control = lambda s: Control(diffusion=0.1, discount=discount, source=lambda x: wave(s * x), jumps=jumps)
        return Regimes([Problem(control(s), interventions=moves) for s in (1, -2)], **coupling)

    grid = Grid(np.linspace(-1, 1, 31))
    ergodic, discounted = ipde.solve_ergodic(modes(0), grid), ipde.solve_stationary(modes(1e-5), grid).values
    assert 1e-5 * discounted == pytest.approx(ergodic.average, abs=1e-5)
    assert discounted - discounted.min() == pytest.approx(ergodic.values, abs=1e-4)


def random_line_problem(random):
    field = lambda low, high: random_field(random, 1, low, high, timed=True)
    forbidden = lambda t, x: np.where(x > t - 0.5, np.inf * sign, 0)
    value, sign = field(-1, 1), pick(random, [1, -1])
    sides = [value, value, "reflecting", ipde.Slope(field(-1, 1)), ipde.Outside(value)]
    controls = [
        Control(diffusion=field(0, 0.3), drift=field(-2, 2), discount=field(-0.3, 1), source=source)
        for source in [field(-2, 2), pick(random, [field(-2, 2), forbidden]), field(-2, 2)][: random.integers(1, 4)]
    ]
    domain = pick(random, [None, None, None, lambda x: np.abs(x) > 0.13, lambda t, x: x < 0.9 - t])
    return Problem(
        controls,
        initial=wave,
        boundary=value if domain else [(pick(random, sides), pick(random, sides))],
        domain=domain,
        lower_obstacle=pick(random, [None, field(-0.6, 0), lambda t, x: np.where(t > 0.4, 0 * x, -np.inf)]),
        upper_obstacle=pick(random, [None, field(0.1, 0.6)]),
        events=pick(random, [(), (), Event([0, 0.37], add=wave)]),
        sense={1: "min", -1: "max"}[sign],
    )


@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_the_compiled_loop_agrees_with_the_general_one(seed):
    random = np.random.default_rng(seed)
    problem, grid = random_line_problem(random), Grid(ipde.clustered(-1, 1, 31, around=0, width=random.uniform(0.3, 3)))
    steps = pick(random, [12, np.linspace(0, 1, 13) ** 1.5])
    options = {"stepping": pick(random, [Theta(), BDF2()]), "order": pick(random, [1, 2]), "save_at": [0.6]}
    compiled, general = (ipde.solve(problem, grid, 1, steps, linear_solver=one, **options) for one in ("auto", "amg"))
    for t in (0.6, 1):
        one, other = compiled.at(t), general.at(t)
        assert np.abs(one.values - other.values).max() <= one.error_bound + other.error_bound < 1e-7


@pytest.mark.parametrize("feature", [bang_bang, push, event])
def test_converge_refines_each_feature_as_solve_would(feature):
    base = {"diffusion": 0.1, "drift": 0.2, "discount": 1, "source": wave}
    control = lambda **fields: Control(**{**base, **fields})
    problem = Problem(**{"controls": control(), "initial": wave, "sense": "max", **feature(control, 1)[0]})
    result = ipde.converge(problem, Grid(np.linspace(-1, 1, 17)), 1, 4, at=(0.5,), levels=3, stepping=BDF2())
    fine = ipde.solve(problem, Grid(np.linspace(-1, 1, 401)), 1, 60, stepping=BDF2())
    assert abs(result.value - fine(0.5)) < result.error < 0.05


def sloped(*x):
    return 2 * x[0] + 1


@pytest.mark.parametrize("side", [ipde.Slope(2), ipde.Outside(lambda t, *x: sloped(*x) + t)], ids=["slope", "outside"])
@pytest.mark.parametrize("stepping", [Theta(), Theta(0, 0), Theta(0.5, 0.5), BDF2()], ids=repr)
@pytest.mark.parametrize("dim", [1, 2])
def test_sides_that_continue_a_plane_keep_it(dim, stepping, side):
    """With jumps and cross terms, and beside a periodic axis: u = 2x + 1 + t."""
    grid = Grid(*[AXIS, np.arange(4) / 4][:dim], periodic=[False, True][:dim])
    jumps = Jumps(levy.Merton(1, 0.2, 0.3), axis=0, compensate="none")
    diffusion = 0.1 if dim == 1 else [[0.1, 0.04], [0.04, 0.1]]
    control = Control(diffusion=diffusion, drift=along(0.3, dim), jumps=jumps)
    problem = Problem(control, initial=sloped, boundary=[side, "reflecting"][:dim])
    assert ipde.solve(problem, grid, 1, 20, stepping=stepping).values == pytest.approx(
        sloped(*mesh(grid)) + 1, abs=1e-5
    )


@settings(max_examples=12)
@given(st.integers(0, 2**32))
def test_a_stationary_solution_with_interventions_is_every_routes_limit(seed):
    random = np.random.default_rng(seed)
    dim = pick(random, [1, 2])
    grid, field = random_grid(random, dim), lambda low, high: random_field(random, dim, low, high)
    moves = [kind([field(-2, 2) for _ in range(dim)], field(0.05, 1)) for kind in (Push, Impulse)]
    obstacles = {"lower_obstacle": pick(random, [None, field(-1, 0)]), "upper_obstacle": pick(random, [None, 0.6])}
    problem = random_problem(random, dim, least_discount=0.1, initial=wave, interventions=moves, **obstacles)
    solution = ipde.solve_stationary(problem, grid)
    bare = ipde.howard(ipde.assemble(problem, grid).stationary(), linear_solver=pick(random, ["amg", "direct"]))
    assert np.abs(solution.values.ravel() - bare.values).max() <= solution.error_bound + bare.error_bound < 1e-5
    assert ipde.solve(problem, grid, 1e8, 4).values == pytest.approx(solution.values, abs=1e-6)
    resting = dataclasses.replace(problem, initial=solution.values, events=Event(0.5))
    assert ipde.solve(resting, grid, 1, 4, stepping=BDF2()).values == pytest.approx(solution.values, abs=1e-6)


def test_averaged_data_serve_variables_interventions_and_obstacles():
    """A step at 0.05 covers 0.32 of the hat at 0, and 0.98 of that at 0.25."""
    step, means = lambda x: 1.0 * (x > 0.05), [0, 0, 0, 0, 0.32, 0.98, 1, 1, 1]
    source = ipde.averaged(lambda x, q: step(x) + (q - 0.3) ** 2)
    move = Impulse(-1, ipde.averaged(lambda x: 0.5 + step(x)))
    for problem, level in [
        (Problem(Control(discount=1, source=source, choose={"q": (0, 1)})), 0),
        (Problem(Control(discount=1, source=lambda x: 9 * (x > -1)), interventions=move), 0.5),
        (Problem(Control(discount=1), lower_obstacle=ipde.averaged(step)), 0),
    ]:
        assert ipde.solve_stationary(problem, Grid(AXIS)).values[1:] - level == pytest.approx(means[1:], abs=1e-6)
