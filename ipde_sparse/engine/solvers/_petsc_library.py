"""Starting PETSc, and its options database."""

import contextlib
import functools
import itertools
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from ...errors import ProblemError

SOLVER_OPTIONS = ("ksp_", "pc_", "sub_", "mg_", "mat_")


def load() -> Any:
    """The module ``petsc4py.PETSc``, started with the command line's options."""
    started = "petsc4py.PETSc" in sys.modules
    try:
        import petsc4py

        if not started:
            petsc4py.init(sys.argv)
        from petsc4py import PETSc
    except ImportError as error:
        raise ProblemError(
            f"linear_solver='petsc' needs petsc4py (the 'petsc' extra), which cannot be imported: {error}. "
            "On Debian 12 run `apt-get install --no-install-recommends libpetsc-real-dev openmpi-bin`, then "
            "`pip install numpy wheel setuptools==65.5.0`, then "
            "`PETSC_DIR=/usr/lib/petsc pip install --no-build-isolation --no-deps petsc4py==3.18.5`. "
            "Or use linear_solver='auto'."
        ) from None
    if PETSc.ScalarType(0).dtype != float:
        raise ProblemError(
            f"This PETSc computes in {PETSc.ScalarType.__name__}; build petsc4py on one with real double precision."
        )
    if not started:
        PETSc.Sys.popSignalHandler()  # signals stay Python's
    _read_command_line(PETSc)
    return PETSc


@functools.cache
def _read_command_line(petsc: Any) -> None:
    """A script that imports PETSc itself starts it without the command line; add the solver's options from it."""
    options = petsc.Options()
    for word, following in itertools.pairwise([*sys.argv[1:], "-end"]):
        if word.startswith("-") and word[1:].startswith(SOLVER_OPTIONS) and not options.hasName(word):
            options.setValue(word, None if following[:1] == "-" and following[1:2].isalpha() else following)


@contextlib.contextmanager
def defaults(petsc: Any, values: Mapping[str, object]) -> Iterator[None]:
    """Put in the database, for a while, those of `values` that the user has not set."""
    options = petsc.Options()
    added = [name for name in values if not options.hasName(name)]
    for name in added:
        options.setValue(name, values[name])
    try:
        yield
    finally:
        for name in added:
            options.delValue(name)
