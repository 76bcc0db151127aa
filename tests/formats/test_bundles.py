import gzip
import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from local_mpi import LOOPBACK
from scipy import sparse
from scipy.signal import correlate
from scipy.sparse.linalg import spsolve

from ipde_sparse.engine._bellman import Bellman, Layout
from ipde_sparse.engine._howard import howard
from ipde_sparse.engine.operators._convolution import Convolution
from ipde_sparse.engine.operators._operator import Operator
from ipde_sparse.errors import FormatError, MonotonicityError, ProblemError, SizeError
from ipde_sparse.formats import export, export_operators, export_policy, load, read_matrix

FORMATS = ["mtx", "npz", "mat", "petsc"]
SAMPLES = Path(__file__).parents[2] / "data" / "bundles"
every_format = pytest.mark.parametrize("format", FORMATS)


def random_equation(seed=0):
    """Three controls on 2 regimes of 3 × 4 nodes; the last two share a convolution."""
    random = np.random.default_rng(seed)
    edges = (("absorb", "absorb"), ("absorb", "clamp"), ("wrap", "wrap"))
    convolution = Convolution(random.random((1, 5, 3)) / 15, (2, 3, 4), edges)
    matrices = []
    for k in range(3):
        links = random.random((24, 24)) * (random.random((24, 24)) < 0.1)
        part = sparse.csr_array(np.diag(links.sum(axis=1) + 1.1) - links)
        matrices.append(Operator(part, [(-random.random(24), convolution)]) if k else part)
    rhs = random.normal(size=(3, 24))
    rhs[0, :3] = np.inf, -np.inf, -0.0
    lower, upper = np.where(np.arange(24) % 3, 0.7, -np.inf), np.where(np.arange(24) % 2, 0.9, np.inf)
    bellman = Bellman(matrices, list(rhs), sense="max", lower=lower, upper=upper)
    axes = (np.sort(random.random(3)), np.arange(4) / 3)
    bellman._layout = Layout(axes, (False, True), 2, ("Lévy", None, "c"))
    return bellman


def bits(item):
    if item is None or isinstance(item, np.ndarray):
        return item if item is None else item.tobytes()
    matrix = item.tocsr().sorted_indices()
    return matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tobytes()


def assert_same(loaded, bellman):
    def contents(each):
        return [bits(item) for item in [*each.matrices, *each.rhs, each.lower, each.upper, *each._layout.axes]]

    assert contents(loaded) == contents(bellman)
    assert (loaded.sense, loaded._layout[1:]) == (bellman.sense, bellman._layout[1:])


@every_format
@given(seed=st.integers(0, 2**32 - 1), toeplitz=st.sampled_from([None, True]))
def test_round_trip_is_bit_for_bit(tmp_path, format, seed, toeplitz):
    bellman = random_equation(seed)
    loaded = load(export(bellman, tmp_path, format=format, toeplitz=toeplitz))
    assert_same(loaded, bellman)
    if toeplitz:
        assert loaded.matrices[1]._terms[0][1] is loaded.matrices[2]._terms[0][1]
    else:
        assert all(sparse.issparse(matrix) for matrix in loaded.matrices)


@every_format
def test_one_unknown_and_an_empty_matrix(tmp_path, format):
    loaded = load(export(Bellman([[[2.0]], [[0.0]]], [[1.0], [np.inf]]), tmp_path, format=format))
    assert [matrix.toarray().tolist() for matrix in loaded.matrices] == [[[2]], [[0]]]
    assert howard(loaded).values.tolist() == [0.5]


def test_a_large_convolution_is_written_as_its_kernel(tmp_path):
    n = 20_000
    convolution = Convolution(np.full(2 * n - 1, 0.1 / n), (n,), (("absorb", "absorb"),))
    matrix = Operator(sparse.eye_array(n, format="csr"), [(-np.ones(n), convolution)])
    export(Bellman([matrix], [np.ones(n)]), tmp_path, format="npz")
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 100 * n
    np.testing.assert_allclose(load(tmp_path).matrices[0] @ np.ones(n), 0.9)


def test_a_toeplitz_factor_applied_as_the_manual_says(tmp_path):
    bellman = random_equation()
    export(bellman, tmp_path, toeplitz=True)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    read = lambda name: scipy.io.mmread(tmp_path / name)
    entry, (factor,) = manifest["controls"][1]["matrix"], manifest["convolutions"]
    assert factor["edges"] == [["absorb", "absorb"], ["absorb", "clamp"], ["wrap", "wrap"]]
    u = np.random.default_rng(1).random(24)
    extended = np.pad(u.reshape(factor["shape"]), [(0, 0), (0, 2), (0, 0)], "edge")
    extended = np.pad(np.pad(extended, [(0, 0), (2, 0), (0, 0)]), [(0, 0), (0, 0), (1, 1)], "wrap")
    jumps = correlate(extended, read(factor["kernel"]).reshape(factor["extents"]), "valid").ravel()
    product = read(entry["sparse"]) @ u + read(entry["terms"][0]["weights"]).ravel() * jumps
    np.testing.assert_allclose(product, bellman.matrices[1] @ u, atol=1e-14)


