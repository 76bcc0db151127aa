"""Choosing rows: the equation and its choices, policy improvement and evaluation, and the error bound."""

from ._equation import CONTROL, MOVE, OPPOSE, STOP, Choice, Equation, Greedy, Rows, Wording, obstacles, stopping
from ._evaluation import Evaluator
from ._improve import best_of, improve
from ._kernels import FLOOR, NONE, Contest, Offer, compete, decide, largest
from ._pace import Pace
from ._policy_matrix import PolicyMatrix
from ._proper import leading_to, make_proper, reached_from, singular, stuck_rows
from ._search import CLOSE, QUICK, WIDE, maximise
from ._settle import Outcome, settle, warn_if_swamped
from ._softening import is_creeping, softened

__all__ = [
    "CLOSE",
    "CONTROL",
    "FLOOR",
    "MOVE",
    "NONE",
    "OPPOSE",
    "QUICK",
    "STOP",
    "WIDE",
    "Choice",
    "Contest",
    "Equation",
    "Evaluator",
    "Greedy",
    "Offer",
    "Outcome",
    "Pace",
    "PolicyMatrix",
    "Rows",
    "Wording",
    "best_of",
    "compete",
    "decide",
    "improve",
    "is_creeping",
    "largest",
    "leading_to",
    "make_proper",
    "maximise",
    "obstacles",
    "reached_from",
    "settle",
    "singular",
    "softened",
    "stopping",
    "stuck_rows",
    "warn_if_swamped",
]
