"""Time stepping, stationary solves, refinement, and the `Solution`."""

from ._interpolate import interpolate
from ._methods import BDF2, Theta
from ._solution import Solution
from ._solve import solve
from ._stationary import solve_stationary
from ._times import stated_times

__all__ = ["BDF2", "Solution", "Theta", "interpolate", "solve", "solve_stationary", "stated_times"]
