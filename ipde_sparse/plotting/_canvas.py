"""matplotlib, imported on first use, and the figures that the pictures are drawn on."""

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


def axes_or_new(ax: Any, width: float, height: float) -> Any:
    if ax is None:
        return new_figure(width, height).add_subplot()
    if not hasattr(ax, "pcolormesh"):
        raise ProblemError(f"ax is {type(ax).__name__}; give one matplotlib Axes, or None for a new figure.")
    return ax


def figure_of(ax: Any) -> Figure:
    """The whole figure, also for axes inside a subfigure."""
    return ax.figure.figure


def literal(text: object) -> str:
    """A name that matplotlib will not read as a formula."""
    return str(text).replace("$", r"\$")
