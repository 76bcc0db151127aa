"""Policy improvement: the best action in every row, and how far the values are from solving the equation.

A residual is divided by its row sum. Adding a constant δ to u raises every such quotient by exactly δ, so by
the comparison principle the largest one bounds max|u - u*|. Where row sums vanish, residuals are divided by
the diagonal instead, and `_barrier` proves the bound.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Floats, Ints
from ...errors import ConvergenceError
from ...parallel import over_rows
from ..operators import Products
from . import _kernels
from ._equation import Equation


class Choice(NamedTuple):
    """The outcome of one improvement, for the owned rows."""

    policy: Ints  # the best control, stopped or not
    action: Ints  # that control, or LOWER or UPPER
    residual: Floats  # of the action's row, divided by its diagonal
    score: Floats  # the best control's weighted residual, positive where it would lower sign·u
    error: float  # largest weighted residual beyond round-off
    held_error: float  # the same for the equation in which the opposing obstacle keeps its rows
    noise: float  # largest round-off in a weighted residual
    size: float  # max|u|
    changed: bool  # whether any row has a new action
    taken: bool  # whether the opposing obstacle has a new row


def improve(equation: Equation, values: Floats, before: Choice | None, goal: float, record: float) -> Choice:
    """The greedy choice at `values`.

    In a game the opposing obstacle keeps the rows it had `before`, unless the error with those rows held is
    within `goal` or the whole error within `record`, both relative to max|u|.
    """
    family, _, scale, right_sides, sign, lower, upper = equation
    partition = family.partition
    here = partition.local(values)
    rows = here.size
    size = max(over_rows(_kernels.largest, values.size, values))
    if size > 1e290:
        raise ConvergenceError(
            "The values overflowed or became NaN. Check the size of the data and of negative discounts, "
            "and keep explicit steps within their CFL bound."
        )
    size += 1e-290
    held_policy, held_action = before[:2] if before else (np.zeros(rows, dtype=np.int32),) * 2
    policy, score, residual = np.empty(rows, dtype=np.int32), np.empty(rows), np.empty(rows)
    products = Products(values, partition) if family.convolves else None
    strict = equation.strict
    noise = 0.0
    for control, generator in enumerate(family.generators):
        links = generator.links.matrix
        jumps = products.differences(generator.terms) if products and generator.terms else _kernels.NONE
        reference = generator.loss if strict else generator.outflow if generator.instant else family.reference
        numbers = equation.shift(generator), scale, scale * generator.weight, sign, size, *generator.fft_rounding
        found = over_rows(
            _kernels.offer, rows, control, links.indptr, links.indices, links.data, generator.loss,
            generator.outflow, reference, jumps, right_sides[control], values, here, numbers,
            held_policy, policy, score, residual,
        )  # fmt: skip
        noise = max(noise, *found)

    action, chosen = np.empty(rows, dtype=np.int32), np.empty(rows)
    for revise in (False, True) if before and record < np.inf and is_game(equation) else (True,):
        blocks = over_rows(
            _kernels.decide, rows, policy, score, residual, here, lower, upper, sign, size, revise,
            held_action, action, chosen,
        )  # fmt: skip
        worst = blocks[0] if len(blocks) == 1 else np.max(blocks, axis=0)
        error, held_error, changed, taken, noise = partition.max(*worst, noise)
        if held_error > goal * size and error > record * size:
            break
    return Choice(policy, action, chosen, score, error, held_error, noise, size, changed > 0, taken > 0)


def is_game(equation: Equation) -> bool:
    """Whether an obstacle works against the sense while the controller has a choice too."""
    return equation.opposing[1].size > 0 and (len(equation.rhs) > 1 or equation.own[1].size > 0)
