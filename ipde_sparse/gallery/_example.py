"""A problem together with all that is needed to solve it."""

from dataclasses import dataclass, field
from typing import Any

from .._types import Floats
from ..accuracy import Convergence, converge
from ..model import Grid, Problem, Regimes
from ..stepping import BDF2, Solution, solve, solve_stationary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Example:
    """A named problem with its grid, its options and, where one is known, its answer.

    Attributes
    ----------
    name, summary : str
    problem : Problem or Regimes
    grid : Grid
    horizon : float or None
        None for a stationary problem.
    steps : int, ndarray or None
        A count, or the times from 0 to `horizon`.
    options : dict
        Keyword arguments for `solve`, `solve_stationary` and `converge`.
    at : tuple of float
        The point of interest.
    reference : float, tuple of float or None
        The value there, by another method. With `Regimes`, one for each.
    source : str or None
        Where `reference` comes from.
    sides : list or None
        The sides where the box cuts off a larger domain, for `converge` and `check_box`.

    Examples
    --------
    >>> from ipde_sparse import gallery
    >>> example = gallery.get("merton-put")
    >>> round(example.solve()(*example.at), 2), example.reference
    (3.15, 3.149026)
    """

    name: str = ""
    summary: str
    problem: Problem | Regimes
    grid: Grid
    horizon: float | None = None
    steps: int | Floats | None = None
    options: dict[str, Any] = field(default_factory=dict)
    at: tuple[float, ...]
    reference: float | tuple[float, ...] | None = None
    source: str | None = None
    sides: list[Any] | None = None

    def solve(self, **overrides: Any) -> Solution:
        """Call `solve` or `solve_stationary`; `overrides` replace any of its arguments."""
        arguments = {"problem": self.problem, "grid": self.grid, **self.options, **overrides}
        if self.horizon is None:
            return solve_stationary(**arguments)
        return solve(**{"horizon": self.horizon, "steps": self.steps, **arguments})

    def converge(self, **overrides: Any) -> Convergence:
        """Call `converge`, starting from this grid; `overrides` replace any of its arguments."""
        stated = {name: getattr(self, name) for name in ("problem", "grid", "horizon", "steps", "at", "sides")}
        return converge(**{**stated, **self.options, **overrides})

    def __repr__(self) -> str:
        return f"Example({self.name!r}: {self.summary})"


def in_time(*, grid: Grid, at: Any = None, options: Any = None, **stated: Any) -> Example:
    """An example that is stepped by `BDF2`, and read at the origin unless `at` is given."""
    options = {"stepping": BDF2(), **(options or {})}
    return Example(grid=grid, at=at or (0.0,) * len(grid.axes), options=options, **stated)
