"""The invariant law under a policy.

It lives on a closed class of states, which a search of the graph finds. Pin one state of that class, near the mode.
The law is then the time spent in each state between two visits to that one, which solves a nonsingular system.
"""

import warnings

import numpy as np

from .._types import EPS, Floats
from ..assembly import Shares, Step
from ..engine.policy import PolicyMatrix, leading_to, reached_from, stuck_rows
from ..engine.solvers import Transposed
from ..errors import AccuracyWarning, IllPosedError
from ._forward import Transposer
from ._trail import Policy

_DOUBTFUL = 1e-4  # mass that may be misplaced before the user is told


def invariant_law(transposer: Transposer, policy: Policy, tol: float) -> Floats:
    scheme, partition, action = transposer.scheme, transposer.scheme.partition, policy.action
    transposer.hold(policy)
    step = Step(0.0, 0.0, 1.0, transposer.zeros, Shares(reaction=0.0))
    equation, timed = scheme.equation(step), partition.gather(transposer.timed_rows(0.0, action))
    matrix = transposer.matrix(equation, action)
    staying, rates = stuck_rows(matrix), partition.gather(matrix._diagonals.copy())
    if not (staying & timed).any():
        raise IllPosedError(
            "There is no closed class of states, and so no invariant law: from every node the process is sooner or "
            "later stopped, or leaves the box. Use sides that reflect or are constrained, or give a horizon."
        )
    # One very long step shows where the mass goes.
    length = min(1e3 * max(scheme.grid.shape) ** 2, 1e10) / (rates[timed].max() or 1.0)
    rough = transposer.matrix(scheme.equation(step._replace(shift=1.0, scale=length)), action)
    flow = np.abs(transposer.solver.solve(Transposed(rough), partition.local((staying & timed) * 1.0), 1e-3))

    matrix, candidates = transposer.matrix(equation, action), staying
    while True:
        pinned = np.arange(timed.size) == np.where(candidates & timed, flow, -1).argmax()
        members, returning = reached_from(matrix, pinned), leading_to(matrix, partition.local(pinned))
        if not (candidates := members & ~returning).any():
            break
    if (apart := staying & ~returning).any():
        raise IllPosedError(
            f"There are several closed classes of states, so the long-run law depends on the start: from "
            f"{scheme.describe(int(apart.argmax()))} the process never reaches "
            f"{scheme.describe(int(pinned.argmax()))}. Give a start and a horizon, or add noise that joins them."
        )
    if np.count_nonzero(members & timed) == 1:
        return pinned * 1.0
    leaving = (pinned - partition.gather(Transposed(matrix) @ (pinned * 1.0))) * members
    matrix = transposer.matrix(
        equation, np.where(partition.local(members & ~pinned), action, len(equation.choices)).astype(np.int32)
    )
    visits = transposer.solve(matrix, leaving, 1e-3 * tol) * members
    stays = np.divide(timed & members, rates, out=np.zeros(rates.size), where=members)
    _check(transposer, matrix, leaving, visits, stays)
    return visits * stays / (visits @ stays)


def _check(transposer: Transposer, matrix: PolicyMatrix, leaving: Floats, visits: Floats, stays: Floats) -> None:
    """Each residual is so many visits too many, and each of them lasts until the pinned state is reached."""
    partition = transposer.scheme.partition
    waits = np.abs(transposer.solver.solve(matrix, partition.local(stays), 1e-3))
    residual = np.abs(leaving - partition.gather(Transposed(matrix) @ visits)) + EPS * np.abs(visits)
    if (doubt := 2 * (residual @ waits) / (visits @ stays)) > _DOUBTFUL:
        warnings.warn(
            f"Parts of the box exchange mass so rarely that round-off may have misplaced a share {min(doubt, 1):.1g} "
            "of it. Add noise that joins them, or give a start and a horizon.",
            AccuracyWarning,
            stacklevel=5,
        )
