"""MATLAB files of level 5 (``save -v6`` or ``-v7``), which hold several named arrays.

SciPy writes and decodes them. Its reader trusts the types and lengths in a file and crashes on wrong ones,
so it is handed only numeric variables, one at a time, after their framing has been checked here.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import IO

import numpy as np

from ..errors import SizeError
from ..parallel import require
from ._arrays import Item, admit, check_compressed, real

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_SPARSE_CLASS, _LAST_NUMERIC_CLASS = 5, 15
_COMPLEX, _LOGICAL = 0x800, 0x200
_REMEDY = "Check the file, or use a machine with more memory."


def write(stream: IO[bytes], items: Mapping[str, Item]) -> None:
    from scipy.io import savemat

    for name, item in items.items():
        if (8 * item.size if isinstance(item, np.ndarray) else 12 * item.nnz + 4 * item.shape[1]) >= 2**31:
            raise SizeError(f"{name} is over the 2 GB that a MATLAB variable can take. Use format='npz'.")
    savemat(stream, dict(items), oned_as="column")


def read(stream: IO[bytes]) -> dict[str, Item]:
    """The real numeric variables of the file, by name; others are passed over."""
    from scipy.io import loadmat

    header = stream.read(_HEADER)
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(header[_HEADER - 4 :])
    if order is None:
        raise ValueError("it is truncated, or not a MATLAB file of level 5; write it with save('-v7', ...)")
    require(4.0 * stream.seek(0, io.SEEK_END), "its contents", _REMEDY)
    stream.seek(_HEADER)
    items = {}
    for kind, body in _elements(memoryview(stream.read()), order):
        if kind == _COMPRESSED:
            kind, body = _inflated(body, order)
        if kind != _MATRIX:
            raise ValueError("it is damaged: something other than a variable follows its header")
        if name := _numeric_name(body, order):
            alone = b"".join([header, struct.pack(f"{order}II", _MATRIX, len(body)), body])
            value = loadmat(io.BytesIO(alone))[name]
            if not isinstance(value, np.ndarray):
                value = value.tocsr()
            items[name] = real(value)
    return items


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the body of each tagged element."""
    while len(data):
        if len(data) < 8:
            raise ValueError("it is truncated inside the tag of a variable")
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # up to four bytes, packed into the tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        else:
            start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(end, len(data)):
            raise ValueError(f"it is truncated: a variable announces {size:,} bytes, {len(data) - start:,} remain")
        yield kind, data[start : start + size]
        data = data[end:]


def _inflated(body: memoryview, order: str) -> tuple[int, memoryview]:
    _, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(body, 8))
    require(4.0 * size, "a compressed variable", _REMEDY)
    inflater = zlib.decompressobj()
    data = inflater.decompress(body, size + 16)
    if not inflater.eof:
        raise ValueError("a compressed variable is truncated, or longer than it announces")
    return next(_elements(memoryview(data), order))


def _numeric_name(body: memoryview, order: str) -> str | None:
    """The name of a well-formed real array, or None for a variable of another kind."""
    flags = struct.unpack_from(f"{order}I", body, 8)[0] if len(body) else 0
    if not _SPARSE_CLASS <= flags & 0xFF <= _LAST_NUMERIC_CLASS or flags & (_COMPLEX | _LOGICAL):
        return None
    is_sparse = flags & 0xFF == _SPARSE_CLASS
    kinds, parts = zip(*_elements(body, order), strict=True)
    if len(parts) != (6 if is_sparse else 4) or len(parts[0]) != 8 or not set(kinds) <= _NUMERIC_TYPES:
        raise ValueError("it is damaged: a numeric variable lacks its parts")
    shape = tuple(np.frombuffer(parts[1], f"{order}i4").tolist())
    if is_sparse:
        if len(shape) != 2 or not set(kinds[3:5]) <= {5, 6}:
            raise ValueError("it is damaged: a sparse variable lacks its two sizes or its 32-bit indices")
        indices, starts = (np.frombuffer(part, f"{order}i4") for part in parts[3:5])
        admit(shape, indices.size)
        check_compressed(indices, starts, shape[1], shape[0])
    else:
        admit(shape, math.prod(shape))
    return bytes(parts[2]).decode("latin-1")
