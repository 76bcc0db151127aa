"""Single files: choosing the reader, and naming the file in whatever goes wrong."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from scipy import sparse

from ..errors import FormatError, IPDEError, SizeError
from . import _market, _matlab, _npz, _petsc
from ._arrays import Item, admit

FORMATS = ("mtx", "npz", "mat", "petsc")
MATLAB_FILE = "matrices.mat"
ONE_TO_A_FILE = {"mtx": _market, "npz": _npz, "petsc": _petsc}  # each can `read` and `write` one array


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
    if isinstance(item, np.ndarray):
        admit(item.shape, int(np.count_nonzero(item)))
    matrix = sparse.csr_array(item)
    matrix.sum_duplicates()
    return matrix


def read_matrix(file: str | os.PathLike[str], *, name: str | None = None) -> sparse.csr_array:
    """Read one matrix from a Matrix Market, npz, npy, MATLAB or PETSc binary file.

    Parameters
    ----------
    file : path
        Its contents tell the format, whatever its extension. Matrix Market may be gzipped.
    name : str, optional
        The variable to take from a MATLAB file that holds several matrices, such as ``"A"``, ``"Problem.A"``
        or ``"controls{2}"``.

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
        return as_matrix(read_item(stream, path.suffix.lower()[1:], name))


def read_item(stream: IO[bytes], expected: str, name: str | None = None, *, in_bundle: bool = False) -> Item:
    """The array of a file in any format. A file in none gets the complaint of the `expected` one's reader."""
    format = _recognised(stream.read(128)) or (expected if expected in FORMATS else "mtx")
    stream.seek(0)
    if format == "mat":
        return _chosen(_matlab.read(stream), name)
    if name is not None:
        raise ValueError("only MATLAB files have named variables; leave out name=")
    item = ONE_TO_A_FILE[format].read(stream)
    if format == "petsc" and not in_bundle:  # whose manifest vouches for doubles
        _petsc.refuse_complex_single(item.ravel() if isinstance(item, np.ndarray) else item.data)
    return item


def _recognised(start: bytes) -> str | None:
    if start.startswith((b"PK", _npz.NPY)):
        return "npz"
    if _matlab.recognises(start):
        return "mat"
    if _petsc.integer_type(start):
        return "petsc"
    return "mtx" if start.startswith(b"\x1f\x8b") or b"matrixmarket" in start.lower().replace(b"\0", b"") else None


def _chosen(items: dict[str, Item], name: str | None) -> Item:
    if name in items:
        return items[name]
    # A name may also be that of a struct, or of one of its fields.
    names = [key for key in items if name is None or name in re.split(r"[.({]", key)]
    if not names:
        wanted = "" if name is None else f" {name!r}, only {sorted(items)}"
        raise ValueError(f"it has no real numeric variable{wanted}")
    names = [key for key in names if not isinstance(items[key], np.ndarray) or min(items[key].shape) > 1] or names
    # Plain variables come first, then the place of the matrix in the SuiteSparse collection.
    names = [key for key in names if not re.search("[.{]", key)] or (["Problem.A"] if "Problem.A" in names else names)
    if len(names) > 1:
        raise ValueError(f"it holds several matrices, {', '.join(names)}; choose one by name")
    return items[names[0]]
