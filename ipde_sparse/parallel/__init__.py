"""What the machine offers: compiled loops and their threads, MPI ranks and their launcher, and its memory.

A `Team` is the processes that share a solve, and does nothing when there is one.
"""

from ._compiled import kernel
from ._launcher import in_mpi_job
from ._memory import limit, require
from ._ranks import Alone, Blocks, world
from ._team import Partition, Team
from ._threads import over_rows, thread_count
from ._turns import in_turn

__all__ = [
    "Alone",
    "Blocks",
    "Partition",
    "Team",
    "in_mpi_job",
    "in_turn",
    "kernel",
    "limit",
    "over_rows",
    "require",
    "thread_count",
    "world",
]
