"""Time-stepping methods. Each turns the past values into the Bellman equation of the next step.

It also says how errors in those values can grow, which `solve` needs for its bound.
"""

import math
import numbers
from dataclasses import dataclass

import numpy as np

from ..assembly import Explicit, Scheme, Shares, Step
from ..errors import IllPosedError, ProblemError
from ..parallel import kernel
from ._history import History

_ROUND_OFF = 1e-14  # of the explicit terms, FFT included, relative to the largest value


@dataclass(frozen=True)
class Theta:
    """The paper's θ/ϑ family; the default is fully implicit, and monotone with no CFL bound.

    Parameters
    ----------
    local, jumps : float
        The weights θ and ϑ of the new time level in L and J, from 0 to 1.
    reaction : float, optional
        Its weight in the discount and the source; by default that of `local`. The paper's (3.1) has 0.
    allow_nonmonotone : bool
        Take steps past the CFL bound instead of raising. The result then has ``monotone=False``.

    Examples
    --------
    >>> Theta(0.5, 0.5, allow_nonmonotone=True).local  # Crank-Nicolson
    0.5
    """

    local: float = 1
    jumps: float = 1
    reaction: float | None = None
    allow_nonmonotone: bool = False

    def __post_init__(self) -> None:
        for name, weight in zip(Shares._fields, self._weights, strict=False):
            if not isinstance(weight, numbers.Real) or not 0 <= weight <= 1:
                raise ProblemError(f"Theta's {name} is {weight!r}; give a weight from 0 (explicit) to 1 (implicit).")

    @property
    def _weights(self) -> tuple[float, float, float]:
        return self.local, self.jumps, self.local if self.reaction is None else self.reaction


@dataclass(frozen=True)
class BDF2:
    """The two-step backward differentiation formula: second order, with variable steps, and not monotone.

    Its first step is implicit Euler. So is the first after an event or a sudden change, and one over a thousand
    times as long as the step before it.

    Examples
    --------
    >>> BDF2()
    BDF2()
    """


@kernel
def bdf2_weights(dt: float, last: float) -> tuple[float, float]:
    """The weight of the operator, and that of the `last` step's change."""
    # After a sliver of a step, the difference of the last two levels is mostly their algebraic error.
    if dt > 1000 * last:
        return dt, 0.0
    ratio = dt / last
    return dt * (1 + ratio) / (1 + 2 * ratio), ratio**2 / (1 + 2 * ratio)


class Stepper:
    """A method on a scheme. `monotone` tells whether every step so far has obeyed the comparison principle."""

    def __init__(self, method: Theta | BDF2, scheme: Scheme) -> None:
        if not isinstance(method, Theta | BDF2):
            raise ProblemError(f"stepping is {method!r}; give Theta(...) or BDF2().")
        self._scheme, self.two_step = scheme, isinstance(method, BDF2)
        theta = method if isinstance(method, Theta) else Theta()
        self._new = Shares(*map(float, theta._weights))
        self._old = Shares(*(1 - share for share in self._new))
        self.implicit, self.monotone, self._strict = not any(self._old), not self.two_step, not theta.allow_nonmonotone
        self._searches = any(control.searched for control in scheme.controls)

    def overshoots(self, t: float, dt: float) -> bool:
        """Whether a step from `t` may turn rough values into wrong ones."""
        if self.implicit or self._strict:
            return self.two_step
        return self._searches or dt * self._scheme.fastest(t, self._old)[0] > 1 + 1e-12

    def step(self, history: History, t: float) -> Step:
        dt, partition = history.length_to(t), self._scheme.partition
        if self.two_step and history.slope is not None:
            scale, lead = bdf2_weights(dt, history.dt)
            return Step(t, 1.0, scale, partition.local(history.values + (lead * history.dt) * history.slope))
        known = partition.local(history.values)
        if self.implicit or (history.rough and self.overshoots(history.t, dt)):
            return Step(t, 1.0, dt, known)
        self._check_cfl(history.t, dt)
        # The initial values need not agree with the boundary value, which is what neighbours must see.
        old = history.values if history.dt else partition.gather(self._scheme.frame(history.t).held.imposed(known))
        self._old_discount = self._scheme.least_discount()
        return Step(t, 1.0, dt, known, self._new, Explicit(history.t, old, self._old))

    def inherited(self, history: History, step: Step) -> float:
        """The error that the solution of `step` has from the past."""
        error, least = history.error, step.shares.reaction * self._scheme.least_discount()
        if self.two_step:
            # No comparison principle holds, so errors are carried by the method's own stable recursion.
            lead = bdf2_weights(history.length_to(step.t), history.dt)[1]
            return (error + lead * history.growth) / (1 + step.scale * min(0.0, least))
        if step.explicit is not None:
            if self._searches:  # the rates that a search can choose are known only now
                self._check_cfl(history.t, step.scale)
            error *= abs(1 - step.scale * self._old.reaction * min(self._old_discount, self._scheme.least_discount()))
            error += _ROUND_OFF * (1 + step.scale * self._fastest) * float(np.abs(step.explicit.values).max())
        return error / (1 + step.scale * least)

    def _check_cfl(self, t: float, dt: float) -> None:
        rate, place = self._scheme.fastest(t, self._old)
        self._fastest = rate
        if dt * rate > 1 + 1e-12:
            self.monotone = False
            if self._strict:
                unit = 10.0 ** (math.floor(math.log10(1 / rate)) - 5)
                largest = math.floor(1 / rate / unit + 1e-7) * unit  # rounded down, so that it works as printed
                raise IllPosedError(
                    f"The largest step that the CFL condition allows is {largest:.6g}, "
                    f"and a step of {dt:g} is not monotone for {place}. Take shorter steps, use the implicit "
                    "Theta(), or pass allow_nonmonotone=True."
                )
