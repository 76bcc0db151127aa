"""Matrix Market text, as people have it.

SciPy writes it, with the shortest digits that give each number back. `scipy.io.mmread` stops at the first character
that it does not know, so that ``1,5`` would become 1: it gets only large files that are known to be plain. NumPy's
strict text reader takes the others, and a loop over lines finds what is wrong.
"""

import contextlib
import gzip
import io
import json
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from scipy import sparse

from .._types import Floats, Ints
from ..parallel import thread_count
from ._arrays import Item, admit
from ._plain import count_plain

_BLOCK = 1 << 20  # characters parsed at once
_MANY = 20_000  # entries from which SciPy's reader pays
_LONGEST_LINE = 1 << 20
_CONTENT = re.compile(r"^[^\S\n]*[^%\s]", re.MULTILINE)
# Fortran drops the letter from an exponent of three digits: 1.5-100.
_BARE_EXPONENT = re.compile(r"(?<=[0-9.])(?=[+-][0-9]{3}$)")
_LAST_VALUE = "last value:"
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def write(stream: IO[bytes], item: Item) -> None:
    from scipy.io import mmwrite

    values = item if isinstance(item, np.ndarray) else item.data
    # A file cut inside its last number still has the right count of entries; this comment gives it away.
    comment = f" {_LAST_VALUE} {float(values[-1])!r}" if values.size else ""
    table = item[:, None] if isinstance(item, np.ndarray) else item
    with _allowed_threads():
        mmwrite(stream, table, comment=comment, field="real", symmetry="general")


@contextlib.contextmanager
def _allowed_threads() -> Iterator[None]:
    """Keep SciPy to one thread if we have only one: it aborts the process when it cannot start more."""
    module = sys.modules.get("scipy.io._fast_matrix_market")
    settings = vars(module) if module and thread_count() == 1 else {}
    before, settings["PARALLELISM"] = settings.get("PARALLELISM"), 1
    try:
        yield
    finally:
        if before != 1:  # else it may be another thread's setting, which that thread undoes
            settings["PARALLELISM"] = before


@dataclass(frozen=True)
class _Header:
    coordinate: bool
    integers: bool
    width: int  # numbers to an entry
    mirror: int  # a_ji = mirror * a_ij, or 0 if both are stored
    shape: tuple[int, int]
    entries: int
    lines: int
    last_value: float | None


def read(stream: IO[bytes]) -> Item:
    with _decoded(stream) as text:
        header = _read_header(text)
        if header.entries >= _MANY and (item := _read_plain(stream, header)) is not None:
            return item
        places, values = _read_entries(text, header)
    return _sparse(places, values, header) if header.coordinate else _dense(values, header)


def _read_plain(stream: IO[bytes], header: _Header) -> Item | None:
    """The file as SciPy reads it, or None if it needs a closer look."""
    from scipy.io import mmread

    path = getattr(stream, "name", None)
    if not isinstance(path, str) or (header.mirror and not header.coordinate):
        return None
    with open(path, "rb") as raw:
        start = sum(len(raw.readline(_LONGEST_LINE)) for _ in range(header.lines))
        stop = raw.seek(-1, io.SEEK_END) + 1
        last = raw.read()
    if last != b"\n" and not (last.isdigit() and header.last_value is None):
        return None
    if start >= stop or count_plain(path, start, stop, header.width - 1, header.integers) != header.entries:
        return None
    try:
        with _allowed_threads():
            stored = mmread(path, spmatrix=False)
    except (ValueError, OverflowError, RuntimeError, OSError, TypeError):
        return None
    stored = stored.astype(float, copy=False)
    if not header.coordinate:
        return stored
    rows = stored.row
    if stored.nnz < 2**31 and np.all(rows[1:] >= rows[:-1]):  # in order, as most are: nothing need be copied
        starts = np.searchsorted(rows, np.arange(header.shape[0] + 1, dtype=rows.dtype)).astype(rows.dtype)
        matrix = sparse.csr_array((stored.data, stored.col, starts), shape=header.shape)
        matrix.sum_duplicates()
    else:
        matrix = stored.tocsr()
    return None if header.mirror and matrix.nnz < stored.nnz else matrix  # both triangles may have been stored


def _decoded(stream: Any) -> IO[str]:
    compressed = stream.read(2) == b"\x1f\x8b"
    stream.seek(0)
    if compressed:
        stream = gzip.GzipFile(fileobj=stream)
    encoding = json.detect_encoding(stream.read(4))  # UTF-8, -16 or -32, by a byte-order mark or by the zero bytes
    stream.seek(0)
    # Comments may be in any code page. Elsewhere a replaced byte is reported as not being a number.
    return io.TextIOWrapper(stream, encoding=encoding, errors="replace")


def _line(text: IO[str]) -> str:
    line = text.readline(_LONGEST_LINE)
    if len(line) == _LONGEST_LINE:
        raise ValueError(f"a line has over {_LONGEST_LINE:,} characters; Matrix Market has one entry to a line")
    return line


