"""Time-stepping methods. Each turns the past values into the Bellman equation of the next step.

It also says how errors in those values can grow, which `solve` needs for its bound.
"""

import math
import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Floats
from ..assembly import InTime, Scheme, Side, Weights
from ..engine.operators import Products
from ..engine.policy import Equation
from ..errors import IllPosedError, ProblemError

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
        for name, weight in zip(Weights._fields, self._weights, strict=True):
            if not isinstance(weight, numbers.Real) or not 0 <= weight <= 1:
                raise ProblemError(f"Theta's {name} is {weight!r}; give a weight from 0 (explicit) to 1 (implicit).")

    @property
    def _weights(self) -> Weights:
        return Weights(self.local, self.jumps, self.local if self.reaction is None else self.reaction)


@dataclass(frozen=True)
class BDF2:
    """The two-step backward differentiation formula: second order, with variable steps, and not monotone.

    Its first step is implicit Euler, and so is one over a thousand times as long as the step before it.

    Examples
    --------
    >>> BDF2()
    BDF2()
    """


class Level(NamedTuple):
    """The values at one time, the step that led there, and their error bound."""

    t: float
    dt: float
    values: Floats
    error: float


class ThetaSteps:
    def __init__(self, method: Theta, scheme: Scheme) -> None:
        self.monotone = True
        self._scheme, self._strict = scheme, not method.allow_nonmonotone
        weights = Weights(*map(float, method._weights))
        self._implicit = Side(scheme, weights)
        self._explicit = Side(scheme, Weights(*(1 - weight for weight in weights))) if min(weights) < 1 else None
        self._fastest = InTime(self._fastest_rate, self._implicit.family.timed)

    def step(self, t: float, dt: float, last: Level, older: Level | None) -> tuple[Equation, float]:
        """The equation for time `t`, and the error that it inherits."""
        partition, explicit = self._scheme.partition, self._explicit
        known, inherited = partition.local(last.values), last.error
        if explicit is not None:
            self._check_cfl(last.t, dt)
            # The initial values need not agree with the boundary value, which is what neighbours must see.
            old = last.values if older else partition.gather(self._scheme.held(last.t).imposed(known))
            products = Products(old, partition)
            terms = zip(explicit.family(last.t).generators, explicit.forcing(last.t), strict=False)
            known = [known + dt * (forcing - generator.apply(old, products)) for generator, forcing in terms]
            inherited *= abs(1 - dt * explicit.least_discount(last.t))
            inherited += _ROUND_OFF * (1 + dt * self._fastest(last.t)[0]) * float(np.abs(old).max())
        equation = self._implicit.equation(t, dt, known)
        return equation, inherited / (1 + dt * self._implicit.least_discount(t))

    def _fastest_rate(self, t: float) -> tuple[float, str]:
        """The largest weight that the explicit terms take from a node's own old value, per unit of time."""
        assert self._explicit is not None
        generators = self._explicit.family(t).generators[: len(self._scheme.matrices)]
        control = max(range(len(generators)), key=lambda k: generators[k].outflow.max())
        row = int(generators[control].outflow.argmax())
        return self._scheme.partition.worst(generators[control].outflow[row], self._scheme.blame(control, row))

    def _check_cfl(self, t: float, dt: float) -> None:
        rate, place = self._fastest(t)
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


class Bdf2Steps:
    monotone = False

    def __init__(self, scheme: Scheme) -> None:
        self._local, self._side = scheme.partition.local, Side(scheme)

    def step(self, t: float, dt: float, last: Level, older: Level | None) -> tuple[Equation, float]:
        known, inherited = last.values, last.error
        # After a sliver of a step, the difference of the last two levels is mostly their algebraic error.
        if older is not None and dt <= 1000 * last.dt:
            ratio = dt / last.dt
            lead = ratio**2 / (1 + 2 * ratio)
            dt *= (1 + ratio) / (1 + 2 * ratio)
            known = known + lead * (known - older.values)
            # No comparison principle holds, so errors are carried by the method's own stable recursion.
            inherited += lead * max(0.0, last.error - older.error)
        equation = self._side.equation(t, dt, self._local(known))
        return equation, inherited / (1 + dt * min(0.0, self._side.least_discount(t)))


def steps_of(method: Theta | BDF2, scheme: Scheme) -> ThetaSteps | Bdf2Steps:
    if isinstance(method, Theta):
        return ThetaSteps(method, scheme)
    if isinstance(method, BDF2):
        return Bdf2Steps(scheme)
    raise ProblemError(f"stepping is {method!r}; give Theta(...) or BDF2().")
