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


def term_of(jumps, grid, boundary, **ranges):
    return JumpTerm(jumps, Nodes(grid, Team()), Boundary(boundary, grid, ""), 2, "control 0", Kernels(), ranges)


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
