"""Monotone sparse solvers for Bellman equations of controlled Lévy processes.

The names listed here, and those in the ``__all__`` of `levy`, `gallery`, `plotting` and `testing`, are the
public interface. All else may change.
"""

from . import gallery, levy, plotting, testing
from .accuracy import BoxCheck, Convergence, check_box, converge
from .assembly import System, assemble
from .engine import Bellman, HowardResult, Stats, howard
from .engine.operators import Operator, check_m_matrix
from .engine.solvers import LinearSolver
from .errors import (
    AccuracyWarning,
    ConvergenceError,
    FormatError,
    IPDEError,
    MonotonicityError,
    ProblemError,
    SizeError,
)
from .formats import export, export_operators, export_policy, load, read_matrix
from .model import Control, Event, Grid, Impulse, Jumps, Outside, Problem, Push, Regimes, Slope, averaged, clustered
from .stepping import (
    BDF2,
    Derivative,
    Distribution,
    Solution,
    Theta,
    distribution,
    load_solution,
    solve,
    solve_ergodic,
    solve_stationary,
)

__version__ = "0.1.0"

__all__ = [
    "BDF2",
    "AccuracyWarning",
    "Bellman",
    "BoxCheck",
    "Control",
    "Convergence",
    "ConvergenceError",
    "Derivative",
    "Distribution",
    "Event",
    "FormatError",
    "Grid",
    "HowardResult",
    "IPDEError",
    "Impulse",
    "Jumps",
    "LinearSolver",
    "MonotonicityError",
    "Operator",
    "Outside",
    "Problem",
    "ProblemError",
    "Push",
    "Regimes",
    "SizeError",
    "Slope",
    "Solution",
    "Stats",
    "System",
    "Theta",
    "assemble",
    "averaged",
    "check_box",
    "check_m_matrix",
    "clustered",
    "converge",
    "distribution",
    "export",
    "export_operators",
    "export_policy",
    "gallery",
    "howard",
    "levy",
    "load",
    "load_solution",
    "plotting",
    "read_matrix",
    "solve",
    "solve_ergodic",
    "solve_stationary",
    "testing",
]
