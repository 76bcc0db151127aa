"""From a stated problem to matrices: stencils, jump quadrature, boundaries."""

from ._parts import InTime
from ._scheme import Scheme, Side, Weights
from ._system import System, assemble, check_positive

__all__ = ["InTime", "Scheme", "Side", "System", "Weights", "assemble", "check_positive"]
