"""Problems, and systems of them."""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from .._types import Floats
from ..errors import ProblemError
from ._coefficient import frozen
from ._control import Control, Jumps
from ._moves import Event, Impulse, Push


@dataclass(frozen=True, eq=False)
class Problem:
    """The equation ``u_t = opt_k {L_k u + J_k u - c_k u + f_k}`` with its data.

    Parameters
    ----------
    controls : Control or list of Control
    initial : coefficient, optional
        u at t = 0. A stationary problem needs none.
    boundary : number, function, "reflecting", "constrained", Outside, Slope, or a list with one entry per axis
        A number or function is u on the edge nodes and everywhere outside, where jumps land. "reflecting"
        puts a state that leaves back at the nearest point of the box. "constrained" forbids every choice that
        could take it across. An entry of a list is one of these or a ``(low, high)`` pair of them.
    domain : true/false coefficient, optional
        Where it is false, u is the boundary value. The edge of a function is found between the nodes.
    lower_obstacle, upper_obstacle : coefficient, optional
        Keep ``lower ≤ u ≤ upper``, under either sense. They overrule the boundary value on edge nodes, but do
        not reach outside the box or the domain.
    sense : {"min", "max"}
    events : Event or list of Event
        Changes of u at given times. Those at one time apply in this order.
    interventions : Impulse, Push, or a list of them
        Instant moves, open at every time.

    Examples
    --------
    >>> problem = Problem([Control(volatility=s) for s in (0.1, 0.3)], initial=np.cos, sense="max")
    >>> len(problem.controls)
    2
    """

    controls: Any
    _: KW_ONLY
    initial: Any = None
    boundary: Any = "reflecting"
    domain: Any = None
    lower_obstacle: Any = None
    upper_obstacle: Any = None
    sense: str = "min"
    events: Any = ()
    interventions: Any = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "controls", _members(self.controls, Control, "controls"))
        object.__setattr__(self, "events", _listed(self.events, "events", Event))
        object.__setattr__(self, "interventions", _listed(self.interventions, "interventions", Impulse, Push))
        if not isinstance(self.sense, str) or self.sense not in ("min", "max"):
            raise ProblemError(f"sense is {self.sense!r}; it must be 'min' or 'max'.")
        for field in ("initial", "boundary", "domain", "lower_obstacle", "upper_obstacle"):
            object.__setattr__(self, field, frozen(getattr(self, field)))


@dataclass(frozen=True, eq=False)
class Regimes:
    """Problems on one grid, coupled by switching at a cost, by a Markov chain, or both.

    Results gain a first axis with one entry per regime.

    Parameters
    ----------
    problems : list of Problem
        All with one sense.
    switching_cost : float or (m, m) array_like, optional
        The positive price k_ij of moving from regime i to j: ``u_i ≤ u_j + k_ij`` under "min", and
        ``u_i ≥ u_j - k_ij`` under "max". The diagonal is ignored, and infinity forbids a move.
    rates : (m, m) array_like, optional
        A generator q, which adds ``Σ_j q_ij (u_j - u_i)`` to regime i.

    Examples
    --------
    >>> calm, wild = (Problem(Control(volatility=s), initial=np.cos) for s in (0.1, 0.3))
    >>> Regimes([calm, wild], rates=[[-1, 1], [2, -2]]).rates[1]
    array([ 2., -2.])
    """

    problems: Any
    _: KW_ONLY
    switching_cost: Any = None
    rates: Any = None

    def __post_init__(self) -> None:
        problems = _members(self.problems, Problem, "problems")
        object.__setattr__(self, "problems", problems)
        for number, problem in enumerate(problems):
            if problem.sense != problems[0].sense:
                raise ProblemError(
                    f"Regime {number} has sense {problem.sense!r} but regime 0 has {problems[0].sense!r}; "
                    "give all regimes the same sense."
                )
        if self.switching_cost is not None:
            object.__setattr__(self, "switching_cost", frozen(_checked_costs(self.switching_cost, len(problems))))
        if self.rates is not None:
            object.__setattr__(self, "rates", frozen(_checked_rates(self.rates, len(problems))))


def mapped(stated: Any, change: Callable[[Any], Any], but: str = "") -> Any:
    """A problem, or any part of one, with each single datum replaced by its `change`, `but` for fields of that name."""
    if isinstance(stated, tuple):
        return tuple(mapped(part, change, but) for part in stated)
    if isinstance(stated, dict):
        return {name: mapped(part, change, but) for name, part in stated.items()}
    if isinstance(stated, Regimes):
        return replace(stated, problems=mapped(stated.problems, change, but))
    if isinstance(stated, Problem | Control | Jumps | Event | Impulse | Push):
        fields = {name: part for name, part in vars(stated).items() if name != but}
        return replace(stated, **mapped(fields, change, but))
    return change(stated)


def _listed(value: Any, name: str, *kinds: type) -> tuple[Any, ...]:
    members = () if value is None else tuple(value) if isinstance(value, Iterable) else (value,)
    for number, member in enumerate(members):
        if not isinstance(member, kinds):
            wanted = " or ".join(f"a{'n' * (kind.__name__[0] in 'EI')} {kind.__name__}" for kind in kinds)
            raise ProblemError(f"{name}[{number}] is {type(member).__name__}; it must be {wanted}.")
    return members


def _members(value: Any, kind: type, name: str) -> tuple[Any, ...]:
    if not (members := _listed(value, name, kind)):
        raise ProblemError(f"There are no {name}; give at least one {kind.__name__}.")
    return members


def _square(value: Any, count: int, name: str, scalar: bool) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != (count, count) and not (scalar and array.ndim == 0):
        kinds = "a number or " if scalar else ""
        raise ProblemError(f"{name} must be {kinds}a {count}×{count} matrix of numbers, one row for each regime.")
    return array


def _checked_costs(value: Any, count: int) -> Floats:
    costs = _square(value, count, "switching_cost", scalar=True)
    wrong = ~(costs > 0) & ~np.eye(count, dtype=bool)
    if wrong.any():
        i, j = np.argwhere(wrong)[0]
        entry = f"[{i}, {j}] is {costs[i, j]:g}" if costs.ndim else f" is {costs:g}"
        raise ProblemError(
            f"switching_cost{entry}; it must be positive, or switching in a cycle would be free. "
            "For a free choice, list the controls in one Problem."
        )
    return np.where(np.eye(count, dtype=bool), 0.0, costs)


def _checked_rates(value: Any, count: int) -> Floats:
    rates = _square(value, count, "rates", scalar=False)
    wrong = ~np.isfinite(rates) | ((rates < 0) & ~np.eye(count, dtype=bool))
    if wrong.any():
        i, j = np.argwhere(wrong)[0]
        raise ProblemError(f"rates[{i}, {j}] is {rates[i, j]:g}; a generator is finite, with off-diagonal entries ≥ 0.")
    unbalanced = np.abs(rates.sum(axis=1)) > 1e-10 * np.abs(rates).sum(axis=1)
    if unbalanced.any():
        i = int(unbalanced.argmax())
        raise ProblemError(
            f"Row {i} of rates sums to {rates[i].sum():g}, but a generator's rows sum to 0; "
            f"set rates[{i}, {i}] to {rates[i, i] - rates[i].sum():g}."
        )
    return rates
