from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, bicgstab, gmres, spsolve
from small_systems import brute_force, laplacian, random_matrix

from ipde_sparse import Bellman, ConvergenceError, MonotonicityError, ProblemError, howard

seeds, senses = st.integers(0, 10**6), st.sampled_from(["min", "max"])
solvers = st.sampled_from(["auto", "amg", "direct"])


def assert_solves(result, exact, tol=1e-9):
    size = np.abs(exact).max()
    assert np.abs(result.values - exact).max() <= result.error_bound + 1e-13 * size
    assert result.error_bound <= 2 * tol * size + 1e-13


@settings(max_examples=150)
@given(seeds, st.integers(1, 4), st.integers(1, 3), senses, st.booleans(), st.booleans(), solvers)
def test_equals_brute_force_over_all_policies(seed, size, controls, sense, has_lower, has_upper, solver):
    rng = np.random.default_rng(seed)
    matrices = [random_matrix(rng, size) * 10 ** rng.uniform(-2, 2) for _ in range(controls)]
    rhs = [matrix @ rng.normal(size=size) for matrix in matrices]
    for vector in rhs[1:]:
        vector[rng.random(size) < 0.2] = rng.choice([-np.inf, np.inf])
    lower = rng.normal(size=size) - 0.5 if has_lower else None
    upper = (lower if has_lower else rng.normal(size=size)) + rng.random(size) if has_upper else None
    bellman = Bellman(matrices, rhs, sense=sense, lower=lower, upper=upper)
    result = howard(bellman, start=rng.normal(size=size) * 5, linear_solver=solver)
    assert_solves(result, brute_force(matrices, rhs, sense, lower, upper))


@settings(max_examples=60)
@given(seeds, senses)
def test_games_are_solved_by_nested_iteration_alone(seed, sense):
    rng = np.random.default_rng(seed)
    matrices, rhs = [random_matrix(rng, 4) for _ in range(2)], rng.normal(size=(2, 4))
    lower, upper = np.sort(rng.normal(size=(2, 4)), axis=0)
    with mock.patch("ipde_sparse.engine.policy._pace._TAKINGS", 0):
        result = howard(Bellman(matrices, rhs, sense=sense, lower=lower, upper=upper))
    assert_solves(result, brute_force(matrices, rhs, sense, lower, upper))


@settings(max_examples=150)
@given(seeds, st.integers(1, 4), st.integers(1, 3), senses, st.booleans(), st.booleans(), solvers)
def test_rows_that_sum_to_zero_are_solved_or_refused(seed, size, controls, sense, has_own, has_opposing, solver):
    """Every move costs something, so a policy that never ends is never the best."""
    rng = np.random.default_rng(seed)
    sign = 1 if sense == "min" else -1
    matrices = [random_matrix(rng, size, leaky=0.4) for _ in range(controls)]
    rhs = [sign * (0.1 + rng.random(size)) for _ in range(controls)]
    opposing = sign * rng.random(size) if has_opposing else None
    own = sign * (1 + 2 * rng.random(size)) if has_own else None
    lower, upper = (opposing, own)[::sign]
    exact = brute_force(matrices, rhs, sense, lower, upper)
    if exact is None:
        with pytest.raises(ProblemError, match="singular"):
            howard(Bellman(matrices, rhs, sense=sense, lower=lower, upper=upper), linear_solver=solver)
    else:
        bellman = Bellman(matrices, rhs, sense=sense, lower=lower, upper=upper)
        assert_solves(howard(bellman, start=rng.normal(size=size) * 5, linear_solver=solver), exact)


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("discount", [0, 0.01])
def test_error_bound_covers_the_error_of_a_loose_solve(tol, discount):
    rng = np.random.default_rng(1)
    matrices = [a * laplacian(40, 40) + discount * sparse.eye_array(1600) for a in (1.0, 3.0)]
    exact = rng.random(1600)
    slack = rng.random((2, 1600)) * (np.arange(2)[:, None] == rng.integers(2, size=1600))
    bellman = Bellman(matrices, [A @ exact + gap for A, gap in zip(matrices, slack, strict=True)])
    result = howard(bellman, linear_solver="amg", tol=tol)
    assert_solves(result, exact, tol)
    if tol < 1e-6:
        assert np.array_equal(result.policy, slack.argmin(axis=0))


