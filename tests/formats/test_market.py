import gzip
import io

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from ipde_sparse.errors import FormatError, SizeError
from ipde_sparse.formats import _market, read_matrix

BANNER = "%%MatrixMarket matrix coordinate real general\n"
CLEAN = BANNER + "3 3 5\n1 1 20\n1 2 -1\n2 1 -1\n2 2 3\n3 3 4\n"
EXPECTED = [[20, -1, 0], [-1, 3, 0], [0, 0, 4]]
MESSY = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]},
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


@pytest.fixture
def read(tmp_path):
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
