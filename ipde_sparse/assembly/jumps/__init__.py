"""Jump terms as weights ≥ 0: a convolution where the jumps allow it, and scattered entries elsewhere.

`_term` chooses between `_convolved`, `_graded` and `_scattered`, which make the weights. `_inflow` and `_sides` handle
what lands beyond the box.
"""

from ._quadrature import JumpPart, Trial
from ._sizes import Sizes
from ._term import JumpTerm, Kernels

__all__ = ["JumpPart", "JumpTerm", "Kernels", "Sizes", "Trial"]
