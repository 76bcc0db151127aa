"""Keeping policies nonsingular when some rows sum to zero.

Such a matrix is a nonsingular M-matrix exactly when every row is chained to one with a positive sum; the
policy is then called proper. Switching in a cycle, or never leaving without a discount, is not.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..._types import Flags, Floats, Ints
from ...errors import IllPosedError
from ..operators import Products
from ._equation import Equation
from ._policy_matrix import PolicyMatrix

_ROUND_OFF = 1e-13  # a weight, a row sum or an FFT product below this share of its scale counts as zero


def stuck_rows(matrix: PolicyMatrix) -> tuple[Flags, bool]:
    """The owned rows with no chain to a strictly dominant row, and whether any process has one."""
    from scipy.sparse.csgraph import breadth_first_order

    partition, size = matrix._partition, matrix.shape[1]
    reached = partition.gather(matrix._sums > _ROUND_OFF)
    links = matrix._sparse.tocsc()
    links.data[links.data > -_ROUND_OFF] = 0  # such as cos(π/2) in a drift
    links.eliminate_zeros()
    sources = partition.indices[links.indices]
    count = -1
    while count < (count := int(reached.sum())) < size:
        # Search backwards along the links, from an extra node that points at all that is reached.
        targets = np.concatenate([sources, np.flatnonzero(reached)])
        pointers = np.append(links.indptr, targets.size)
        graph = sparse.csr_array((np.ones(targets.size), targets, pointers), (size + 1, size + 1))
        reached[breadth_first_order(graph, size, return_predecessors=False)[1:]] = True
        local = partition.local(reached)
        for factor, weights in matrix._terms.items():
            local = local | ((weights > 0) & (partition.local(factor.apply(reached * 1.0)) > _ROUND_OFF * factor.mass))
        reached = partition.gather(local)
    return ~partition.local(reached), count < size


def make_proper(equation: Equation, matrix: PolicyMatrix, action: Ints, fallback: Ints | None) -> Ints:
    """Change `action` in its stuck rows until it is proper, and leave `matrix` on the result.

    Those rows try their actions under the proper policy `fallback` first, then each control, then the obstacles.
    """
    stuck, any_stuck = stuck_rows(matrix)
    count = np.inf
    while any_stuck:
        for candidate, allowed in _candidates(equation, fallback):
            action = np.where(stuck & allowed, candidate, action).astype(np.int32)
            matrix._select(equation, action)
            stuck, any_stuck = stuck_rows(matrix)
            if not any_stuck:
                return action
        whole = equation.family.partition.gather(stuck)
        if count == (count := whole.sum()):
            raise singular(equation, int(whole.argmax()), "under every policy")
    return action


def _candidates(equation: Equation, fallback: Ints | None) -> Iterator[tuple[Ints | int, Flags | bool]]:
    if fallback is not None:
        # A row that the opposing obstacle has just released must not be handed back to it.
        yield fallback, fallback != equation.opposing[0]
    for control, rhs in enumerate(equation.rhs):
        yield control, np.isfinite(rhs)
    for stop, obstacle in (equation.own, equation.opposing):
        if obstacle.size:
            yield stop, np.isfinite(obstacle)


def singular(equation: Equation, row: int, when: str) -> IllPosedError:
    return IllPosedError(
        f"The problem is singular: {when}, {equation.family.describe(row)} never reaches a row with a positive "
        "sum, so nothing is discounted or absorbed and the solution is not unique or does not exist. "
        "Add a positive discount, or a boundary value that can be reached."
        + " A switching cost below round-off counts as zero, and must be larger."
        * equation.family.instant
    )


def residual_of(equation: Equation, matrix: PolicyMatrix, values: Floats) -> Floats:
    """The scaled residual of the policy that `matrix` is on."""
    partition, action = equation.family.partition, matrix._action
    products, here = Products(values, partition), partition.local(values)
    residual = np.empty(action.size)
    for control, (generator, rhs) in enumerate(zip(equation.family.generators, equation.rhs, strict=True)):
        np.copyto(residual, equation.apply(generator, values, products) - rhs, where=action == control)
    for stop, obstacle in (equation.own, equation.opposing):
        if obstacle.size:
            np.copyto(residual, here - obstacle, where=action == stop)
    return residual / matrix._diagonals