def _read_header(text: IO[str]) -> _Header:
    banner: list[str] = []
    last_value = None
    for number, line in enumerate(iter(lambda: _line(text), ""), 1):  # noqa: B007
        content, _, comment = line.lstrip("\ufeff").lower().partition("%")
        if content.strip():
            break
        words = comment.lstrip("%").split()
        if not banner and words[:1] == ["matrixmarket"]:
            banner = words
        elif stated := re.fullmatch(rf"\s*{_LAST_VALUE} (-?(inf|\d+(\.\d+)?(e[+-]\d+)?))\s*", comment):
            last_value = float(stated[1])
    else:
        raise ValueError("it ends before the line that gives the size: it is empty or truncated")
    if not banner:
        raise ValueError(
            "it is not a Matrix Market file, which starts with a line such as "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    _, kind, storage, field, symmetry = [*banner, "general", "", "", ""][:5]
    if kind != "matrix" or storage not in ("coordinate", "array") or symmetry not in _MIRROR:
        raise ValueError(
            f"its first line reads {' '.join(banner)[:80]!r}; expected 'matrix', 'coordinate' or 'array', "
            "the type of number, and 'general', 'symmetric' or 'skew-symmetric'"
        )
    coordinate, mirror = storage == "coordinate", _MIRROR[symmetry]
    if field not in ("real", "double", "integer", "unsigned-integer"):
        raise ValueError(f"its type of number is {field!r}, and only real or integer values can be used")

    sizes = content.split()
    if len(sizes) != 2 + coordinate or not all(re.fullmatch(r"[+-]?[0-9]{1,100}", size) for size in sizes):
        wanted = "rows, columns and entries" if coordinate else "rows and columns"
        raise ValueError(f"line {number} reads {content.strip()[:80]!r}; expected the numbers of {wanted}")
    rows, columns, *stated_entries = map(int, sizes)
    if mirror and rows != columns:
        raise ValueError(f"it is marked {symmetry} but has {rows} rows and {columns} columns")
    dense_entries = rows * (rows + mirror) // 2 if mirror else rows * columns
    entries = stated_entries[0] if coordinate else dense_entries
    admit((rows, columns), entries, copies=2 if mirror else 1)
    width = 3 if coordinate else 1
    return _Header(coordinate, "integer" in field, width, mirror, (rows, columns), entries, number, last_value)


def _blocks(text: IO[str], first_line: int) -> Iterator[tuple[int, str]]:
    """Runs of whole lines, each with the number of its first."""
    while block := text.read(_BLOCK) + _line(text):
        yield first_line, block
        first_line += block.count("\n")


def _read_entries(text: IO[str], header: _Header) -> tuple[Ints, Floats]:
    """The rows and columns, from 0, and the values."""
    places = np.empty((header.width - 1, header.entries), sparse.get_index_dtype(maxval=max(header.shape)))
    values, count, block = np.empty(header.entries), 0, ""
    for first_line, block in _blocks(text, header.lines + 1):
        if not _CONTENT.search(block):
            continue
        if (table := _parse_quickly(block, header)) is None:
            table = _parse_by_line(block, first_line, header)
        first, count = count, count + len(table)
        if count > header.entries:
            raise ValueError(f"it holds more than the {header.entries:,} entries that its header announces")
        places[:, first:count], values[first:count] = table[:, :-1].T - 1, table[:, -1]
    if count < header.entries:
        raise ValueError(f"it is truncated: its header announces {header.entries:,} entries, it has {count:,}")
    if count and not block[-1].isspace() and header.last_value not in (None, values[-1]):
        raise ValueError(
            f"it is truncated: it stops at {values[-1]} where its comment announces {header.last_value} "
            "(if that was an edit, end the last line)"
        )
    return places, values


def _parse_quickly(block: str, header: _Header) -> Floats | None:
    """The entries of a regular block, or None if it needs a closer look."""
    try:
        table = np.loadtxt(io.StringIO(block.replace("D", "E").replace("d", "e")), comments="%", ndmin=2)
    except ValueError:
        return None
    if table.shape[1] != header.width:
        return None
    if header.coordinate:
        places = table[:, :2]
        if not np.all((places >= 1) & (places <= header.shape) & (places == np.floor(places))):
            return None
    return table


def _parse_by_line(block: str, first_line: int, header: _Header) -> Floats:
    """Accept the rarer spellings, or name the line that is wrong."""
    numbers: list[float] = []
    for number, line in enumerate(block.split("\n"), first_line):
        entry = [_number(word, number) for word in line.partition("%")[0].strip("\x1a").split()]
        if entry and header.coordinate:
            if len(entry) != 3:
                cause = ": it may be truncated" if len(entry) < 3 else ""
                raise ValueError(f"line {number} reads {line[:80]!r}, not a row, a column and a value{cause}")
            for name, index, count in zip(("row", "column"), entry[:2], header.shape, strict=True):
                if not (1 <= index <= count and index.is_integer()):
                    raise ValueError(f"line {number}: the {name} index {index:.16g} is out of range (1 to {count})")
        numbers += entry
    return np.reshape(np.array(numbers, dtype=float), (-1, header.width))


def _number(word: str, line: int) -> float:
    spelled = _BARE_EXPONENT.sub("e", word.lower().replace("d", "e").replace("q", "e").replace("\u2212", "-"))
    try:
        return float(spelled.replace("_", "?"))  # Python alone reads 1_0 as ten
    except ValueError:
        remedy = "; use a decimal point, and spaces between numbers" if "," in word or ";" in word else ""
        raise ValueError(f"line {line}: {word[:40]!r} is not a number{remedy}") from None


def _sparse(places: Ints, values: Floats, header: _Header) -> sparse.csr_array:
    rows, columns = places
    if header.mirror:
        if np.any(rows > columns) and np.any(rows < columns):
            stored = sparse.csr_array((rows != columns, (rows, columns)), shape=header.shape)
            if stored.multiply(stored.T).count_nonzero():
                raise ValueError("it is marked symmetric but stores both triangles; mark it 'general'")
        off = rows != columns
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, header.mirror * values[off])
    return sparse.csr_array((values, (rows, columns)), shape=header.shape)


def _dense(values: Floats, header: _Header) -> Floats:
    if not header.mirror:
        return values.reshape(header.shape, order="F")
    columns, rows = np.triu_indices(header.shape[0], int(header.mirror < 0))
    matrix = np.zeros(header.shape)
    matrix[columns, rows] = header.mirror * values
    matrix[rows, columns] = values
    return matrix
