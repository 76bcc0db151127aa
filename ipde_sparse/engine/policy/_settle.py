"""From the last improvement to a result."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import Flags, Floats, Ints
from ...errors import AccuracyWarning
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


def warn_if_swamped(
    values: Floats, bound: float, free: Flags, inner: Flags, data: Callable[[], Floats],
    describe: Callable[[int], str], stacklevel: int,
) -> None:  # fmt: skip
    """Errors are relative to the largest value, so data that grow towards the boundary can swamp the others.

    A value that is tiny because its `data` are, as far out of the money, has lost nothing. So this looks for `free`
    rows whose data are of an everyday size, and yet within the error, while the largest value is not `inner`
    or is far beyond any everyday size.
    """
    sizes = np.abs(values)
    level = 10 * min(bound, 1e-8 * sizes.max())
    if level < 1e-2 or np.max(sizes, where=~inner, initial=0) < 0.01 * sizes.max() < 1e10:
        return
    given = data()
    lost = np.flatnonzero(free & (given >= 1e-3) & (np.maximum(given, sizes) < level))
    if lost.size > max(2, 0.005 * values.size):
        warnings.warn(
            f"The values grow to {sizes.max():.1e}, so the error, up to {bound:.1e}, swamps those at {lost.size:,} "
            f"nodes, such as {describe(int(lost[lost.size // 2]))}. Narrow the box, forbid with an infinite source in "
            "place of a huge one, or solve for something that does not grow: a put in place of a call, or the value "
            "divided by its growth.",
            AccuracyWarning,
            stacklevel=stacklevel,
        )
