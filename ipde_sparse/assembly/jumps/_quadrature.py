"""What every jump quadrature returns: non-negative atoms, a drift and a diffusion.

The atoms make J_h. The drift and the diffusion join the control's own in L_h, so that both are monotone.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._types import Flags, Floats
from ...engine.operators import Convolution
from ...model import Field
from ..local import Moments


class JumpPart(NamedTuple):
    """One jump term at unit rate, on the owned rows."""

    scattered: sparse.csr_array | None  # the off-diagonal weights of jumps that land on nodes,
    factors: tuple[Convolution, ...]  # and those that are applied by FFT
    leaving: Floats  # the weight of those that leave the box
    inflow: Callable[[float], Field]  # of t: the sum of those weights times the boundary value
    moments: Moments
    crossing: Flags | None = None  # the rows from which a jump can cross a constrained side


def moments_of(drift: Floats, balance: Floats, second: Floats, excess: Floats, moving: Sequence[int]) -> Moments:
    """`Moments` from arrays with axes last: the small jumps' second moments, less the `excess` variance.

    Interpolation adds that excess to the atoms. It is taken back as far as the diffusion stays semidefinite;
    what cannot be is of the order of the scheme's error.
    """
    dim = drift.shape[-1]
    if len(moving) == 1:
        taken = np.minimum(excess, np.diagonal(second, axis1=-2, axis2=-1))
    else:
        roots = np.sqrt(np.maximum(excess[..., moving], 1e-30 * second[..., moving, moving] + 1e-150))
        ratios = second[..., moving, :][..., moving] / (roots[..., None] * roots[..., None, :])
        taken = excess * np.clip(0.75 * np.linalg.eigvalsh(ratios)[..., :1], 0, 1) if moving else excess
    diffusion = {}
    for i in moving:
        for j in moving:
            entry = second[..., i, j] - taken[..., i] if i == j else second[..., i, j]
            # A symmetric measure leaves round-off here, which must not cost a wider stencil.
            if i == j or (i < j and np.any(entry**2 > 1e-24 * second[..., i, i] * second[..., j, j])):
                diffusion[i, j] = _field(entry / 2)
    return Moments(diffusion, *([_field(vector[..., i]) for i in range(dim)] for vector in (drift, balance)))


def handed_over(length: Floats) -> Floats:
    """The share of a jump around a periodic axis that lands anywhere: it rises from `length` 1/4 to 1.

    It does so smoothly, which keeps the error negligible for a density that varies little over a period there.
    """
    along = np.clip((length - 0.25) / 0.75, 0, 1)
    return np.minimum(along**3 * (10 - 15 * along + 6 * along**2), 1)


def _field(array: Floats) -> Field:
    return np.ascontiguousarray(array) if np.ndim(array) else float(array)
