"""Jump terms as weights ≥ 0: a convolution where the jumps allow it, and scattered entries elsewhere."""

from ._quadrature import JumpPart, Trial
from ._term import JumpTerm, Kernels

__all__ = ["JumpPart", "JumpTerm", "Kernels", "Trial"]
