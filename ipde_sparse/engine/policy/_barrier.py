"""A proved error bound for equations in which some rows sum to zero.

If u - δv is a subsolution and u + δv a supersolution, then |u - u*| ≤ δv by the comparison principle. The
barrier v is the expected number of moves before absorption, made longest over the controls that are nearly
optimal. It is only a guess: both inequalities are then checked row by row, for every control.
"""

from collections.abc import Callable

import numpy as np

from ..._types import EPS, Floats, Ints
from ..operators import Products
from ._equation import Equation
from ._improve import Choice
from ._kernels import FLOOR
from ._policy_matrix import PolicyMatrix
from ._proper import stuck_rows

_SUPPORT = 0.25  # A_k v, as a share of the diagonal, from which a row can carry the bound
_ROUNDS = 60


class Barrier:
    """Finds v, and keeps it while it serves."""

    def __init__(self, solve: Callable[[PolicyMatrix, Floats, float], Floats]) -> None:
        self._solve = solve
        self._height: Floats | None = None
        self.stuck_row: int | None = None  # where a nearly optimal policy was singular, if that was the failure

    def bound(self, equation: Equation, matrix: PolicyMatrix, values: Floats, choice: Choice) -> float:
        """A bound on max|values - u*|, infinite if none was found. `choice` is greedy at `values`."""
        partition = equation.family.partition
        self.stuck_row = None
        slowest = choice.action
        for attempt in range(_ROUNDS):
            if self._height is not None:
                bound, wanted = _check(equation, values, choice, self._height)
                if bound < np.inf:
                    return bound
                if attempt:
                    slowest = np.where(wanted >= 0, wanted, slowest).astype(np.int32)
            matrix._select(equation, slowest)
            stuck, any_stuck = stuck_rows(matrix)
            if any_stuck:
                self.stuck_row = int(partition.gather(stuck).argmax())
                break
            self._height = self._raise(matrix, np.zeros(values.size) if self._height is None else self._height)
        return np.inf

    def _raise(self, matrix: PolicyMatrix, height: Floats) -> Floats:
        for _ in range(8):
            residual = 1 - matrix @ height
            (worst,) = matrix._partition.max(np.abs(residual).max())
            if worst <= _SUPPORT:
                break
            height = height + self._solve(matrix, residual, 0.02 / worst)
        return height


def _check(equation: Equation, values: Floats, choice: Choice, height: Floats) -> tuple[float, Ints]:
    """The bound that `height` proves, or infinity and the controls (else -1) that it has to support."""
    partition, sign = equation.family.partition, equation.sign
    here, lift, top = partition.local(values), partition.local(height), float(height.max())
    wanted = np.full(here.size, -1)
    if not height.min() > 0:
        return np.inf, wanted
    products, lifted = Products(values, partition), Products(height, partition)
    down, up = np.full(here.size, -np.inf), np.full(here.size, np.inf)  # δ for a sub- and a supersolution
    loose = np.zeros(here.size, dtype=bool)  # rows whose best control is not supported
    unsupported = []
    for control, (generator, rhs) in enumerate(zip(equation.family.generators, equation.rhs, strict=True)):
        diagonal = equation.shift(generator) + equation.scale * generator.outflow
        terms = np.diff(generator.links.matrix.indptr) + 3
        rounding = diagonal * (FLOOR + terms * EPS + generator.fft_rounding[0])
        allowed, noise = np.isfinite(rhs), rounding * choice.size
        gap = sign * (equation.apply(generator, values, products) - np.where(allowed, rhs, 0))
        slope = equation.apply(generator, height, lifted) - rounding * top
        carries = allowed & (slope > _SUPPORT * diagonal)
        divisor = np.where(carries, slope, 1.0)
        np.maximum(down, (gap + noise) / divisor, out=down, where=carries)
        np.minimum(up, (noise - gap) / divisor, out=up, where=carries)
        rows = np.flatnonzero(allowed & ~carries)
        loose[rows] |= choice.policy[rows] == control
        unsupported.append((control, rows, gap[rows], slope[rows], noise[rows]))

    (own_stop, own), (_, opposing) = equation.own, equation.opposing
    excess = sign * (here - own) / lift if own.size else np.full(here.size, -np.inf)
    room = sign * (here - opposing) / lift if opposing.size else np.full(here.size, np.inf)
    down, up = np.minimum(np.maximum(down, excess), room), np.minimum(up, -excess)
    # Loose rows must not set δ: they are tested against it below.
    loose &= choice.action != own_stop
    (delta,) = partition.max(max(np.max(np.maximum(down, -room), initial=0.0), np.max(up, where=~loose, initial=0.0)))
    for control, rows, gap, slope, noise in unsupported:
        not_below = (gap + noise > delta * slope) & (room[rows] > delta)
        not_above = (gap - noise < -delta * slope) & (up[rows] > delta) & (choice.policy[rows] == control)
        wanted[rows[not_below | not_above]] = control
    (failed,) = partition.max(bool(np.any(wanted >= 0)))
    return np.inf if failed else delta * top, wanted
