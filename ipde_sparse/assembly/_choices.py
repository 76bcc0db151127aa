"""The choices of a scheme, each over all regimes: control k, or intervention k, of every regime that has one.

With shares (θ, ϑ, ρ) of the local, jump and reaction terms, a control has

    G = -θ L - ϑ J + ρ c,    forcing = ρ f + ϑ inflow,

and offers the rows (shift·I + scale·G) u = known + scale·forcing. Rows whose value is given read u = that value.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._types import Flags, Floats
from ..engine.operators import Generator, Links, Products
from ..engine.policy import MOVE, Rows
from ..errors import IllPosedError
from ..model import Field
from ._control import ControlRows, Shares
from ._interventions import ImpulseRows, Move, PushRows
from ._regime import Held
from ._stack import Stack
from .geometry import Sites, unchanged


class Explicit(NamedTuple):
    """The part of a time step that acts on the old values."""

    t: float
    values: Floats
    shares: Shares


class Step(NamedTuple):
    """One equation: of a time step if `shift` is 1, and stationary if it is 0. `known` is for the owned rows."""

    t: float
    shift: float
    scale: float
    known: Floats
    shares: Shares = Shares()
    explicit: Explicit | None = None


class Frame(NamedTuple):
    """What all choices share at one time, on the owned rows of all regimes."""

    free: Flags
    held: Held
    rates: Links | None  # of the Markov chain between regimes
    shared: dict[Hashable, Any]  # arrays that are equal for several controls
    coupled: Flags  # `free`, among the rows of all processes
    switches: list[tuple[Generator, Floats]]  # to each regime, with their right-hand sides

    def afresh(self) -> "Frame":
        """With nothing shared yet."""
        return Frame(self.free, self.held, self.rates, {}, self.coupled, self.switches)


class ControlChoice:
    """A regime that lacks this control has a stand-in among the `parts`, and is marked in `lacking`."""

    def __init__(self, parts: Sequence[ControlRows], lacking: Sequence[bool], stack: Stack) -> None:
        self.parts, self.lacking, self.stack = parts, lacking, stack
        self._absent = np.repeat(lacking, stack.nodes.size) if any(lacking) else None
        self._generators: dict[Hashable, tuple[list[Any], Generator]] = {}
        self._forcings: dict[Shares, tuple[list[Any], Field, Flags | None]] = {}
        self.least_discount = 0.0  # of the last generator, on the owned rows
        self.diagonal: Field = 0.0  # of the rows that a search last offered, for the size of their round-off
        self.fastest = 0.0, ""  # the largest diagonal on the explicit side of a step, and where it is,
        self.measured: Generator | None = None  # if stored, in these rows

    @property
    def searched(self) -> bool:
        return any(part.variables.searched and not lacks for part, lacks in zip(self.parts, self.lacking, strict=True))

    def generator(self, t: float, shares: Shares, stationary: bool, frame: Frame) -> Generator:
        each, stack = [part.at(t)[0] for part in self.parts], self.stack
        inputs, made = self._generators.get((shares, stationary), (None, None))
        if made is not None and unchanged([*each, frame.free], inputs):
            return made
        width, blocks = stack.nodes.grid.size, []
        for local, _, jumps, _ in each:
            scaled = local.scaled(shares.local)
            blocks.append(
                scaled.plus(jumps.scattered.scaled(shares.jumps), width) if jumps.scattered and shares.jumps else scaled
            )
        links = stack.links(blocks)
        if frame.rates is not None:
            links = links.plus(frame.rates.scaled(shares.local), stack.partition.size)
        key = shares, stationary, *(_key(part) for one in each for part in (one.discount, one.exits, one.jumps))
        if key not in frame.shared:
            losses = [_shared(shares, 0.0, one.jumps.leaving, one.discount, one.exits) for one in each]
            terms = stack.terms([one.jumps.terms for one in each]) if shares.jumps else ()
            terms = terms if shares.jumps == 1 else tuple((shares.jumps * rate, factor) for rate, factor in terms)
            frame.shared[key] = np.where(frame.free, stack.field(losses), float(stationary)), terms, each
        loss, terms, _ = frame.shared[key]
        made = Generator(links, loss, terms, stack.partition)
        self.least_discount = min(
            _least(one.discount, frame.free[rows]) for one, rows in zip(each, stack.owned, strict=True)
        )
        self._generators[shares, stationary] = [*each, frame.free], made
        return made

    def forcing(self, t: float, shares: Shares, frame: Frame) -> tuple[Field, Flags | None]:
        """The terms without u, and the rows in which the control is closed."""
        each = [part.at(t)[1] for part in self.parts]
        if shares not in self._forcings or not unchanged(each, self._forcings[shares][0]):
            key = shares, *(_key(field) for one in each for field in one[:4])
            if key not in frame.shared:
                frame.shared[key] = self.stack.field([_shared(shares, *one[:4]) for one in each]), each
            closed = self.stack.flags([one.closed for one in each])
            if self._absent is not None:
                closed = self._absent if closed is None else self._absent | closed
            self._forcings[shares] = each, frame.shared[key][0], closed
        return self._forcings[shares][1:]

    def known(self, step: Step, old: Frame, products: Products) -> Floats:
        """The right-hand side with the explicit part of the step, where `products` hold the old values."""
        assert step.explicit is not None
        t, _, shares = step.explicit
        return step.known + step.scale * (
            self.forcing(t, shares, old)[0] - self.generator(t, shares, False, old).apply(products)
        )

    def rows(self, step: Step, known: Floats, frame: Frame) -> Rows:
        generator = self.generator(step.t, step.shares, not step.shift, frame)
        if self.least_discount < 0:
            self._refuse_negative_sums(step, generator)
        forcing, closed = self.forcing(step.t, step.shares, frame)
        key = _key(known), _key(forcing), step.scale, _key(closed)
        if key not in frame.shared:
            rhs = known + step.scale * forcing
            rhs[frame.held.rows] = frame.held.values
            if closed is not None:
                rhs[closed] = np.inf
            frame.shared[key] = rhs, known, forcing, closed  # kept, so that no other array takes their place in a key
        return Rows(generator, frame.shared[key][0], step.shift, step.scale)

    def discount(self, t: float) -> Field:
        return self.stack.field([part.at(t)[0].discount for part in self.parts])

    def leaving(self, t: float, shares: Shares) -> Field:
        """The rate at which each row's state leaves the box or the domain."""
        each = (part.at(t)[0] for part in self.parts)
        return self.stack.field([_shared(shares, 0.0, one.jumps.leaving, 0.0, one.exits) for one in each])

    def _refuse_negative_sums(self, step: Step, generator: Generator) -> None:
        if not step.shift and generator.loss.min() < 0:
            raise IllPosedError(
                f"The discount of {self.blame(int(generator.loss.argmin()))} is negative, so the stationary equation "
                "is no M-matrix problem. Make it ≥ 0, or solve over a finite horizon."
            )
        if step.shift and 1 + step.scale * (least := step.shares.reaction * self.least_discount) <= 1e-12:
            raise IllPosedError(
                f"A step of {step.scale:g} is too long for the negative discount {self.least_discount:g} of "
                f"{self.blame(int(np.argmin(self.discount(step.t))))}: the step matrix would not be an M-matrix. "
                f"Take steps shorter than {-1 / least:.6g}."
            )

    def blame(self, row: int) -> str:
        """This control and an owned row, in words."""
        regime, node = divmod(row, self.stack.nodes.size)
        part = self.parts[regime]
        return f"{part.name} at {Sites(None, part.variables.chosen).describe(node, self.stack.nodes)}"


