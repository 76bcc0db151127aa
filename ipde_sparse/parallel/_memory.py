"""Refusing a job that would not fit, before it allocates."""

import contextlib
import functools
import os
from pathlib import Path

from ..errors import ProblemError, SizeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED = 16e9  # where the system does not tell


@functools.cache
def _installed() -> float:
    total = _ASSUMED
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total


def limit() -> float:
    """Bytes that one job may take: ``IPDE_MEMORY_GB``, or three quarters of what the process can have."""
    if stated := os.environ.get("IPDE_MEMORY_GB"):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise ProblemError(f"IPDE_MEMORY_GB is {stated!r}; set it to a number of gigabytes.") from None
    total = _installed()
    with contextlib.suppress(ImportError):
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space > 0:
            total = min(total, address_space)
    return 0.75 * total


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if 1e11 <= size < 1e18 else f"{size / 1e9:.3g} GB"


def require(size: float, what: str, remedy: str) -> None:
    """Raise `SizeError` unless `size` bytes fit. `what` is a noun phrase and `remedy` a sentence."""
    if size > limit():
        raise SizeError(
            f"{what} would need about {_gigabytes(size)}, and the limit here is {_gigabytes(limit())} "
            f"(set by IPDE_MEMORY_GB or the machine's memory). {remedy}"
        )
