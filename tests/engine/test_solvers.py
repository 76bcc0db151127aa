"""Every kind of matrix with every solver, against a known answer; and what each solver may cost."""

import sys
import types
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import gmres, splu, spsolve
from small_systems import laplacian

from ipde_sparse import Bellman, Control, Grid, Jumps, Problem, ProblemError, assemble, clustered, howard, levy, solve
from ipde_sparse.engine.solvers import Transposed, eliminate, make_solver, substitute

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


def with_impulses(matrix, rows, *targets):
    """`matrix`, in which `rows` move at once to their `targets`, with equal chances."""
    size, acts = matrix.shape[0], np.isin(np.arange(matrix.shape[0]), rows) * 1.0
    moves = [(np.full(rows.size, 1 / len(targets)), (rows, np.broadcast_to(to, rows.shape))) for to in targets]
    matrix = sparse.diags_array(1 - acts) @ matrix + sparse.diags_array(acts)
    return sparse.csr_array(matrix - sum(sparse.csr_array(move, (size, size)) for move in moves))


def leaky(*shape):
    return laplacian(*shape) + 1e-3 * laplacian(*shape).max() * sparse.eye_array(np.prod(shape))


def regimes(nodes, count=3):
    rates = count * np.eye(count) - 1
    return sparse.kron(sparse.eye_array(count), leaky(nodes)) + sparse.kron(rates, sparse.eye_array(nodes))


def savings(nodes, turned=False):
    """Wealth that drifts up or down with an income that diffuses."""
    axes, order = (np.linspace(0, 10, nodes), np.linspace(-1, 1, 70)), -1 if turned else 1
    drift = [lambda *x: x[::order][1] - 0.1 * x[::order][0] + 0.3, lambda *x: -x[::order][1]]
    control = Control(diffusion=np.diag([0, 0.2][::order]), drift=drift[::order], discount=0.05)
    return step(control, *axes[::order], dt=None, boundary="reflecting")


def policy_matrix(matrix):
    """What linear solvers are given for `matrix`."""

    class Seen(Exception):
        def solve(self, given, rhs, rtol):
            raise Seen(given)

    with pytest.raises(Seen) as seen:
        howard(Bellman([matrix], [np.ones(matrix.shape[0])]), linear_solver=Seen())
    return seen.value.args[0]


