"""Lévy measures ν: how often jumps of each size z happen.

Every measure has ∫ min(|z|², 1) ν(dz) < ∞. For one of your own, pass a function to `Density` or subclass
`Measure`.
"""

from ._atoms import Atoms
from ._density import Density
from ._fractional import FractionalLaplacian
from ._measure import Measure
from ._merton import Merton
from ._nig import NIG
from ._radial import condensed as condensed
from ._rule import Rule as Rule
from ._rule import condense as condense
from ._tempered import CGMY, Kou, VarianceGamma

__all__ = ["CGMY", "NIG", "Atoms", "Density", "FractionalLaplacian", "Kou", "Measure", "Merton", "VarianceGamma"]
