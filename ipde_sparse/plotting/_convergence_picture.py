"""The picture of a refinement study: the values with their stated error, and the changes beside orders 1 and 2."""

from typing import Any, NamedTuple

import numpy as np

from .._types import Floats
from ._canvas import Figure, new_figure
from ._view import axis_labels


class Refinement(NamedTuple):
    """A refinement study as plain data."""

    nodes: list[tuple[int, ...]]
    steps: list[int | None]
    values: Floats  # by level, regime and point
    limits: Floats  # by regime and point
    errors: Floats  # by point
    points: Floats  # by point and axis
    regimes: bool
    order: float | None
    steady: bool


def draw_convergence(study: Refinement, detached: bool = False) -> Figure:
    figure = new_figure(9.5, 3.9, detached)
    left, right = figure.subplots(1, 2)
    levels, many = np.arange(len(study.nodes)), len(study.points) > 1
    changes = np.abs(np.diff(study.values, axis=0)).max(axis=2)
    for regime in range(len(study.limits)):
        style = {"color": f"C{regime}", "label": f"regime {regime}" if study.regimes else None}
        (_draw_points if many else _draw_levels)(left, study, regime, style)
        right.plot(levels[1:], np.where(changes[:, regime] > 0, changes[:, regime], np.nan), "o-", color=f"C{regime}")
    if many:
        worst = study.errors.max()
        left.set_title(f"Value, within ± {worst:.1e}" if np.isfinite(worst) else "Value; some errors are unknown")
    else:
        left.set_title("Value, and its extrapolation" if study.steady else "Value; the order is not steady")
    left.ticklabel_format(axis="y", useOffset=False)
    if study.regimes or not many:
        left.legend(frameon=False)

    if changes.any():
        right.set_yscale("log")
    else:
        right.text(0.5, 0.5, "no change", ha="center", transform=right.transAxes)
        right.set_yticks([])
    if changes.any() and len(changes) > 1:
        first = int(changes.max(axis=1).argmax())
        for order, dashes in ((1, ":"), (2, "--")):
            guide = changes.max() * 0.5 ** (order * (levels[:-1] - first))
            right.plot(levels[1:], guide, dashes, color="#888888", linewidth=1, zorder=1, label=f"order {order}")
        right.legend(frameon=False)
    observed = "" if study.order is None else f"; {'lowest' if many else 'observed'} order {study.order:.2f}"
    right.set_title(("Largest change" if many else "Size of the change") + observed)

    ticks = [
        "×".join(map(str, nodes)) + ("" if steps is None else f"\n{steps}")
        for nodes, steps in zip(study.nodes, study.steps, strict=True)
    ]
    for ax, start in [(right, 1)] + [(left, 0)] * (not many):
        ax.set_xticks(levels[start:], ticks[start:], fontsize="small")
        ax.set(xlabel="nodes" if study.steps[0] is None else "nodes, steps", xlim=(start - 0.3, levels[-1] + 0.3))
    for ax in (left, right):
        ax.grid(alpha=0.25)
    return figure


def _draw_levels(ax: Any, study: Refinement, regime: int, style: dict[str, Any]) -> None:
    limit, error = study.limits[regime, 0], study.errors[0]
    ax.plot(study.values[:, regime, 0], "o-", **style)
    stated = f"{limit:.8g} ± {error:.1e}" if np.isfinite(error) else f"{limit:.8g}, error unknown"
    ax.axhline(limit, color=style["color"], linestyle="--", linewidth=1, label=stated)
    if np.isfinite(error):
        ax.axhspan(limit - error, limit + error, color=style["color"], alpha=0.15, linewidth=0)


def _draw_points(ax: Any, study: Refinement, regime: int, style: dict[str, Any]) -> None:
    """Against the one coordinate in which the points differ, or else in their order."""
    varying = np.flatnonzero(np.ptp(study.points, axis=0))
    x = study.points[:, varying[0]] if varying.size == 1 else np.arange(len(study.points))
    ax.errorbar(x, study.limits[regime], np.where(np.isfinite(study.errors), study.errors, np.nan), fmt=".", **style)
    ax.set_xlabel(axis_labels(None, study.points.shape[1])[varying[0]] if varying.size == 1 else "point")
