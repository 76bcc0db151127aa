"""Diffusion and drift as stencils with weights ≥ 0."""

from ._diffusion import Moments, OwnMoments
from ._stencil import Branch, Local, Stencil, leaving
from ._three_point import ANY, BACKWARD, CENTRAL, FORWARD

__all__ = ["ANY", "BACKWARD", "CENTRAL", "FORWARD", "Branch", "Local", "Moments", "OwnMoments", "Stencil", "leaving"]
