"""Matrices and solutions in and out: Matrix Market, npz, MATLAB, PETSc binary and CSV. See ``docs/formats.md``."""

from ._export import export, export_operators, export_policy
from ._files import FORMATS, read_matrix
from ._load import load, read_equation
from ._manifest import MANIFEST, read_manifest
from ._results import RESULT_FORMATS, read_result, write_result
from ._target import Target

__all__ = [
    "FORMATS",
    "MANIFEST",
    "RESULT_FORMATS",
    "Target",
    "export",
    "export_operators",
    "export_policy",
    "load",
    "read_equation",
    "read_manifest",
    "read_matrix",
    "read_result",
    "write_result",
]
