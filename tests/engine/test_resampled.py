"""A convolution between two interpolations, against the product of three dense matrices."""

import functools
import itertools
import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from ipde_sparse import Bellman, FormatError, MonotonicityError, Operator, check_m_matrix, export, howard, load
from ipde_sparse.engine.operators import Convolution, Resampled

SAMPLE = Path(__file__).parents[2] / "data" / "bundles" / "version-2"
EDGES = list(itertools.product(["absorb", "clamp"], repeat=2))


def made_up(rng, shape, axis, hidden, radius, edges):
    back, onto = (
        rng.integers(0, 8, s) * (rng.random(s) < 0.5) / 8 for s in [(shape[axis], hidden), (hidden, shape[axis])]
    )
    kernel, line = rng.integers(0, 4, 2 * radius + 1) / 4, np.zeros((hidden, hidden))
    for i, offset in itertools.product(range(hidden), range(-radius, radius + 1)):
        if not ((i + offset < 0 and edges[0] == "absorb") or (i + offset >= hidden and edges[1] == "absorb")):
            line[i, np.clip(i + offset, 0, hidden - 1)] += kernel[radius + offset]
    blocks = [back @ line @ onto if each == axis else np.eye(count) for each, count in enumerate(shape)]
    parts = sparse.csr_array(back), Convolution(kernel, (hidden,), [edges]), sparse.csr_array(onto)
    return Resampled(*parts, tuple(shape), axis), functools.reduce(np.kron, blocks)


@settings(max_examples=60)
@given(
    st.lists(st.integers(2, 4), min_size=1, max_size=3), st.sampled_from(EDGES), st.booleans(), st.integers(0, 10**6)
)
def test_everything_equals_the_dense_product(shape, edges, short, seed):
    rng = np.random.default_rng(seed)
    factor, dense = made_up(rng, shape, int(rng.integers(len(shape))), int(rng.integers(2, 7)), rng.integers(9), edges)
    vector = rng.normal(size=len(dense))
    with mock.patch("ipde_sparse.engine.operators._convolution._SHORT", 200 * short):
        np.testing.assert_allclose(factor.apply(vector), dense @ vector, atol=1e-12)
        np.testing.assert_allclose(factor.apply_transposed(vector), vector @ dense, atol=1e-12)
        np.testing.assert_allclose(
            factor.stacked(2).apply(np.r_[vector, 0 * vector])[: vector.size], dense @ vector, atol=1e-12
        )
        np.testing.assert_array_equal(factor.pattern().apply(1.0 * (vector > 0)) > 0.5, dense @ (vector > 0) > 0)
    np.testing.assert_allclose(factor.tocsr().toarray(), dense, atol=1e-13)
    np.testing.assert_allclose(factor.diagonal, np.diag(dense), atol=1e-13)
    np.testing.assert_allclose(factor.inside, dense.sum(axis=1), atol=1e-12)
    assert dense.sum(axis=1).max() <= factor.mass and np.count_nonzero(dense) <= factor.entries


def equation():
    factor, dense = made_up(np.random.default_rng(3), (2, 4), 1, 5, 2, ("clamp", "absorb"))
    plain = Convolution(np.array([[0.5], [0], [0.25]]), (2, 4), [("wrap", "wrap")] * 2)
    matrix = Operator(16 * sparse.eye_array(8, format="csr"), [(-np.ones(8), factor), (-np.ones(8), plain)])
    return Bellman([matrix], [np.arange(8.0)]), 16 * np.eye(8) - dense - 0.75 * np.roll(np.eye(8), 4, axis=1)


def test_the_check_sees_through_a_hidden_axis():
    factor, dense = made_up(np.random.default_rng(2), (6,), 0, 12, 1, ("clamp", "clamp"))
    closed = Operator(sparse.diags_array(dense.sum(axis=1), format="csr"), [(-np.ones(6), factor)])
    assert {each.rule for each in check_m_matrix(closed).violations} == {"singular"}
    assert check_m_matrix(closed + sparse.diags_array([0, 0, 1.0, 0, 0, 0])).ok
    wrong = check_m_matrix(20 * sparse.eye_array(6) - closed).violations
    assert {(each.row, each.column) for each in wrong} == set(zip(*np.nonzero(dense * (1 - np.eye(6))), strict=True))


@pytest.mark.parametrize("format", ["mtx", "npz", "mat", "petsc"])
@pytest.mark.parametrize(("most", "toeplitz", "version"), [(99, None, 1), (99, True, 1), (9, False, 1), (9, None, 2)])
def test_version_2_is_written_only_for_what_is_too_large(tmp_path, monkeypatch, format, most, toeplitz, version):
    monkeypatch.setattr("ipde_sparse.formats._export._MOST_ENTRIES", most)
    bellman, dense = equation()
    loaded = load(export(bellman, tmp_path, format=format, toeplitz=toeplitz))
    assert json.loads((tmp_path / "manifest.json").read_text())["version"] == version
    np.testing.assert_array_equal(loaded.matrices[0].toarray(), dense)
    np.testing.assert_allclose(howard(loaded).values, np.linalg.solve(dense, np.arange(8)), rtol=1e-7)


def test_the_stored_sample_of_version_2_loads():
    matrix = load(SAMPLE).matrices[0]
    np.testing.assert_array_equal(matrix.toarray(), np.loadtxt(SAMPLE / "A_0-multiplied-out.txt"))


@pytest.mark.parametrize(
    ("name", "old", "new", "error", "words"),
    [
        ("manifest.json", '"axis": 1', '"axis": 0', FormatError, "hidden.axis is 0"),
        ("manifest.json", '"axis": 1', '"axis": 7', FormatError, "hidden.axis is 7"),
        ("manifest.json", '"nodes": 5', '"nodes": 6', FormatError, "onto_0.mtx has shape"),
        ("manifest.json", '"back_0.mtx"}', '"../back_0.mtx"}', FormatError, "hidden.back"),
        ("manifest.json", ', "hidden": null', "", FormatError, "lacks the field"),
        ("back_0.mtx", "\n1 3 ", "\n1 3 -", MonotonicityError, "negative"),
    ],
)
def test_a_damaged_hidden_axis_is_refused(tmp_path, name, old, new, error, words):
    for file in SAMPLE.iterdir():
        (tmp_path / file.name).write_text(file.read_text().replace(old, new) if file.name == name else file.read_text())
    with pytest.raises(error, match=words):
        load(tmp_path)
