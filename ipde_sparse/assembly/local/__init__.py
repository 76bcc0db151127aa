"""Diffusion and drift as stencils with weights ≥ 0."""

from ._diffusion import Moments, OwnMoments
from ._stencil import Local, Stencil, leaving

__all__ = ["Local", "Moments", "OwnMoments", "Stencil", "leaving"]
