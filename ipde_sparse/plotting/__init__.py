"""Pictures of solutions, refinement studies and matrices. They need matplotlib, the ``plot`` extra.

Every function returns the ``Figure`` and shows nothing: call ``pyplot.show()`` or ``figure.savefig(...)``.
"""

from typing import Any, Protocol, runtime_checkable

from ..errors import ProblemError
from . import _sparsity
from ._canvas import Axes, on_axes
from ._canvas import Figure as Figure
from ._canvas import require_matplotlib as require_matplotlib
from ._convergence_picture import Refinement as Refinement
from ._convergence_picture import draw_convergence as draw_convergence
from ._distribution_picture import draw_distribution as draw_distribution
from ._pictures import draw_chosen, draw_policy, draw_value
from ._pictures import draw_solution as draw_solution
from ._view import At, Labels
from ._view import Choices as Choices
from ._view import View as View
from ._view import axis_labels as axis_labels
from ._view import view_of as view_of

__all__ = ["plot_convergence", "plot_policy", "plot_solution", "plot_sparsity", "plot_stopping", "plot_value"]

_PANEL = (6, 4.4)  # inches


@runtime_checkable
class _Solution(Protocol):
    """Results hand over their own plain arrays, so that the pictures need not know them."""

    def _view(self, at: At, labels: Labels) -> View: ...


@runtime_checkable
class _Convergence(Protocol):
    def _refinement(self) -> Refinement: ...


def plot_solution(solution: _Solution, *, at: At = None, labels: Labels = None) -> Figure:
    """The value, the chosen variables and the policy, for every regime. The same as ``solution.plot()``.

    Parameters
    ----------
    solution : Solution
    at : tuple, optional
        A slice, with one entry per axis: None for the one or two axes to draw, and for each other a coordinate,
        whose nearest node is taken. By default the first two axes are drawn, at the middle node of the others.
    labels : sequence of str, optional
        A name for each axis of the grid.

    Examples
    --------
    >>> from ipde_sparse import gallery
    >>> plot_solution(gallery.get("uncertain-butterfly", nodes=81).solve()).axes[0].get_title()
    'Value, t = 0.25'
    """
    return draw_solution(_view_of(solution, at, labels))


def plot_value(
    solution: _Solution, *, at: At = None, labels: Labels = None, regime: int | None = None, ax: Axes | None = None
) -> Figure:
    """The value, as curves or as a map, with the stopping region marked.

    Parameters
    ----------
    solution, at, labels
        As for `plot_solution`.
    regime : int, optional
        The one regime to draw. A map shows only one, so it needs this if there are several.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default in a new figure.

    Examples
    --------
    >>> from ipde_sparse import gallery
    >>> plot_value(gallery.get("spread", nodes=9).solve(), at=(None, 0)).axes[0].get_title()
    'Value, t = 1, y = 0'
    """
    view = _one_panel(solution, at, labels, regime)
    return on_axes(ax, _PANEL, draw_value, view)


def plot_policy(
    solution: _Solution,
    *,
    at: At = None,
    labels: Labels = None,
    regime: int | None = None,
    ax: Axes | None = None,
    variable: str | None = None,
) -> Figure:
    """The best control at each node, by name, and where it is best to stop, to switch or to intervene.

    The parameters are those of `plot_value`, and `variable` names one of ``solution.chosen`` to draw instead; where
    nothing else is chosen, the first is drawn. Nodes that take the boundary value are left white.

    Examples
    --------
    >>> from ipde_sparse import gallery
    >>> figure = plot_policy(gallery.get("uncertain-butterfly", nodes=81).solve())
    >>> len(figure.axes[0].get_legend().get_texts())
    2
    """
    view = _one_panel(solution, at, labels, regime)
    if variable is None and (view.has_choice or not view.chosen):
        return _decisions(view, "Policy", ax)
    if variable not in [None, *view.chosen]:
        raise ProblemError(f"variable is {variable!r}; those chosen in this picture are {list(view.chosen)}.")
    return on_axes(ax, _PANEL, draw_chosen, view, variable or next(iter(view.chosen)))


def plot_stopping(
    solution: _Solution, *, at: At = None, labels: Labels = None, regime: int | None = None, ax: Axes | None = None
) -> Figure:
    """Where to continue, to stop, to switch and to intervene. The parameters are those of `plot_value`.

    Examples
    --------
    >>> from ipde_sparse import gallery
    >>> figure = plot_stopping(gallery.get("merton-american-put", nodes=71).solve())
    >>> [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    ['continue', 'stop']
    """
    return _decisions(_one_panel(solution, at, labels, regime).without_controls(), "Stopping region", ax)


def plot_convergence(study: _Convergence) -> Figure:
    """The values of a refinement study with its stated error, and their changes. The same as ``study.plot()``.

    Examples
    --------
    >>> from ipde_sparse import gallery
    >>> len(plot_convergence(gallery.get("barrier-call", nodes=41, steps=5).converge()).axes)
    2
    """
    if not isinstance(study, _Convergence):
        raise ProblemError(f"Got a {type(study).__name__}; give the Convergence that converge returns.")
    return draw_convergence(study._refinement())


def plot_sparsity(matrix: Any, *, ax: Axes | None = None) -> Figure:
    """Where a square matrix has entries: red for positive, blue for negative, darker for larger.

    Beyond 400 rows, a pixel shows the entry of largest size in its block. A large convolution is never formed:
    it is drawn from a sample of its rows and offsets.

    Parameters
    ----------
    matrix : sparse matrix, array_like or Operator
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> plot_sparsity([[2, -1], [0, 2]]).axes[0].get_title()
    '2 rows, 3 entries'
    """
    return on_axes(ax, (6.4, 5.2), _sparsity.draw, *_sparsity.pixels(matrix))


def _view_of(solution: _Solution, at: At, labels: Labels) -> View:
    if not isinstance(solution, _Solution):
        raise ProblemError(
            f"Got a {type(solution).__name__}; give the Solution that solve or solve_stationary returns."
        )
    return solution._view(at, labels)


def _one_panel(solution: _Solution, at: At, labels: Labels, regime: int | None) -> View:
    view = _view_of(solution, at, labels)
    if regime is not None:
        return view.only(regime)
    if len(view.axes) == 2 and len(view.regimes) > 1:
        raise ProblemError(
            f"One map cannot show {len(view.regimes)} regimes; give regime=, or use plot_solution for all of them."
        )
    return view


def _decisions(view: View, title: str, ax: Any) -> Figure:
    size = (5.5, 4.8) if len(view.axes) == 2 else (7, 2.2 + 0.3 * len(view.regimes))
    return on_axes(ax, size, draw_policy, view, title)