@pytest.mark.parametrize("format", ["mtx", "npz", "mat"])
def test_scipy_solves_the_exported_policy(tmp_path, format):
    bellman = random_equation()
    result = howard(bellman)
    assert {0.7, 0.9} == set(result.values[result.stopped].round(9))
    export_policy(bellman, result, tmp_path, format=format)
    if format == "mtx":
        A, b = scipy.io.mmread(tmp_path / "A_0.mtx"), scipy.io.mmread(tmp_path / "b_0.mtx")
    elif format == "npz":
        A, b = sparse.load_npz(tmp_path / "A_0.npz"), np.load(tmp_path / "b_0.npz")["values"]
    else:
        A, b = map(scipy.io.loadmat(tmp_path / "matrices.mat").get, ["A_0", "b_0"])
    np.testing.assert_allclose(spsolve(A.tocsc(), b), result.values, atol=1e-8)


PETSC_SOLVE = """
from petsc4py import PETSc
binary = lambda name, mode="r": PETSc.Viewer().createBinary(name, mode)
A, b = PETSc.Mat().load(binary("A_0.petsc")), PETSc.Vec().load(binary("b_0.petsc"))
solver, u = PETSc.KSP().create(), b.duplicate()
solver.setOperators(A)
solver.setType("preonly")
solver.getPC().setType("lu")
solver.solve(b, u)
print(u.array.tolist())
viewer = binary("again", "w")
A.view(viewer)
viewer.destroy()
"""


@pytest.mark.skipif(importlib.util.find_spec("petsc4py") is None, reason="needs petsc4py")
def test_petsc_solves_the_exported_policy(tmp_path):
    bellman = random_equation()
    result = howard(bellman)
    export_policy(bellman, result, tmp_path, format="petsc")
    command = [sys.executable, "-c", PETSC_SOLVE]
    output = subprocess.check_output(command, cwd=tmp_path, env=os.environ | LOOPBACK, timeout=120)
    np.testing.assert_allclose(json.loads(output), result.values, atol=1e-8)
    assert (tmp_path / "again").read_bytes() == (tmp_path / "A_0.petsc").read_bytes()


def test_a_policy_given_as_arrays(tmp_path):
    bellman = Bellman([[[2, -1], [-1, 2]], [[3, -2], [0, 1]]], [[1, 2], [3, np.inf]], lower=[-np.inf, 7])
    system = load(export_policy(bellman, [1, 0], tmp_path, stopped=[False, True]))
    assert system.matrices[0].toarray().tolist() == [[3, -2], [0, 1]]
    assert system.rhs[0].tolist() == [3, 7]
    for policy, stopped, cause in [
        ([0, 0], None, "where to stop"),
        ([0, 1], False, "row 1.*forbidden"),
        ([0, 2], False, "2 in row 1"),
        ([-1, 0], False, "-1 in row 0"),
        ([0], False, "give 2 numbers"),
        ([0, 0], True, "row 0.*no obstacle"),
    ]:
        with pytest.raises(ProblemError, match=cause):
            export_policy(bellman, policy, tmp_path, stopped=stopped)
    with pytest.raises(ProblemError, match="either obstacle"):
        export_policy(Bellman([[[1]]], [[0]], lower=1, upper=2), [0], tmp_path, stopped=True)


def test_a_policy_keeps_its_toeplitz_factor(tmp_path):
    bellman = random_equation()
    result = howard(bellman)
    system = load(export_policy(bellman, result, tmp_path, toeplitz=True))
    assert len(system.matrices[0]._terms) == 1
    np.testing.assert_allclose(system.matrices[0] @ result.values, system.rhs[0], atol=1e-8)


def test_wrong_arguments_write_nothing(tmp_path):
    with pytest.raises(FormatError, match="'csv'.*'mtx'"):
        export(random_equation(), tmp_path / "new", format="csv")
    for function in (export, export_operators):
        with pytest.raises(ProblemError, match="ndarray"):
            function(np.eye(2), tmp_path / "new")
    assert not os.listdir(tmp_path)


@every_format
def test_version_1_samples_load(format):
    bellman = load(SAMPLES / format)
    shift = lambda k: np.eye(5, k=k)
    jumps = shift(-2) / 4 + shift(1) / 2
    jumps[4, 4] = 1 / 2
    matrices = [3 * shift(0) - shift(-1) - shift(1), 2 * shift(0) - shift(-1) / 10 - jumps]
    rhs = [[1, 1 / 3, 0, 1 / 3, 1], [np.inf, 0.1, 0.5, 0.1, 2]]
    lower = [-np.inf, 0, 0.5, 0, -np.inf]
    np.testing.assert_array_equal([matrix.toarray() for matrix in bellman.matrices], matrices)
    np.testing.assert_array_equal([*bellman.rhs, bellman.lower], [*rhs, lower])
    assert (bellman.sense, bellman.upper, bellman._layout.names) == ("min", None, ("diffuse", "jump"))
    assert bellman._layout.axes[0].tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert isinstance(bellman.matrices[1], Operator)
    u = howard(bellman).values
    residual = np.max([A @ u - b for A, b in zip(matrices, rhs, strict=True)], axis=0)
    np.testing.assert_allclose(np.minimum(residual, u - lower), 0, atol=1e-9)


