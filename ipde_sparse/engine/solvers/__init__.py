"""Linear solvers for one policy's matrix, behind one small interface."""

from ._choose import make_solver, team_of
from ._interface import LinearSolver
from ._transposed import Transposed
from ._tridiagonal import eliminate, substitute

__all__ = ["LinearSolver", "Transposed", "eliminate", "make_solver", "substitute", "team_of"]
