"""What a process must do when it is one of several that mpiexec started. Nothing here loads MPI."""

import contextlib
import functools
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from types import TracebackType

_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")  # Open MPI, MPICH and its kin, srun
_GRACE = 5.0  # seconds for the rank in which an error arose to report it and end the job

RELAYED = "_ipde_relayed"
"""An attribute of errors that another rank reports."""


def launched() -> bool:
    """Whether a launcher started this process beside others."""
    return any(os.environ.get(name, "1") not in ("", "0", "1") for name in _COUNTS)


@functools.cache
def end_job_on_uncaught_error() -> None:
    """Make an uncaught exception skip MPI's finalisation, which would wait for ranks that wait for this one.

    The launcher ends the whole job when a process leaves in that way.
    """
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        petsc = sys.modules.get("petsc4py.PETSc")
        if petsc is None or not petsc.Sys.isInitialized() or petsc.Sys.isFinalized() or petsc.COMM_WORLD.size == 1:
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


@contextlib.contextmanager
def in_turn(folder: Path) -> Iterator[None]:
    """Let the ranks of a job write in `folder` one after another, where the file system has locks.

    A lock rather than a message, so that any subset of the ranks may write.
    """
    with contextlib.ExitStack() as stack:
        if launched():
            with contextlib.suppress(ImportError, OSError):
                import fcntl

                folder.mkdir(parents=True, exist_ok=True)
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


if launched():  # a script can start PETSc itself, and fail before its first solve
    end_job_on_uncaught_error()
