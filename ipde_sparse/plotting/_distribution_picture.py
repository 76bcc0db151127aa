"""The picture of a density. An atom is cut off, and labelled with its mass, so that it does not flatten the rest."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Floats
from ._canvas import Figure, new_figure
from ._pictures import draw_curves, finish, paint_map
from ._view import At, Labels, view_of


def draw_distribution(
    axes: Sequence[Floats], density: Floats, mass: Floats, time: float | None, at: At = None, labels: Labels = None
) -> Figure:
    """`density` and `mass` have one axis for each of `axes`, after one for the regimes if there are such."""
    from scipy.ndimage import median_filter

    view = view_of(axes, density, time, at, labels)
    # A median of neighbours passes over a single node, or a line of them, also on an edge.
    bulk = max(median_filter(one, size=3, mode="mirror").max() for one in view.values)
    clipped = 0 < 2 * bulk < view.values.max()
    top = 1.2 * bulk if clipped else view.values.max() or 1.0
    if len(view.axes) == 2:
        figure = new_figure(5.2 * len(view.regimes), 4.1)
        for regime, ax in enumerate(figure.subplots(1, len(view.regimes), squeeze=False)[0]):
            paint_map(ax, view, view.values[regime], (0, top), "max" if clipped else "neither", cmap="magma_r")
            finish(ax, view.only(regime), "Density")
        return figure
    figure = new_figure(7, 4)
    ax, (x,), masses = figure.add_subplot(), view.axes, view_of(axes, mass, time, at, labels).values
    curves = draw_curves(ax, view, view.values, "density")
    atoms = np.argwhere(view.values > top)
    for row, (regime, node) in enumerate(atoms[np.argsort(-masses[tuple(atoms.T)])[:4]]):
        colour, height, side = curves[regime].get_color(), top * (1 - 0.07 * row), 1 if x[node] < x.mean() else -1
        ax.plot(x[node], height, "^", color=colour, clip_on=False, zorder=4)
        place: Any = {"xytext": (9 * side, 0), "textcoords": "offset points", "ha": "left" if side > 0 else "right"}
        ax.annotate(f"mass {masses[regime, node]:.3g}", (x[node], height), va="center", color=colour, **place)
    ax.set_ylim(0, 1.05 * top)
    finish(ax, view, "Density")
    return figure
