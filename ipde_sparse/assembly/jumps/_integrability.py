"""Refusing an integral that diverges over large jumps, for which a quadrature would still return a number.

Along a ray, ∫ g dν is ∫ |g|·k·r^M over log r. It is taken to diverge if that integrand is at its height where the
quadrature ends, while the density k goes on and |g| has grown past 1. Only the rays along the axes of z are looked at.
"""

import numpy as np

from ..._types import Floats
from ...errors import ProblemError
from ...model import UNCHOSEN, Chosen
from ..geometry import Boundary
from ._sizes import Sizes

_SAMPLES = np.linspace(0, 1, 48)


def check_tails(sizes: Sizes, boundary: Boundary, t: float, node: int | None = None, chosen: Chosen = UNCHOSEN) -> None:
    """Refuse a compensator, a slope or a boundary value that grows faster than the measure's tail falls.

    That is judged at the middle of the box, or at `node` with the variables `chosen` there.
    """
    measure, grid = sizes.measure, boundary.grid
    compensated = sizes.jumps.compensate == "all" and sizes.jumps.size is not None
    varying = any(value.function is not None for value in boundary.values)
    sloped = np.array([[slope is not None and slope.given != 0 for slope in pair] for pair in boundary.slopes])
    if not measure._is_spread or not (compensated or varying or sloped.any()):
        return
    index = [count // 2 for count in grid.shape] if node is None else map(int, np.unravel_index(node, grid.shape))
    state = [line[i : i + 1] for line, i in zip(grid.axes, index, strict=True)]
    for direction, profile in zip((1, -1), (measure._profiles * 2)[:2], strict=True):
        if not profile.end or profile.end >= profile.ray.high:
            continue
        radii = profile.end * max(profile.end, 8) ** (_SAMPLES - 1)
        for ray in direction * np.eye(measure.dim):
            with np.errstate(all="ignore"):
                density = measure._values(*np.outer(ray, np.append(radii, 1.01 * profile.end)))
            if not (density[-1] > 0 and density[-2] < density[:-2].max()):
                continue
            masses, jumps = density[:-1] * radii**measure.dim, sizes.at(t, state, np.outer(radii, ray), chosen)[:, 0]
            if not np.isfinite(jumps).all():
                continue  # reported with its place if an atom meets it
            if compensated and _diverges(masses, np.abs(jumps).max(axis=0)):
                raise ProblemError(
                    f"compensate='all' diverges for the jumps of {sizes.owner}: under {measure!r} their size has no "
                    "mean. Use compensate='small'."
                )
            if sloped.any() and _diverges(masses, np.max(np.stack([-jumps, jumps]) * sloped.T[..., None], axis=(0, 1))):
                raise ProblemError(
                    f"The jumps of {sizes.owner} have no mean under {measure!r}, so they have no finite mean value "
                    "beyond a side with a Slope. Use a lighter tail, or give that side a value."
                )
            if varying and _diverges(masses, _landed(boundary, t, [x + z for x, z in zip(state, jumps, strict=True)])):
                raise ProblemError(
                    f"The {boundary.what} grows faster than the tail of {measure!r} falls, so the jumps of "
                    f"{sizes.owner} have no finite mean value. Use a lighter tail, or a boundary value that grows less."
                )


def _landed(boundary: Boundary, t: float, points: list[Floats]) -> Floats:
    """|boundary value| at the points that are outside the box, and zero at the others."""
    points, values = boundary.fold(points), np.zeros(points[0].size)
    outside = np.zeros(values.size, dtype=bool)
    for x, line, wraps in zip(points, boundary.grid.axes, boundary.grid.periodic, strict=True):
        outside |= ((x < line[0]) | (x > line[-1])) & (not wraps)
    values[outside] = np.abs(boundary.at(t, [x[outside] for x in points]))
    return values


def _diverges(masses: Floats, values: Floats) -> bool:
    integrand, half = masses * values, values.size // 2
    grown = values[-1] > max(1, 2 * values[: half + 1].max())
    return bool(grown and integrand[-1] >= 0.9 * integrand[half:].max() > 0 and values[half] > 0)
