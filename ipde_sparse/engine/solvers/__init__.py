"""Linear solvers for one policy's matrix, behind one small interface."""

from ._choose import make_solver, team_of
from ._interface import LinearSolver

__all__ = ["LinearSolver", "make_solver", "team_of"]
