"""Coefficients sampled on nodes, checked, and kept for as long as they do not change."""

import math
import operator
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._types import Flags, Floats, Ints
from ...errors import ProblemError
from ...model import UNCHOSEN, Chosen, Coefficient, Field
from ._nodes import Nodes

_ALL = np.ones(1, dtype=bool)


class Sites(NamedTuple):
    """Where coefficients are wanted: at owned `rows`, which may repeat, each with its values of the variables."""

    rows: Ints | None = None  # None stands for all of them, in order
    chosen: Chosen = UNCHOSEN
    needed: Flags | None = None  # elsewhere a coefficient need not make sense, and counts as zero
    times: Sequence[float] = ()  # if given, `rows` are one set of rows over again for each of these

    def describe(self, site: int, nodes: Nodes) -> str:
        values = "".join(f", {name} = {value[site]:.6g}" for name, value in self.chosen.items())
        return nodes.describe(site if self.rows is None else int(self.rows[site])) + values


def unchanged(now: Sequence[Any], then: Sequence[Any] | None) -> bool:
    """Whether these are the very same objects. Whatever is built from them then need not be built again."""
    return then is not None and len(now) == len(then) and all(map(operator.is_, now, then))


class Sampled:
    """A coefficient on the owned nodes. It must be finite but for the `infinite` values, and ≥ 0 if `sign`."""

    def __init__(
        self, coefficient: Coefficient, nodes: Nodes, *, infinite: Collection[float] = (), sign: bool = False
    ) -> None:
        self.coefficient, self.timed, self.variables = coefficient, coefficient.timed, coefficient.variables
        self.keep = True  # the samples; an owner that asks only once saves their memory
        self._nodes, self._infinite, self._sign = nodes, infinite, sign
        given = coefficient.given
        self._constant = given if isinstance(given, float) and self._is_fine(given) else None
        self.has_infinity = self._constant in (-np.inf, np.inf)  # in any sample so far
        self._raw: tuple[float, Field] | None = None
        self._last: tuple[float, Chosen, Flags | None, Field] | None = None
        self._sound: Field | None = None  # a sample that needs no check at any site
        self._pointwise = True

    def at(self, t: float, sites: Sites) -> Field:
        """A number or a flat array; at all nodes, the same object for as long as it is unchanged."""
        if self._constant is not None:
            return self._constant
        t, chosen = t if self.timed else 0.0, sites.chosen if self.variables else UNCHOSEN
        if sites.times and sites.rows is not None and self.timed:
            return self._checked(self._over(sites.times, sites.rows[: sites.rows.size // len(sites.times)]), t, sites)
        if sites.rows is not None and self.variables:
            return self._checked(self._on_rows(t, sites.rows, chosen), t, sites)
        if sites.rows is not None:
            field = self._on_nodes(t, chosen)
            if self._sound is not field and np.all(np.isfinite(field) & (not self._sign or field >= 0)):
                self._sound = field
            taken = field if isinstance(field, float) else field.take(sites.rows)
            return taken if self._sound is field else self._checked(taken, t, sites)
        last = self._last
        if last is not None and last[0] == t and last[1] is chosen and last[2] is sites.needed:
            return last[3]
        field = self._checked(self._on_nodes(t, chosen), t, sites)
        self._last = (t, chosen, sites.needed, field) if self.keep else None
        return field

    def _over(self, times: Sequence[float], rows: Ints) -> Floats:
        points = [np.tile(axis[rows], (len(times), 1)) for axis in self._nodes.coordinates]
        return self.coefficient.over(times, points).ravel()

    def unchecked(self, t: float) -> Field:
        return self._on_nodes(t, UNCHOSEN)

    def _on_nodes(self, t: float, chosen: Chosen) -> Field:
        if self._raw is not None and self._raw[0] == t:
            return self._raw[1]
        nodes = self._nodes
        # Copies, since the function may write to its arguments, and later to its result.
        points = [axis.copy() for axis in nodes.points] if self.coefficient.function is not None else ()
        shaped = {name: chosen[name].reshape(nodes.shape) for name in self.variables}
        field = self.coefficient.at(t, points, nodes.part, shaped)
        field = field if isinstance(field, float) else field.flatten()
        self._raw = (t, field) if self.keep and not self.variables else None
        return field

    def _on_rows(self, t: float, rows: Ints, chosen: Chosen) -> Field:
        if self._pointwise:
            try:
                return self.coefficient.at(t, [axis.take(rows) for axis in self._nodes.coordinates], chosen=chosen)
            except (ProblemError, IndexError):
                self._pointwise = False
        # The function holds arrays of the grid's shape, so it is given the whole grid once for each repeat of a row.
        out, waiting = np.empty(rows.size), np.arange(rows.size)
        while waiting.size:
            distinct, first = np.unique(rows[waiting], return_index=True)
            whole = {name: np.full(self._nodes.size, chosen[name][0]) for name in self.variables}
            for name, values in whole.items():
                values[distinct] = chosen[name][waiting[first]]
            out[waiting[first]] = self._nodes.full(self._on_nodes(t, whole))[distinct]
            waiting = np.delete(waiting, first)
        return out

    def _is_fine(self, value: float) -> bool:
        return (math.isfinite(value) or value in self._infinite) and not (self._sign and value < 0)

    def _checked(self, field: Field, t: float, sites: Sites) -> Field:
        if isinstance(field, float) and self._is_fine(field):
            self.has_infinity |= math.isinf(field)
            return field
        values: Floats = (
            field
            if sites.needed is None and not isinstance(field, float)
            else np.where(_ALL if sites.needed is None else sites.needed, field, 0.0)
        )
        fine = np.isfinite(values) & (values >= 0) if self._sign else np.isfinite(values)
        if np.count_nonzero(fine) < fine.size:
            self.has_infinity = True
            for allowed in self._infinite:
                fine |= values == allowed
            if not fine.all():
                site = int(fine.argmin())
                place = "" if isinstance(field, float) else f" at {sites.describe(site, self._nodes)}"
                raise ProblemError(
                    f"The {self.coefficient.what} is {values[site]:g}{place}{f', t = {t:g}' if self.timed else ''}; "
                    f"it must be {self._rule(values[site])}{' within the bounds of `choose`' * bool(self.variables)}."
                )
        return values

    def _rule(self, value: float) -> str:
        if len(self._infinite) == 1:
            return f"finite, or {next(iter(self._infinite)):g} where this choice is forbidden"
        if self._infinite:
            return "a number, or infinite where there is none"
        return "≥ 0" if self._sign and value < 0 else "finite"
