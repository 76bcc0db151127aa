"""What the user states: grids, controls and problems. No matrices."""

from ._coefficient import Coefficient, Field, call, frozen, matrix, real_values, takes_time, vector
from ._control import Control, Jumps
from ._grid import Grid, clustered, describe_point, uniform_step
from ._problem import Problem, Regimes

__all__ = [
    "Coefficient",
    "Control",
    "Field",
    "Grid",
    "Jumps",
    "Problem",
    "Regimes",
    "call",
    "clustered",
    "describe_point",
    "frozen",
    "matrix",
    "real_values",
    "takes_time",
    "uniform_step",
    "vector",
]
