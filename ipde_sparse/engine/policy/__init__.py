"""Choosing rows: the equation, policy improvement, the matrix of a policy, and the error bound."""

from ._barrier import Barrier
from ._equation import Equation, Family
from ._improve import Choice, improve, is_game
from ._kernels import LOWER, NONE, UPPER
from ._pace import Pace
from ._policy_matrix import PolicyMatrix
from ._proper import make_proper, residual_of, singular

__all__ = [
    "LOWER",
    "NONE",
    "UPPER",
    "Barrier",
    "Choice",
    "Equation",
    "Family",
    "Pace",
    "PolicyMatrix",
    "improve",
    "is_game",
    "make_proper",
    "residual_of",
    "singular",
]
