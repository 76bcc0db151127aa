"""What a process must do when it is one of several that mpiexec started. Nothing here loads MPI."""

import functools
import os
import sys
import time
from types import TracebackType

_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")  # Open MPI, MPICH and its kin, srun
_GRACE = 5.0  # seconds for the rank in which an error arose to report it and end the job

RELAYED = "_ipde_relayed"
"""An attribute of errors that another rank reports."""


def in_mpi_job() -> bool:
    """Whether other ranks may be waiting for this one. A launcher's variables do not tell: tasks can be independent."""
    petsc = sys.modules.get("petsc4py.PETSc")
    return bool(petsc and petsc.Sys.isInitialized() and not petsc.Sys.isFinalized() and petsc.COMM_WORLD.size > 1)


@functools.cache
def end_job_on_uncaught_error() -> None:
    """Make an uncaught exception skip MPI's finalisation, which would wait for ranks that wait for this one.

    The launcher ends the whole job when a process leaves in that way.
    """
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if not in_mpi_job():
            return report(kind, error, trace)
        try:
            sys.stdout.flush()
            if getattr(error, RELAYED, False):
                time.sleep(_GRACE)
            report(kind, error, trace)
            sys.stderr.flush()
        finally:
            os._exit(1)

    sys.excepthook = hook


# A script can start PETSc itself, and fail before its first solve.
if any(os.environ.get(name, "1") not in ("", "0", "1") for name in _COUNTS):
    end_job_on_uncaught_error()
