"""What the user states: grids, controls and problems. No matrices."""

from ._averaged import Averaged, averaged, hat_means
from ._coefficient import (
    UNCHOSEN,
    Chosen,
    Coefficient,
    Field,
    Signature,
    as_stated,
    call,
    frozen,
    matrix,
    real_values,
    signature,
    vector,
)
from ._control import Control, Jumps
from ._grid import Grid, clustered, describe_point, uniform_step
from ._moves import Event, Impulse, Push
from ._problem import Problem, Regimes, mapped
from ._sides import Outside, Slope

__all__ = [
    "UNCHOSEN",
    "Averaged",
    "Chosen",
    "Coefficient",
    "Control",
    "Event",
    "Field",
    "Grid",
    "Impulse",
    "Jumps",
    "Outside",
    "Problem",
    "Push",
    "Regimes",
    "Signature",
    "Slope",
    "as_stated",
    "averaged",
    "call",
    "clustered",
    "describe_point",
    "frozen",
    "hat_means",
    "mapped",
    "matrix",
    "real_values",
    "signature",
    "uniform_step",
    "vector",
]
