"""The picture of a refinement study: the values with their stated error, and the changes beside orders 1 and 2."""

from typing import TYPE_CHECKING

import numpy as np

from ._canvas import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..accuracy import Convergence


def draw_convergence(study: "Convergence", detached: bool = False) -> "Figure":
    figure = new_figure(9.5, 3.9, detached)
    left, right = figure.subplots(1, 2)
    levels = np.arange(len(study.rows))
    values = np.array([np.atleast_1d(row.value) for row in study.rows])
    changes = np.abs(np.diff(values, axis=0))
    for regime, limit in enumerate(np.atleast_1d(study.value)):
        name, colour = f"regime {regime}" if np.ndim(study.value) else None, f"C{regime}"
        left.plot(levels, values[:, regime], "o-", color=colour, label=name)
        stated = f"{limit:.8g} ± {study.error:.1e}" if np.isfinite(study.error) else f"{limit:.8g}, error unknown"
        left.axhline(limit, color=colour, linestyle="--", linewidth=1, label=stated)
        if np.isfinite(study.error):
            left.axhspan(limit - study.error, limit + study.error, color=colour, alpha=0.15, linewidth=0)
        right.plot(levels[1:], np.where(changes[:, regime] > 0, changes[:, regime], np.nan), "o-", color=colour)
    left.set_title("Value, and its extrapolation" if study.steady else "Value; the order is not steady")
    left.ticklabel_format(axis="y", useOffset=False)
    left.legend(frameon=False)

    if changes.any():
        right.set_yscale("log")
    else:
        right.text(0.5, 0.5, "no change", ha="center", transform=right.transAxes)
        right.set_yticks([])
    if changes.any() and len(changes) > 1:
        first = int(changes.max(axis=1).argmax())
        for order, style in ((1, ":"), (2, "--")):
            guide = changes.max() * 0.5 ** (order * (levels[:-1] - first))
            right.plot(levels[1:], guide, style, color="#888888", linewidth=1, zorder=1, label=f"order {order}")
        right.legend(frameon=False)
    right.set_title("Size of the change" + ("" if study.order is None else f"; observed order {study.order:.2f}"))

    ticks = ["×".join(map(str, row.nodes)) + ("" if row.steps is None else f"\n{row.steps}") for row in study.rows]
    for ax, start in ((left, 0), (right, 1)):
        ax.set_xticks(levels[start:], ticks[start:], fontsize="small")
        ax.set(xlabel="nodes" if study.rows[0].steps is None else "nodes, steps", xlim=(start - 0.3, levels[-1] + 0.3))
        ax.grid(alpha=0.25)
    return figure
