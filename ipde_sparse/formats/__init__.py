"""Matrices and solutions in and out: Matrix Market, npz, MATLAB, PETSc binary and CSV. See ``docs/formats.md``."""

from ._export import export, export_operators, export_policy
from ._files import FORMATS, read_matrix
from ._load import Contents, load
from ._manifest import EQUATION, MANIFEST, check, read_manifest
from ._results import RESULT_FORMATS, read_result, write_result
from ._target import Target

__all__ = [
    "EQUATION",
    "FORMATS",
    "MANIFEST",
    "RESULT_FORMATS",
    "Contents",
    "Target",
    "check",
    "export",
    "export_operators",
    "export_policy",
    "load",
    "read_manifest",
    "read_matrix",
    "read_result",
    "write_result",
]
