"""Letting processes write to one place in turn.

A lock rather than a message, so that any subset of a job's ranks may write. The lock is a folder, since making one
is atomic everywhere, while `flock` is missing on Windows and on many clusters, or holds within one node only.
"""

import contextlib
import os
import threading
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

from ._threads import start_thread

_PATIENCE = 10.0  # seconds without a sign of life, after which a lock's owner counts as killed


@contextlib.contextmanager
def in_turn(path: Path) -> Iterator[None]:
    """Wait until no other process or thread is in this block for `path`."""
    lock = path.parent / f".ipde-export-lock-{zlib.crc32(os.fsencode(path.name.casefold())):08x}"
    done = threading.Event()

    def show_life() -> None:
        while not done.wait(_PATIENCE / 10):
            with contextlib.suppress(OSError):
                os.utime(lock)

    held = False
    with contextlib.suppress(OSError):  # if the place cannot be written, the writer has the better message
        path.parent.mkdir(parents=True, exist_ok=True)
        _acquire(lock)
        held = True
    try:
        if held:
            start_thread(show_life)
        yield
    finally:
        done.set()
        if held:
            with contextlib.suppress(OSError):
                lock.rmdir()


def _acquire(lock: Path) -> None:
    seen, since = None, 0.0
    while True:
        with contextlib.suppress(FileExistsError):
            return lock.mkdir()
        with contextlib.suppress(FileNotFoundError):
            os.listdir(lock)  # opening it makes NFS refresh its times
            # Only changes count, since the clocks of a cluster's nodes differ.
            if (touched := lock.stat().st_mtime_ns) != seen:
                seen, since = touched, time.monotonic()
            elif time.monotonic() - since > _PATIENCE:
                lock.rmdir()
        time.sleep(0.02)
