"""The discrete Bellman equation as policy iteration sees it: choices, each of which offers one row for every node.

With sense "min":  min( max_k (A_k u - b_k), u - lower ) = 0, where k runs over the controls, the instant moves and
the upper obstacle; "max" mirrors it. Whoever offers a row has checked that its weights are ≥ 0 and its sum too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..._types import Flags, Floats, Ints
from ...parallel import Partition
from ..operators import Generator, Links, Products

# The role of a choice. A CONTROL takes time, and the others none: a MOVE, such as a switch or an impulse, leads to
# other nodes; the controller may STOP at one obstacle; and the one against the sense is there to OPPOSE.
CONTROL, MOVE, STOP, OPPOSE = range(4)

# Below this share of the diagonal, row sums give a bound on the error too loose to stop on.
_WEAK = 1e-7


@dataclass(eq=False)
class Rows:
    """(shift·I + scale·G) u = rhs on the owned rows. An infinite `rhs` closes the choice there.

    Stored rows are themselves a `Choice`.
    """

    generator: Generator
    rhs: Floats
    shift: float = 0.0
    scale: float = 1.0
    role: int = CONTROL
    revised: Flags | None = None  # if a search found these rows, those that are clearly better than what it held

    @property
    def searched(self) -> bool:
        return self.revised is not None

    def best_rows(self, values: Floats, thorough: bool) -> "Rows":
        return self

    @cached_property
    def leaky(self) -> bool:
        """Whether every open row has a sum that is clearly positive."""
        if self.shift > 0 or self.role >= STOP:
            return True
        weak = (self.generator.loss <= _WEAK * self.generator.outflow) & np.isfinite(self.rhs)
        return not self.generator.partition.max(bool(weak.any()))[0]

    def apply(self, products: Products) -> Floats:
        return self.shift * products.here + self.scale * self.generator.apply(products)


class Choice(Protocol):
    """A control, an obstacle, a switch or an intervention."""

    def best_rows(self, values: Floats, thorough: bool) -> Rows:
        """At each node, the row with the best residual at `values`.

        A choice that has to search keeps the row that it last offered among the candidates, and looks far from it
        only if `thorough`. No solve ends but on a thorough offer.
        """


class Wording(NamedTuple):
    """How errors speak of the equation, and what they advise."""

    describe: Callable[[int], str] = "row {}".format
    if_singular: str = "Give a row that it reaches a positive sum, or make it a goal: a zero row with no cost."
    if_closed: str = "Allow at least one control there."


class Equation(NamedTuple):
    """`choices` come in the order of their roles. `sign` is +1 for "min" and -1 for "max".

    `coupled` marks, among all rows, those that read other rows. The rest are given, and set no scale for errors.
    """

    choices: Sequence[Choice]
    sign: float
    partition: Partition
    coupled: Flags
    wording: Wording = Wording()

    @property
    def linear(self) -> bool:
        return len(self.choices) == 1 and isinstance(self.choices[0], Rows)

    def restricted(self, partition: Partition) -> "Equation":
        """The rows that `partition` owns, from an equation that stores all."""
        choices = [
            replace(rows, generator=rows.generator.restricted(partition), rhs=partition.local(rows.rhs))
            for rows in self.choices
            if isinstance(rows, Rows)
        ]
        return self._replace(choices=choices, partition=partition)


class Greedy(NamedTuple):
    """The outcome of one improvement, for the owned rows."""

    equation: Equation
    offers: Sequence[Rows]  # one from each choice
    strict: bool  # whether all of them are leaky, so that every policy is nonsingular
    policy: Ints  # the best control, whether or not it is taken
    action: Ints  # the choice that is taken
    residual: Floats  # of the action's row, divided by its diagonal
    score: Floats  # the controller's best weighted residual, positive where it would lower sign·u
    error: float  # largest weighted residual beyond round-off; infinite if a row has no choice
    held_error: float  # the same for the equation in which the opposing obstacle keeps its rows
    noise: float  # largest round-off in a weighted residual that matters
    size: float  # max|u|
    moved: bool  # whether any row has a new action
    revised: bool  # whether a search has clearly bettered a row that is taken
    taken: bool  # whether the opposing obstacle has a new row

    @property
    def changed(self) -> bool:
        return self.moved or self.revised

    @property
    def is_game(self) -> bool:
        """Whether an obstacle works against the sense while the controller has a choice too."""
        return self.offers[-1].role == OPPOSE and (len(self.offers) > 2 or self.offers[0].searched)


def stopping(partition: Partition) -> Generator:
    """The identity: the row of a node whose value is simply given."""
    rows = partition.indices.size
    return Generator(Links.none(rows), np.ones(rows), (), partition)


def obstacles(identity: Generator, lower: Floats | None, upper: Floats | None, sign: float) -> list[Rows]:
    """The choices of stopping at those obstacles that are present."""
    sides = zip((upper, lower) if sign > 0 else (lower, upper), (STOP, OPPOSE), strict=True)
    return [Rows(identity, side, role=role) for side, role in sides if side is not None]
