"""What a picture shows of a solution: a line or a plane of nodes, and the decision at each."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import Flags, Floats, Ints
from ..errors import ProblemError
from ._canvas import literal

At = Sequence[float | None] | None
Labels = Sequence[str] | None

# A decision is the number of a control, one of these, or MOVE - j for the j-th of the switches and interventions.
GIVEN, STOP, MOVE = -1, -2, -3

_MOST_NODES = {1: 20_000, 2: 800}  # drawn along one axis; more than a page can resolve


class Choices(NamedTuple):
    """What was decided at each node, as in the `Solution` fields of these names."""

    policy: Ints
    stopped: Flags
    switch: Ints | None
    intervention: Ints
    chosen: Mapping[str, Floats]
    free: Flags | None
    control_names: Sequence[str | None]
    intervention_names: Sequence[str | None]


class View(NamedTuple):
    """The arrays have one axis for the regimes, then one for each of `axes`."""

    axes: list[Floats]
    labels: list[str]
    regimes: list[str]  # one empty name without `Regimes`
    caption: str
    values: Floats
    decisions: Ints
    chosen: dict[str, Floats]
    controls: list[str]
    moves: list[str]

    @property
    def has_choice(self) -> bool:
        return len(self.controls) > 1 or bool((self.decisions <= STOP).any())

    def name(self, decision: int) -> str:
        if decision >= 0:
            return self.controls[decision]
        return ["boundary value", "stop", *self.moves][GIVEN - decision]

    def only(self, regime: Any) -> "View":
        count = len(self.regimes)
        if not isinstance(regime, numbers.Integral) or not 0 <= int(regime) < count:
            raise ProblemError(f"regime is {regime!r}; give a number from 0 to {count - 1}.")
        one = slice(int(regime), int(regime) + 1)
        chosen = {name: array[one] for name, array in self.chosen.items()}
        return self._replace(
            values=self.values[one], decisions=self.decisions[one], chosen=chosen, regimes=self.regimes[one]
        )

    def without_controls(self) -> "View":
        return self._replace(decisions=np.minimum(self.decisions, 0), controls=["continue"])


def view_of(
    lines: Sequence[Floats], values: Floats, time: float | None, at: At, labels: Labels, choices: Choices | None = None
) -> View:
    """A slice of `values`, which has an axis for each of `lines`, after one for the regimes if there are such."""
    names = axis_labels(labels, len(lines))
    index: list[Any] = []
    notes = [] if time is None else [f"t = {time:g}"]
    places = _places(at, lines)
    drawn = [axis for axis, place in enumerate(places) if place is None]
    for line, place, name in zip(lines, places, names, strict=True):
        if place is None:
            index.append(np.linspace(0, line.size - 1, min(line.size, _MOST_NODES[len(drawn)])).round().astype(int))
        else:
            index.append(np.abs(line - place).argmin(keepdims=True))
            notes.append(f"{name} = {line[index[-1][0]]:.4g}")

    def cut(array: Any) -> Any:
        part = array.reshape(-1, *map(len, lines))[(slice(None), *np.ix_(*index))]
        return part.reshape(-1, *(index[axis].size for axis in drawn))

    shown = cut(values)
    view = View(
        axes=[lines[axis][index[axis]] for axis in drawn],
        labels=[names[axis] for axis in drawn],
        regimes=[f"regime {i}" for i in range(len(shown))] if values.ndim > len(lines) else [""],
        caption=", ".join(notes),
        values=shown,
        decisions=np.zeros(shown.shape, dtype=int),
        chosen={},
        controls=["continue"],
        moves=[],
    )
    if choices is None:
        return view
    controls = _named(choices.control_names, choices.policy, "control")
    moves = _named(choices.intervention_names, choices.intervention, "intervention")
    made = cut(choices.intervention).astype(int)
    if choices.switch is not None:
        made = np.where(cut(choices.switch) >= 0, len(moves) + cut(choices.switch), made)
        moves += [f"switch to regime {j}" for j in range(len(shown))]
    given = np.zeros(shown.shape, dtype=bool) if choices.free is None else ~cut(choices.free)
    chosen = {name: np.where(given, np.nan, cut(array)) for name, array in choices.chosen.items()}
    return view._replace(
        decisions=np.select([cut(choices.stopped), given, made >= 0], [STOP, GIVEN, MOVE - made], cut(choices.policy)),
        chosen={name: array for name, array in chosen.items() if np.isfinite(array).any()},
        controls=controls if len(controls) > 1 else view.controls,
        moves=moves,
    )


def _named(names: Sequence[str | None], used: Ints, kind: str) -> list[str]:
    """A file from the command line, or a manifest from another program, may name too few."""
    names = [*names, *[None] * (int(used.max()) + 1 - len(names))]
    return [literal(f"{kind} {k}" if name in (None, "") else name) for k, name in enumerate(names)]


def axis_labels(labels: Any, dim: int) -> list[str]:
    """A name for each axis: those given, or the usual ones."""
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
