"""What time stepping remembers of the past, and how it forgets a sudden change.

A multistep method reads the last change of the values as a slope. If an obstacle, a switch, a domain or a huge
discount has made them jump, that would add half of the jump again. So where such a constraint held a node, a slope
counts only if it is like the one before it. That needs no threshold: a jump of any size is left out once the steps are
short enough, and a constraint that moves smoothly keeps the order. A jump that outweighs all else also starts the
method afresh.
"""

from dataclasses import dataclass

import numpy as np

from .._types import Flags, Floats
from ..parallel import kernel

DAMPED = 2  # implicit steps after a sudden change, for methods that would ring
STIFF = 10  # a discount times a step, from which it holds a value as a constraint would
_NONE, _NOWHERE = np.empty(0), np.empty(0, dtype=bool)


@dataclass
class History:
    """The `values` at the time `t`, with a bound on their `error`, and the step that led there."""

    t: float
    values: Floats
    error: float = 0.0
    rough: int = 0  # steps that are still to be damped
    dt: float = 0.0  # zero after a fresh start
    growth: float = 0.0  # of the error in that step
    rate: Floats | None = None  # the change in that step, over its length,
    slope: Floats | None = None  # and the same without sudden changes
    earlier: tuple[float, Floats] | None = None  # the length and the rate of the step before

    def length_to(self, t: float) -> float:
        """Steps that differ by round-off are made equal, so that their matrices are too."""
        return self.dt if abs(t - self.t - self.dt) <= 1e-15 * t else t - self.t

    def guess(self, t: float) -> Floats:
        if self.earlier is None or self.slope is None:  # a first step smooths kinks, and tells nothing of the next
            return self.values
        return self.values + min(t - self.t, 2 * self.dt) * self.slope

    def derivative(self) -> Floats | None:
        """u_t, to second order once there are two steps."""
        if self.earlier is None or self.rate is None:
            return self.rate
        length, rate = self.earlier
        return self.rate + (self.rate - rate) * (self.dt / (self.dt + length))

    def after(self, t: float, values: Floats, error: float, held: Flags | None, horizon: float) -> "History":
        """The history one step later. `held` marks the rows that a constraint which depends on time has set."""
        dt, (rate, slope) = self.length_to(t), np.empty((2, values.size))
        before = _NONE if self.rate is None else self.rate
        if take_slope(values, self.values, dt, _NOWHERE if held is None else held, before, horizon, rate, slope):
            return History(t, values, error, DAMPED)
        earlier = None if self.rate is None else (self.dt, self.rate)
        return History(t, values, error, max(self.rough - 1, 0), dt, max(0.0, error - self.error), rate, slope, earlier)


@kernel
def take_slope(
    values: Floats, old: Floats, dt: float, held: Flags, before: Floats, horizon: float, rate: Floats, slope: Floats
) -> bool:
    """Fill a step's `rate` and `slope`, given the rate `before` it, if any. Tell whether to start afresh."""
    inverse, surprise = 1 / dt, 0.0
    for i in range(values.size):
        rate[i] = slope[i] = (values[i] - old[i]) * inverse
    for i in range(held.size):
        if held[i]:
            last = before[i] if before.size else 0.0
            slope[i] = 0.0 if rate[i] * last <= 0 else last if abs(rate[i]) > 2 * abs(last) else rate[i]
            surprise = max(surprise, abs(rate[i] - slope[i]))
    for i in range(before.size if surprise else 0):
        if surprise <= max(4 * abs(before[i]), abs(values[i]) / horizon):
            return False
    return surprise > 0 and before.size > 0
