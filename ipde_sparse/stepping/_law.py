"""The law of the controlled state on a grid."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Floats
from ..errors import AccuracyWarning, ProblemError
from ..model import Coefficient, Grid, frozen
from ..plotting import draw_distribution
from ._solution import Solution
from ._times import saved_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Distribution:
    """Masses on the nodes, from `distribution`. With `Regimes`, arrays have a first axis for the regimes.

    Attributes
    ----------
    mass : ndarray
        Probabilities, or with ``discounted=True`` state prices.
    lost : float
        The mass that has been stopped or has left the box; with `mass` it sums to one. Among state prices, it is the
        price of one unit that is paid when that happens.
    grid : Grid
    time : float or None
        The solver's time, which runs down to 0; None for an invariant law.
    solution : Solution or None
        Whose choices were followed. None if there were none to make, and the problem has no values.

    Examples
    --------
    >>> from ipde_sparse import Control, Problem, distribution
    >>> law = distribution(Problem(Control(diffusion=1, drift=lambda x: -x)), Grid(np.linspace(-7, 7, 141)))
    >>> round(law.mean(lambda x: x**2), 6)
    1.0
    """

    mass: Floats
    lost: float
    grid: Grid
    time: float | None
    solution: Solution | None
    _saved: dict[float, "Distribution"] = field(default_factory=dict)

    @property
    def density(self) -> Floats:
        """The mass over the volume of each node's cell, which on an edge is half a cell."""
        widths = []
        for line, wraps in zip(self.grid.axes, self.grid.periodic, strict=True):
            gaps = np.diff(line)
            widths.append((np.append(gaps, gaps[0] * wraps) + np.append(gaps[0] * wraps, gaps)) / 2)
        return self.mass / math.prod(np.ix_(*widths))

    def mean(self, f: Any) -> float:
        """Σ mass·f, for a coefficient or an array that broadcasts to `mass`. It may be infinite where that is 0."""
        shape = () if callable(f) else np.shape(f)
        if len(shape) != self.mass.ndim or any(n not in (1, m) for n, m in zip(shape, self.mass.shape, strict=True)):
            points = np.meshgrid(*self.grid.axes, indexing="ij")
            f = Coefficient(frozen(f), self.grid, "integrand").at(self.time or 0.0, points)
        values = np.where(self.mass != 0, f, 0.0)
        if not (finite := np.isfinite(values)).all():
            place = self.grid._describe(int(finite.argmin()) % self.grid.size)
            raise ProblemError(f"The integrand is not finite at {place}, where there is mass; give a number there.")
        sizes, terms = np.abs(self.mass), np.abs(self.mass * values)
        if (noise := terms[sizes < 1e-14 * sizes.max()].sum()) > 1e-6 * max(terms.sum(), 1):
            warnings.warn(
                f"{noise:.1e} of this mean comes from masses that may be round-off, where the integrand is huge. "
                "Narrow the box, or take the mean of something that does not grow: a put in place of a call.",
                AccuracyWarning,
                stacklevel=2,
            )
        return float(np.vdot(self.mass, values))

    def at(self, t: float) -> "Distribution":
        """The law at a time that was listed in ``save_at``: after ``horizon - t``, and before the events at `t`."""
        if self.time is None:
            raise ProblemError("An invariant law has no times; use its mass.")
        return saved_at({**self._saved, self.time: self}, t)

    def plot(self, *, at: Sequence[float | None] | None = None, labels: Sequence[str] | None = None) -> "Figure":
        """Draw the density, with its atoms marked. The arguments are those of `Solution.plot`."""
        return draw_distribution(self.grid.axes, self.density, self.mass, self.time, at, labels)

    def __repr__(self) -> str:
        when, shape = "invariant" if self.time is None else f"t={self.time:g}", "×".join(map(str, self.mass.shape))
        return f"Distribution({shape} nodes, {when}, mass={self.mass.sum():.6g}, lost={self.lost:.3g})"
