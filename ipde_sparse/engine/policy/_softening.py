"""A good guess for equations whose free boundary has far to go.

Exact policy iteration moves such a boundary by one node at a time. If instant choices are instead taken at a finite
rate, as in a penalty method, it moves by the width of a boundary layer. Raising that rate step by step brings it
within a node or two after a number of linear solves that grows like log(n). Only the guess is soft: the exact
iteration goes on from it, so no penalty is left in the answer.
"""

import math

import numpy as np

from ..._types import Floats
from ._equation import CONTROL, MOVE, Greedy, Rows, stopping
from ._evaluation import Evaluator
from ._improve import best_of
from ._pace import Pace
from ._proper import residual_of, stuck_rows

_HARD = 3.0  # the last rate, as a multiple of the control's diagonal


def _softest(greedy: Greedy) -> float:
    """The rate whose boundary layer is as wide as the equation's own reach."""
    least = 1.0
    for rows in greedy.offers:
        if rows.role == CONTROL:
            sums, diagonals = (rows.shift + rows.scale * x for x in (rows.generator.loss, rows.generator.outflow))
            least = min(least, float(np.min(sums / diagonals.clip(1e-300), where=np.isfinite(rows.rhs), initial=1)))
    return max(-greedy.equation.partition.max(-least)[0], 1 / greedy.equation.coupled.size**2)


def is_creeping(greedy: Greedy, pace: Pace) -> bool:
    """Whether softening would take fewer solves than the exact iteration seems to have ahead of it."""
    if not greedy.moved or greedy.offers[-1].role == CONTROL or pace.softenings >= 2 or pace.remaining < 8:
        return False
    return pace.remaining > math.log(_HARD / _softest(greedy), 3)


def softened(greedy: Greedy, values: Floats, evaluator: Evaluator, pace: Pace) -> Floats:
    equation, partition = greedy.equation, greedy.equation.partition
    identity, rate, before = stopping(partition), _softest(greedy), None
    pace.soften()
    # A push at a finite rate is a drift, which must outrun the control's over many nodes and not just one.
    hardest = _HARD * (equation.coupled.size if any(rows.role == MOVE for rows in greedy.offers) else 1)
    moved = True
    while rate < (hardest if moved else _HARD):
        offers = [choice.best_rows(values, False) for choice in equation.choices]
        count = sum(rows.role == CONTROL for rows in offers)
        timed = best_of(equation, offers[:count], values)
        # Against staying at the present values, an instant choice wins where its constraint is broken.
        instant = best_of(equation, [Rows(identity, partition.local(values)), *offers[count:]], values)
        can_wait = timed.score > -np.inf
        broken = np.where((instant.action > 0) & can_wait, instant.action + (count - 1), -1).astype(np.int32)
        matrix, share = evaluator.matrix(offers), rate / (1 + rate)
        matrix._select(offers, np.where(can_wait, timed.policy, greedy.action))
        residual = timed.residual if timed.error < np.inf else residual_of(offers, matrix, values)
        matrix._blend(offers, broken, share)
        if timed.strict or not stuck_rows(matrix).any():
            blended = np.where(broken >= 0, (1 - share) * residual + share * instant.residual, residual)
            values = evaluator.corrected(values, matrix, blended, pace.loosest(greedy))
        moved = bool(partition.max(before is None or not np.array_equal(broken, before))[0])
        rate, before = rate * (3 if moved else 9), broken
    return values
