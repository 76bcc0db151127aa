"""From the last improvement to a result."""

from typing import NamedTuple

import numpy as np

from ..._types import Flags, Floats, Ints
from ._equation import STOP, Greedy
from ._improve import best_of


class Outcome(NamedTuple):
    """The end of one policy iteration."""

    values: Floats
    greedy: Greedy
    error_bound: float


class Settled(NamedTuple):
    """An outcome made whole in every process."""

    values: Floats
    continuing: Ints  # the best choice but for the obstacles
    stopped: Flags
    error_bound: float


def settle(outcome: Outcome, tol: float) -> Settled:
    """Put the values exactly on and within the obstacles, and tell where one binds rather than merely touches."""
    values, greedy, bound = outcome
    equation, partition = greedy.equation, greedy.equation.partition
    going_on = [rows for rows in greedy.offers if rows.role < STOP]
    stopped, continuing = np.zeros(greedy.action.size, dtype=bool), greedy.action
    if obstacles := list(enumerate(greedy.offers))[len(going_on) :]:
        here = partition.local(values)
        for number, rows in obstacles:
            limit = np.minimum if (rows.role == STOP) == (equation.sign > 0) else np.maximum
            here = np.where(
                greedy.action == number, rows.rhs, np.where(np.isfinite(rows.rhs), limit(here, rows.rhs), here)
            )
        values, moved = partition.gather(here), values
        bound += float(np.abs(values - moved).max())
        free = best_of(
            equation, going_on, values, np.where(greedy.action < len(going_on), greedy.action, greedy.policy)
        )
        level = max(greedy.error, tol * greedy.size if greedy.strict else 0) + greedy.noise
        for number, rows in obstacles:
            stopped |= (greedy.action == number) & (free.score * (-1 if rows.role == STOP else 1) > level)
        continuing = np.where(greedy.action < len(going_on), greedy.action, free.action)
    return Settled(values, partition.gather(continuing), partition.gather(stopped), bound)
