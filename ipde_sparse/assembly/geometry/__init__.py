"""What a grid and its boundary fix once: the nodes, the sides of the box, and where a point lands."""

from ._boundary import Boundary
from ._nodes import Geometry, Nodes

__all__ = ["Boundary", "Geometry", "Nodes"]
