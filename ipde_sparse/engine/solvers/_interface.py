"""What policy iteration asks of a linear solver, and what the built-in ones ask of a preconditioner."""

from typing import Protocol

import numpy as np

from ..._types import Floats
from ...errors import ConvergenceError
from ..policy import PolicyMatrix
from ._transposed import Transposed


class LinearSolver(Protocol):
    """An object that can be passed as ``linear_solver``.

    If it has the counters ``iterations`` and ``setups``, they appear in the result's ``stats``.

    Examples
    --------
    >>> from scipy.sparse.linalg import spsolve
    >>> from ipde_sparse import Bellman, howard
    >>> class Plain:
    ...     def solve(self, matrix, rhs, rtol):
    ...         return spsolve(matrix.tocsr(), rhs)
    >>> howard(Bellman([[[2.0, -1.0], [-1.0, 2.0]]], [[1.0, 1.0]]), linear_solver=Plain()).values
    array([1., 1.])
    """

    def solve(self, matrix: PolicyMatrix | Transposed, rhs: Floats, rtol: float) -> Floats:
        """Return x with ``|matrix @ x - rhs| <= rtol * |rhs|``, or as close as it can get.

        `matrix` is a nonsingular M-matrix with ``shape``, ``@``, ``tocsr()``, ``stand_in()`` (a sparse matrix
        to build a preconditioner on) and ``version`` (unchanged while the matrix is). SciPy's iterative solvers
        take it as it is. For a distribution it is the transpose of a policy's matrix.
        """


class Inverse:
    """An approximate inverse, built for one matrix and kept for later ones."""

    cost = 0.0  # of building it, in Krylov iterations
    exact = False  # for the matrix that it was built on

    def follow(self, matrix: PolicyMatrix) -> None:
        """Take what is cheap to take from a changed matrix."""

    def __call__(self, vector: Floats) -> Floats:
        raise NotImplementedError

    def transposed(self, vector: Floats) -> Floats:
        raise NotImplementedError


class Unsuitable(Exception):
    """An `Inverse` of this kind cannot be built for this matrix."""


class Supervised:
    """A user's solver, with its answers checked against the true residual."""

    def __init__(self, solver: LinearSolver) -> None:
        self._solver = solver

    @property
    def iterations(self) -> int:
        return getattr(self._solver, "iterations", 0)

    @property
    def setups(self) -> int:
        return getattr(self._solver, "setups", 0)

    def solve(self, matrix: PolicyMatrix | Transposed, rhs: Floats, rtol: float) -> Floats:
        answer = self._solver.solve(matrix, rhs.copy(), rtol)
        name = type(self._solver).__name__
        if not isinstance(answer, np.ndarray) or answer.shape != rhs.shape:
            raise ConvergenceError(f"{name}.solve must return just the solution, an array of shape {rhs.shape}.")
        with np.errstate(all="ignore"):
            left, before = np.linalg.norm(matrix @ answer - rhs), np.linalg.norm(rhs)
        if not left <= before:
            raise ConvergenceError(
                f"{name}.solve raised the residual from {before:.1e} to {left:.1e}. "
                "Check that solver, or use linear_solver='auto'."
            )
        return answer
