"""Pictures of a solution. Each node colours its own cell, so graded grids are drawn to scale."""

import itertools
from typing import Any

import numpy as np

from .._types import Floats, Ints
from ._canvas import Figure, literal, new_figure
from ._view import GIVEN, MOVE, STOP, View

# Paul Tol's colours, which stay apart under colour blindness; stopping is grey, and moves are pale.
_CONTROLS = ("#4477aa", "#ee6677", "#228833", "#ccbb44", "#66ccee", "#aa3377")
_MOVES = ("#bbccee", "#ffcccc", "#ccddaa", "#eeeebb", "#cceeff", "#ddbbdd")
_STOPPED = "#c8c8c8"


def draw_solution(view: View, detached: bool = False) -> Figure:
    """The value, each chosen variable, and the policy where there is a choice."""
    count, names = len(view.regimes), list(view.chosen)
    panels = 1 + len(names) + view.has_choice
    if len(view.axes) == 2:
        columns = 2 if (panels, count) == (4, 1) else panels
        figure = new_figure(5.2 * columns, 4.1 * count * panels / columns, detached)
        for regime, row in enumerate(np.reshape(figure.subplots(count * panels // columns, columns), (count, panels))):
            draw_value(row[0], view.only(regime), (view.values.min(), view.values.max()))
            for ax, name in zip(row[1:], names, strict=False):
                draw_chosen(ax, view.only(regime), name, (np.nanmin(view.chosen[name]), np.nanmax(view.chosen[name])))
            if view.has_choice:
                draw_policy(row[-1], view.only(regime))
        return figure
    heights = [3.0] + [1.8] * len(names) + [1.6 if _is_scale(view) else 0.28 * count] * view.has_choice
    figure = new_figure(7, sum(heights) + 1 + 0.3 * view.has_choice, detached)
    column = figure.subplots(panels, sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    draw_value(column[0], view)
    for ax, name in zip(column[1:], names, strict=False):
        draw_chosen(ax, view, name, legend=False)
    if view.has_choice:
        draw_policy(column[-1], view)
    for above, below in itertools.pairwise(column):
        above.set_xlabel("")
        below.set_title("")
    return figure


def draw_chosen(ax: Any, view: View, name: str, limits: tuple[float, float] | None = None, legend: bool = True) -> None:
    """One variable of a `choose`, left blank where it does not apply."""
    values = view.chosen[name]
    if len(view.axes) == 2:
        paint_map(ax, view, values[0], limits, cmap="cividis")
    else:
        for line, curve in zip(values, draw_curves(ax, view, values, literal(name), legend), strict=True):
            known = np.pad(np.isfinite(line), 1)
            alone = known[1:-1] & ~known[:-2] & ~known[2:]  # which a curve would not show
            ax.plot(view.axes[0][alone], line[alone], ".", color=curve.get_color())
        if (middle := np.mean(ax.get_ylim())) and np.ptp(ax.get_ylim()) < 1e-3 * abs(middle):
            ax.set_ylim(sorted([0.95 * middle, 1.05 * middle]))  # the search's last digits are not to fill the panel
    finish(ax, view, f"Chosen {literal(name)}")


def draw_curves(ax: Any, view: View, values: Floats, label: str, legend: bool = True) -> list[Any]:
    """One for each regime, in the same colours on every panel."""
    curves = [
        ax.plot(view.axes[0], line, label=regime, zorder=3, **({} if regime else {"color": "#222222"}))[0]
        for line, regime in zip(values, view.regimes, strict=True)
    ]
    if legend and view.regimes[0]:
        ax.legend(frameon=False)
    ax.set_ylabel(label)
    ax.grid(alpha=0.25)
    return curves


def paint_map(
    ax: Any, view: View, values: Floats, limits: tuple[float, float] | None, extend: str = "neither", **options: Any
) -> None:
    low, high = limits or (None, None)
    mesh = ax.pcolormesh(*map(_edges, view.axes), values.T, vmin=low, vmax=high, rasterized=True, **options)
    ax.figure.colorbar(mesh, ax=ax, extend=extend)


def draw_value(ax: Any, view: View, limits: tuple[float, float] | None = None) -> None:
    """Curves for all regimes, or a map of the first; with the stopping region marked."""
    stopped = view.decisions == STOP
    if len(view.axes) == 1:
        (x,) = view.axes
        for values, held, curve in zip(view.values, stopped, draw_curves(ax, view, view.values, "value"), strict=True):
            if held.any():
                # Doubled points, so that a region of one node shows too.
                edges = np.repeat(_edges(x), 2)[1:-1]
                band = np.where(np.repeat(held, 2), np.interp(edges, x, values), np.nan)
                ax.plot(edges, band, color=curve.get_color(), alpha=0.22, linewidth=7, solid_capstyle="butt")
        if stopped.any():
            ax.plot([], [], color=_STOPPED, linewidth=7, solid_capstyle="butt", label="stop")
            ax.legend(frameon=False)
    else:
        paint_map(ax, view, view.values[0], limits)
        values = view.values[0].T
        if np.ptp(values) > 1e-9 * np.abs(values).max():
            levels = np.linspace(values.min(), values.max(), 11)[1:-1]
            ax.contour(*view.axes, values, levels, colors="white", linewidths=0.5, alpha=0.5, linestyles="solid")
        if stopped[0].any() and not stopped[0].all():
            ax.contour(*view.axes, stopped[0].T.astype(float), [0.5], colors="#ee6677", linewidths=1.5)
    finish(ax, view, "Value")


def draw_policy(ax: Any, view: View, title: str = "Policy") -> None:
    """A strip for each regime, or a map of the first. Many controls are read off a scale rather than a legend."""
    from matplotlib import cm, colors

    x, count, top = _edges(view.axes[0]), len(view.regimes), len(view.controls) - 1
    curves = []
    if len(view.axes) == 2:
        _paint_decisions(ax, view, _edges(view.axes[1]), view.decisions[0].T)
        if _is_scale(view):
            _name_ticks(ax.figure.colorbar(cm.ScalarMappable(colors.Normalize(0, top), "plasma"), ax=ax), view)
    elif _is_scale(view):
        bands = np.linspace(-0.06 * top, 1.06 * top, count + 1)
        _paint_decisions(ax, view, bands, view.decisions[::-1], alpha=(view.decisions[::-1] < 0).astype(float))
        for decisions, regime in zip(view.decisions, view.regimes, strict=True):
            chosen = np.where(decisions >= 0, decisions, np.nan)
            curves += ax.plot(np.repeat(x, 2)[1:-1], np.repeat(chosen, 2), label=regime)
        _name_ticks(ax.yaxis, view)
    else:
        _paint_decisions(ax, view, np.linspace(-0.5, count - 0.5, count + 1), view.decisions)
        ax.hlines(np.arange(1, count) - 0.5, x[0], x[-1], colors="white", linewidths=2)
        ax.set_yticks(range(count), [regime or title.split()[0].lower() for regime in view.regimes])
        ax.tick_params(axis="y", length=0)
        ax.set_ylim(count - 0.5, -0.5)
    finish(ax, view, title)
    _legend_below(ax, view, curves if count > 1 else [])


def _paint_decisions(ax: Any, view: View, y: Floats, decisions: Ints, **options: Any) -> None:
    from matplotlib import colors

    present = np.unique(view.decisions)
    cmap = colors.ListedColormap([_colour(view, decision) for decision in present])
    x, ranks = _edges(view.axes[0]), np.searchsorted(present, decisions)
    ax.pcolormesh(x, y, ranks, cmap=cmap, vmin=-0.5, vmax=present.size - 0.5, rasterized=True, **options)


def _legend_below(ax: Any, view: View, curves: list[Any]) -> None:
    """The controls that are used, unless they have a scale; then the other decisions, and `curves`."""
    from matplotlib import patches, transforms

    present = np.unique(view.decisions)
    controls = [] if _is_scale(view) else list(present[present >= 0])
    # The edge of the box needs no entry in the legend, but a region outside the domain does.
    inner = view.decisions[(slice(None), *[slice(1, -1)] * len(view.axes))]
    listed = [*controls, *(d for d in present[present < 0][::-1] if d != GIVEN or GIVEN in inner)]
    swatches = [patches.Patch(facecolor=_colour(view, d), edgecolor="#888888", label=view.name(d)) for d in listed]
    if handles := swatches + curves:
        columns = 4 if len(view.axes) == 1 else 3 if len(handles) == 3 else 2
        below = transforms.offset_copy(ax.transAxes, ax.figure.figure, y=-32, units="points")
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
        ax.legend(handles=handles, ncols=columns, frameon=False, fontsize="small", **place)


def _is_scale(view: View) -> bool:
    return len(view.controls) > len(_CONTROLS)


def _colour(view: View, decision: int) -> Any:
    if decision < 0:
        return {GIVEN: "white", STOP: _STOPPED}.get(decision, _MOVES[(MOVE - decision) % len(_MOVES)])
    if _is_scale(view):
        from matplotlib import colormaps

        return colormaps["plasma"](decision / (len(view.controls) - 1))
    return _CONTROLS[decision]


def _name_ticks(scale: Any, view: View) -> None:
    count = len(view.controls)
    ticks = range(0, count, -(-count // 7))
    scale.set_ticks(ticks, labels=[view.controls[k] for k in ticks], fontsize="small")


def _edges(nodes: Floats) -> Floats:
    return np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]]


def finish(ax: Any, view: View, title: str) -> None:
    ax.set(xlabel=view.labels[0], xlim=view.axes[0][[0, -1]])
    if len(view.axes) == 2:
        ax.set(ylabel=view.labels[1], ylim=view.axes[1][[0, -1]])
        if np.isclose(np.ptp(view.axes[0]) / np.ptp(view.axes[1]), 1):
            ax.set_box_aspect(1)
    regime = view.regimes[0] if len(view.regimes) == 1 else ""
    ax.set_title(", ".join(filter(None, [title, regime, view.caption])))
