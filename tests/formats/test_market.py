import gzip
import io
import re
import tracemalloc

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from ipde_sparse.errors import FormatError, SizeError
from ipde_sparse.formats import _market, _plain, read_matrix

BANNER = "%%MatrixMarket matrix coordinate real general\n"
CLEAN = BANNER + "3 3 5\n1 1 20\n1 2 -1\n2 1 -1\n2 2 3\n3 3 4\n"
EXPECTED = [[20, -1, 0], [-1, 3, 0], [0, 0, 4]]
MESSY = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]},
    **{name: CLEAN.encode(name) for name in ["utf-32", "utf-32-le", "utf-32-be"]},
    "code page": CLEAN.replace("\n", "\n% Lévy\n").encode("cp1252"),
    "comments": "\n% first\n" + CLEAN.replace("\n", " % note\n\n  \n%\n"),
    "upper case": CLEAN.upper(),
    "one percent sign": CLEAN[1:],
    "tabs": CLEAN.replace(" ", " \t").replace("\n", "\n  "),
    "no last newline": CLEAN.strip(),
    "integer": CLEAN.replace("real", "integer"),
    "fortran": CLEAN.replace("20", "0.2D+02").replace("-1", "-10.d-1"),
    "bare exponent": CLEAN.replace("20", "0.2+002").replace("-1", "-10.0-001"),
    "typeset": CLEAN.replace(" -1", "\u00a0\u22121"),
    "real indices": CLEAN.replace("1 2 -1", "1.0e+00 2.0e+00 -1"),
    "duplicates": CLEAN.replace("3 3 5", "3 3 6").replace("1 1 20", "1 1 +25") + "1 1 -5\n",
    "lower triangle": BANNER.replace("general", "symmetric") + "3 3 4\n1 1 20\n2 1 -1\n2 2 3\n3 3 4\n",
    "upper triangle": BANNER.replace("general", "symmetric") + "3 3 4\n1 1 20\n1 2 -1\n2 2 3\n3 3 4\n",
    "array": BANNER.replace("coordinate", "array") + "3 3\n20 -1 0\n-1 3\n0\n0 0 4\n",
    "gzip": gzip.compress(CLEAN.replace("\n", "\r\n").encode("utf-16")),
}


@pytest.fixture(params=["as a small file", "as a large file"])
def read(tmp_path, monkeypatch, request):
    if request.param == "as a large file":
        monkeypatch.setattr(_market, "_MANY", 1)

    def read(content):
        (tmp_path / "A.mtx").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_matrix(tmp_path / "A.mtx")

    return read


@pytest.mark.parametrize("block", [7, 1 << 22])
@pytest.mark.parametrize("name", MESSY)
def test_messy_files_read_like_clean_ones(read, monkeypatch, name, block):
    monkeypatch.setattr(_market, "_BLOCK", block)
    assert read(MESSY[name]).toarray().tolist() == EXPECTED


@pytest.mark.parametrize("storage", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize(("symmetry", "sign"), [("general", 0), ("symmetric", 1), ("skew-symmetric", -1)])
def test_every_storage_that_scipy_writes(read, storage, symmetry, sign):
    A = np.random.default_rng(0).random((4, 4))
    A = A + sign * A.T
    scipy.io.mmwrite(stream := io.BytesIO(), storage(A), symmetry=symmetry)
    np.testing.assert_array_equal(read(stream.getvalue()).toarray(), A)


@given(st.lists(st.floats(allow_nan=False), min_size=1))
def test_any_double_comes_back_bit_for_bit(values):
    values = np.array([*values, -0.0, 5e-324, np.inf, -np.inf, 0.1 + 0.2])
    _market.write(stream := io.BytesIO(), values)
    assert _market.read(io.BytesIO(stream.getvalue())).tobytes() == values.tobytes()


@pytest.mark.parametrize("block", [7, 1 << 22])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (BANNER, "truncated"),
        (CLEAN.removesuffix("3 3 4\n"), "truncated.* 5 entries, it has 4"),
        (CLEAN[:-3], "line 7.*truncated"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "truncated"),
        (CLEAN + "1 3 1\n", "more than the 5 entries"),
        (CLEAN.replace("2 2 3", "2 4 3"), "line 6: the column index 4 is out of range"),
        (CLEAN.replace("2 2 3", "0 2 3"), "line 6: the row index 0 is out of range"),
        (CLEAN.replace("2 2 3", "1.5 2 3"), "line 6: the row index 1.5"),
        (CLEAN.replace("2 2 3", "2 2 3,5"), "line 6: '3,5' is not a number; use a decimal point"),
        (CLEAN.replace("2 2 3", "2 2 3_5"), "line 6: '3_5' is not a number"),
        (CLEAN.replace("2 2 3", "2 2 3 5"), "line 6"),
        (CLEAN.replace("2 2 3", "2 2.5"), "line 6"),
        *((CLEAN.replace("2 2 3", f"2 2 {word}"), "line 6") for word in ["3e", "3.1.4", "3-1", "3e1.5", "0x10", "3\0"]),
        (CLEAN.replace("3 3 5", "3 3"), "line 2.*rows, columns and entries"),
        (CLEAN.replace("3 3 5", "-3 3 5"), "negative size"),
        (CLEAN.replace("real", "complex"), "'complex'"),
        (CLEAN.replace("real", "pattern"), "'pattern'"),
        (CLEAN.replace("general", "symmetric"), "both triangles"),
        (CLEAN.replace("general", "banded"), "first line"),
        (CLEAN.removeprefix(BANNER), "not a Matrix Market file"),
    ],
)
def test_faults_name_the_file_and_the_cause(read, monkeypatch, content, cause, block):
    monkeypatch.setattr(_market, "_BLOCK", block)
    with pytest.raises(FormatError, match=f"A.mtx.*{cause}"):
        read(content)


