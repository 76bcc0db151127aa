"""NumPy archives: a matrix as `scipy.sparse.save_npz` writes it, a vector as the one array ``values``; and .npy."""

import io
import math
import zipfile
from typing import IO, Any

import numpy as np
from scipy import sparse

from ._arrays import Item, admit, admit_bytes, check_compressed, real

NPY = b"\x93NUMPY"


def write(stream: IO[bytes], item: Item) -> None:
    if isinstance(item, np.ndarray):
        np.savez(stream, values=item)
    else:
        sparse.save_npz(stream, item, compressed=False)


def read(stream: IO[bytes]) -> Item:
    is_single, length = stream.read(len(NPY)) == NPY, stream.seek(0, io.SEEK_END)
    stream.seek(0)
    if is_single:
        return real(_array(stream, "its array", length))
    arrays = members(stream)
    if len(arrays) == 1:
        return real(*arrays.values())
    if not {"format", "shape", "data"} <= arrays.keys():
        raise ValueError(f"it holds {sorted(arrays)[:8]}; expected one array, or a matrix from save_npz")

    shape, values = tuple(map(int, arrays["shape"])), real(arrays["data"])
    if len(shape) != 2:
        raise ValueError(f"it holds a sparse array of shape {shape}, not a matrix")
    admit(shape, values.size)
    storage = arrays["format"].astype(str).item()
    if storage in ("csr", "csc", "bsr"):
        block = values.shape[1:] if storage == "bsr" else (1, 1)
        lines, width = shape[::-1] if storage == "csc" else shape
        check_compressed(arrays["indices"], arrays["indptr"], lines // block[0], width // block[1])
        parts: Any = (values, arrays["indices"], arrays["indptr"])
    elif storage == "coo":
        parts = (values, tuple(arrays["coords"]) if "coords" in arrays else (arrays["row"], arrays["col"]))
    elif storage == "dia":
        parts = (values, arrays["offsets"])
    else:
        raise ValueError(f"its sparse format {storage[:20]!r} is unknown")
    return getattr(sparse, f"{storage}_array")(parts, shape=shape).tocsr()


def members(stream: IO[bytes]) -> dict[str, Any]:
    """The arrays of an archive, by name."""
    arrays = {}
    with zipfile.ZipFile(stream) as archive:
        admit_bytes(3.0 * sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            with archive.open(member) as content:
                arrays[member.filename.removesuffix(".npy")] = _array(content, member.filename, member.file_size)
    return arrays


def _array(stream: IO[bytes], name: str, length: int) -> Any:
    """One array, whose header is compared with its real length before NumPy allocates for it."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled objects, which are never loaded")
    if math.prod(shape) * max(dtype.itemsize, 1) > length - stream.tell():
        raise ValueError(f"{name} is truncated: {length:,} bytes for shape {shape}")
    admit_bytes(length + 8.0 * math.prod(shape), name)
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
