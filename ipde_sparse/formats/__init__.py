"""Matrices in and out: Matrix Market, SciPy npz, MATLAB and PETSc binary. See ``docs/formats.md``."""

from . import _matlab as matlab
from ._export import export, export_operators, export_policy
from ._files import FORMATS, read_matrix
from ._folder import writing
from ._load import Contents, load
from ._manifest import EQUATION, MANIFEST, check, read_manifest

__all__ = [
    "EQUATION",
    "FORMATS",
    "MANIFEST",
    "Contents",
    "check",
    "export",
    "export_operators",
    "export_policy",
    "load",
    "matlab",
    "read_manifest",
    "read_matrix",
    "writing",
]
