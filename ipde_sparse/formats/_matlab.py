"""MATLAB files of level 5 (``save -v6`` or ``-v7``), which hold several named arrays.

SciPy writes and decodes them. Its reader trusts the types and lengths in a file and crashes on wrong ones,
so it is handed only numeric variables, one at a time, after their framing has been checked here.
"""

import io
import itertools
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import IO

import numpy as np

from ..errors import SizeError
from ._arrays import Item, admit, admit_bytes, check_compressed, real

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_CELL_CLASS, _STRUCT_CLASS, _SPARSE_CLASS, _LAST_NUMERIC_CLASS = 1, 2, 5, 15
_MOST_MEMBERS = 1000  # a larger struct or cell array is a table of data, not a few matrices
_COMPLEX, _LOGICAL = 0x800, 0x200
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}  # by the end of the header
_OTHER_KINDS = {
    b"MATLAB 7.3": "a MATLAB 7.3 file, which is HDF5",
    b"\x89HDF": "an HDF5 file",
    b"# Created by Octave": "in Octave's text format",
    b"Octave-1-": "in Octave's binary format",
}


def write(stream: IO[bytes], items: Mapping[str, Item]) -> None:
    from scipy.io import savemat

    for name, item in items.items():
        if (8 * item.size if isinstance(item, np.ndarray) else 12 * item.nnz + 4 * item.shape[1]) >= 2**31:
            raise SizeError(f"{name} is over the 2 GB that a MATLAB variable can take. Use format='npz'.")
    savemat(stream, dict(items), oned_as="column")


def recognises(header: bytes) -> bool:
    """Whether a file that starts so is MATLAB's or Octave's, of this level or another."""
    return header.startswith((b"MATLAB", *_OTHER_KINDS)) or header[_HEADER - 4 :] in _BYTE_ORDERS


def read(stream: IO[bytes], logical: bool = False) -> dict[str, Item]:
    """The real numeric arrays of the file, by names such as ``A``, ``Problem.A`` and ``C{2}``; `logical` ones too."""
    header = stream.read(_HEADER)
    order = _BYTE_ORDERS.get(header[_HEADER - 4 :])
    if order is None:
        for start, description in _OTHER_KINDS.items():
            if header.startswith(start):
                raise ValueError(f"it is {description}; load it in MATLAB or Octave and write it with save('-v7', ...)")
        raise ValueError("it is truncated, or not a MATLAB file of level 5; write it with save('-v7', ...)")
    admit_bytes(4.0 * stream.seek(0, io.SEEK_END))
    stream.seek(_HEADER)
    items: dict[str, Item] = {}
    for kind, body in _elements(memoryview(stream.read()), order):
        if kind == _COMPRESSED:
            kind, body = _inflated(body, order)
        if kind != _MATRIX:
            raise ValueError("it is damaged: something other than a variable follows its header")
        items.update(_arrays(body, header, order, logical=logical))
    return items


def _arrays(
    body: memoryview, header: bytes, order: str, name: str = "", logical: bool = False
) -> Iterator[tuple[str, Item]]:
    """The real arrays in one variable, or in the member `name` of one; other kinds are passed over."""
    from scipy.io import loadmat

    flags = struct.unpack_from(f"{order}I", body, 8)[0] if len(body) else 0
    kind = flags & 0xFF
    unwanted = _COMPLEX if logical and kind != _SPARSE_CLASS else _COMPLEX | _LOGICAL
    is_numeric = _SPARSE_CLASS <= kind <= _LAST_NUMERIC_CLASS and not flags & unwanted
    if not (is_numeric or kind in (_CELL_CLASS, _STRUCT_CLASS)):
        return
    elements = list(itertools.islice(_elements(body, order), _MOST_MEMBERS))
    parts = [part for _, part in elements]
    shape = tuple(np.frombuffer(parts[1], f"{order}i4").tolist())
    if not (name := name or _text(parts[2])):  # MATLAB's own data about objects
        return
    if is_numeric:
        elements[2] = (1, memoryview(b"x"))  # SciPy takes only ASCII names
        _check_numeric(elements, shape, kind == _SPARSE_CLASS, order)
        tag = struct.Struct(f"{order}II").pack
        pieces = [b for code, part in elements for b in (tag(code, len(part)), part, bytes(-len(part) % 8))]
        alone = b"".join([header, tag(_MATRIX, sum(map(len, pieces))), *pieces])
        value = loadmat(io.BytesIO(alone))["x"]
        yield name, real(value if isinstance(value, np.ndarray) else value.tocsr())
    elif len(parts) < _MOST_MEMBERS:
        members = parts[3:]
        places = (f"{{{k}}}" for k in itertools.count(1))
        if kind == _STRUCT_CLASS:
            width, members = max(struct.unpack(f"{order}i", parts[3])[0], 1), parts[5:]
            fields = [_text(parts[4][start : start + width]) for start in range(0, len(parts[4]), width)]
            many = math.prod(shape) > 1
            places = (f"({k})" * many + f".{field}" for k in range(1, len(members) + 1) for field in fields)
        for place, member in zip(places, members, strict=False):
            yield from _arrays(member, header, order, name + place)


def _text(name: memoryview) -> str:
    content = bytes(name).partition(b"\0")[0]
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")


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
    admit_bytes(4.0 * size, "a compressed variable")
    inflater = zlib.decompressobj()
    data = inflater.decompress(body, size + 16)
    if not inflater.eof:
        raise ValueError("a compressed variable is truncated, or longer than it announces")
    return next(_elements(memoryview(data), order))


def _check_numeric(elements: list[tuple[int, memoryview]], shape: tuple[int, ...], is_sparse: bool, order: str) -> None:
    kinds, parts = zip(*elements, strict=True)
    if len(parts) != (6 if is_sparse else 4) or len(parts[0]) != 8 or not set(kinds) <= _NUMERIC_TYPES:
        raise ValueError("it is damaged: a numeric variable lacks its parts")
    if is_sparse:
        if len(shape) != 2 or not set(kinds[3:5]) <= {5, 6}:
            raise ValueError("it is damaged: a sparse variable lacks its two sizes or its 32-bit indices")
        indices, starts = (np.frombuffer(part, f"{order}i4") for part in parts[3:5])
        admit(shape, indices.size)
        check_compressed(indices, starts, shape[1], shape[0])
    else:
        admit(shape, math.prod(shape))
