"""Time stepping, stationary solves, refinement, and the `Solution`."""

from ._derivative import Derivative
from ._distribution import distribution
from ._ergodic import solve_ergodic, why_not_ergodic
from ._interpolate import interpolate
from ._law import Distribution
from ._load import load_solution
from ._methods import BDF2, Theta
from ._solution import Solution
from ._solve import solve
from ._stationary import solve_stationary
from ._times import stated_times, times_of

__all__ = [
    "BDF2",
    "Derivative",
    "Distribution",
    "Solution",
    "Theta",
    "distribution",
    "interpolate",
    "load_solution",
    "solve",
    "solve_ergodic",
    "solve_stationary",
    "stated_times",
    "times_of",
    "why_not_ergodic",
]
