"""When to rebuild a preconditioner: once the iterations wasted by its age would have paid for a new one.

The rule counts iterations, not seconds, so runs repeat exactly and all ranks decide alike.
"""

import math


class Wear:
    """The record of one preconditioner, built for this `version` of a matrix at a `cost` in iterations."""

    def __init__(self, version: int, cost: float) -> None:
        self.version = version
        self._credit = cost  # iterations that it may still waste
        self._rate = 8.0  # digits per iteration when fresh; exact factors are never measured

    @property
    def spent(self) -> bool:
        return self._credit <= 0

    def allowance(self, reduction: float) -> int:
        """The iterations to grant it for this `reduction` of the residual of a later matrix."""
        return math.ceil(-math.log10(reduction) / self._rate + 1 + self._credit)

    def note(self, fresh: bool, count: int, before: float, after: float) -> float:
        """Record `count` iterations between two lengths of the residual; return their digits per iteration."""
        digits = math.log10(before / max(after, 1e-9 * before)) if math.isfinite(after) else 0.0
        rate = digits / max(count, 1)
        if fresh:
            self._rate = max(rate, 0.01)
        elif rate < 0.02:
            self.give_up()
        else:
            self._credit -= max(0.0, count - 1 - digits / self._rate)
        return rate

    def give_up(self) -> None:
        self._credit = 0.0
