"""A proved error bound for equations in which some rows sum to zero.

If u - δv is a subsolution and u + δv a supersolution, then |u - u*| ≤ δv by the comparison principle. The
barrier v is the expected number of moves before absorption, made longest over the choices that are nearly
optimal. It is only a guess: both inequalities are then checked row by row, for every choice.
"""

from collections.abc import Callable

import numpy as np

from ..._types import EPS, Floats, Ints
from ..operators import Products
from ._equation import OPPOSE, Greedy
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

    def bound(self, greedy: Greedy, matrix: PolicyMatrix, values: Floats) -> float:
        """A bound on max|values - u*|; infinite if none was found, with `matrix` on the last policy tried."""
        slowest = greedy.action
        for attempt in range(_ROUNDS):
            if self._height is not None:
                bound, wanted = _check(greedy, values, self._height)
                if bound < np.inf:
                    return bound
                if attempt:
                    slowest = np.where(wanted >= 0, wanted, slowest).astype(np.int32)
            matrix._select(greedy.offers, slowest)
            if stuck_rows(matrix).any():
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


def _check(greedy: Greedy, values: Floats, height: Floats) -> tuple[float, Ints]:
    """The bound that `height` proves, or infinity and the choices (else -1) that it has to support."""
    partition, sign = greedy.equation.partition, greedy.equation.sign
    products, lifted, top = Products(values, partition), Products(height, partition), float(height.max())
    count = products.here.size
    wanted = np.full(count, -1)
    if not height.min() > 0:
        return np.inf, wanted
    down, up = np.full(count, -np.inf), np.full(count, np.inf)  # δ for a sub- and a supersolution
    room = np.full(count, np.inf)  # before the opposing obstacle is met
    best, lead = np.zeros(count, dtype=np.int32), np.full(count, -np.inf)  # the controller's, even if it is opposed
    unsupported = []
    for number, offer in enumerate(greedy.offers):
        allowed, made = np.isfinite(offer.rhs), offer.generator
        gap = sign * (offer.apply(products) - np.where(allowed, offer.rhs, 0))
        if offer.role == OPPOSE:
            np.divide(gap, lifted.here, out=room, where=allowed)
            continue
        diagonal = offer.shift + offer.scale * made.outflow
        rounding = diagonal * (FLOOR + (np.diff(made.links.pointers) + 3) * EPS + made.fft_error)
        noise, slope = rounding * greedy.size, offer.apply(lifted) - rounding * top
        carries = allowed & (slope > _SUPPORT * diagonal)
        divisor = np.where(carries, slope, 1.0)
        np.maximum(down, (gap + noise) / divisor, out=down, where=carries)
        np.minimum(up, (noise - gap) / divisor, out=up, where=carries)
        merit = np.where(greedy.action == number, np.inf, gap / np.where(diagonal > 0, diagonal, 1.0))
        leads = allowed & (merit > lead)
        best[leads], lead[leads] = number, merit[leads]
        rows = np.flatnonzero(allowed & ~carries)
        unsupported.append((number, rows, gap[rows], slope[rows], noise[rows]))

    # Rows whose best choice is not supported must not set δ: they are tested against it below.
    for number, rows, *_ in unsupported:
        lead[rows[best[rows] == number]] = np.nan
    highest = np.max(up, where=~np.isnan(lead), initial=0.0)
    (delta,) = partition.max(max(np.max(np.maximum(np.minimum(down, room), -room), initial=0.0), highest))
    for number, rows, gap, slope, noise in unsupported:
        not_below = (gap + noise > delta * slope) & (room[rows] > delta)
        not_above = (gap - noise < -delta * slope) & (up[rows] > delta) & (best[rows] == number)
        wanted[rows[not_below | not_above]] = number
    (failed,) = partition.max(bool(np.any(wanted >= 0)))
    return np.inf if failed else delta * top, wanted
