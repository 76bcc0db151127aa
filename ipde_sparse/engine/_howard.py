"""The public entry to policy iteration."""

import numbers
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._types import Flags, Floats, Ints
from ..errors import ProblemError
from ._bellman import Bellman, as_vector
from ._iteration import Howard, Stats
from .policy import settle, warn_if_swamped
from .solvers import LinearSolver, make_solver, team_of


@dataclass(frozen=True, repr=False, eq=False)
class HowardResult:
    """The solution of a `Bellman` equation.

    Attributes
    ----------
    values : ndarray
        One value per row.
    policy : ndarray of int
        The best control in each row; where the row is stopped, the best if it were to continue.
    stopped : ndarray of bool
        Where an obstacle binds.
    error_bound : float
        A proved bound on the largest distance to the exact solution.
    stats : Stats
    """

    values: Floats
    policy: Ints
    stopped: Flags
    error_bound: float
    stats: Stats

    def __repr__(self) -> str:
        return (
            f"HowardResult({self.values.size:,} rows, error_bound={self.error_bound:.1e}, "
            f"{self.stats.policy_iterations} policy iterations, {self.stats.seconds:.2g} s)"
        )


def howard(
    bellman: Bellman,
    *,
    start: ArrayLike | None = None,
    linear_solver: str | LinearSolver = "auto",
    tol: float = 1e-9,
) -> HowardResult:
    """Solve a discrete Bellman equation by policy iteration.

    Parameters
    ----------
    bellman : Bellman
    start : array_like, optional
        A guess at the values.
    linear_solver : {"auto", "amg", "direct", "suitesparse", "petsc"} or LinearSolver
    tol : float
        The error to reach, relative to the largest value. Where round-off puts it out of reach the iteration
        stops at that floor, and ``error_bound`` tells.

    Examples
    --------
    >>> from ipde_sparse import Bellman, howard
    >>> stay, move = [[1.0, 0.0], [0.0, 1.0]], [[2.0, -1.0], [0.0, 1.0]]
    >>> result = howard(Bellman([stay, move], [[3.0, 1.0], [2.0, 5.0]]))
    >>> result.values, result.policy.tolist()
    (array([1.5, 1. ]), [1, 0])
    """
    if not isinstance(bellman, Bellman):
        raise ProblemError(f"howard takes a Bellman, not {type(bellman).__name__}; use Bellman(matrices, rhs).")
    check_tolerance(tol)
    solver = make_solver(linear_solver)
    iteration, team = Howard(solver), team_of(solver)
    with team.together():
        equation = bellman._equation()
        size = equation.partition.size
        if start is None:
            start = np.zeros(size) if bellman._start is None else bellman._start
        values = as_vector(start, size, "start", finite=True)
        if team.count > 1:
            equation = equation.restricted(team.partition(size, [team.share(size)]))
        result = HowardResult(*settle(iteration.solve(equation, values, tol), tol), iteration.stats)
    given = [each for each in (bellman.rhs[0], bellman.lower, bellman.upper) if each is not None]
    data = lambda: np.max([np.where(np.isfinite(each), np.abs(each), np.zeros(size)) for each in given], axis=0)
    free = equation.coupled
    warn_if_swamped(result.values, result.error_bound, free, free, data, equation.wording.describe, stacklevel=3)
    return result


def check_tolerance(tol: float) -> None:
    if not isinstance(tol, numbers.Real) or not 0 <= tol < 1:
        raise ProblemError(f"tol is {tol!r}; it is relative to the size of the solution, so give 0 ≤ tol < 1.")
