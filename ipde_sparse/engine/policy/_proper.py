"""Keeping policies nonsingular when some rows sum to zero.

Such a matrix is a nonsingular M-matrix exactly when every row is chained to one with a positive sum; the
policy is then called proper. Switching in a cycle, or never leaving without a discount, is not.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._types import Flags, Floats, Ints
from ...errors import IllPosedError
from ...parallel import kernel
from ..operators import Products
from ._equation import MOVE, OPPOSE, Equation, Rows
from ._policy_matrix import PolicyMatrix

_ROUND_OFF = 1e-13  # a weight, a row sum or an FFT product below this share of its scale counts as zero


def leading_to(matrix: PolicyMatrix, ends: Flags) -> Flags:
    """Among all rows, those with a chain of weights to one of the owned rows `ends`."""
    partition = matrix._partition
    reached, count = partition.gather(ends.copy()), -1
    while count < (count := int(np.count_nonzero(reached))) < reached.size:
        _spread(matrix._columns, np.repeat(partition.indices, np.diff(matrix._pointers)), matrix._entries, reached)
        local = partition.local(reached)
        for factor, weights in matrix._terms.items():
            local = local | ((weights > 0) & (partition.local(factor.apply(reached * 1.0)) > _ROUND_OFF * factor.mass))
        reached = partition.gather(local)
    return reached


def reached_from(matrix: PolicyMatrix, starts: Flags) -> Flags:
    """Among all rows, those to which a chain of weights leads from the rows `starts`."""
    partition, reached, count = matrix._partition, starts.copy(), -1
    owners = np.repeat(partition.indices, np.diff(matrix._pointers))
    while count < (count := int(np.count_nonzero(reached))) < reached.size:
        _spread(owners, matrix._columns, matrix._entries, reached)
        for factor, weights in matrix._terms.items():
            sources = partition.gather(weights > 0) & reached
            reached |= factor.apply_transposed(sources * 1.0) > _ROUND_OFF * factor.mass
        reached = partition.gather(partition.sum(reached * 1.0) > 0)
    return reached


def stuck_rows(matrix: PolicyMatrix) -> Flags:
    """Among all rows, those with no chain to a strictly dominant one."""
    return ~leading_to(matrix, matrix._sums > _ROUND_OFF)


def make_proper(
    equation: Equation,
    offers: Sequence[Rows],
    matrix: PolicyMatrix,
    action: Ints,
    fallback: Ints | None,
    gaining: Flags | None = None,
) -> tuple[Ints, Flags]:
    """Change `action` in its stuck rows until it is proper. Return it, with `matrix` on it, and the rows still stuck.

    Those rows try their actions under the proper policy `fallback` first, and then each choice. `gaining` are the
    rows whose action is no worse than their present values.
    """
    stuck, count, local = stuck_rows(matrix), np.inf, equation.partition.local
    if gaining is not None and stuck.any():
        refuse_cycles(equation, offers, matrix, gaining)
    while 0 < stuck.sum() < count:
        count = stuck.sum()
        for candidate, allowed in _candidates(offers, fallback):
            action = np.where(local(stuck) & allowed, candidate, action).astype(np.int32)
            matrix._select(offers, action)
            if not (stuck := stuck_rows(matrix)).any():
                break
    return action, stuck


def _candidates(offers: Sequence[Rows], fallback: Ints | None) -> Iterator[tuple[Ints | int, Flags]]:
    if fallback is not None:
        allowed = np.zeros(fallback.size, dtype=bool)
        for number, rows in enumerate(offers):
            # A row that the opposing obstacle has just released must not be handed back to it.
            allowed |= (fallback == number) & np.isfinite(rows.rhs) & (rows.role != OPPOSE)
        yield fallback, allowed
    for number, rows in enumerate(offers):
        yield number, np.isfinite(rows.rhs)


def refuse_cycles(equation: Equation, offers: Sequence[Rows], matrix: PolicyMatrix, gaining: Flags | bool) -> None:
    """Raise if moves that are all `gaining` form a cycle. Their residuals add up to minus its cost, whatever u is."""
    moves = np.array([rows.role == MOVE for rows in offers])[matrix._action]
    cycling = ~leading_to(matrix, ~(moves & gaining) | (matrix._sums > _ROUND_OFF))
    if cycling.any():
        raise IllPosedError(
            f"From {equation.wording.describe(int(cycling.argmax()))}, interventions or switches lead round a "
            "cycle that costs nothing or pays, so the problem is singular. Give every round trip a positive cost, "
            "above round-off."
        )


def singular(equation: Equation, row: int, when: str) -> IllPosedError:
    return IllPosedError(
        f"The problem is singular: {when}, {equation.wording.describe(row)} never reaches a row with a positive "
        "sum, so nothing is discounted or absorbed and the solution is not unique or does not exist. "
        + equation.wording.if_singular
    )


def residual_of(offers: Sequence[Rows], matrix: PolicyMatrix, values: Floats) -> Floats:
    """The scaled residual of the policy that `matrix` is on."""
    products, residual = Products(values, matrix._partition), np.empty(matrix.shape[0])
    for number, rows in enumerate(offers):
        np.copyto(residual, rows.apply(products) - rows.rhs, where=matrix._action == number)
    return residual / np.where(matrix._diagonals > 0, matrix._diagonals, 1)


@kernel
def _spread(tails: Ints, heads: Ints, entries: Floats, reached: Flags) -> None:
    """Add to `reached` all to which links lead from there, each from its tail to its head."""
    newest, earlier = np.full(reached.size, -1), np.empty(tails.size, dtype=np.int64)  # lists of links by tail
    stack, top = np.empty(reached.size, dtype=np.int64), 0
    for p in range(tails.size):
        if entries[p] <= -_ROUND_OFF and not reached[heads[p]]:  # not such as cos(π/2) in a drift
            earlier[p], newest[tails[p]] = newest[tails[p]], p
    for row in range(reached.size):
        if reached[row]:
            stack[top], top = row, top + 1
    while top:
        top -= 1
        p = newest[stack[top]]
        while p >= 0:
            if not reached[heads[p]]:
                reached[heads[p]], stack[top], top = True, heads[p], top + 1
            p = earlier[p]
