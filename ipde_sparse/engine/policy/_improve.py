"""Policy improvement: the best action in every row, and how far the values are from solving the equation.

A residual is divided by its row sum. Adding a constant δ to u raises every such quotient by exactly δ, so by
the comparison principle the largest one bounds max|u - u*|. Where row sums vanish, residuals are divided by
the diagonal instead, and `_barrier` proves the bound.
"""

from collections.abc import Sequence

import numpy as np

from ..._types import Floats, Ints
from ...errors import ConvergenceError, ProblemError
from ...parallel import over_rows
from ..operators import Products
from . import _kernels
from ._equation import OPPOSE, Equation, Greedy, Rows
from ._kernels import NONE, Contest, Offer
from ._pace import Pace

_FOUND = [np.dtype(np.int32)] * 2 + [np.dtype(float)] * 4  # the types of what a `Contest` fills


def improve(equation: Equation, values: Floats, before: Ints | None, pace: Pace) -> Greedy:
    """Ask every choice for its best rows at `values`, and take the best of them. `before` are the last actions."""

    def ask(thorough: bool) -> Greedy:
        offers = [choice.best_rows(values, thorough) for choice in equation.choices]
        return best_of(equation, offers, values, before, pace)

    greedy = ask(thorough := pace.wants_thorough)
    hasty = not thorough and any(rows.searched for rows in greedy.offers)
    if hasty and (pace.is_done(greedy) or greedy.error == np.inf or pace.doubts(greedy)):
        quick, greedy = greedy, ask(True)
        greedy = greedy._replace(moved=quick.moved or greedy.moved, revised=quick.revised or greedy.revised)
        pace.misled += not pace.is_done(greedy) and greedy.error > 2 * quick.error
    if greedy.error == np.inf:
        row = int(equation.partition.gather(greedy.score).argmin())
        raise ProblemError(f"No choice is allowed at {equation.wording.describe(row)}. {equation.wording.if_closed}")
    return greedy


def best_of(
    equation: Equation, offers: Sequence[Rows], values: Floats, before: Ints | None = None, pace: Pace | None = None
) -> Greedy:
    """The greedy policy among `offers`.

    In a game the opposing obstacle keeps the rows that it had `before`, unless the `pace` lets it revise them.
    """
    partition = equation.partition
    size, whole = _largest(over_rows(_kernels.largest, values.size, values, equation.coupled))
    if whole > 1e290:
        raise ConvergenceError(
            "The values overflowed or became NaN. Check the size of the data and of negative discounts, "
            "and keep explicit steps within their CFL bound."
        )
    size, strict = size + 1e-290, all(offer.leaky for offer in offers)
    products = Products(values, partition)
    count = products.here.size
    before = np.zeros(count, dtype=np.int32) if before is None else before
    found_so_far = [np.empty(count, kind) for kind in _FOUND]
    contest = Contest(values, products.here, equation.sign, size, strict, before, *found_so_far)
    noise, opposing = 0.0, NONE
    for number, rows in enumerate(offers):
        if rows.role == OPPOSE:
            opposing = rows.rhs
            continue
        made = rows.generator
        jumps = products.differences(made.terms) if made.terms else NONE
        arrays = made.loss, made.outflow, rows.rhs, jumps
        offer = Offer(number, rows.role, rows.shift, rows.scale, *arrays, made.fft_error * whole, made.fft_mass)
        noise = max(noise, *over_rows(_kernels.compete, count, made.links, offer, contest))

    holds = pace is not None and pace.revise_below < np.inf
    action, residual = (np.empty_like(before), np.empty(count)) if holds else (contest.action, contest.residual)
    for revise in (False, True) if holds else (True,):
        found = _largest(
            over_rows(_kernels.decide, count, contest, opposing, len(offers) - 1, revise, action, residual)
        )
        revised = any(rows.revised[action == k].any() for k, rows in enumerate(offers) if rows.revised is not None)
        error, held_error, noise, *flags = partition.max(*found[:2], max(noise, found[2]), found[3], revised, found[4])
        if pace is not None and held_error > pace.goal * size and error > pace.revise_below * size:
            break
    arrays_found = contest.policy, action, residual, contest.score
    return Greedy(equation, offers, strict, *arrays_found, error, held_error, noise, size, *map(bool, flags))


def _largest(blocks: Sequence[tuple[float, ...]]) -> tuple[float, ...]:
    return blocks[0] if len(blocks) == 1 else tuple(map(max, *blocks))
