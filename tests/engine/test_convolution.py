import itertools
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply, lsqr, onenormest

from ipde_sparse import Bellman, MonotonicityError, Operator, SizeError, howard
from ipde_sparse.engine.operators._convolution import Convolution

EDGES = [*itertools.product(["absorb", "clamp"], repeat=2), ("wrap", "wrap")]
axes = st.lists(st.tuples(st.integers(2, 5), st.integers(0, 6), st.sampled_from(EDGES)), min_size=1, max_size=3)


def by_definition(kernel, shape, edges):
    dense = np.zeros(shape + shape)
    for node, place in itertools.product(np.ndindex(shape), np.argwhere(kernel)):
        target = []
        for i, offset, count, (low, high) in zip(node, place - np.array(kernel.shape) // 2, shape, edges, strict=True):
            if (i + offset < 0 and low == "absorb") or (i + offset >= count and high == "absorb"):
                break
            target.append((i + offset) % count if low == "wrap" else min(max(i + offset, 0), count - 1))
        else:
            dense[node + tuple(target)] += kernel[tuple(place)]
    return dense.reshape(np.prod(shape), -1)


@settings(max_examples=80)
@given(axes, st.integers(0, 10**6), st.sampled_from([0, 200]))
def test_fft_and_csr_equal_the_definition(axes, seed, short):
    rng = np.random.default_rng(seed)
    shape, radii, edges = zip(*axes, strict=True)
    extents = [2 * radius + 1 for radius in radii]
    kernel = rng.random(extents) * (rng.random(extents) < 40 / np.prod(extents))
    factor, dense = Convolution(kernel, shape, edges), by_definition(kernel, shape, edges)
    vector = rng.normal(size=len(dense))
    with mock.patch("ipde_sparse.engine.operators._convolution._SHORT", short):
        np.testing.assert_allclose(factor.apply(vector), dense @ vector, atol=1e-12)
        np.testing.assert_allclose(factor.apply_transposed(vector), dense.T @ vector, atol=1e-12)
    np.testing.assert_allclose(factor.tocsr().toarray(), dense, atol=1e-13)
    np.testing.assert_allclose(factor.diagonal, np.diag(dense), atol=1e-13)
    np.testing.assert_allclose(factor.leaving, kernel.sum() - dense.sum(axis=1), atol=1e-12)


def test_a_faint_tail_survives_next_to_large_weights():
    factor = Convolution(np.array([1e-20, 1e9, 0, 1e9, 0]), (5,), [("absorb", "absorb")])
    assert factor.leaving[1:3].tolist() == [1e-20, 0]


def test_a_negative_weight_is_named():
    with pytest.raises(MonotonicityError, match=r"-0.5 at offset \[1\]"):
        Convolution(np.array([1, 0, -0.5]), (4,), [("wrap", "wrap")])


def test_a_huge_matrix_is_refused_with_its_size():
    size = 1_000_000
    factor = Convolution(np.ones(2 * size - 1), (size,), [("absorb", "absorb")])
    with pytest.raises(SizeError, match=r"1,000,001,000,000 entries.* 40,000 GB"):
        Operator(sparse.eye_array(size, format="csr"), [(np.ones(size), factor)]).tocsr()


def test_operators_combine_into_a_step_matrix():
    rng = np.random.default_rng(0)
    kernel, rates, rhs = rng.random(41), rng.random(30), rng.random(30)
    edges = [("absorb", "clamp")]
    jumps = Operator(
        sparse.diags_array(-rates * kernel.sum(), format="csr"), [(rates, Convolution(kernel, (30,), edges))]
    )
    dense = np.eye(30) - 0.3 * rates[:, None] * (by_definition(kernel, (30,), edges) - kernel.sum() * np.eye(30))
    for step in (sparse.eye_array(30) - np.float64(0.3) * jumps, -(jumps * 0.3 - sparse.eye_array(30))):
        np.testing.assert_allclose(step.toarray(), dense, atol=1e-13)
        np.testing.assert_allclose(step @ (1j * rhs), 1j * dense @ rhs, atol=1e-13)
        np.testing.assert_allclose(howard(Bellman([step], [rhs])).values, np.linalg.solve(dense, rhs), rtol=1e-8)
    with pytest.raises(MonotonicityError, match="adds a convolution"):
        Bellman([sparse.eye_array(30) * 100 + jumps], [rhs])


@pytest.mark.parametrize("edges", EDGES)
@pytest.mark.parametrize(("count", "radius"), [(7, 2), (7, 20), (230, 9), (230, 300)])
def test_products_along_a_middle_axis_are_those_of_the_matrix(edges, count, radius):
    rng = np.random.default_rng(0)
    factor = Convolution(rng.random((1, 2 * radius + 1, 1)), (2, count, 3), [EDGES[0], edges, EDGES[3]])
    vector, matrix = rng.normal(size=6 * count), factor.tocsr()
    np.testing.assert_allclose(factor.apply(vector), matrix @ vector, atol=1e-10)
    np.testing.assert_allclose(factor.apply_transposed(vector), vector @ matrix, atol=1e-10)


@pytest.fixture
def operator_and_array():
    rng = np.random.default_rng(1)
    kernel, rates, edges = rng.random((5, 9)) / 20, rng.random(24), [("clamp", "absorb"), ("wrap", "wrap")]
    local = sparse.diags_array([-3.0, 0.5], offsets=[0, 1], shape=(24, 24), format="csr")
    dense = local.toarray() + rates[:, None] * by_definition(kernel, (6, 4), edges)
    return Operator(local, [(rates, Convolution(kernel, (6, 4), edges))]), dense


def test_an_operator_has_a_transpose(operator_and_array):
    J, dense = operator_and_array
    block = np.random.default_rng(2).normal(size=(24, 3))
    v, identity = block[:, 0] + 1j * block[:, 1], sparse.eye_array(24)
    for product in (J.T @ v, J.H @ v, v @ J, J.rmatvec(v)):
        np.testing.assert_allclose(product, dense.T @ v, atol=1e-13)
    np.testing.assert_allclose(J.matmat(block), dense @ block, atol=1e-13)
    np.testing.assert_allclose(block.T @ J, block.T @ dense, atol=1e-13)
    np.testing.assert_allclose((J + J.T) @ v, (dense + dense.T) @ v, atol=1e-13)
    np.testing.assert_allclose(J.T.T.toarray(), dense, atol=1e-13)
    np.testing.assert_allclose(sum([J, J]).toarray(), 2 * dense, atol=1e-13)
    step = identity - (J.T + J.T) / 4 + sparse.eye_array(24, k=2)
    np.testing.assert_allclose(step.tocsr().toarray(), np.eye(24) - dense.T / 2 + np.eye(24, k=2), atol=1e-13)
    np.testing.assert_allclose(step.diagonal(), 1 - np.diag(dense) / 2)


@pytest.mark.parametrize("two", [2, 2.0, np.float32(2), np.float64(2), np.int64(2)])
def test_multiples_and_quotients_are_operators(operator_and_array, two):
    J, dense = operator_and_array
    for result, factor in [(J / two, 0.5), (two * J, 2), (J * two, 2)]:
        assert isinstance(result, Operator)
        np.testing.assert_allclose(result.toarray(), factor * dense, atol=1e-13)


def test_scipy_takes_an_operator(operator_and_array):
    J, dense = operator_and_array
    v = np.linspace(0, 1, 24)
    np.testing.assert_allclose(expm_multiply(J.T, v, traceA=J.diagonal().sum()), linalg.expm(dense.T) @ v)
    np.testing.assert_allclose(lsqr(J, v, atol=1e-13, btol=1e-13)[0], np.linalg.solve(dense, v))
    assert np.linalg.norm(dense, 1) / 3 <= onenormest(J) <= np.linalg.norm(dense, 1) + 1e-12