LINE, SIDE = np.linspace(-1, 1, 500), np.linspace(-1, 1, 50)
THIN = {
    "regimes": lambda: regimes(400),
    "ring": lambda: step(Control(diffusion=1, drift=3), LINE, periodic=True),
    "short first axis": lambda: laplacian(6, 300),
    "short last axis": lambda: laplacian(300, 6),
    "impulses": lambda: with_impulses(leaky(900), np.r_[:200, 700:900], 450, 451),
    "impulses in regimes": lambda: with_impulses(regimes(400), np.r_[:100, 700:850], 150, 1050),
    "impulses of one size": lambda: with_impulses(leaky(900), np.r_[500:900], np.r_[300:700], np.r_[301:701]),
}
MATRICES = {
    **THIN,
    "savings": lambda: savings(90),
    "savings with impulses": lambda: with_impulses(savings(90), np.r_[6230:6300], 3000),
    "savings, turned": lambda: savings(90, turned=True),
    "impulses in the plane": lambda: with_impulses(leaky(90, 90), np.r_[:2000], 3240, 3241),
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


@pytest.mark.parametrize("solver", ["auto", "amg", "direct", pytest.param("suitesparse", marks=needs_suitesparse)])
@pytest.mark.parametrize("name", MATRICES)
def test_solver_finds_a_planted_solution_of_the_transpose(name, solver):
    matrix, solver = policy_matrix(MATRICES[name]()), make_solver(solver)
    exact = 1 + np.random.default_rng(0).random(matrix.shape[0])
    rhs = matrix.tocsr().T @ exact
    np.testing.assert_allclose(Transposed(matrix) @ exact, rhs, atol=1e-10)
    solver.solve(matrix, rhs, 1e-12)
    setups, iterations = solver.setups, solver.iterations
    np.testing.assert_allclose(solver.solve(Transposed(matrix), rhs, 1e-12), exact, rtol=1e-6)
    assert solver.setups == setups and solver.iterations - iterations <= 1.5 * iterations


@pytest.mark.parametrize("diffusion", [np.diag([0.05, 0.05]), np.diag([0, 0.05])], ids=["diffusion", "lines"])
def test_multigrid_conserves_mass_near_a_singular_transpose(diffusion):
    control = Control(diffusion=diffusion, drift=[lambda x, y: y - x, lambda x, y: -y], discount=1e-10)
    matrix, solver = policy_matrix(step(control, SIDE, SIDE, dt=None, boundary="reflecting")), make_solver("amg")
    assert solver.solve(Transposed(matrix), np.ones(2500), 1e-8) @ matrix._sums == pytest.approx(2500, rel=1e-4)
    assert solver.setups == 1 and solver.iterations <= 50


@needs_suitesparse
def test_transposed_cholesky_factors_reach_the_fixed_rows():
    matrix = policy_matrix(step(Control(diffusion=1), SIDE, SIDE))
    solution = make_solver("suitesparse").solve(Transposed(matrix), np.ones(2500), 1e-12)
    np.testing.assert_allclose(matrix.tocsr().T @ solution, 1)


def test_a_users_solver_takes_the_transpose_as_it_takes_the_matrix():
    class Iterative:
        def solve(self, given, rhs, rtol):
            assert given.version != matrix.version
            assert (given.tocsr() != matrix.tocsr().T).nnz == (given.stand_in() != matrix.stand_in().T).nnz == 0
            return gmres(given, rhs, rtol=rtol, M=np.linalg.inv(given.stand_in().toarray()))[0]

    matrix, rhs = policy_matrix(MATRICES["singular jumps"]()), np.cos(LINE)
    solution = make_solver(Iterative()).solve(Transposed(matrix), rhs, 1e-10)
    np.testing.assert_allclose(matrix.tocsr().T @ solution, rhs, atol=1e-8)


@pytest.mark.parametrize("solver", ["auto", "direct"])
@pytest.mark.parametrize("name", THIN)
def test_thin_matrices_take_one_elimination(monkeypatch, name, solver):
    monkeypatch.setattr("ipde_sparse.engine.solvers._lu.splu", None)
    matrix, solver = policy_matrix(THIN[name]()), make_solver(solver)
    np.testing.assert_allclose(matrix @ solver.solve(matrix, np.ones(matrix.shape[0]), 0.1), 1, rtol=1e-8)
    assert solver.iterations == 1


@given(st.integers(0, 2**32), st.integers(2, 64), st.integers(1, 3), st.integers(0, 8), st.sampled_from([1, 1e-12]))
def test_elimination_keeps_small_row_sums_on_any_thin_graph(seed, size, width, far, leak):
    rng = np.random.default_rng(seed)
    distance = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    links = rng.random((size, size)) * (distance <= width) * (rng.random((size, size)) < rng.uniform(0.5, 1.2))
    for target in rng.integers(size, size=far):
        links[rng.random(size) < rng.random() ** 3, target] = 1
    shuffle = rng.permutation(size)
    links = (links * (distance > 0))[np.ix_(shuffle, shuffle)]
    matrix = policy_matrix(sparse.csr_array(np.diag(links.sum(axis=1) + leak) - links))
    solver, rhs = make_solver("direct"), rng.random(size)
    np.testing.assert_allclose(solver.solve(matrix, matrix._sums, 0.1), 1, rtol=1e-12)
    forward, backward = solver.solve(matrix, rhs, 0.1), solver.solve(Transposed(matrix), rhs, 0.1)
    np.testing.assert_allclose(matrix.tocsr() @ forward, rhs, atol=1e-13 * forward.max())
    np.testing.assert_allclose(matrix.tocsr().T @ backward, rhs, atol=1e-13 * backward.max())
    assert backward @ matrix._sums == pytest.approx(rhs.sum(), rel=1e-12)  # all mass leaves in the end


def test_thomas_on_plain_arrays():
    left, right, sums, rhs, ahead, inverse, out = 5 * np.random.default_rng(0).random((7, 30))
    left[0] = right[-1] = 0
    eliminate(left, right, sums, ahead, inverse)
    substitute(left, ahead, inverse, rhs, out)
    matrix = np.diag(left + right + sums) - np.diag(left[1:], -1) - np.diag(right[:-1], 1)
    np.testing.assert_allclose(out, np.linalg.solve(matrix, rhs))


@pytest.mark.parametrize(("dt", "most"), [(0.01, 25), (None, 40)])
@pytest.mark.parametrize("nodes", [2**9, 2**13])
def test_iterations_do_not_grow_with_the_mesh(nodes, dt, most):
    matrix = step(Control(jumps=levy.FractionalLaplacian(1.5)), np.linspace(-1, 1, nodes), dt=dt)
    assert howard(Bellman([matrix], [np.ones(nodes)]), linear_solver="amg").stats.linear_iterations <= most


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("nodes", [101, 802])
def test_drift_without_diffusion_along_one_axis_takes_few_iterations(monkeypatch, nodes, turned):
    monkeypatch.setattr("ipde_sparse.engine.solvers._lu.splu", None)
    stats = howard(Bellman([savings(nodes, turned)], [np.cos(np.arange(70 * nodes) / nodes)])).stats
    assert stats.linear_iterations <= 15 and stats.setups == 1


@pytest.mark.parametrize("name", ["plane", "space", "impulses in the plane"])
def test_multigrid_is_quick_with_the_coarsening_of_large_grids_and_with_crowded_columns(monkeypatch, name):
    monkeypatch.setattr("ipde_sparse.engine.solvers._coarsening._LARGE", 500)
    matrix, solver = policy_matrix(MATRICES[name]()), make_solver("amg")
    np.testing.assert_allclose(matrix @ solver.solve(matrix, np.ones(matrix.shape[0]), 1e-8), 1, atol=1e-6)
    assert solver.iterations <= 16 and solver.setups == 1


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


class CholeskyFactor:
    """The interface of scikit-sparse 0.5."""

    made = 0

    def __init__(self, A, *, lower=True, order="default", sym_kind=None, supernodal_mode=None):
        assert isinstance(A, sparse.csc_array) and supernodal_mode in (None, "auto", "simplicial", "supernodal")
        CholeskyFactor.made += 1

    def factorize(self, A, ldl=None, beta=0.0):
        self.factors = splu(sparse.csc_array(sparse.tril(A) + sparse.tril(A, -1).T))

    def solve(self, b, system="A"):
        return self.factors.solve(b)


def heat(solver):
    side = np.linspace(0, np.pi, 80)
    problem = Problem(Control(diffusion=1), initial=lambda x, y: np.sin(x) * np.sin(y), boundary=0)
    values = solve(problem, Grid(side, side), 1, 4, linear_solver=solver).values
    np.testing.assert_allclose(values, np.outer(np.sin(side), np.sin(side)) / 1.5**4, atol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "suitesparse"])
