"""Jump terms by themselves, against quadrature: sizes that take control variables, and every kind of side."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize

import ipde_sparse as ipde
from ipde_sparse import levy
from ipde_sparse.assembly.geometry import Boundary, Nodes
from ipde_sparse.assembly.jumps import JumpTerm, Kernels
from ipde_sparse.model import Outside, Slope
from ipde_sparse.parallel import Team

RETURNS = levy.CGMY(0.2, 5, 8, 1.3)
MEASURES = [
    levy.Atoms([-0.3, 0.0, 0.2], [0.1, 1, 2]),
    levy.Merton(1, -0.2, 0.3),
    levy.Kou(2, 0.3, 6, 4),
    levy.VarianceGamma(0.2, 0.3, -0.1),
    RETURNS,
]


def term_of(jumps, grid, boundary, order=2, **ranges):
    return JumpTerm(jumps, Nodes(grid, Team()), Boundary(boundary, grid, ""), order, "control 0", Kernels(), ranges)


def part_of(term, t=0.0, **chosen):
    return term.at(t, np.ones(term._nodes.size, dtype=bool), chosen)


def gain_of(term, part, u, t=0.0):
    """Σ w (u_j - u_i) + inflow - leaving·u_i."""
    products = [factor.apply for factor in part.factors] + ([] if part.scattered is None else [part.scattered.dot])
    return sum(apply(u) - apply(np.ones(u.size)) * u for apply in products) + term.inflow(t, part) - part.leaving * u


def local(moments, slope, curvature):
    return (moments.drift[0] + moments.balance[0]) * slope + moments.diffusion.get((0, 0), 0) * curvature


def invested(w, z, p):
    return p * w * np.expm1(z)


@settings(max_examples=40)
@given(
    st.sampled_from(MEASURES),
    st.sampled_from([np.cos, lambda t, w: t * w, "reflecting", "constrained", Outside(2), (Outside(np.sin), Slope(3))]),
    st.integers(0, 99),
)
def test_a_trial_is_a_row_of_the_matrix(measure, boundary, seed):
    random, grid = np.random.default_rng(seed), ipde.Grid(ipde.clustered(0.5, 4, 31, around=1, width=1))
    term = term_of(ipde.Jumps(measure, size=invested), grid, boundary, p=(-1, 1), unused=(0, 1))
    shares, u, rows = random.uniform(-1, 1, 31).round(1), random.normal(size=31), random.integers(31, size=2000)
    part, trial = part_of(term, 0.7, p=shares), term.trial(0.7, rows, {"p": shares[rows]}, u)
    assert term.variables == ("p",) and part.scattered.data.min() >= 0
    assert trial.gain == pytest.approx(gain_of(term, part, u, 0.7)[rows], rel=1e-10, abs=1e-10)
    assert trial.outflow == pytest.approx((part.scattered.sum(axis=1) + part.leaving)[rows])
    assert local(trial.moments, 1, 7) == pytest.approx(local(part.moments, 1, 7)[rows])
    assert trial.crossing is part.crossing is None or np.array_equal(trial.crossing > 0, part.crossing[rows])


@pytest.mark.parametrize("measure", MEASURES[1:], ids=repr)
def test_trials_are_of_second_order(measure):
    shares, errors = np.linspace(0, 0.9, 10), []
    integrand = lambda z, p: (np.sqrt(1 + p * np.expm1(z)) - 1 - p * np.expm1(z) / 2) * measure.density(z)
    exact = [sum(integrate.quad(integrand, 0, end, (p,))[0] * np.sign(end) for end in (-12, 12)) for p in shares]
    for cells in (96, 1536):
        jumps, grid = ipde.Jumps(measure, size=invested, compensate="all"), ipde.Grid(np.linspace(0, 4, cells + 1))
        term = term_of(jumps, grid, np.sqrt, p=(0, 1))
        trial = term.trial(0, np.full(10, cells // 4), {"p": shares}, np.sqrt(grid.axes[0]))
        errors.append(np.abs(trial.gain + local(trial.moments, 1 / 2, -1 / 4) - exact).max())
    assert errors[0] < 3e-4 and errors[1] < 3e-4 / 16**2


def test_trials_find_the_best_share_under_cgmy():
    excess = lambda z, p: (np.sqrt(1 + p * np.expm1(z)) - 1 - p * np.expm1(z) / 2) * RETURNS.density(z)
    loss = lambda p: -0.025 * p + integrate.quad(excess, 0, -12, (p,))[0] - integrate.quad(excess, 0, 12, (p,))[0]
    best = optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-7}).x
    grid, shares = ipde.Grid(ipde.clustered(0, 12, 241, around=0, width=0.2)), np.linspace(0, 1, 5001)
    term = term_of(ipde.Jumps(RETURNS, size=invested, compensate="all"), grid, np.sqrt, p=(0, 1))
    for row in (100, 130, 200):
        w, trial = grid.axes[0][row], term.trial(0, np.full(5001, row), {"p": shares}, np.sqrt(grid.axes[0]))
        gain = 0.025 * shares * w**0.5 + trial.gain + local(trial.moments, w**-0.5 / 2, -(w**-1.5) / 4)
        assert shares[gain.argmax()] == pytest.approx(best, abs=1e-3)


def test_a_size_that_is_nan_names_the_variable_and_the_place():
    jumps = ipde.Jumps(levy.Atoms([1], [1]), size=lambda x, z, p: z * np.sqrt(p))
    term = term_of(jumps, ipde.Grid(np.linspace(0, 1, 5)), 0, p=(-1, 1))
    with pytest.raises(ipde.ProblemError, match=r"control 0 is nan at x = 0\.75.*p = -0\.5"):
        term.trial(0, np.array([1, 3]), {"p": np.array([0.5, -0.5])}, np.zeros(5))


def stepped(x):
    """A u that is discontinuous at both ends of [0, 4]."""
    return np.where(x < 0, x - 1, np.where(x > 4, 5.0, 2 + np.sin(x)))


@pytest.mark.parametrize("size", [None, lambda x, z: z * (1 + x / 9), lambda x, z, a: a * z * (1 + x / 9)])
@pytest.mark.parametrize("measure", [levy.Kou(1, 0.3, 2, 1), levy.Density(np.abs, support=(-1.31, 0.57))], ids=repr)
def test_outside_sides_keep_the_order_where_u_is_discontinuous(measure, size):
    states, errors = np.linspace(0, 4, 11), []

    def exact(x):
        scale = 1 if size is None else 1 + x / 9
        change = lambda z: (stepped(x + scale * z) - stepped(x)) * measure.density(z)
        return integrate.quad(change, -30, 30, points=[0, -x / scale, (4 - x) / scale, -1.31, 0.57], limit=200)[0]

    for cells in (80, 640):
        grid = ipde.Grid(np.linspace(0, 4, cells + 1))
        term = term_of(ipde.Jumps(measure, size=size, compensate="none"), grid, Outside(stepped), a=(0, 1))
        part = part_of(term, a=np.ones(cells + 1))
        assert bool(part.factors) == (size is None)
        gain = gain_of(term, part, stepped(grid.axes[0]))
        errors.append(np.abs(gain[:: cells // 10] - [exact(x) for x in states]).max())
    # The few atoms of a search meet the kink at the side anywhere, with errors of either sign.
    assert errors[0] < 3e-3 and errors[1] < 3e-3 / (16 if term.variables else 64)


@pytest.mark.parametrize("line", [np.linspace(0, 1, 11), np.r_[np.linspace(0, 0.3, 4), 0.55, 0.7, 1]])
def test_an_atom_on_an_outside_edge_is_inside(line):
    jumps = ipde.Jumps(levy.Atoms([-0.3, 0.3, -0.27, -0.33], [1, 2, 4, 8]), compensate="none")
    term = term_of(jumps, ipde.Grid(line), Outside(0))
    expected = [4 * (x < 0.27) + 8 * (x < 0.33) + (x < 0.29) + 2 * (x > 0.71) for x in line]
    assert gain_of(term, part_of(term), np.ones(line.size)) == pytest.approx(-np.array(expected))


@pytest.mark.parametrize(
    "jumps",
    [
        ipde.Jumps(levy.Atoms([-0.27, 0.42], [1, 2]), axis=1),
        ipde.Jumps(levy.Atoms([[0.15, -0.27], [-0.33, 0.42]], [1, 2])),
    ],
)
def test_outside_sides_in_the_plane(jumps):
    grid = ipde.Grid(np.linspace(0, 1, 6), np.linspace(0, 1, 11))
    x, y = (each.ravel() for each in np.meshgrid(*grid.axes, indexing="ij"))
    u = lambda x, y: x - 2 * y + 5 * ((np.minimum(x, y) < 0) | (np.maximum(x, y) > 1))
    term, points = term_of(jumps, grid, Outside(u)), np.c_[np.zeros(2), jumps.measure.points][:, -2:]
    expected = sum(weight * (u(x + a, y + b) - u(x, y)) for (a, b), weight in zip(points, (1, 2), strict=True))
    assert gain_of(term, part_of(term), u(x, y)) == pytest.approx(expected, abs=1e-8)


def test_gain_is_continuous_in_a_variable_that_carries_jumps_outside():
    claims = ipde.Jumps(levy.Kou(1, 0, 1, 1), size=lambda x, z, kept: kept * z, compensate="none")
    term, kept = term_of(claims, ipde.Grid(np.linspace(0, 10, 201)), Outside(0), kept=(0, 1)), np.linspace(0.1, 1, 9001)
    gain = term.trial(0, np.full(kept.size, 20), {"kept": kept}, np.ones(201)).gain
    assert gain == pytest.approx(-np.exp(-1 / kept), abs=1e-3) and np.abs(np.diff(gain)).max() < 1e-4


@pytest.mark.parametrize("measure", [*MEASURES, levy.FractionalLaplacian(1.5), levy.CGMY(1, 0, 2, 1.1)], ids=repr)
@pytest.mark.parametrize("size", [None, lambda x, z: z * (1 + x * x)])
@pytest.mark.parametrize("order", [1, 2])
def test_slopes_make_linear_functions_exact(measure, size, order):
    grid, jumps = ipde.Grid(np.linspace(0, 1, 21)), ipde.Jumps(measure, size=size, compensate="all")
    term = term_of(jumps, grid, Slope(lambda t, x: 3 * t), order)
    part = part_of(term, 1.0)
    for t in (1, 2, 3, 4):
        gain = gain_of(term, part, 3 * t * grid.axes[0], t)
        assert gain + local(part.moments, 3 * t, 0) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("size", [None, lambda x, y, a, b: (a + 1e-9 * x, b)])
def test_a_slope_is_taken_where_the_jump_meets_the_side(size):
    grid = ipde.Grid(np.linspace(0, 1, 11), np.linspace(0, 2, 11))
    points, (x, y) = (
        [[0.25, 0.4], [-3.0, -0.2], [0.05, -7.0]],
        (each.ravel() for each in np.meshgrid(*grid.axes, indexing="ij")),
    )
    u = lambda x, y: x * (1 + y.clip(0, 2))
    jumps = ipde.Jumps(levy.Atoms(points, [1, 1, 1]), size=size, compensate="none")
    term = term_of(jumps, grid, (Slope(lambda x, y: 1 + y), "reflecting"))
    assert gain_of(term, part_of(term), u(x, y)) == pytest.approx(
        sum(u(x + a, y + b) - u(x, y) for a, b in points), abs=1e-7
    )


@pytest.mark.parametrize("value", [lambda t, x: np.tanh(x / 9 + t), lambda t, x: 2 + np.sin(t * x)])
def test_heavy_tails_bring_in_a_value_that_depends_on_time(value):
    grid, jumps = ipde.Grid(np.linspace(-2, 2, 41)), ipde.Jumps(levy.FractionalLaplacian(0.7))
    term, fixed = term_of(jumps, grid, value), term_of(jumps, grid, lambda x: value(2.0, x))
    inflows = [term.inflow(t, part_of(term)) for t in (0.0, 2.0)]
    assert inflows[1] == pytest.approx(fixed.inflow(0, part_of(fixed)), rel=1e-10)


def test_a_slope_needs_a_tail_with_a_mean():
    grid, jumps = ipde.Grid(np.linspace(0, 1, 21)), ipde.Jumps(levy.CGMY(1, 0, 2, 1))
    with pytest.raises(ipde.ProblemError, match=r"no mean.*Slope"):
        part_of(term_of(jumps, grid, (Slope(1), 0)))
    assert part_of(term_of(jumps, grid, (Slope(0), Slope(1)))).factors


@pytest.mark.parametrize("size", [None, lambda x, z: z * (1 + x / 100)])
def test_rows_that_cross_a_constrained_side_are_marked(size):
    grid = ipde.Grid(np.linspace(0, 1, 11))
    jumps = ipde.Jumps(levy.Atoms([-0.29, 0.09, -0.9], [1, 1, 1e-17]), size=size)
    assert np.flatnonzero(part_of(term_of(jumps, grid, "constrained")).crossing).tolist() == [0, 1, 2, 10]
    gains = ipde.Jumps(levy.VarianceGamma(0, 0.3, 0.1), size=size, compensate="none")
    part = part_of(term_of(gains, grid, ("constrained", "reflecting")))
    assert not part.crossing.any() and part.moments.diffusion[0, 0][0] == 0 < part.moments.diffusion[0, 0][1]
    assert part.moments.balance[0][0] == 0 < part.moments.drift[0][0]


@pytest.mark.parametrize("size", [None, lambda x, z: z * (1 + np.sin(x) / 3)])
@pytest.mark.parametrize("measure", [levy.Merton(1, -1, 2), levy.CGMY(1, 2, 3, 0.5)], ids=repr)
@pytest.mark.parametrize(
    "value",
    [
        lambda t, x: np.exp(x - t),
        lambda t, x: np.maximum(x - 3 * t, 0) + (x < -4 * t),
        lambda t, x: 1 + t * (np.abs(x - 5) < 0.02),
    ],
)
def test_a_value_that_depends_on_time_comes_in_as_one_that_does_not(measure, size, value):
    grid, jumps = ipde.Grid(np.linspace(-2, 2, 41)), ipde.Jumps(measure, size=size)
    term = term_of(jumps, grid, value)
    inflows = {t: term.inflow(t, part_of(term)) for t in (0.5, 1.0, 1.5, 2.5)}
    fixed = term_of(jumps, grid, lambda x: value(2.5, x))
    assert inflows[2.5] == pytest.approx(fixed.inflow(0, part_of(fixed)), rel=1e-10)


@pytest.mark.parametrize("nodes", [201, 2001])
def test_growing_values_come_in_with_no_more_than_round_off(nodes):
    """By a direct sum on the coarser grid, and by FFT on the finer."""
    x, jumps = (
        np.linspace(-30, 30, nodes),
        ipde.Jumps(levy.Atoms([-45.0, -6.0, 3.0, 54.0, 90.0], [1, 2, 3, 1e-20, 1e-38])),
    )
    term, (sizes, weights) = (
        term_of(jumps, ipde.Grid(x), lambda t, x: np.exp(x - t)),
        (jumps.measure.points, jumps.measure.weights),
    )
    landed = np.add.outer(x, sizes)
    expected = (np.exp(landed - 1) * (abs(landed) > 30.001)) @ weights
    assert term.inflow(1, part_of(term)) == pytest.approx(
        expected, rel=1e-6, abs=1e-12 * expected.max() * (nodes > 999)
    )


@pytest.mark.parametrize("size", [None, lambda x, z: z * (1 + 1e-9 * x)])
def test_dividends_at_a_barrier_until_ruin(size):
    """With exponential claims the value is a sum of two exponentials, whose slope is 1 at the barrier."""
    x, (r, s) = np.linspace(0, 5, 201), np.roots([1.5, 1.5 - 1.05, -0.05])
    exact = ((1 + r) * np.exp(r * x) - (1 + s) * np.exp(s * x)) / (
        r * (1 + r) * np.exp(5 * r) - s * (1 + s) * np.exp(5 * s)
    )
    surplus = ipde.Control(
        drift=1.5, discount=0.05, jumps=ipde.Jumps(levy.Kou(1, 0, 1, 1), size=size, compensate="none")
    )
    problem = ipde.Problem(surplus, boundary=(Outside(0), Slope(1)))
    coarse, fine = (ipde.solve_stationary(problem, ipde.Grid(line)).values for line in (x[::2], x))
    assert 2 * fine[::2] - coarse == pytest.approx(exact[::2], rel=3e-4)  # the drift is upwinded


def test_a_gamma_process_leaves_a_constrained_edge():
    jumps, x = ipde.Jumps(levy.VarianceGamma(0, 0.3, 0.5), compensate="none"), np.linspace(0, 3, 201)
    exact = lambda x: np.exp(-x) / (1 + np.log(1.15) / 0.3)
    control = ipde.Control(discount=1, source=lambda x: np.exp(-x), jumps=jumps)
    solution = ipde.solve_stationary(ipde.Problem(control, boundary=("constrained", exact)), ipde.Grid(x))
    assert solution.values == pytest.approx(exact(x), abs=2e-4)
