"""What every jump quadrature returns: non-negative atoms, a drift and a diffusion.

The atoms make J_h. The drift and the diffusion join the control's own in L_h, so that both are monotone.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._types import Flags, Floats, Ints
from ...engine.operators import Convolution
from ...levy import Measure, Rule
from ...model import Field
from ..geometry import Boundary
from ..local import Moments


class JumpPart(NamedTuple):
    """One jump term at unit rate, on the owned rows."""

    scattered: sparse.csr_array | None  # the off-diagonal weights of jumps that land on nodes,
    factors: tuple[Convolution, ...]  # and those that are applied by FFT
    leaving: Floats  # the weight of those that leave the box
    inflow: Callable[[float], Field]  # of t: the sum of those weights times the boundary value
    moments: Moments
    crossing: Flags | None = None  # the rows from which a jump can cross a constrained side


class Trial(NamedTuple):
    """What a jump term at unit rate does to u, for some pairs of a row and values of the variables."""

    gain: Floats  # Σ w_j (u_j - u_i) + inflow - leaving·u_i
    outflow: Floats  # Σ w_j + leaving
    moments: Moments
    crossing: Floats | None  # how far the longest jump passes a constrained side, if there is such a side


def moments_of(drift: Floats, balance: Floats, second: Floats, excess: Floats, moving: Sequence[int]) -> Moments:
    """`Moments` from arrays with axes last: the small jumps' second moments, less the `excess` variance.

    Interpolation adds that excess to the atoms. It is taken back as far as the diffusion stays semidefinite;
    what cannot be is of the order of the scheme's error.
    """
    dim = drift.shape[-1]
    if len(moving) <= 1:
        taken = np.minimum(excess, np.diagonal(second, axis1=-2, axis2=-1))
    else:
        roots = np.sqrt(np.maximum(excess[..., moving], 1e-30 * second[..., moving, moving] + 1e-150))
        # An axis along which a row does not move at all must not hold back the others.
        block = second[..., moving, :][..., moving] + 1e-140 * np.eye(len(moving))
        ratios = block / (roots[..., None] * roots[..., None, :])
        taken = excess * np.clip(0.75 * np.linalg.eigvalsh(ratios)[..., :1], 0, 1)
    diffusion = {}
    for i in moving:
        for j in moving:
            entry = second[..., i, j] - taken[..., i] if i == j else second[..., i, j]
            # A symmetric measure leaves round-off here, which must not cost a wider stencil.
            if i == j or (i < j and np.any(entry**2 > 1e-24 * second[..., i, i] * second[..., j, j])):
                diffusion[i, j] = _field(entry / 2)
    return Moments(diffusion, *([_field(vector[..., i]) for i in range(dim)] for vector in (drift, balance)))


def settled_on_edges(moments: Moments, measure: Measure, boundary: Boundary, rows: Ints) -> Moments:
    """On sides where the state can rest, summable small jumps are a drift alone, since a diffusion would cross."""
    if not 0 <= measure.singularity < 1 or not (boundary.has("constrained") or boundary.has("outside")):
        return moments
    diffusion, drift, balance = dict(moments.diffusion), [*moments.drift], [*moments.balance]
    shape = boundary.grid.shape
    for axis, (index, kinds) in enumerate(zip(np.unravel_index(rows, shape), boundary.kinds, strict=True)):
        low, high = (kind in ("constrained", "outside") for kind in kinds)
        edge = (low & (index == 0)) | (high & (index == shape[axis] - 1))
        diffusion.update({pair: value * ~edge for pair, value in diffusion.items() if axis in pair})
        drift[axis], balance[axis] = drift[axis] + edge * balance[axis], ~edge * balance[axis]
    return Moments(diffusion, drift, balance)


def negligible(measure: Measure, rule: Rule) -> float:
    """The weight that is round-off beside the mass, or for a singular measure beside ∫ min(|z|², 1) ν."""
    scale = np.minimum(np.sum(rule.points**2, axis=1), 1) if measure.singularity >= 0 else 1
    return 1e-15 * float(np.sum(rule.weights * scale))


def handed_over(length: Floats) -> Floats:
    """The share of a jump around a periodic axis that lands anywhere: it rises from `length` 1/4 to 1.

    It does so smoothly, which keeps the error negligible for a density that varies little over a period there.
    """
    along = np.clip((length - 0.25) / 0.75, 0, 1)
    return np.minimum(along**3 * (10 - 15 * along + 6 * along**2), 1)


def _field(array: Floats) -> Field:
    return np.ascontiguousarray(array) if np.ndim(array) else float(array)
