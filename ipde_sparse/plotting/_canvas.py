"""matplotlib, imported on first use, and the figures that the pictures are drawn on."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..errors import ProblemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = Any


def require_matplotlib() -> None:
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError as error:
        raise ProblemError(
            f"Plots need matplotlib (the 'plot' extra), which cannot be imported: {error}. "
            "Run `pip install matplotlib`."
        ) from None


def new_figure(width: float, height: float, detached: bool = False) -> Figure:
    """A figure that ``pyplot.show`` will show or, if `detached`, one that needs no display and no closing."""
    require_matplotlib()
    if detached:
        from matplotlib import figure

        return figure.Figure(figsize=(width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def on_axes(ax: Any, size: tuple[float, float], draw: Callable[..., None], *arguments: Any) -> Figure:
    """Call ``draw(ax, *arguments)``, in a new figure of this `size` if `ax` is None."""
    if ax is None:
        ax = new_figure(*size).add_subplot()
    elif not hasattr(ax, "pcolormesh"):
        raise ProblemError(f"ax is {type(ax).__name__}; give one matplotlib Axes, or None for a new figure.")
    draw(ax, *arguments)
    return ax.figure.figure  # the whole figure, also for axes inside a subfigure


def literal(text: object) -> str:
    """A name that matplotlib will not read as a formula."""
    return str(text).replace("$", r"\$")
