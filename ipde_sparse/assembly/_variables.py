"""The continuous variables of a control or an impulse: their bounds, and the values that they hold at each node."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._types import Flags, Floats, Ints
from ..engine.policy import maximise
from ..errors import ProblemError
from ..model import UNCHOSEN, Chosen, Coefficient
from ._setting import Setting
from .geometry import Sampled, Sites

FORBIDDEN = -1e100  # times how far a choice crosses a constrained side: a merit whose kink a search can find


class Variables:
    """`chosen` is replaced whenever the values change. `open` marks where fixed ones allow the choice, if not all."""

    def __init__(self, choose: Mapping[str, tuple[Any, Any]] | None, setting: Setting, owner: str) -> None:
        self.names, self._setting, self._owner = tuple(choose or ()), setting, owner
        self._bounds = [
            [
                setting.sampled(bound, f"{side} bound of {name!r} in {owner}")
                for side, bound in zip(("lower", "upper"), pair, strict=True)
            ]
            for name, pair in (choose or {}).items()
        ]
        self.timed = any(bound.timed for pair in self._bounds for bound in pair)
        self.chosen: Chosen = UNCHOSEN
        self.open: Flags | None = None
        self.searched = bool(self.names)
        self.gain = 0.0  # the largest in the last search of a control
        self._limits: tuple[float, Floats] | None = None

    def require_use(self, used: Iterable[str]) -> None:
        if unused := [name for name in self.names if name not in set(used)]:
            raise ProblemError(
                f"No coefficient of {self._owner} takes its variable {unused[0]!r}. Name it after the usual arguments "
                f"of those that need it, as in `lambda x, {unused[0]}:`, or drop it from `choose`."
            )

    def limits(self, t: float) -> Floats:
        """The lower and the upper bounds, shaped (2, variable, node)."""
        t, nodes = t if self.timed or self._setting.moves else 0.0, self._setting.nodes
        if self._limits is None or self._limits[0] != t:
            sites = Sites(needed=self._setting.stencil(t).free)
            low, high = limits = np.array(
                [[nodes.full(pair[side].at(t, sites)) for pair in self._bounds] for side in (0, 1)]
            )
            if (wrong := (low > high) & sites.needed).any():
                variable, row = np.argwhere(wrong)[0]
                raise ProblemError(
                    f"The bounds of {self.names[variable]!r} in {self._owner} are reversed at {nodes.describe(row)}, "
                    f"t = {t:g}: {low[variable, row]:g} > {high[variable, row]:g}. Keep low ≤ high."
                )
            self._limits = t, limits
        return self._limits[1]

    def ranges(self) -> dict[str, tuple[float, float]]:
        """Bounds that enclose those of all nodes."""
        found, free = {}, self._setting.stencil(0.0).free
        for name, low, high in zip(self.names, *self.limits(0.0) if self.names else ((), ()), strict=True):
            least, most = self._setting.nodes.team.max(*(np.max(x, where=free, initial=-np.inf) for x in (-low, high)))
            found[name] = (-least, most) if most > -np.inf else (0.0, 0.0)
        return found

    def fix(self, t: float, chosen: Mapping[str, Any]) -> None:
        """Search no more, and hold the variables at these coefficients. NaN, or a value out of bounds, forbids."""
        nodes, (low, high) = self._setting.nodes, self.limits(t)
        if missing := [name for name in self.names if name not in chosen]:
            raise ProblemError(
                f"The variable {missing[0]!r} of {self._owner} has no value, so there is no matrix. "
                f"Pass chosen={{{missing[0]!r}: ...}}, or chosen=solution.chosen."
            )
        stated = (Coefficient(chosen[name], nodes.grid, f"chosen {name!r}") for name in self.names)
        values = np.array([nodes.full(Sampled(one, nodes).unchecked(t)) for one in stated])
        slack = 1e-12 * (np.abs(low) + np.abs(high))
        self.open, self.searched = np.all((low - slack <= values) & (values <= high + slack), axis=0), False
        self.hold(np.where(self.open, values, low))

    def hold(self, points: Floats) -> None:
        self.chosen = dict(zip(self.names, points, strict=True))

    def search(
        self,
        t: float,
        merit: Callable[[Sites], Floats],
        rows: Ints,
        noise: Floats,
        look: int,
        slack: float,
        loyal: bool = True,
    ) -> tuple[Floats, Floats, Floats]:
        """`maximise` the `merit` in the owned `rows`, from the values that they hold. See there for the result.

        If `loyal`, round-off is no reason to change: without a discount, that could close a cycle that never ends.
        """
        low, high = self.limits(t).take(rows, axis=2)
        held = (
            np.array([self.chosen[name][rows] for name in self.names]).clip(low, high)
            if self.chosen
            else (low + high) / 2
        )

        def at(which: Ints, points: Floats) -> Floats:
            return merit(Sites(rows.take(which), dict(zip(self.names, points, strict=True))))

        points, best, first = maximise(at, low, high, held, noise[rows], look, slack)
        tied = best <= first + loyal * noise[rows]
        return np.where(tied, held, points), np.where(tied, first, best), first

    def adopt(self, t: float, rows: Ints, points: Floats) -> None:
        """Hold `points` in these rows."""
        whole = np.array(list(self.chosen.values())) if self.chosen else self.limits(t).mean(axis=0)
        whole[:, rows] = points
        self.hold(whole)
