"""Array types shared by all layers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
EPS = float(np.finfo(float).eps)


def real_array(value: Any, kinds: str = "biuf") -> NDArray[Any] | None:
    """`value` as an array, not copied; None if it is ragged or its dtype is not of one of these kinds."""
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array if array.dtype.kind in kinds else None


def erratic(count: int) -> Floats:
    """Numbers that spread over (0, 1) in no step with any axis of a grid: multiples of the golden ratio."""
    return np.mod(np.arange(1, count + 1) * 0.618034, 1)
