"""What a grid, its boundary and its domain fix once, and coefficients sampled on its nodes."""

from ._boundary import Boundary
from ._domain import NEAR, Domain
from ._landing import Landing, land
from ._nodes import Nodes, flat_grid
from ._sampling import Sampled, Sites, unchanged

__all__ = ["NEAR", "Boundary", "Domain", "Landing", "Nodes", "Sampled", "Sites", "flat_grid", "land", "unchanged"]
