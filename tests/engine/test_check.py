import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from ipde_sparse.engine.operators._check import check_m_matrix
from ipde_sparse.engine.operators._convolution import Convolution
from ipde_sparse.engine.operators._operator import Operator
from ipde_sparse.errors import ProblemError

seeds = st.integers(0, 2**32 - 1)
EDGES = [("absorb", "absorb"), ("clamp", "clamp"), ("wrap", "wrap"), ("absorb", "clamp"), ("clamp", "absorb")]


def laplacian(n):
    return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def rules(A):
    return {violation.rule for violation in check_m_matrix(A).violations}


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_every_sparse_format_gives_the_same_report(kind):
    A = laplacian(6).tolil()
    assert check_m_matrix(A.asformat(kind))
    A[2, 4] = 0.25
    for matrix in (A.asformat(kind), sparse.csr_matrix(A).asformat(kind), A.toarray(), A.toarray().tolist()):
        assert check_m_matrix(matrix).violations == [(2, 4, 0.25, "off-diagonal")]


@pytest.mark.parametrize(
    ("A", "expected"),
    [
        ([[1, -2], [0, 1]], [(0, 0, -1, "row sum")]),
        ([[1, 0], [0, 0]], [(1, 1, 0, "diagonal")]),
        ([[1, 0], [-np.inf, 1]], [(1, 0, -np.inf, "finite")]),
        ([[1, 1e-300], [0, 1]], [(0, 1, 1e-300, "off-diagonal")]),
        ([[2, -1, 0], [0, 1, -1], [0, -1, 1]], [(1, 1, 0, "singular"), (2, 2, 0, "singular")]),
        ([[1.7e308, -1e308], [-1e308, 1e308]], []),
    ],
)
def test_each_rule(A, expected):
    report = check_m_matrix(A)
    assert report.violations == expected
    assert report.ok is bool(report) is (not expected)


def test_not_a_number_is_reported():
    assert rules([[1, np.nan], [0, 1]]) == rules([[np.nan]]) == {"finite"}


def test_duplicates_are_summed_and_the_input_is_left_alone():
    data, indices = [1.0, 2.0, -2.0, 1.0], [1, 0, 1, 1]
    csr = sparse.csr_array((data, indices, [0, 3, 4]))
    coo = sparse.coo_array((data, ([0, 0, 0, 1], indices)))
    assert check_m_matrix(csr) and check_m_matrix(coo)
    assert csr.data.tolist() == coo.data.tolist() == data
    assert csr.indices.tolist() == indices


def test_a_stored_zero_is_no_path():
    A = sparse.csr_array(([1.0, 0.0, 1, -1, -1, 1], [0, 0, 1, 2, 1, 2], [0, 1, 4, 6]))
    assert rules(A) == {"singular"}


@given(seeds)
def test_verdict_is_that_of_the_determinant(seed):
    random = np.random.default_rng(seed)
    for _ in range(10):
        links = random.integers(1, 4, (6, 6)) * (random.random((6, 6)) < 0.3) * (1 - np.eye(6))
        A = np.diag(links.sum(axis=1) + (random.random(6) < 0.3)) - links
        assert check_m_matrix(A).ok == (np.linalg.det(A) > 0.5)


@given(seeds, st.sampled_from([np.float32, np.float64]))
def test_round_off_neither_fails_a_row_nor_saves_a_singular_matrix(seed, dtype):
    random = np.random.default_rng(seed)
    links = random.random((30, 30)) * (1 - np.eye(30)) * 10.0 ** random.integers(-20, 20, (30, 1))
    A = (np.diag(links.sum(axis=1)) - links).astype(dtype)
    assert rules(A) == {"singular"}
    A[0, 0] *= 1 + 200 * np.finfo(dtype).eps
    assert check_m_matrix(A)
    A[7, 7] *= 1 - 200 * np.finfo(dtype).eps
    assert [(v.row, v.rule) for v in check_m_matrix(A).violations] == [(7, "row sum")]


def test_a_long_chain_and_a_million_violations():
    n = 500_001
    assert check_m_matrix(laplacian(n))
    report = check_m_matrix(abs(laplacian(n)))
    assert len(report.violations) == 1_000_000
    assert report.violations[-1] == (n - 1, n - 2, 1, "off-diagonal")
    assert "1,000,000 violations\n  row 0, column 1" in repr(report)
    assert len(repr(report)) + len(repr(report.violations)) < 1000


@pytest.mark.parametrize(
    "A", [[[1, 2, 3]], [1, 2], [[1], [1, 2]], [[1j]], "A.mtx", None, np.eye(0), aslinearoperator(np.eye(2))]
)
def test_what_is_no_real_square_matrix_is_refused(A):
    with pytest.raises(ProblemError):
        check_m_matrix(A)


@given(seeds, st.sampled_from(EDGES), st.sampled_from(EDGES), st.sampled_from([0, 0.1]))
def test_an_operator_gets_the_report_of_its_matrix(seed, first, second, spoiled):
    random = np.random.default_rng(seed)
    kernel = random.integers(1, 4, (5, 13)) * (random.random((5, 13)) < random.choice([0.03, 0.3]))
    kernel[0, 0] = 1
    convolution = Convolution(kernel.astype(float), (4, 5), (first, second))
    weights = -random.integers(0, 3, 20) * np.where(random.random(20) < spoiled, -1.0, 1.0)
    part = np.diag(-weights * kernel.sum() + (random.random(20) < 0.2))
    part += (random.random((20, 20)) < spoiled / 3) * (1 - np.eye(20))
    dense = part + weights[:, None] * convolution.tocsr().toarray()
    found = check_m_matrix(Operator(sparse.csr_array(part), ((weights, convolution),))).violations
    expected = check_m_matrix(dense).violations
    assert [(v.row, v.column, v.rule) for v in found] == [(v.row, v.column, v.rule) for v in expected]
    np.testing.assert_allclose([v.value for v in found], [v.value for v in expected], atol=1e-12)


def test_an_operator_too_large_to_form():
    n = 100_000
    kernel = np.zeros(2 * n + 1)
    kernel[::2], kernel[n] = 1 / n, 0  # even offsets only, so odd and even nodes never meet
    convolution = Convolution(kernel, (n,), (("wrap", "wrap"),))

    def operator(leaks, weight=-1.0):
        diagonal = np.ones(n)
        diagonal[leaks] += 1e-6
        return Operator(sparse.diags_array(diagonal, format="csr"), ((np.full(n, weight), convolution),))

    assert check_m_matrix(operator([0, 1]))
    assert [v.row for v in check_m_matrix(operator([0])).violations] == list(range(1, n, 2))
    assert check_m_matrix(operator([], 1.0)).violations[0] == (0, 2, 2 / n, "off-diagonal")
