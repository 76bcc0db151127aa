"""Refusing a job that would not fit, before it allocates."""

import contextlib
import ctypes
import functools
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from ..errors import ProblemError, SizeError

_PROC = Path("/proc")
# By the version of control groups: the file with a group's limit, and where the groups are usually mounted.
_GROUPS = {"cgroup2": ("memory.max", "/sys/fs/cgroup"), "cgroup": ("memory.limit_in_bytes", "/sys/fs/cgroup/memory")}
_ASSUMED = 16e9  # where the system does not tell


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _physical() -> float:
    """The machine's memory in bytes, or 0."""
    with contextlib.suppress(AttributeError, ValueError, OSError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            return pages * os.sysconf("SC_PAGE_SIZE")
    words = (ctypes.c_uint64 * 8)()
    with contextlib.suppress(AttributeError, OSError):
        if sys.platform == "win32":
            words[0] = 64  # MEMORYSTATUSEX starts with its own length
            ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(words))
            return words[1]
        if sys.platform == "darwin":
            ctypes.CDLL(None).sysctlbyname(b"hw.memsize", words, ctypes.byref(ctypes.c_size_t(8)), None, None)
            return words[0]
    stated = re.search(r"MemTotal:\s*(\d+) kB", _text(_PROC / "meminfo"))
    return 1024 * int(stated[1]) if stated else 0


def _group_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it, as Slurm, systemd and containers set them."""
    own = dict(re.findall(r"^\d+:(?:\S*(memory)[^:]*)?:(.*)", _text(_PROC / "self/cgroup"), re.MULTILINE))
    mounts = re.findall(r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) ", _text(_PROC / "self/mountinfo"), re.MULTILINE)
    for root, mount, version in [*mounts, *(("/", mount, version) for version, (_, mount) in _GROUPS.items())]:
        group = PurePosixPath(own.get("memory" if version == "cgroup" else "", "/"))
        below = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        for folder in (below, *below.parents):
            if (stated := _text(Path(mount, folder, _GROUPS[version][0])).strip()).isdigit():
                yield int(stated)


@functools.cache
def _installed() -> float:
    return min([_physical() or _ASSUMED, *_group_limits()])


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
