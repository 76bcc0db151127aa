"""Bellman equations as pure algebra: policy iteration, M-matrix checks, operators, linear solvers."""

from ._bellman import Bellman, Layout, as_vector, check_obstacles, sign_of
from ._howard import HowardResult, check_tolerance, howard
from ._iteration import Howard, Stats

__all__ = [
    "Bellman",
    "Howard",
    "HowardResult",
    "Layout",
    "Stats",
    "as_vector",
    "check_obstacles",
    "check_tolerance",
    "howard",
    "sign_of",
]
