"""Monotone sparse solvers for Bellman equations of controlled Lévy processes.

The names listed here, and those in the ``__all__`` of `levy`, `gallery`, `plotting` and `testing`, are the
public interface. All else may change.
"""

from . import gallery, levy, plotting, testing
from .assembly._system import System, assemble
from .engine._bellman import Bellman
from .engine._check import check_m_matrix
from .engine._howard import HowardResult, howard
from .engine._iteration import Stats
from .engine._operator import Operator
from .engine.solvers import LinearSolver
from .errors import ConvergenceError, FormatError, IPDEError, MonotonicityError, ProblemError, SizeError
from .formats import export, export_operators, export_policy, load, read_matrix
from .model._control import Control, Jumps
from .model._grid import Grid, clustered
from .model._problem import Problem, Regimes
from .stepping._box import BoxCheck, check_box
from .stepping._converge import converge
from .stepping._convergence import Convergence
from .stepping._methods import BDF2, Theta
from .stepping._solution import Solution
from .stepping._solve import solve
from .stepping._stationary import solve_stationary

__version__ = "0.1.0"

__all__ = [
    "BDF2",
    "Bellman",
    "BoxCheck",
    "Control",
    "Convergence",
    "ConvergenceError",
    "FormatError",
    "Grid",
    "HowardResult",
    "IPDEError",
    "Jumps",
    "LinearSolver",
    "MonotonicityError",
    "Operator",
    "Problem",
    "ProblemError",
    "Regimes",
    "SizeError",
    "Solution",
    "Stats",
    "System",
    "Theta",
    "assemble",
    "check_box",
    "check_m_matrix",
    "clustered",
    "converge",
    "export",
    "export_operators",
    "export_policy",
    "gallery",
    "howard",
    "levy",
    "load",
    "plotting",
    "read_matrix",
    "solve",
    "solve_stationary",
    "testing",
]