class InterventionChoice:
    """`parts` has None for a regime that lacks this intervention."""

    def __init__(self, parts: Sequence[ImpulseRows | PushRows | None], stack: Stack) -> None:
        self.parts, self.stack = parts, stack
        self._last: tuple[list[Any], Generator, Floats] | None = None

    @property
    def searched(self) -> bool:
        return any(part is not None and part.variables.searched for part in self.parts)

    def rows(self, t: float, scale: float) -> Rows:
        each, stack = [None if part is None else part.at(t) for part in self.parts], self.stack
        if self._last is None or not unchanged(each, self._last[0]):
            closed = Move(Links.none(stack.nodes.size), np.zeros(stack.nodes.size), np.full(stack.nodes.size, np.inf))
            links, leaving, rhs = zip(*(move or closed for move in each), strict=True)
            self._last = (
                each,
                Generator(stack.links(links), np.concatenate(leaving), (), stack.partition),
                np.concatenate(rhs),
            )
        return Rows(self._last[1], scale * self._last[2], 0.0, scale, MOVE)


def switches(costs: Floats, sign: float, free: Flags, stack: Stack) -> list[tuple[Generator, Floats]]:
    """For each regime, the rows u_i - u_j = ±k_ij of moving there."""
    found = []
    for target in range(stack.count):
        allowed = np.isfinite(costs) & (np.arange(stack.count) == target) & ~np.eye(stack.count, dtype=bool)
        open_rows = np.repeat(allowed[:, target], stack.nodes.size) & free
        generator = Generator(stack.between(allowed * 1.0, free), ~open_rows * 1.0, (), stack.partition)
        found.append((generator, sign * np.where(open_rows, np.repeat(costs[:, target], stack.nodes.size), np.inf)))
    return found


def _shared(shares: Shares, *fields: Field) -> Field:
    """Σ share·field, with no work for those that are zero."""
    total: Field = 0.0
    for share, field in zip(shares, fields, strict=True):
        if share and not (isinstance(field, float) and field == 0):
            part = field if share == 1 else share * field
            total = part if isinstance(total, float) and total == 0 else total + part
    return total


def _least(field: Field, where: Flags) -> float:
    return field if isinstance(field, float) else float(field.min(where=where, initial=field.max()))


def _key(field: object) -> Hashable:
    """Equal for equal numbers, and for one and the same array."""
    return field if isinstance(field, float) else (id(field),)
