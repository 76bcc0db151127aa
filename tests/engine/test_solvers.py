"""Every kind of matrix with every solver, against a known answer; and what each solver may cost."""

import sys
from importlib.util import find_spec

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from small_systems import laplacian

from ipde_sparse import Bellman, Control, Grid, Jumps, Problem, ProblemError, assemble, clustered, howard, levy, solve

needs_suitesparse = pytest.mark.skipif(not find_spec("sksparse"), reason="needs scikit-sparse")


def step(control, *axes, dt=0.1, boundary=0.0, periodic=False):
    grid = Grid(*axes, periodic=periodic)
    system = assemble(Problem(control, boundary=boundary), grid)
    return (system.stationary() if dt is None else system.step(np.zeros(grid.size), dt)).matrices[0]


def random_process(size, discount):
    rng = np.random.default_rng(0)
    moves = sparse.csr_array(
        (np.full(5 * size, 0.2), (np.repeat(np.arange(size), 5), rng.integers(size, size=5 * size)))
    )
    return sparse.eye_array(size) - discount * moves


LINE, SIDE = np.linspace(-1, 1, 500), np.linspace(-1, 1, 50)
MATRICES = {
    "tridiagonal": lambda: laplacian(500),
    "chain": lambda: sparse.diags_array([11.0, -10.0], offsets=[0, 1], shape=(2000, 2000)),
    "diagonal": lambda: sparse.diags_array(np.arange(1.0, 3001)),
    "plane": lambda: laplacian(50, 50),
    "space": lambda: laplacian(14, 14, 14),
    "correlated": lambda: step(Control(diffusion=[[1, -0.095], [-0.095, 0.01]]), SIDE, SIDE),
    "rotation": lambda: step(Control(diffusion=1e-5, drift=[lambda x, y: y, lambda x, y: -x]), SIDE, SIDE, dt=100),
    "random": lambda: random_process(800, 0.999),
    "periodic": lambda: step(Control(diffusion=1, jumps=levy.Merton(5, 0.3, 0.1)), LINE, periodic=True),
    "singular jumps": lambda: step(Control(jumps=levy.CGMY(1, 2, 8, 1.5)), LINE, boundary="reflecting"),
    "fractional": lambda: step(Control(jumps=levy.FractionalLaplacian(0.6)), LINE, dt=None),
    "one jump": lambda: step(Control(jumps=Jumps(levy.Atoms([0.03], [1]), compensate="none")), LINE, dt=None),
    "scattered": lambda: step(
        Control(jumps=levy.CGMY(1, 5, 5, 1.2)), clustered(-1, 1, 400, around=0, width=0.3), dt=10
    ),
}


@pytest.mark.parametrize("solver", ["auto", "amg", "direct", pytest.param("suitesparse", marks=needs_suitesparse)])
@pytest.mark.parametrize("name", MATRICES)
def test_solver_finds_a_planted_solution(name, solver):
    matrix = MATRICES[name]()
    exact = 1 + np.random.default_rng(0).random(matrix.shape[0])
    result = howard(Bellman([matrix], [matrix @ exact]), linear_solver=solver)
    assert np.abs(result.values - exact).max() <= result.error_bound + 1e-10 < 1e-7


@pytest.mark.parametrize(("dt", "most"), [(0.01, 25), (None, 40)])
@pytest.mark.parametrize("nodes", [2**9, 2**13])
def test_iterations_do_not_grow_with_the_mesh(nodes, dt, most):
    matrix = step(Control(jumps=levy.FractionalLaplacian(1.5)), np.linspace(-1, 1, nodes), dt=dt)
    assert howard(Bellman([matrix], [np.ones(nodes)]), linear_solver="amg").stats.linear_iterations <= most


def test_auto_iterates_on_a_random_graph(monkeypatch):
    monkeypatch.setattr("ipde_sparse.engine.solvers._lu.splu", None)
    result = howard(Bellman([random_process(3000, 0.99)], [np.ones(3000)]))
    np.testing.assert_allclose(result.values, 100, rtol=1e-8)
    assert result.stats.linear_iterations > 1


@pytest.mark.parametrize("solver", ["amg", "direct"])
def test_a_preconditioner_is_kept_across_steps(solver):
    problem = Problem([Control(volatility=s) for s in (0.2, 0.3)], initial=lambda x, y: np.cos(3 * x + y))
    stats = solve(problem, Grid(SIDE, SIDE), 0.5, 25, linear_solver=solver).stats
    assert stats.policy_iterations >= 25 and stats.setups <= 6


@needs_suitesparse
@pytest.mark.parametrize(("drift", "analyses"), [(0.0, 1), (0.5, 0)])
def test_cholmod_takes_symmetric_matrices_only_and_analyses_once(monkeypatch, drift, analyses):
    from sksparse import cholmod

    calls, analyze = [], cholmod.analyze
    monkeypatch.setattr(cholmod, "analyze", lambda *args, **options: calls.append(1) or analyze(*args, **options))
    control = Control(diffusion=lambda t, x, y: 10 ** (12 * t - 8), drift=[drift, 0], source=1)
    run = lambda solver: solve(Problem(control, initial=0, boundary=1), Grid(SIDE, SIDE), 1, 4, linear_solver=solver)
    solution = run("suitesparse")
    assert len(calls) == analyses and solution.stats.setups > 1
    np.testing.assert_allclose(solution.values, run("amg").values, atol=1e-7)


def test_suitesparse_explains_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse", None)
    bellman = Bellman([laplacian(40, 40)], [np.ones(1600)])
    with pytest.raises(ProblemError, match="libsuitesparse-dev"):
        howard(bellman, linear_solver="suitesparse")
    assert howard(bellman).values.min() > 0


@pytest.mark.parametrize("solver", ["auto", "amg", "direct"])
def test_links_of_round_off_size_lead_nowhere(solver):
    """The time to the edge of a square at unit speed, with headings whose zero components are only nearly so."""
    side = np.linspace(-1, 1, 41)
    controls = [Control(drift=[np.cos(a), np.sin(a)], source=1) for a in np.arange(4) * np.pi / 2]
    bellman = assemble(Problem(controls, boundary=0), Grid(side, side)).stationary()
    start = np.random.default_rng(0).random(41**2) * 50
    values = howard(bellman, start=start, linear_solver=solver).values
    np.testing.assert_allclose(values, 1 - np.maximum.outer(abs(side), abs(side)).ravel(), atol=1e-8)


def test_loose_solves_tighten_until_the_policy_settles():
    """The laziest solver that the interface allows, on controls whose diagonals differ a millionfold."""
    rng = np.random.default_rng(0)

    class Lazy:
        def solve(self, matrix, rhs, rtol):
            left = rng.normal(size=rhs.size)
            return spsolve(matrix.tocsr(), rhs + left * rtol * np.linalg.norm(rhs) / np.linalg.norm(left))

    matrices = [a * laplacian(200) + sparse.eye_array(200) for a in (1e6, 1.0)]
    exact, best = np.sin(np.linspace(0, np.pi, 200)), np.arange(200) // 10 % 2
    rhs = [matrix @ exact + 1e-4 * (best != k) for k, matrix in enumerate(matrices)]
    result = howard(Bellman(matrices, rhs), linear_solver=Lazy())
    np.testing.assert_allclose(result.values, exact, atol=1e-8)
    assert result.stats.policy_iterations < 100
