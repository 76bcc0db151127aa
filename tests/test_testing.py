"""Each helper passes a sound assembly and fails a deliberately broken one."""

import numpy as np
import pytest
from scipy import sparse

from ipde_sparse.engine._bellman import Bellman
from ipde_sparse.errors import ProblemError
from ipde_sparse.testing import assert_comparison, assert_generator, assert_m_matrix, observed_order

N = 8
X = np.arange(N) / N
AXES = (X, 10 + X)


def generator(fault=None, n=N):
    """0.02·Δu + 0.02·u_xy + u_x on the periodic unit square."""
    shift = lambda k: sparse.csr_array(np.roll(np.eye(n), k, axis=1))
    step = lambda i, j: sparse.kron(shift(i), shift(j), format="csr") - sparse.eye_array(n * n)
    second = lambda i, j: (step(i, j) + step(-i, -j)) * n**2
    drift = (step(1, 0) - step(-1, 0)) * n / 2 if fault == "central drift" else step(1, 0) * n
    cross = (second(1, 1) - second(1, 0) - second(0, 1)) / 2
    L = 0.02 * (second(1, 0) + second(0, 1)) + (-0.02 if fault == "flipped cross term" else 0.02) * cross + drift
    L = L.tolil()
    if fault in ("leaking row", "gaining row"):
        L[10, 10] += -200 if fault == "leaking row" else 200
    return L.tocsr()


def implicit(fault=None):
    return sparse.eye_array(N * N) - 0.01 * generator(fault)


def explicit(fault=None):
    L = generator(fault)
    return lambda u: u + 0.01 * (L @ u)


def test_a_sound_assembly_passes():
    assert_generator(generator(), AXES, conservative=True)
    assert_m_matrix(implicit(), AXES)
    for scheme in (implicit(), explicit(), Bellman([implicit(), implicit() * 2], [1, 0], lower=0.5)):
        assert_comparison(scheme, AXES)


@pytest.mark.parametrize(
    ("fault", "place", "rate"),
    [
        ("central drift", r"row 0 at \(0, 10\), column 56 at \(0.875, 10\)", -3.36),
        ("flipped cross term", r"row 0 at \(0, 10\), column 9 at \(0.125, 10.125\)", -0.64),
    ],
)
def test_a_wrong_sign_is_located(fault, place, rate):
    with pytest.raises(AssertionError, match=f"{place}.* {rate} "):
        assert_generator(generator(fault), AXES)
    for helper in (assert_m_matrix, assert_comparison):
        with pytest.raises(AssertionError, match=f"{place}.* {-0.01 * rate:.6g} "):
            helper(implicit(fault), AXES)
    with pytest.raises(AssertionError, match=rf"column 0 at \(0, 10\).*slope {0.01 * rate:.6g}"):
        assert_comparison(explicit(fault), AXES)


def test_a_leaking_row():
    L = generator("leaking row")
    assert_generator(L)
    assert_generator(L, conservative=np.arange(N * N) != 10)
    with pytest.raises(AssertionError, match=r"row 10 at \(0.125, 10.25\).*-200.*leaks"):
        assert_generator(L, AXES, conservative=True)
    with pytest.raises(AssertionError, match="row 10, column 10"):
        assert_comparison(explicit("leaking row"), N * N)


def test_a_row_that_gains_mass():
    with pytest.raises(AssertionError, match="row 10.*row sum 200"):
        assert_generator(generator("gaining row"))
    for helper in (assert_m_matrix, assert_comparison):
        with pytest.raises(AssertionError, match="row 10.*row sum -1"):
            helper(implicit("gaining row"))


def test_a_singular_matrix_in_one_regime():
    with pytest.raises(AssertionError, match=r"row 64 at \(0, 10\) in regime 1.*singular"):
        assert_m_matrix(sparse.block_diag([implicit(), -generator()]), AXES)


def test_switching_has_comparison_though_its_switch_is_singular():
    bellman = Bellman([np.eye(2), [[1, -1], [-1, 1]]], [[0, 5], [1, 1]])
    assert_comparison(bellman)
    with pytest.raises(AssertionError, match="control 1"):
        assert_m_matrix(bellman)


def test_a_bellman_changed_after_its_checks():
    bellman = Bellman([implicit()], [1])
    bellman.matrices[0].data[1] = 0.5
    with pytest.raises(AssertionError, match=r"control 0.*\n  row 0, column 1.* 0.5 "):
        assert_comparison(bellman)


def test_one_bad_node_among_many_is_found():
    def step(u):
        u[3777] -= 0.25 * u[1234]  # in place, as users do
        return u

    with pytest.raises(AssertionError, match="row 3777, column 1234.*slope -0.25"):
        assert_comparison(step, 5000)


def test_a_step_on_the_grids_shape_and_near_a_state():
    assert_comparison(lambda u: np.maximum(u, np.roll(u, 1, axis=1)), AXES)
    assert_comparison(lambda u: np.minimum(u, 100 - u), (2, 3))
    with pytest.raises(AssertionError, match="slope -1"):
        assert_comparison(lambda u: np.minimum(u, 100 - u), around=np.full((2, 3), 60))
    with pytest.raises(AssertionError, match="not finite"):
        assert_comparison(lambda u: u * np.nan, 3)


@pytest.mark.parametrize(
    ("fault", "order"), [(None, 1), ("central drift", 2), ("flipped cross term", None), ("leaking row", None)]
)
def test_observed_order(fault, order):
    counts, errors = np.array([16, 32, 64]), []
    for n in counts:
        phase = (2 * np.pi * np.add.outer(np.arange(n), np.arange(n)) / n).ravel()
        exact = 2 * np.pi * np.cos(phase) - 0.06 * 4 * np.pi**2 * np.sin(phase)
        errors.append(abs(generator(fault, n) @ np.sin(phase) - exact).max())
    if order:
        assert observed_order(1 / counts, errors, at_least=0.9) == pytest.approx(order, abs=0.1)
    else:
        with pytest.raises(AssertionError, match="below 0.9:\n  spacing 0.0625"):
            observed_order(1 / counts, errors, at_least=0.9)


@pytest.mark.parametrize(
    "call",
    [
        lambda: observed_order([0.1], [1]),
        lambda: observed_order([0.1, 0.05], [1, 0]),
        lambda: observed_order([0.1, 0.05], [1, np.nan]),
        lambda: observed_order([0.1, 0.05], [1, 2, 3]),
        lambda: assert_m_matrix(np.eye(3), X),
        lambda: assert_generator(generator(), conservative=[True, False]),
        lambda: assert_comparison(lambda u: u),
        lambda: assert_comparison(lambda u: u[1:], 4),
    ],
)
def test_a_misuse_is_not_a_failed_assertion(call):
    with pytest.raises(ProblemError):
        call()
