import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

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
@given(axes, st.integers(0, 10**6))
def test_fft_and_csr_equal_the_definition(axes, seed):
    rng = np.random.default_rng(seed)
    shape, radii, edges = zip(*axes, strict=True)
    extents = [2 * radius + 1 for radius in radii]
    kernel = rng.random(extents) * (rng.random(extents) < 40 / np.prod(extents))
    factor, dense = Convolution(kernel, shape, edges), by_definition(kernel, shape, edges)
    vector = rng.normal(size=len(dense))
    np.testing.assert_allclose(factor.apply(vector), dense @ vector, atol=1e-12)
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
