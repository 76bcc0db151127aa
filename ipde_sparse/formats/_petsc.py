"""PETSc's binary format, without PETSc. Everything is big-endian, and values are doubles.

    Mat:  1211216, rows, columns, entries, the length of each row, column indices, values
    Vec:  1211214, length, values

Integers are written with 32 bits, as in PETSc's default build; files of 64-bit builds are read too.
"""

import os
from typing import IO, Any

import numpy as np
from scipy import sparse

from .._types import Floats
from ..errors import SizeError
from ._arrays import Item, admit, check_compressed

_MATRIX, _VECTOR = 1211216, 1211214
_DENSE = -1  # in place of the number of entries
_CLASSES = range(1211211, 1211311)  # the numbers that start any object of PETSc


def write(stream: IO[bytes], item: Item) -> None:
    if max(*item.shape, item.size) >= 2**31:
        raise SizeError("PETSc's 32-bit format holds fewer than 2**31 entries. Use format='npz'.")
    if isinstance(item, np.ndarray):
        integers, values = [[_VECTOR, item.size]], item
    else:
        integers, values = [[_MATRIX, *item.shape, item.nnz], np.diff(item.indptr), item.indices], item.data
    for part in integers:
        stream.write(np.asarray(part, dtype=">i4").data)
    stream.write(values.astype(">f8").data)


def integer_type(start: bytes) -> str | None:
    """The integers of the PETSc object that starts with these eight bytes, or None if none does."""
    for width in (4, 8):
        if int.from_bytes(start[:width], "big") in _CLASSES:
            return f">i{width}"
    return None


def read(stream: IO[bytes]) -> Item:
    """The first object of the file."""
    length = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    integer = integer_type(stream.read(8)) or ">i4"
    stream.seek(0)

    def take(count: int, dtype: str) -> Any:
        size = count * np.dtype(dtype).itemsize
        if stream.tell() + size > length:
            hint = ", unless it is from a single-precision build, which cannot be used" * (dtype == ">f8")
            raise ValueError(f"it is truncated: it has {length:,} bytes of at least {stream.tell() + size:,}{hint}")
        return np.frombuffer(stream.read(size), dtype).astype(dtype[1:])

    item: Item
    kind, rows = map(int, take(2, integer))
    if kind == _VECTOR:
        admit((rows,), rows)
        item = take(rows, ">f8")
    elif kind == _MATRIX:
        columns, entries = map(int, take(2, integer))
        admit((rows, columns), rows * columns if entries == _DENSE else entries)
        if entries == _DENSE:
            item = take(rows * columns, ">f8").reshape(rows, columns)
        else:
            starts = np.append(0, np.cumsum(take(rows, integer), dtype=np.int64))
            if starts[-1] != entries:
                raise ValueError(f"its rows hold {starts[-1]:,} entries, and its header announces {entries:,}")
            indices = take(entries, integer)
            check_compressed(indices, starts, rows, columns)
            item = sparse.csr_array((take(entries, ">f8"), indices, starts), shape=(rows, columns))
    else:
        raise ValueError("it does not start like a PETSc matrix or vector")
    if (rest := stream.read(8)) and not integer_type(rest):
        raise ValueError("it is longer than its header announces; files of quadruple or complex builds cannot be used")
    return item


def refuse_complex_single(values: Floats) -> None:
    """Refuse doubles whose halves are evidently two singles. Nothing else in a file tells the types apart.

    Real parts of few bits with no imaginary part, such as 2 and -1, make doubles that are just as plausible.
    """
    values = values[:: values.size // 1000 + 1]
    values = np.unique(values[np.isfinite(values)])
    halves = values.astype(">f8").view(">f4").reshape(-1, 2)
    words = halves.view(">u4")
    if not np.all((words << 1 == 0) | (abs((words >> 23 & 255).astype(int) - 127) < 40)):
        return  # as singles they are not of ordinary size
    imaginary = words[:, 1] != 0
    if imaginary.any():
        many = min(np.unique(half).size for half in words[imaginary].T) >= 20
        typed = all(np.float32(f"{half:.3g}") == half for half in halves.ravel())
        evident = many or (typed and np.any(words[:, 1] << 2))  # as an imaginary part, ±2 is just one or two more bits
    else:  # a single's 21 leading bits, at a size where a double that stops after them has no reason to
        evident = np.any((words[:, 0] & 15 != 0) & ((abs(values) < 2.0**-20) | (abs(values) > 2.0**40)))
    if evident:
        raise ValueError("its values look like those of a complex single-precision build; write it with real doubles")