def test_a_cycle_that_pays_is_refused():
    swap, stay = np.array([[1.0, -1.0], [-1.0, 1.0]]), np.eye(2)
    with pytest.raises(ProblemError, match="singular"):
        howard(Bellman([stay, swap], [[1.0, 1.0], [-1.0, -1.0]]))


@pytest.mark.parametrize("solver", ["auto", "amg", "direct"])
def test_degenerate_equations_are_solved_at_once(solver):
    A = laplacian(60, 60) + sparse.eye_array(3600)
    stopped = howard(Bellman([A], [np.zeros(3600)], lower=np.ones(3600)), linear_solver=solver)
    assert stopped.stopped.all() and np.all(stopped.values == 1) and stopped.stats.policy_iterations <= 2

    wide = A.copy()
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    same = howard(Bellman([wide] * 3, [np.ones(3600)] * 3), linear_solver=solver)
    assert_solves(same, spsolve(A, np.ones(3600)))
    assert not same.policy.any() and same.stats.policy_iterations <= 3

    zero = howard(Bellman([A], [np.zeros(3600)]), start=np.ones(3600), linear_solver=solver)
    assert np.abs(zero.values).max() <= zero.error_bound < 1e-20


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_tolerance_is_relative(scale):
    A = laplacian(30, 30)
    result = howard(Bellman([A], [np.full(900, scale)]), linear_solver="amg")
    np.testing.assert_allclose(result.values / scale, spsolve(A, np.ones(900)), rtol=1e-7)


def test_penalty_rows_do_not_hide_the_others():
    rng = np.random.default_rng(2)
    A = sparse.diags_array(np.where(rng.random(2500) < 0.1, 1e12, 1)) @ (
        laplacian(50, 50) + 0.01 * sparse.eye_array(2500)
    )
    exact = rng.random(2500)
    assert_solves(howard(Bellman([A], [A @ exact]), linear_solver="amg"), exact)


def test_an_unreachable_tolerance_stops_at_round_off_and_says_so():
    size = 20_000
    x = np.arange(1, size + 1) / (size + 1)
    result = howard(Bellman([laplacian(size) * (size + 1) ** 2], [np.full(size, 2.0)]), tol=0)
    assert np.abs(result.values - x * (1 - x)).max() <= result.error_bound < 1e-5


def test_a_good_start_is_kept():
    bellman = Bellman([laplacian(20, 20) + sparse.eye_array(400)], [np.ones(400)])
    assert howard(bellman, start=howard(bellman).values).stats.policy_iterations == 0


def test_touching_an_obstacle_is_not_stopping():
    result = howard(Bellman([np.eye(3)], [[0.0, 1.0, 2.0]], lower=1.0))
    assert result.values.tolist() == [1, 1, 2] and result.stopped.tolist() == [True, False, False]


@pytest.mark.parametrize("convert", [sparse.coo_matrix, sparse.csc_array, sparse.lil_array, sparse.dia_array, list])
def test_any_matrix_format_is_taken_and_copied(convert):
    dense, rhs = np.array([[2, -1], [-1, 2]]), np.array([1.0, 4.0])
    bellman = Bellman([convert(dense)], [rhs])
    rhs[:] = dense[:] = 0
    np.testing.assert_allclose(howard(bellman).values, [2, 3])
    assert bellman.matrices[0].tocsr()[0, 1] == -1


GOOD = np.array([[2.0, -1.0], [-1.0, 2.0]])


