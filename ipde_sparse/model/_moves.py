"""What changes the state or the value in no time: events at given dates, and interventions that are always open."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._types import real_array
from ..errors import ProblemError
from ._coefficient import frozen
from ._control import checked_variables


@dataclass(frozen=True, eq=False)
class Event:
    """At each of `times`, u(x) becomes ``clip(factor·u(to(x)) + add, lower, upper)``.

    Parameters
    ----------
    times : float or sequence of float
        In the solver's time, from 0 to the horizon; in finance that is the time to maturity.
    to : coefficient, or a list of N, optional
        Where the state moves. By default it stays.
    factor, add : coefficient
        The factor is non-negative, which keeps the event monotone.
    lower, upper : coefficient, optional
        Exercise by the holder and by the issuer. Infinite where there is none.

    Examples
    --------
    >>> Event([0.25, 0.75], to=lambda s: s - 3).times  # a cash dividend
    (0.25, 0.75)
    """

    times: Any
    _: KW_ONLY
    to: Any = None
    factor: Any = 1
    add: Any = 0
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        listed = np.iterable(self.times) and not isinstance(self.times, str)
        times = real_array(list(self.times) if listed else [self.times], "iuf")
        if times is None or times.ndim != 1 or not np.all(np.isfinite(times)):
            raise ProblemError(f"An event has the times {self.times!r}; give a number or a list of finite numbers.")
        object.__setattr__(self, "times", tuple(sorted(times.astype(float).tolist())))
        if isinstance(self.factor, int | float) and self.factor < 0:
            raise ProblemError(f"An event has the negative factor {self.factor:g}; it must be ≥ 0 to be monotone.")
        for field in ("to", "factor", "add", "lower", "upper"):
            object.__setattr__(self, field, frozen(getattr(self, field)))


@dataclass(frozen=True, eq=False)
class Impulse:
    """The choice, open at every time, of moving the state to `to` at once.

    Parameters
    ----------
    to : coefficient, or a list of N
    cost : coefficient
        Added under "min" and subtracted under "max". It may be negative, and +inf closes the move.
    choose : dict, optional
        Variables with their bounds, as for `Control`. Both `to` and `cost` take those that they need.
    name : str, optional

    Examples
    --------
    >>> Impulse(lambda x, y: y, lambda x, y: 0.5 + 0.1 * abs(y - x), choose={"y": (0, 10)}, name="order").name
    'order'
    """

    to: Any
    cost: Any
    _: KW_ONLY
    choose: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        owner = "An impulse" if self.name is None else f"Impulse {self.name!r}"
        object.__setattr__(self, "choose", checked_variables(self.choose, owner))
        for field in ("to", "cost"):
            object.__setattr__(self, field, frozen(getattr(self, field)))


@dataclass(frozen=True, eq=False)
class Push:
    """Singular control: the choice, open at every time, of moving any distance along `direction`.

    Parameters
    ----------
    direction : coefficient, or a list of N
    cost : coefficient
        Of moving by `direction` once. Added under "min" and subtracted under "max"; it may be negative.
    name : str, optional

    Examples
    --------
    >>> Push(-1, cost=-1, name="dividend").name  # under "max", each unit paid out gains one
    'dividend'
    """

    direction: Any
    cost: Any
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        for field in ("direction", "cost"):
            object.__setattr__(self, field, frozen(getattr(self, field)))
