"""The threads that run compiled loops.

Kernels release the GIL and run on plain daemon threads. numba's own parallel layers are avoided: OpenMP kills
forked children, and its work queue aborts when two threads enter it. `concurrent.futures` takes no work once the
main thread has ended. Work is cut into blocks by its size alone, never by the thread count, so results do not
depend on that count.
"""

import contextlib
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, TypeVar

_Result = TypeVar("_Result")

_BLOCK = 16_384  # rows; below this, waking a thread costs more than it saves
_MOST_BLOCKS = 16

_jobs: SimpleQueue[Callable[[], None]] = SimpleQueue()
_workers: list[threading.Thread] = []


def thread_count() -> int:
    """Threads for one solve, or 1 where none can be started, which SciPy's FFT would not survive."""
    return wanted if (wanted := _wanted()) > 1 and _hire(1) else 1


def _wanted() -> int:
    """The first of the usual variables that is set, else the usable cores."""
    for name in ("IPDE_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.environ.get(name, "")).isdigit() and int(value) > 0:
            return int(value)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def over_rows(work: Callable[..., _Result], rows: int, *args: Any, block: int = _BLOCK) -> list[_Result]:
    """Call ``work(first, last, *args)`` on blocks that cover ``range(rows)``; results come in order."""
    if rows < 2 * block:
        return [work(0, rows, *args)]
    count = min(_MOST_BLOCKS, 1 << ((rows // block).bit_length() - 1))
    waiting = deque(range(count))
    results: list[Any] = [None] * count
    errors: list[BaseException] = []

    def work_through(take: Callable[[], int]) -> None:
        while True:
            try:
                part = take()
            except IndexError:
                return
            results[part] = work(rows * part // count, rows * (part + 1) // count, *args)

    def assist(busy: threading.Lock) -> None:
        with busy:
            try:
                work_through(waiting.pop)
            except BaseException as error:
                errors.append(error)

    # Threads take blocks as they come free, from opposite ends, so that each tends to meet its own cached rows.
    locks = [threading.Lock() for _ in range(_hire(min(_wanted(), count) - 1))]
    try:
        for busy in locks:
            _jobs.put(functools.partial(assist, busy))
        work_through(waiting.popleft)
    finally:
        waiting.clear()  # so a worker that comes late finds nothing, and need not be waited for
        for busy in locks:
            with busy:
                pass
    if errors:
        raise errors[0]
    return results


def _hire(wanted: int) -> int:
    """Start workers up to the number `wanted`, and tell how many of them there are."""
    while len(_workers) < wanted and (worker := start_thread(_serve)):
        _workers.append(worker)
    return min(wanted, len(_workers))


def start_thread(run: Callable[[], None]) -> threading.Thread | None:
    """A running daemon thread, or None if the system or the interpreter's shutdown allows no more."""
    if not sys.is_finalizing():
        with contextlib.suppress(RuntimeError):
            thread = threading.Thread(target=run, name="ipde_sparse", daemon=True)
            thread.start()
            return thread
    return None


def _serve() -> None:
    while True:
        _jobs.get()()


def _forget_workers() -> None:
    global _jobs
    _jobs = SimpleQueue()
    _workers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)  # a forked child has none of its parent's threads
