"""What all readers share: nothing that a file claims is allocated or indexed before it is checked.

Readers raise `ValueError` with the cause alone; `_files` adds the file's name.
"""

from typing import Any

import numpy as np
from scipy import sparse

from .._types import Floats
from ..parallel import require

Item = sparse.csr_array | Floats
"""What a file holds: a sparse matrix or a dense array."""


def admit(shape: tuple[int, ...], entries: int, copies: int = 1) -> None:
    """Refuse a header whose sizes are negative or would not fit in memory, with `copies` of each entry."""
    if min(*shape, entries) < 0:
        raise ValueError(f"its header gives a negative size (shape {shape}, {entries} entries)")
    require(
        48.0 * copies * entries + 32.0 * max(shape, default=0),
        f"the {' x '.join(f'{count:,}' for count in shape)} array of {entries:,} entries in its header",
        "Check the header, or use a machine with more memory.",
    )


def admit_bytes(size: float, what: str = "its contents") -> None:
    require(size, what, "Check the file, or use a machine with more memory.")


def real(array: Any) -> Any:
    """A dense or sparse array in double precision."""
    if array.dtype.kind not in "biuf":
        raise ValueError(f"it holds values of type {array.dtype}, and only real numbers can be used")
    return array.astype(float, copy=False)


def check_compressed(indices: Any, starts: Any, lines: int, width: int) -> None:
    """Check compressed-row indices, which SciPy's compiled loops follow without looking."""
    if indices.dtype.kind not in "iu" or starts.dtype.kind not in "iu":
        raise ValueError("its indices are not integers")
    if starts.shape != (lines + 1,) or starts[0] != 0 or np.any(starts[1:] < starts[:-1]):
        raise ValueError("its row or column pointers do not rise from zero, one to a row or column")
    if starts[-1] > indices.size:
        raise ValueError(f"its pointers count {starts[-1]:,} entries, but it holds {indices.size:,}")
    used = indices[: starts[-1]]
    outside = used[(used < 0) | (used >= width)]
    if outside.size:
        raise ValueError(f"the index {outside[0]} is out of range (0 to {width - 1})")
