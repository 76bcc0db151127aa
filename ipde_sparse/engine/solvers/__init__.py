"""Linear solvers for one policy's matrix, behind one small interface."""

from ._choose import make_solver, team_of
from ._elimination import Elimination, substitute_sparse
from ._interface import Inverse, LinearSolver
from ._krylov import Krylov
from ._transposed import Transposed
from ._tridiagonal import eliminate, substitute

__all__ = [
    "Elimination",
    "Inverse",
    "Krylov",
    "LinearSolver",
    "Transposed",
    "eliminate",
    "make_solver",
    "substitute",
    "substitute_sparse",
    "team_of",
]
