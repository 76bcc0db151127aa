"""The command ``ipde-sparse``; see ``docs/command-line.md``.

Results go to standard output and all else to standard error. Only a fault of the library shows a traceback.
"""

import contextlib
import os
import sys
import traceback
from collections.abc import Sequence

from ..errors import ConvergenceError, IPDEError, SizeError
from ..parallel import in_mpi_job
from . import _check, _gallery, _solve
from ._console import Console, Status
from ._parser import parse

__all__ = ["main"]

_COMMANDS = {"list": _gallery.run_list, "export": _gallery.run_export, "solve": _solve.run, "check": _check.run}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status.

    Parameters
    ----------
    argv : sequence of str, optional
        The words after ``ipde-sparse``; by default those of this process.

    Examples
    --------
    >>> main(["--version"])  # doctest: +ELLIPSIS
    ipde-sparse ...
    0
    """
    words = list(sys.argv[1:] if argv is None else argv)
    console = Console(as_json="--json" in words)
    try:
        status = _run(words, console)
        print(end="", flush=True)  # argparse leaves its help in the buffer
    except OSError as error:
        # The interpreter flushes again on its way out, and would complain.
        with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return int(Status.CLOSED_PIPE)
        console.complain(f"Cannot write the result: {error.strerror or error}.")
        return int(Status.BAD_INPUT)
    return int(status)


def _run(words: list[str], console: Console) -> int:
    try:
        arguments = parse(words)
        return _COMMANDS[arguments.command](arguments, console)
    except SystemExit as done:  # --help and --version
        return int(done.code or 0)
    except KeyboardInterrupt:
        return console.fail(Status.INTERRUPTED, "Interrupted.")
    except (SizeError, MemoryError) as error:
        return console.fail(Status.TOO_LARGE, str(error) or "Memory ran out. Use fewer nodes.")
    except ConvergenceError as error:
        return console.fail(Status.NOT_CONVERGED, str(error))
    except IPDEError as error:
        return console.fail(Status.BAD_INPUT, str(error))
    except Exception as error:
        if console.broken or in_mpi_job():  # under MPI, only an uncaught error ends the other ranks
            raise
        traceback.print_exc()
        return console.fail(Status.FAULT, f"This is a fault in ipde_sparse: {error!r}.")
