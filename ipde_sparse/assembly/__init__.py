"""From a stated problem to the rows that its choices offer. `Scheme` gives the equation of any `Step`."""

from ._choices import Explicit, Step
from ._control import Shares
from ._events import Happened
from ._scheme import Scheme
from ._speed import is_invariant, speed_of
from ._system import System, assemble, check_positive
from ._tables import ShortJumps, Tables, is_line, is_repeated, line_over, repeated, short_jumps

__all__ = [
    "Explicit",
    "Happened",
    "Scheme",
    "Shares",
    "ShortJumps",
    "Step",
    "System",
    "Tables",
    "assemble",
    "check_positive",
    "is_invariant",
    "is_line",
    "is_repeated",
    "line_over",
    "repeated",
    "short_jumps",
    "speed_of",
]