def test_the_newer_interface_of_scikit_sparse(monkeypatch, solver):
    cholmod, before = types.SimpleNamespace(CholeskyFactor=CholeskyFactor), CholeskyFactor.made
    monkeypatch.setitem(sys.modules, "sksparse", types.SimpleNamespace(cholmod=cholmod))
    heat(solver)
    assert CholeskyFactor.made == before + 1


class BuiltForAnotherNumpy:
    @property
    def cholmod(self):
        raise ValueError("numpy.dtype size changed")


@pytest.mark.parametrize(
    "methods",
    [None, {}, {"factorize": lambda *_: 1 / 0}, {"solve": lambda _, b: b[1:]}, {"solve": lambda _, b: b}],
    ids=["import", "interface", "factors", "shape", "answer"],
)
def test_auto_outlives_a_broken_scikit_sparse(monkeypatch, methods):
    cholmod = types.SimpleNamespace(CholeskyFactor=type("Broken", (CholeskyFactor,), methods)) if methods else object()
    package = BuiltForAnotherNumpy() if methods is None else types.SimpleNamespace(cholmod=cholmod)
    monkeypatch.setitem(sys.modules, "sksparse", package)
    heat("auto")
    with pytest.raises(ProblemError, match="scikit-sparse, which failed"):
        heat("suitesparse")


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
