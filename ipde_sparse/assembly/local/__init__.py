"""Diffusion and drift as stencils with weights ≥ 0."""

from ._diffusion import OwnMoments
from ._stencil import Moments, local_matrix

__all__ = ["Moments", "OwnMoments", "local_matrix"]
