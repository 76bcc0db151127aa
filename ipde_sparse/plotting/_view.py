"""What a picture shows of a solution: a line or a plane of nodes, and the decision at each."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._types import Floats, Ints
from ..errors import ProblemError
from ._canvas import literal

if TYPE_CHECKING:
    from ..stepping import Solution

# A decision is the number of a control, one of these, or SWITCH - j for a move to regime j.
GIVEN, STOP, SWITCH = -1, -2, -3

_MOST_NODES = {1: 20_000, 2: 800}  # drawn along one axis; more than a page can resolve


class View(NamedTuple):
    """The arrays have one axis for the regimes, then one for each of `axes`."""

    axes: list[Floats]
    labels: list[str]
    values: Floats
    decisions: Ints
    controls: list[str]
    regimes: list[str]  # one empty name without `Regimes`
    caption: str

    @property
    def has_choice(self) -> bool:
        return len(self.controls) > 1 or bool((self.decisions <= STOP).any())

    def name(self, decision: int) -> str:
        if decision >= 0:
            return self.controls[decision]
        return {GIVEN: "boundary value", STOP: "stop"}.get(decision, f"switch to regime {SWITCH - decision}")

    def only(self, regime: Any) -> "View":
        count = len(self.regimes)
        if not isinstance(regime, numbers.Integral) or not 0 <= int(regime) < count:
            raise ProblemError(f"regime is {regime!r}; give a number from 0 to {count - 1}.")
        one = slice(int(regime), int(regime) + 1)
        return self._replace(values=self.values[one], decisions=self.decisions[one], regimes=self.regimes[one])

    def without_controls(self) -> "View":
        return self._replace(decisions=np.minimum(self.decisions, 0), controls=["continue"])


def view_of(solution: "Solution", at: Sequence[float | None] | None, labels: Sequence[str] | None) -> View:
    lines = solution.grid.axes
    names = _labels(labels, len(lines))
    index: list[Any] = []
    notes = [] if solution.time is None else [f"t = {solution.time:g}"]
    places = _places(at, lines)
    drawn = [axis for axis, place in enumerate(places) if place is None]
    for line, place, name in zip(lines, places, names, strict=True):
        if place is None:
            index.append(np.linspace(0, line.size - 1, min(line.size, _MOST_NODES[len(drawn)])).round().astype(int))
        else:
            index.append(np.abs(line - place).argmin(keepdims=True))
            notes.append(f"{name} = {line[index[-1][0]]:.4g}")

    def cut(array: Any) -> Any:
        part = array.reshape(-1, *solution.grid.shape)[(slice(None), *np.ix_(*index))]
        return part.reshape(-1, *(index[axis].size for axis in drawn))

    decisions = cut(solution.policy).astype(int)
    if solution.switch is not None:
        decisions = np.where(cut(solution.switch) >= 0, SWITCH - cut(solution.switch), decisions)
    if solution._free is not None:
        decisions[~cut(solution._free)] = GIVEN
    decisions[cut(solution.stopped)] = STOP
    controls = [literal(name or f"control {k}") for k, name in enumerate(solution._names)]
    if len(controls) == 1:
        controls = ["continue"]
    if solution.time == 0:  # the data, before any choice
        controls, decisions = ["continue"], np.zeros_like(decisions)
    return View(
        axes=[lines[axis][index[axis]] for axis in drawn],
        labels=[names[axis] for axis in drawn],
        values=cut(solution.values),
        decisions=decisions,
        controls=controls,
        regimes=[f"regime {i}" for i in range(len(decisions))] if solution.values.ndim > len(lines) else [""],
        caption=", ".join(notes),
    )


def _labels(labels: Any, dim: int) -> list[str]:
    if labels is None:
        return list("xyz"[:dim]) if dim <= 3 else [f"axis {axis}" for axis in range(dim)]
    names = list(labels) if np.iterable(labels) and not isinstance(labels, str) else [labels]
    if len(names) != dim:
        raise ProblemError(f"labels is {labels!r}; give one for each of the grid's {dim} axes.")
    return [str(name) for name in names]


def _places(at: Any, lines: Sequence[Floats]) -> list[Any]:
    if at is None:
        return [None if axis < 2 else line[line.size // 2] for axis, line in enumerate(lines)]
    places = list(at) if np.iterable(at) else [at]
    if len(places) != len(lines) or sum(place is None for place in places) not in (1, 2):
        raise ProblemError(
            f"at is {at!r}; give one entry for each of the grid's {len(lines)} axes: None for the one or two "
            "to draw, and a coordinate for the others."
        )
    for axis, (place, line) in enumerate(zip(places, lines, strict=True)):
        if place is not None and not (isinstance(place, numbers.Real) and line[0] <= place <= line[-1]):
            raise ProblemError(f"at[{axis}] is {place!r}; give a coordinate from {line[0]:g} to {line[-1]:g}, or None.")
    return places
