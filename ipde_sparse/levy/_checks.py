"""Checking a measure's parameters, once, where they enter."""

import math
import numbers
from typing import Any

import numpy as np

from .._types import Floats
from ..errors import ProblemError


def reals(owner: str, name: str, value: Any, *, infinite: bool = False) -> Floats:
    """`value` as a new array of floats."""
    try:
        array = np.array(value)
        if array.dtype.kind not in "iufO" or value is None:
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise ProblemError(
            f"{owner}: {name} is {value!r}; give real numbers. A measure is constant: for jumps that vary "
            "with the state or time, use the rate and size of Jumps."
        ) from None
    wrong = np.isnan(array) if infinite else ~np.isfinite(array)
    if wrong.any():
        place = "".join(f"[{index}]" for index in np.argwhere(wrong)[0])
        raise ProblemError(f"{owner}: {name}{place} is {array[wrong][0]}; give a finite number.")
    return array


def parameter(
    measure: object, name: str, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> None:
    """Check that a field of a frozen `measure` lies between `low` and `high`, and make it a float."""
    owner = type(measure).__name__
    array = reals(owner, name, getattr(measure, name))
    if array.ndim:
        raise ProblemError(f"{owner}: {name} has shape {array.shape}; give one number.")
    value = float(array)
    if not (low < value < high if strict else low <= value <= high):
        sign = "<" if strict else "≤"
        wanted = f"{low:g} {sign} " * (low > -math.inf) + name + f" {sign} {high:g}" * (high < math.inf)
        raise ProblemError(f"{owner}: {name} is {value:g}, which gives no Lévy measure; choose {wanted}.")
    vars(measure)[name] = value


def dimension(owner: str, dim: Any) -> int:
    """`dim` as a positive integer."""
    if isinstance(dim, bool) or not isinstance(dim, numbers.Integral) or int(dim) < 1:
        raise ProblemError(f"{owner}: dim is {dim!r}; give the number of components of a jump, 1 or more.")
    return int(dim)


def divergence(owner: str, rate: float, doubt: str = "") -> ProblemError:
    """The error for ∫ exp(rate·z) ν(dz) = ∞ over the large jumps."""
    return ProblemError(
        f"{owner}: the integral of exp({rate:g}·z) over the large {'upward' if rate > 0 else 'downward'} "
        f"jumps diverges{doubt}, so there is no exponent(w) at Im w = {-rate:g}"
        f"{' and no martingale_drift()' * (rate == 1)}. "
        f"That tail must fall faster than exp(-{abs(rate):g}·|z|): temper it more, or bound its support."
    )
