"""From a stated problem to the rows that its choices offer. `Scheme` gives the equation of any `Step`."""

from ._choices import Explicit, Step
from ._control import Shares
from ._events import Happened
from ._line import Line, is_line, line_over
from ._scheme import Scheme
from ._speed import is_invariant, speed_of
from ._system import System, assemble, check_positive

__all__ = [
    "Explicit",
    "Happened",
    "Line",
    "Scheme",
    "Shares",
    "Step",
    "System",
    "assemble",
    "check_positive",
    "is_invariant",
    "is_line",
    "line_over",
    "speed_of",
]
