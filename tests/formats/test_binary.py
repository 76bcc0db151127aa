import contextlib
import io
import struct
import zipfile

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from ipde_sparse.errors import FormatError, SizeError
from ipde_sparse.formats import _petsc, read_matrix

A = np.array([[2.0, -1, 0, 0], [0, 3, 0, -0.5], [0, 0, 1, 0], [-1, 0, 0, 4]])


def petsc(integer="i", rows=4, entries=7, last_column=3):
    integers = [1211216, rows, 4, entries, 2, 2, 1, 2, 0, 1, 1, 3, 2, 0, last_column]
    return struct.pack(f">15{integer}7d", *integers, *A[A != 0])


def saved(save, *arguments, **options):
    save(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def npz(**changes):
    csr = sparse.csr_array(A)
    fields = {
        "format": b"csr",
        "shape": (4, 4),
        "data": csr.data,
        "indices": csr.indices,
        "indptr": csr.indptr,
    }
    return saved(np.savez, **fields | changes)


FILES = {
    "petsc": petsc(),
    "petsc, 64 bits": petsc("q"),
    "petsc, then a vector": petsc() + struct.pack(">2id", 1211214, 1, 0.5),
    "petsc, dense": struct.pack(">4i16d", 1211216, 4, 4, -1, *A.ravel()),
    **{
        kind: saved(sparse.save_npz, sparse.csr_array(A).asformat(kind)) for kind in ["csr", "csc", "coo", "dia", "bsr"]
    },
    "npz, dense": saved(np.savez, A),
    "mat": saved(scipy.io.savemat, {"A": sparse.csc_array(A), "b": np.ones(4), "note": "text"}),
    "mat, compressed": saved(scipy.io.savemat, {"A": sparse.csc_array(A)}, do_compression=True),
    "mat, dense": saved(scipy.io.savemat, {"A": A}),
    "mat, a struct": saved(scipy.io.savemat, {"S": {"title": "t", "none": [], "in": {"K": sparse.csc_array(A)}}}),
    "mat, a matrix beside a struct": saved(scipy.io.savemat, {"S": {"K": A.T}, "A": A}),
    "mat, as in the SuiteSparse collection": saved(
        scipy.io.savemat,
        {"Problem": {"id": 7, "A": sparse.csc_array(A), "Zeros": sparse.eye_array(4), "aux": {"coord": A[:, :2]}}},
        do_compression=True,
    ),
    "npy": saved(np.save, np.asfortranarray(A)),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "matrix.bin").write_bytes(content)
        return read_matrix(tmp_path / "matrix.bin", **options)

    return read


@pytest.mark.parametrize("name", FILES)
def test_the_contents_tell_the_format(read, name):
    np.testing.assert_array_equal(read(FILES[name]).toarray(), A)


@pytest.mark.parametrize("name", ["petsc", "csr", "npy", "mat, compressed", "mat, dense"])
def test_a_file_cut_anywhere_is_refused(read, name):
    for length in range(0, len(FILES[name]), 5):
        with pytest.raises(FormatError, match="matrix.bin"):
            read(FILES[name][:length])


@pytest.mark.parametrize("name", ["petsc", "mat", "mat, a struct"])
def test_a_damaged_byte_gives_an_error_or_a_valid_matrix(read, monkeypatch, name):
    monkeypatch.setenv("IPDE_MEMORY_GB", "0.01")
    for place in range(len(FILES[name])):
        content = bytearray(FILES[name])
        content[place] ^= 0x55
        with contextlib.suppress(FormatError, SizeError):
            read(content).check_format(full_check=True)


def boastful_npz():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("values.npy", saved(np.lib.format.write_array_header_1_0, header))
    return stream.getvalue()


FAULTS = {
    "index 4 is out of range": petsc(last_column=4),
    "announces 6": petsc(entries=6),
    "complex builds": petsc() + bytes(56),
    "not a matrix": struct.pack(">2id", 1211214, 1, 0.5),
    "index -1 is out of range": npz(indices=[0, 1, 1, 3, 2, 0, -1]),
    "pointers": npz(indptr=[0, 9, 0, 0, 0]),
    "real numbers": npz(data=np.ones(7) * 1j),
    "truncated": boastful_npz(),
    "single-precision build": petsc()[:-56] + A[A != 0].astype(">f4").tobytes(),
    "pickled": saved(np.save, np.array([{}])),
    "it is in Octave's text format.*-v7": b"# Created by Octave 8.4.0\n# name: A\n",
    "it is an HDF5 file.*-v7": b"\x89HDF\r\n\x1a\n" + bytes(200),
    "it is a MATLAB 7.3 file.*-v7": b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM",
    "no real numeric variable": saved(scipy.io.savemat, {"A": A * 1j}),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faults_name_the_file_and_the_cause(read, cause):
    with pytest.raises(FormatError, match=f"matrix.bin.*{cause}"):
        read(FAULTS[cause])


def test_absurd_headers(read):
    for content in (petsc("q", rows=10**13), petsc("q", entries=10**15), npz(shape=(10**13, 10**13))):
        with pytest.raises(SizeError, match="matrix.bin.*header"):
            read(content)


def test_pickles_are_not_loaded(read, tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "unpickled"), "w")

    with pytest.raises(FormatError, match="pickled"):
        read(npz(data=np.array([Marker()])))
    assert not (tmp_path / "unpickled").exists()


def test_one_of_several_matlab_matrices(read):
    content = saved(scipy.io.savemat, {"A_0": A, "A_1": A.T})
    np.testing.assert_array_equal(read(content, name="A_1").toarray(), A.T)
    for name in (None, "A_2"):
        with pytest.raises(FormatError, match="A_0.*A_1"):
            read(content, name=name)


def test_what_is_no_file(tmp_path):
    with pytest.raises(FormatError, match="folder"):
        read_matrix(tmp_path)
    with pytest.raises(FormatError, match="missing.mtx"):
        read_matrix(tmp_path / "missing.mtx")


def test_members_of_matlab_structs_and_cells_by_name(read):
    cells, structs = np.empty(2, object), np.zeros(2, [("K", object), ("f", object)])
    cells[0], cells[1], structs[0], structs[1] = A, 2 * A, (3 * A, 1), (4 * A, 1)
    content = saved(scipy.io.savemat, {"C": cells, "S": structs, "P": {"M": 5 * A, "b": np.ones(4)}})
    for name, factor in {"C{2}": 2, "S(1).K": 3, "S(2).K": 4, "P.M": 5, "P": 5, "M": 5}.items():
        np.testing.assert_array_equal(read(content, name=name).toarray(), factor * A)
    with pytest.raises(FormatError, match=r"several matrices, C\{1\}, C\{2\};"):
        read(content, name="C")


@pytest.mark.parametrize("tag", [1, 16])  # bytes, or marked as UTF-8
def test_a_matlab_name_in_utf8(read, tag):
    content = saved(scipy.io.savemat, {"Lxxvy": A, "B": A.T})
    content = content.replace(struct.pack("=II", 1, 5) + b"Lxxvy", struct.pack("=II", tag, 5) + "Lévy".encode())
    np.testing.assert_array_equal(read(content, name="Lévy").toarray(), A)


@pytest.mark.parametrize(
    "values",
    [
        [2.1, -0.1],
        [1e4 / 3, -1e3],
        [2 + 1j, -1],
        [2 + 0.3j, -1 - 0.7j],
        np.random.default_rng(0).normal(size=64) + 0j,
        np.random.default_rng(0).normal(size=128).view(complex),
    ],
)
def test_petsc_files_of_complex_singles(read, values):
    content = struct.pack(">4i", 1211216, 8, 8, -1) + np.resize(values, 64).astype(">c8").tobytes()
    with pytest.raises(FormatError, match="complex single"):
        read(content)


@given(st.integers(1, 4096), st.integers(1, 4096), st.sampled_from([0, 0.05, 1, 2**-10, 1e-9, 1e30]))
def test_ordinary_doubles_are_not_taken_for_complex_singles(nodes, steps, rate):
    for n, m in [(nodes, steps), (2 ** (nodes % 13), 2 ** (steps % 13))]:
        stencil = np.array([1 + (2 * n**2 + rate) / m, -(n**2) / m])
        varying = np.outer(stencil, 1 + np.arange(n) / n).ravel()
        for values in (stencil, stencil * m, varying, varying.astype("f4").astype(float)):
            assert _petsc.refuse_complex_single(values) is None
