"""The error of the grid and of the box, judged by solving again."""

from ._box import BoxCheck, check_box
from ._converge import converge
from ._convergence import Convergence
from ._refine import step_count, with_counts, with_steps

__all__ = ["BoxCheck", "Convergence", "check_box", "converge", "step_count", "with_counts", "with_steps"]
