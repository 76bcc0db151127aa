"""One control's coefficients, and its jump terms."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..errors import ProblemError
from ..levy import Measure
from ._coefficient import frozen


@dataclass(frozen=True, eq=False)
class Jumps:
    """A jump term: ``rate · ∫ [u(x + η) - u(x) - 1{|z|≤1} η·Du(x)] ν(dz)``.

    Parameters
    ----------
    measure : levy.Measure
        ν.
    size : callable, optional
        η, a vectorised function of ``[t,]`` the N coordinates and then the M components of z, giving N
        components (a bare array if N = 1 or `axis` is given). The default is η = z.
    rate : coefficient
        Non-negative; multiplies the whole term.
    axis : int, optional
        The axis along which a one-dimensional measure jumps.
    compensate : {"small", "all", "none"}
        Which jumps have η·Du subtracted: those with ``|z| ≤ 1``, all, or none.

    Examples
    --------
    >>> from ipde_sparse import levy
    >>> Jumps(levy.Merton(0.1, -0.9, 0.45), rate=lambda x, v: 1 + v, axis=0).compensate
    'small'
    """

    measure: Measure
    _: KW_ONLY
    size: Callable[..., Any] | None = None
    rate: Any = 1
    axis: int | None = None
    compensate: str = "small"

    def __post_init__(self) -> None:
        measure = self.measure
        if not isinstance(measure, Measure):
            raise ProblemError(
                f"Jumps need a measure from ipde_sparse.levy, not {type(measure).__name__}; "
                "wrap a density function in levy.Density."
            )
        if self.size is not None and not callable(self.size):
            raise ProblemError("The jump size must be a function, such as `lambda x, z: 0.5 * z`.")
        if self.axis is not None and (not isinstance(self.axis, numbers.Integral) or measure.dim != 1):
            raise ProblemError(
                f"axis={self.axis!r} does not fit a measure in {measure.dim} dimensions: "
                "it must be an integer, and sends a one-dimensional measure along that axis."
            )
        if self.compensate not in ("small", "all", "none"):
            raise ProblemError(f"compensate is {self.compensate!r}; it must be 'small', 'all' or 'none'.")
        if self.compensate == "none" and measure.singularity >= 1:
            raise ProblemError(
                f"compensate='none' diverges for {measure!r}: with singularity {measure.singularity:g} ≥ 1 "
                "its small jumps are not summable. Use compensate='small'."
            )
        if self.compensate == "all" and self.size is None and not measure._has_mean:
            raise ProblemError(
                f"compensate='all' diverges for {measure!r}: its large jumps have no mean. Use compensate='small'."
            )
        object.__setattr__(self, "rate", frozen(self.rate))


@dataclass(frozen=True, eq=False, kw_only=True)
class Control:
    """One choice in the Bellman equation: ``tr(a D²u) + b·Du + J u - c·u + f``.

    A coefficient is a number, an array of the grid's shape, or a vectorised function with one argument per
    axis, preceded by one named ``t`` if it depends on time.

    Parameters
    ----------
    diffusion : coefficient or N×N nested lists of them, optional
        a. One coefficient multiplies the identity.
    volatility : coefficient or N×P nested lists of them, optional
        σ, with a = σσᵀ/2. Give at most one of `diffusion` and `volatility`.
    drift : coefficient, or a list of N
        b.
    discount, source : coefficient
        c and f. A source of -inf under "max", or +inf under "min", forbids the control at that node.
    jumps : levy.Measure, Jumps, or a list of them, optional
        Terms that add.
    choose : dict, optional
        Up to three continuous variables with their bounds, as in ``{"c": (0.01, 2)}``, chosen at each node and
        time. The bounds are finite coefficients. Every other coefficient of this control, and the rate and size
        of its jumps, takes those that it needs by name after its usual arguments: ``lambda t, x, c:``.
    name : str, optional
        Used in messages, plots and exported files.

    Examples
    --------
    >>> Control(volatility=0.2, drift=lambda t, x: -t * x, discount=0.05, name="calm").name
    'calm'
    """

    diffusion: Any = None
    volatility: Any = None
    drift: Any = 0
    discount: Any = 0
    source: Any = 0
    jumps: Any = None
    choose: Any = None
    name: str | None = None

    def __post_init__(self) -> None:
        owner = "A control" if self.name is None else f"Control {self.name!r}"
        if self.diffusion is not None and self.volatility is not None:
            raise ProblemError(f"{owner} has both diffusion and volatility; give one (diffusion = volatility²/2).")
        for field in ("diffusion", "volatility", "drift", "discount", "source", "jumps"):
            object.__setattr__(self, field, frozen(getattr(self, field)))
        object.__setattr__(self, "choose", checked_variables(self.choose, owner))
        for term in self._listed_jumps:
            if not isinstance(term, Measure | Jumps):
                raise ProblemError(
                    f"{owner} has jumps of type {type(term).__name__}; give a measure from ipde_sparse.levy "
                    "(levy.Density for your own function), a Jumps, or a list of them."
                )

    @property
    def _listed_jumps(self) -> tuple[Any, ...]:
        return () if self.jumps is None else self.jumps if isinstance(self.jumps, tuple) else (self.jumps,)

    @property
    def _jump_terms(self) -> list[Jumps]:
        return [term if isinstance(term, Jumps) else Jumps(term) for term in self._listed_jumps]


def checked_variables(choose: Any, owner: str) -> dict[str, tuple[Any, Any]] | None:
    """A copy of `choose`, or None if it is empty. Bounds that vary are checked where they are sampled."""
    if choose is None:
        return None
    if not isinstance(choose, Mapping) or len(choose) > 3:
        raise ProblemError(f"{owner} has choose={choose!r}; give up to three variables, as in {{'c': (0, 1)}}.")
    for name, bounds in choose.items():
        if not isinstance(name, str) or not name.isidentifier() or name == "t":
            clash = "clashes with the time" if name == "t" else "cannot be an argument's"
            raise ProblemError(f"{owner} has a variable {name!r}, whose name {clash}; rename it.")
        if not np.iterable(bounds) or isinstance(bounds, str) or len(tuple(bounds)) != 2:
            raise ProblemError(f"{owner} has the bounds {bounds!r} for {name!r}; give a pair (low, high).")
        known = [bound for bound in bounds if isinstance(bound, int | float | np.number)]
        if not all(map(math.isfinite, known)) or known != sorted(known):
            fault = "reversed" if all(map(math.isfinite, known)) else "not finite"
            raise ProblemError(
                f"{owner} has the bounds {bounds!r} for {name!r}, which are {fault} at every node; "
                "give finite low ≤ high, wide enough for the optimum."
            )
    return {name: frozen(tuple(bounds)) for name, bounds in choose.items()} or None
