"""Sides of the box that carry data but leave the values of their own nodes to the equation."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Outside:
    """A side on whose nodes the equation holds; only what lands strictly beyond it takes `value`.

    Use it where the state can rest on the edge, as a surplus of zero that is not yet ruin does.

    Parameters
    ----------
    value : number or function

    Examples
    --------
    >>> Outside(0)
    Outside(value=0)
    """

    value: Any


@dataclass(frozen=True)
class Slope:
    """A side on which the derivative of u along its axis is `value`. Jumps that land beyond see u continued with it.

    Parameters
    ----------
    value : number or function
        Taken on the side itself. The sign is that of the axis, on the low side as on the high one.

    Examples
    --------
    >>> Slope(1)
    Slope(value=1)
    """

    value: Any
