"""Compiled loops, and the threads that run them.

Kernels release the GIL and run on a plain thread pool. numba's own parallel layers are avoided: OpenMP kills
forked children, and its work queue aborts when two threads enter it. Work is cut into blocks by its size
alone, never by the thread count, so results do not depend on that count.
"""

import functools
import inspect
import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")

_BLOCK = 16_384  # rows; below this, waking a thread costs more than it saves
_MOST_BLOCKS = 16


def kernel(function: _Function) -> _Function:
    """Compile `function` with numba on first use. Call it through its module to skip this wrapper."""
    namespace = function.__globals__

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if namespace[function.__name__] is call:
            with _compiling:
                _resolve(namespace)
        return namespace[function.__name__](*args)

    call._uncompiled = function  # type: ignore[attr-defined]
    return cast(_Function, call)


def _resolve(namespace: dict[str, Any]) -> None:
    """Hand all of a module's kernels to numba at once, imported ones too, since they call each other.

    numba's cache watches only a kernel's own file: after editing one that another module calls, delete the cache.
    """
    compiled = {}
    for name, value in list(namespace.items()):
        if not inspect.isfunction(value) or (function := getattr(value, "_uncompiled", None)) is None:
            continue
        if function.__globals__ is namespace:
            compiled[name] = _compile(function)
        else:
            _resolve(function.__globals__)
            compiled[name] = function.__globals__[function.__name__]
    namespace.update(compiled)


def _compile(function: Callable[..., Any]) -> Any:
    import numba

    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(function, nogil=True, error_model="numpy")


def thread_count() -> int:
    """Threads for one solve: the first of the usual variables that is set, else the usable cores."""
    for name in ("IPDE_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.environ.get(name, "")).isdigit() and int(value) > 0:
            return int(value)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def over_rows(work: Callable[..., _Result], rows: int, *args: Any) -> list[_Result]:
    """Call ``work(first, last, *args)`` on blocks that cover ``range(rows)``; results come in order."""
    if rows < 2 * _BLOCK:
        return [work(0, rows, *args)]
    count = min(_MOST_BLOCKS, 1 << ((rows // _BLOCK).bit_length() - 1))
    waiting = deque(range(count))
    results: list[Any] = [None] * count

    def work_through(take: Callable[[], int]) -> None:
        while True:
            try:
                block = take()
            except IndexError:
                return
            results[block] = work(rows * block // count, rows * (block + 1) // count, *args)

    # Threads take blocks as they come free, from opposite ends, so that each tends to meet its own cached rows.
    others = [_pool.submit(work_through, waiting.pop) for _ in range(min(thread_count(), count) - 1)]
    try:
        work_through(waiting.popleft)
    finally:
        waiting.clear()
        for other in others:
            if not other.cancel():
                other.result()
    return results


def _start() -> None:
    global _pool, _compiling
    _pool = ThreadPoolExecutor(_MOST_BLOCKS, thread_name_prefix="ipde_sparse")
    _compiling = threading.Lock()


_pool: ThreadPoolExecutor
_compiling: threading.Lock
_start()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start)  # a forked child inherits the pool but not its threads