@pytest.fixture
def bundle(tmp_path):
    return export(random_equation(), tmp_path / "bundle", toeplitz=True)


def edit(bundle, old, new):
    text = (bundle / "manifest.json").read_text()
    assert old in text
    (bundle / "manifest.json").write_text(text.replace(old, new))


def test_a_bundle_saved_on_windows_and_gzipped(bundle):
    for file in list(bundle.iterdir()):
        content = file.read_text().replace("\n", "\r\n").encode("utf-16")
        if file.suffix == ".mtx":
            file.unlink()
            file, content = file.with_suffix(".mtx.gz"), gzip.compress(content)
        file.write_bytes(content)
    assert_same(load(bundle), random_equation())


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 3', "version 3.*Upgrade"),
        ('"sense": "max"', '"sense": "best"', 'sense is "best"'),
        ('"sense": "max",', "", "lacks the field sense"),
        ('"sense": "max",', '"sense": "max"', "not valid JSON"),
        ('"rhs": "b_1.mtx"', '"rhs": "../b_1.mtx"', r"controls\[1\].rhs.*inside the bundle"),
        ('"rhs": "b_1.mtx"', '"rhs": "/b_1.mtx"', "inside the bundle"),
        ('"rhs": "b_1.mtx"', '"rhs": "b_9.mtx"', "b_9.mtx"),
        ('"rhs": "b_1.mtx"', '"rhs": "kernel_0.mtx"', r"kernel_0.mtx has shape \(15, 1\)"),
        ('"convolution": 0', '"convolution": -1', "convolution -1"),
        ('"size": 24', '"size": 25', "24 nodes"),
        ('"order": "C"', '"order": "F"', "grid.order"),
        ('["wrap", "wrap"]', '["wrap", "clamp"]', "wrap"),
    ],
)
def test_a_wrong_manifest_is_refused(bundle, old, new, cause):
    edit(bundle, old, new)
    with pytest.raises(FormatError, match=cause):
        load(bundle)


def test_no_field_of_another_type_escapes_as_a_foreign_error(bundle):
    def variations(value):
        yield from [other for other in ("x", [[]], 1.5) if type(other) is not type(value)]
        if isinstance(value, dict):
            yield from (value | {key: new} for key in value for new in variations(value[key]))
        elif isinstance(value, list) and value:
            yield from ([*value[:-1], new] for new in variations(value[-1]))

    for manifest in list(variations(json.loads((bundle / "manifest.json").read_text()))):
        (bundle / "manifest.json").write_text(json.dumps(manifest))
        with pytest.raises(FormatError, match="manifest.json"):
            load(bundle)


def test_an_absurd_size_in_the_manifest(bundle):
    edit(bundle, '"size": 24', f'"size": {10**14}')
    with pytest.raises(SizeError, match="manifest.json"):
        load(bundle)


def test_a_bundle_of_a_later_version_is_not_replaced(bundle):
    edit(bundle, '"version": 1', '"version": 3')
    with pytest.raises(FormatError, match="left alone.*version 3"):
        export(random_equation(), bundle)


@every_format
def test_links_out_of_the_folder_are_not_followed(tmp_path, format):
    folder = export(random_equation(), tmp_path / "bundle", format=format, toeplitz=True)
    for file in list(folder.iterdir()):
        outside = file.rename(tmp_path / file.name)
        file.symlink_to(outside)
        with pytest.raises(FormatError, match=f"{file.name}.*outside"):
            load(folder)
        outside.replace(file)


def test_a_loaded_matrix_is_checked(bundle):
    scipy.io.mmwrite(bundle / "A_0.mtx", abs(read_matrix(bundle / "A_0.mtx")))
    with pytest.raises(MonotonicityError, match="bundle"):
        load(bundle)


def test_what_is_no_bundle(bundle):
    for path, cause in [("missing", "does not exist"), ("A_0.mtx", "is a file"), ("..", "no manifest.json")]:
        with pytest.raises(FormatError, match=cause):
            load(bundle / path)


@pytest.mark.filterwarnings("error")
def test_a_policy_need_not_name_a_control_where_it_stops(tmp_path):
    bellman = Bellman([np.eye(2), 2 * np.eye(2)], [[1, 2], [3, 4]], lower=[5, 0])
    system = load(export_policy(bellman, [np.nan, 1], tmp_path, stopped=[True, False]))
    assert (system.matrices[0].diagonal().tolist(), system.rhs[0].tolist()) == ([1, 2], [5, 4])
