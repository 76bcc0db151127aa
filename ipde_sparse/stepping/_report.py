"""From policy iteration's flat outcome to a `Solution`."""

from typing import Any, NamedTuple

import numpy as np

from .._types import Flags, Floats, Ints
from ..assembly import Scheme
from ..engine.policy import OPPOSE, Outcome, settle, warn_if_swamped
from ._solution import Solution


class Decisions(NamedTuple):
    """The values at one time, and what is done there, in all rows."""

    values: Floats
    policy: Ints
    move: Ints  # the number of the switch or the intervention among the scheme's choices, or -1
    stopped: Flags
    error_bound: float

    @classmethod
    def none(cls, values: Floats, policy: Ints | None = None, error_bound: float = 0.0) -> "Decisions":
        """With nothing to choose but a control, or for data, on which no choice has been made yet."""
        policy = np.zeros(values.size, dtype=np.int32) if policy is None else policy.copy()
        return cls(values, policy, np.full(values.size, -1, dtype=int), np.zeros(values.size, dtype=bool), error_bound)

    @classmethod
    def of(cls, outcome: Outcome, scheme: Scheme, t: float, tol: float) -> "Decisions":
        values, continuing, stopped, bound = settle(outcome, tol)
        partition, frame, controls = scheme.partition, scheme.frame(t), len(scheme.controls)
        here = frame.held.imposed(partition.local(values))
        if scheme.bounded:
            touching = partition.gather(((here == frame.held.lower) | (here == frame.held.upper)) & ~frame.free)
            _extend_to_edges(stopped.reshape(scheme.shape), touching.reshape(scheme.shape), len(scheme.grid.axes))
        moving = continuing >= controls
        policy = np.where(moving, partition.gather(outcome.greedy.policy), continuing)
        # A move that the opposing obstacle forestalls is why that obstacle binds, so it is kept for its variables.
        offers = outcome.greedy.offers
        opposed = partition.gather(outcome.greedy.action == len(offers) - 1) & (offers[-1].role == OPPOSE)
        move = np.where(moving & (opposed | ~stopped), continuing, -1)
        return cls(partition.gather(here), policy, move, stopped, bound)

    def then(self, later: "Decisions") -> "Decisions":
        """These, followed at the same time by `later` ones that choose no control. What those change is superseded."""
        same = np.abs(later.values - self.values) <= self.error_bound + 1e-14 * np.abs(self.values)
        stopped = later.stopped | (self.stopped & same)
        move = np.where(stopped, -1, np.where((later.move < 0) & same, self.move, later.move))
        return Decisions(later.values, self.policy, move, stopped, later.error_bound)


def report(scheme: Scheme, decisions: Decisions, time: float | None, **fields: Any) -> Solution:
    """`fields` are those of a `Solution` that only its solver knows."""
    (values, policy, move, stopped, bound), shape, stack = decisions, scheme.shape, scheme.stack
    free, first = scheme.partition.gather(scheme.frame(time or 0.0).free), len(scheme.controls)
    chosen: dict[str, Floats] = {}
    for regime, number, variables in scheme.variables():
        applies = (free & ((policy if number < first else move) == number))[stack.whole[regime]]
        for name in variables.names:
            whole = chosen.setdefault(name, np.full(shape, np.nan)).reshape(-1)[stack.whole[regime]]
            if variables.chosen:
                whole[applies] = stack.alone.gather(variables.chosen[name])[applies]
    move = np.where(stopped, -1, move)
    switching = move < first + scheme.switches
    return Solution(
        values=values.reshape(shape).copy(),
        policy=policy.reshape(shape),
        stopped=stopped.reshape(shape),
        switch=np.where(switching & (move >= 0), move - first, -1).reshape(shape) if scheme.switches else None,
        intervention=np.where(switching, -1, move - first - scheme.switches).reshape(shape),
        chosen=chosen,
        grid=scheme.grid,
        time=time,
        _free=free.reshape(shape),
        _names=scheme.control_names,
        _intervention_names=scheme.intervention_names,
        **{"error_bound": bound, **fields},
    )


def _extend_to_edges(stopped: Flags, touching: Flags, dim: int) -> None:
    """An edge node whose given value is the obstacle has no say of its own, so it follows its neighbour."""
    for axis in range(-dim, 0):
        flags, ties = stopped.swapaxes(0, axis), touching.swapaxes(0, axis)
        flags[[0, -1]] |= ties[[0, -1]] & flags[[1, -2]]


def warn_of_lost_digits(solution: Solution, scheme: Scheme) -> None:
    assert solution._free is not None
    inner = np.zeros(scheme.grid.shape, dtype=bool)
    inner[tuple(slice(None) if wraps else slice(1, -1) for wraps in scheme.grid.periodic)] = True
    data = lambda: scheme.data_sizes(solution.time or 0.0, initial=solution.time is not None)
    places = solution._free.ravel(), (inner & solution._free).ravel()
    warn_if_swamped(solution.values.ravel(), solution.error_bound, *places, data, scheme.describe, stacklevel=4)
