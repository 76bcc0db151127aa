"""Diffusion and drift along one axis, as the weights of a node's two neighbours. Here the drift is upwinded.

With ``order=2`` the drift is central, with the least extra diffusion that keeps both weights non-negative; where there
is no diffusion, that is upwinding. With ``order=1`` it is always upwind. On an edge with no neighbour beyond it, the
diffusion is mirrored and only an inward drift is kept.
"""

from typing import Any

import numpy as np

from ..._types import Flags, Floats, Ints
from ...parallel import kernel

MIRRORED, CONSTRAINED = 0.0, -1.0  # in place of the gap to a neighbour that is not there


@kernel
def _at(field: Any, site: int) -> Any:
    return field[site] if field.size > 1 else field[0]


@kernel
def three_point(
    first: int, last: int, rows: Ints, gaps: Floats, needed: Flags, fields: tuple[Floats, Floats, Floats],
    weights: Floats, slot: int, crossing: Floats,
) -> int:  # fmt: skip
    """Write to columns `slot` and `slot` + 1 of `weights`, and return a site at which they are not finite, or -1.

    `gaps` holds each node's distance to its neighbours. `fields` are the diffusion, the central and the upwind drift,
    each with an entry for every site or one for all.
    `crossing` gains the speed with which the state is driven through a constrained side.
    """
    (diffusion, central, upwind), fault = fields, -1
    for site in range(np.uintp(first), np.uintp(last)):
        down = up = 0.0
        if _at(needed, site):
            before, after = gaps[np.uintp(rows[site]), 0], gaps[np.uintp(rows[site]), 1]
            twice = 2 * _at(diffusion, site)
            drift, flow = _at(central, site), _at(upwind, site)
            if before > 0 and after > 0:
                rising, falling = drift * after, drift * before
                ahead, behind = max(flow, 0.0), max(-flow, 0.0)
                twice, span = max(twice, rising, -falling), before + after
                down = (twice - rising + behind * span) / (before * span)
                up = (twice + falling + ahead * span) / (after * span)
            else:
                gap, inward = (after, drift + flow) if after > 0 else (before, -drift - flow)
                weight = (twice / gap + max(inward, 0.0)) / gap
                down, up = (0.0, weight) if after > 0 else (weight, 0.0)
                if min(before, after) == CONSTRAINED:
                    crossing[site] += twice / gap + max(-inward, 0.0)
            if not (down + up < np.inf and min(down, up) >= 0):
                fault = int(np.intp(site))
        weights[site, slot], weights[site, slot + 1] = down, up
    return fault