@pytest.mark.parametrize("sizes", [f"{10**12} {10**12} 5", f"3 3 {10**15}", f"3 {10**40} 5"])
def test_absurd_headers(read, sizes):
    with pytest.raises(SizeError, match="A.mtx.*header"):
        read(CLEAN.replace("3 3 5", sizes))


def test_our_own_file_cut_inside_its_last_number(read):
    _market.write(stream := io.BytesIO(), sparse.csr_array([[1.0, 0], [0, 1.2345]]))
    assert read(stream.getvalue().rstrip())[1, 1] == 1.2345
    with pytest.raises(FormatError, match="truncated"):
        read(stream.getvalue().rstrip()[:-2])


@pytest.mark.parametrize("field", ["real", "integer", "unsigned-integer"])
@pytest.mark.parametrize("word", ["+2", "2.5", "-7", "1e999", "-1e-999", "5e-324", "2.", "007", "1E+2", "9" * 30])
def test_a_value_is_the_nearest_double_whatever_the_banner_says(read, field, word):
    assert read(CLEAN.replace("real", field).replace("2 2 3", f"2 2 {word}"))[1, 1] == float(word)


@pytest.mark.parametrize("last", [-0.0, 0.0, -np.inf, -0.05])
def test_a_long_vector_comes_back_bit_for_bit(tmp_path, last):
    values = np.append(np.random.default_rng(0).normal(size=30_000) * np.logspace(-300, 300, 30_000), last)
    with (tmp_path / "b.mtx").open("w+b") as stream:
        _market.write(stream, values)
    with (tmp_path / "b.mtx").open("rb") as stream:
        assert _market.read(stream).tobytes() == values.tobytes()


PLAIN = re.compile(r" *|( *\d+ +\d+ +[+-]?\d+(\.\d*)?([eE][+-]?\d+)? *)")
TYPED = st.builds(
    lambda line, place, gone, new: line[:place] + new + line[place + gone :],
    st.sampled_from(["12 3 -4.25e-10", " 1  2  3 ", "1 2 3.", "1 2 3E4", ""]),
    st.integers(0, 14),
    st.integers(0, 1),
    st.sampled_from(["", *"5 .e+-,"]),
)


@settings(max_examples=300)
@given(TYPED, st.integers(0, 70))
def test_the_quick_scan_agrees_with_a_regular_expression(line, offset):
    text = ("\n" * offset + f"1 1 1\n{line}\n2 2 2.5\n").ljust(128, "\n")
    expected = 2 + bool(line.strip()) if PLAIN.fullmatch(line) else None
    assert _plain._count(text.encode(), 2, False) == expected


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("exponent", ["e", "D"])
def test_a_large_file_is_read_within_the_memory_that_is_asked_for(tmp_path, monkeypatch, symmetry, exponent):
    A = sparse.random_array((3000, 3000), density=0.004, rng=0) * 1e-9
    A = A + A.T
    scipy.io.mmwrite(stream := io.BytesIO(), A, symmetry=symmetry)
    (file := tmp_path / "A.mtx").write_text(re.sub("[eE]-", f"{exponent}-", stream.getvalue().decode()), newline="\r\n")
    asked = []
    monkeypatch.setattr("ipde_sparse.formats._arrays.require", lambda size, *_: asked.append(size))
    monkeypatch.setattr(_market, "_BLOCK", 1 << 14)
    monkeypatch.setattr(_plain, "_BLOCK", 1 << 14)
    monkeypatch.setenv("IPDE_NUM_THREADS", "2")
    if exponent == "e":
        monkeypatch.delattr(_market, "_read_entries")  # a plain file does not take the slow way
    tracemalloc.start()
    try:
        found = read_matrix(file)
        assert tracemalloc.get_traced_memory()[1] < max(asked)
    finally:
        tracemalloc.stop()
    assert (found != A).nnz == 0

    monkeypatch.undo()
    lines = file.read_text().splitlines()
    lines[30_000] += ",5"
    file.write_text("\n".join([*lines, ""]))
    with pytest.raises(FormatError, match="line 30001.*decimal point"):
        read_matrix(file)
