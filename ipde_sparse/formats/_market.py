"""Matrix Market text, as people have it.

SciPy writes it, with the shortest digits that give each number back. NumPy's strict text reader reads it,
since `scipy.io.mmread` stops at the first character that it does not know: ``1,5`` would become 1.
"""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from scipy import sparse

from .._types import Floats
from ._arrays import Item, admit

_BLOCK = 1 << 22  # characters parsed at once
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
    mmwrite(stream, table, comment=comment, field="real", symmetry="general")


@dataclass(frozen=True)
class _Header:
    coordinate: bool
    width: int  # numbers to an entry
    mirror: int  # a_ji = mirror * a_ij, or 0 if both are stored
    shape: tuple[int, int]
    entries: int
    lines: int
    last_value: float | None


def read(stream: IO[bytes]) -> Item:
    with _decoded(stream) as text:
        header = _read_header(text)
        table = _read_entries(text, header)
    return _sparse(table, header) if header.coordinate else _dense(table[:, 0], header)


def _decoded(stream: Any) -> IO[str]:
    compressed = stream.read(2) == b"\x1f\x8b"
    stream.seek(0)
    if compressed:
        stream = gzip.GzipFile(fileobj=stream)
    start = stream.read(4)
    stream.seek(0)
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        encoding = "utf-32"
    elif start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        encoding = "utf-16"
    elif b"\0" in start[:2]:
        encoding = "utf-16-le" if start[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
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
    admit((rows, columns), entries)
    return _Header(coordinate, 3 if coordinate else 1, mirror, (rows, columns), entries, number, last_value)


def _blocks(text: IO[str], first_line: int) -> Iterator[tuple[int, str]]:
    while block := text.read(_BLOCK) + _line(text):
        yield first_line, block
        first_line += block.count("\n")


def _read_entries(text: IO[str], header: _Header) -> Floats:
    tables, count, block = [np.empty((0, header.width))], 0, ""
    for first_line, block in _blocks(text, header.lines + 1):
        if not _CONTENT.search(block):
            continue
        table = _parse_quickly(block, header)
        tables.append(_parse_by_line(block, first_line, header) if table is None else table)
        count += len(tables[-1])
        if count > header.entries:
            raise ValueError(f"it holds more than the {header.entries:,} entries that its header announces")
    if count < header.entries:
        raise ValueError(f"it is truncated: its header announces {header.entries:,} entries, it has {count:,}")
    table = np.concatenate(tables)
    if count and not block[-1].isspace() and header.last_value not in (None, table[-1, -1]):
        raise ValueError(
            f"it is truncated: it stops at {table[-1, -1]} where its comment announces {header.last_value} "
            "(if that was an edit, end the last line)"
        )
    return table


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


def _sparse(table: Floats, header: _Header) -> sparse.csr_array:
    index_type = np.int32 if max(header.shape) < 2**31 else np.int64
    rows, columns = (table[:, :2].astype(index_type) - 1).T
    values = table[:, 2]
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
