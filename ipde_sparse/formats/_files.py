"""Single files: choosing the reader, and naming the file in whatever goes wrong."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from scipy import sparse

from ..errors import FormatError, IPDEError, SizeError
from . import _market, _matlab, _npz, _petsc
from ._arrays import Item

FORMATS = ("mtx", "npz", "mat", "petsc")
MATLAB_FILE = "matrices.mat"
# The formats with one array to a file.
READERS = {"mtx": _market.read, "npz": _npz.read, "petsc": _petsc.read}
WRITERS = {"mtx": _market.write, "npz": _npz.write, "petsc": _petsc.write}


@contextlib.contextmanager
def reading(path: Path) -> Iterator[IO[bytes]]:
    """Open a file. Whatever stops the block becomes an error that names it."""
    try:
        if path.exists() and not path.is_file():
            raise ValueError("it is a folder" if path.is_dir() else "it is not a regular file")
        with path.open("rb") as stream:
            yield stream
    except (SizeError, MemoryError) as error:
        raise SizeError(f"Cannot read {path}: {str(error) or 'it does not fit in memory.'}") from None
    except IPDEError:
        raise
    except EOFError:
        raise FormatError(f"Cannot read {path}: it is truncated.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise FormatError(f"Cannot read {path}: {cause.rstrip('.')}.") from error
    except Exception as error:  # zip, zlib, NumPy and SciPy raise a dozen other types on damaged input
        raise FormatError(f"Cannot read {path}: it is damaged or truncated ({error!r}).") from error


def as_matrix(item: Item) -> sparse.csr_array:
    if item.ndim != 2:
        raise ValueError(f"it holds an array of shape {item.shape}, not a matrix")
    matrix = sparse.csr_array(item)
    matrix.sum_duplicates()
    return matrix


def read_matrix(file: str | os.PathLike[str], *, name: str | None = None) -> sparse.csr_array:
    """Read one matrix from a Matrix Market, npz, MATLAB or PETSc binary file.

    Parameters
    ----------
    file : path
        Its contents tell the format, whatever its extension. Matrix Market may be gzipped.
    name : str, optional
        The variable to take from a MATLAB file that holds several matrices.

    Returns
    -------
    scipy.sparse.csr_array
        In double precision, with duplicate entries summed.

    Raises
    ------
    FormatError, SizeError
        With the file's name and the cause.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "A.mtx")
    ...     _ = file.write_text("%%MatrixMarket matrix array real symmetric\\n2 2\\n2\\n-1\\n0.3D1\\n")
    ...     read_matrix(file).toarray()
    array([[ 2., -1.],
           [-1.,  3.]])
    """
    path = Path(file)
    with reading(path) as stream:
        format = _recognised(stream.read(128), path)
        stream.seek(0)
        if format == "mat":
            return as_matrix(_chosen(_matlab.read(stream), name))
        if name is not None:
            raise ValueError("only MATLAB files have named variables; leave out name=")
        return as_matrix(READERS[format](stream))


def _recognised(start: bytes, path: Path) -> str:
    if start.startswith(b"PK"):
        return "npz"
    if start.startswith(b"MATLAB") or start[125:] == b"\x01IM" or start[125:] == b"\x00MI":
        return "mat"
    if _petsc.integer_type(start):
        return "petsc"
    # A file that is none of these gets the complaint of the reader that its name suggests.
    suffix = path.suffix.lower()[1:]
    is_text = start.startswith(b"\x1f\x8b") or b"matrixmarket" in start.lower().replace(b"\0", b"")
    return suffix if suffix in FORMATS and not is_text else "mtx"


def _chosen(items: dict[str, Item], name: str | None) -> Item:
    if name is not None:
        if name not in items:
            raise ValueError(f"it has no real numeric variable {name!r}, only {sorted(items)}")
        return items[name]
    names = [key for key, item in items.items() if not isinstance(item, np.ndarray) or min(item.shape) > 1]
    names = names or list(items)
    if not names:
        raise ValueError("it holds no real numeric variable")
    if len(names) > 1:
        raise ValueError(f"it holds several matrices, {', '.join(names)}; choose one by name")
    return items[names[0]]
