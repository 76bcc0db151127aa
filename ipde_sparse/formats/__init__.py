"""Matrices in and out: Matrix Market, SciPy npz, MATLAB and PETSc binary. See ``docs/formats.md``."""

from ._export import export, export_operators, export_policy
from ._files import read_matrix
from ._load import load

__all__ = ["export", "export_operators", "export_policy", "load", "read_matrix"]