@pytest.mark.parametrize(
    ("matrices", "rhs", "options", "error", "message"),
    [
        ([], [], {}, ProblemError, "no controls"),
        (GOOD, [1, 1], {}, ProblemError, r"\[A\], \[b\]"),
        ([GOOD], [[1, 1]] * 2, {}, ProblemError, "each of the 1 matrices"),
        ([GOOD, np.eye(3)], [[1, 1]] * 2, {}, ProblemError, "Matrix 1 has 3 rows"),
        ([np.ones((2, 3))], [[1, 1]], {}, ProblemError, "square"),
        ([GOOD * 1j], [[1, 1]], {}, ProblemError, "not a real matrix"),
        ([aslinearoperator(GOOD)], [[1, 1]], {}, ProblemError, "no entries to check"),
        ([GOOD], [[1, 1, 1]], {}, ProblemError, "control 0 has 3 entries"),
        ([GOOD], [[1, np.nan]], {}, ProblemError, "nan in row 1"),
        ([GOOD] * 2, [[1, np.inf], [1, -np.inf]], {}, ProblemError, "forbidden in row 1"),
        ([GOOD], [[1, 1]], {"lower": [0, 2], "upper": 1}, ProblemError, "cross at row 1"),
        ([GOOD], [[1, 1]], {"sense": "sup"}, ProblemError, "'min' or 'max'"),
        ([GOOD, [[2, -1], [0.5, 2]]], [[1, 1]] * 2, {}, MonotonicityError, "Matrix 1 .* 0.5 in row 1, column 0"),
        ([[[2, np.nan], [0, 1]]], [[1, 1]], {}, MonotonicityError, "nan in row 0, column 1"),
        ([[[1, -2], [0, 1]]], [[1, 1]], {}, MonotonicityError, "Row 0 of matrix 0 sums to -1"),
        ([[[1, -1], [-1, 1]]], [[1, 1]], {}, ProblemError, "singular"),
    ],
)
def test_bad_equations_are_refused(matrices, rhs, options, error, message):
    with pytest.raises(error, match=message):
        Bellman(matrices, rhs, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"tol": -1}, "tol"), ({"start": [1, np.inf]}, "start is inf in row 1"), ({"linear_solver": "lu"}, "'auto'")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ProblemError, match=message):
        howard(Bellman([GOOD], [[1, 1]]), **options)


@pytest.mark.parametrize("answer", [np.zeros_like, lambda rhs: -rhs, lambda rhs: rhs * np.nan, lambda rhs: (rhs, 0)])
def test_a_solver_that_does_not_solve_is_caught(answer):
    class Broken:
        def solve(self, matrix, rhs, rtol):
            return answer(rhs)

    with pytest.raises(ConvergenceError):
        howard(Bellman([GOOD], [[1, 1]]), linear_solver=Broken())


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("linear_solver", ["auto", "amg", "direct"])
def test_a_game_in_which_only_the_opponent_ends_a_gainful_cycle(sign, linear_solver):
    # Passing between the rows gains 1 each way, until the opponent stops row 1 at -10. Leaving is worth 0.
    leave, cycle = np.eye(2), [[1, -1], [-1, 1]]
    obstacle = {"lower" if sign > 0 else "upper": sign * np.array([-np.inf, -10])}
    bellman = Bellman([leave, cycle], [[0, 0], [-sign, -sign]], sense="min" if sign > 0 else "max", **obstacle)
    result = howard(bellman, linear_solver=linear_solver)
    assert_solves(result, sign * np.array([-11.0, -10.0]))
    assert result.stopped.tolist() == [False, True]


def test_a_gainful_cycle_that_the_opponent_cannot_reach_is_refused():
    cycle = [[1, -1, 0], [-1, 1, 0], [0, 0, 1]]
    with pytest.raises(ProblemError, match="singular"):
        howard(Bellman([np.eye(3), cycle], [[0, 0, 0], [-1, -1, 0]], lower=[-np.inf, -np.inf, -10]))


@pytest.mark.parametrize("method", [gmres, bicgstab])
def test_scipy_iterative_solvers_take_the_matrix_of_a_policy(method):
    class Iterative:
        def solve(self, matrix, rhs, rtol):
            return method(matrix, rhs / np.abs(rhs).max(), rtol=rtol)[0] * np.abs(rhs).max()

    matrix, rhs = 3 * np.eye(9) - np.eye(9, k=1) - 1.5 * np.eye(9, k=-1), np.arange(9.0)
    assert_solves(howard(Bellman([matrix], [rhs]), linear_solver=Iterative()), np.linalg.solve(matrix, rhs))
