"""Handing a function to numba, with a disk cache that can save time but never stop or spoil a solve."""

import contextlib
import os
import pickle
import sys
import zlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core import caching, event, serialize

_ours: set[Callable[..., Any]] = set()


def compile_lazily(function: Callable[..., Any]) -> Any:
    """numba's dispatcher for `function`, which compiles or loads it for each new set of argument types."""
    _ours.add(function)
    # Inlining lets LLVM drop the reference counts of the arrays that kernels pass to each other.
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", forceinline=True)
    with contextlib.suppress(RuntimeError, OSError):  # nowhere to write the cache
        dispatcher._cache = _Cache(function)  # what cache=True does, with numba's own class
    return dispatcher


class _Checksummed(caching.CompileResultCacheImpl):
    """Damaged machine code would crash the process rather than raise."""

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        content = serialize.dumps(super().reduce(compiled))
        return zlib.crc32(content), content

    def rebuild(self, context: Any, stored: tuple[int, bytes]) -> Any:
        checksum, content = stored
        return super().rebuild(context, pickle.loads(content)) if zlib.crc32(content) == checksum else None


class _Cache(caching.FunctionCache):
    _impl_class = _Checksummed

    def load_overload(self, *args: Any) -> Any:
        return self._attempt(super().load_overload, *args)

    def save_overload(self, *args: Any) -> None:
        self._attempt(super().save_overload, *args)

    def _attempt(self, action: Callable[..., Any], *args: Any) -> Any:
        try:
            return action(*args)
        except Exception:  # unpickling a damaged file can raise any type
            # The index goes: it may be what is damaged, or now point at older code that could not be overwritten.
            with contextlib.suppress(AttributeError, OSError):
                os.unlink(self._cache_file._index_path)
            return None


class _Notice(event.Listener):
    """Tells a terminal, once, why the first run takes long. numba raises no event for what it finds in the cache."""

    given = False

    def on_start(self, happening: Any) -> None:
        if self.given or happening.data["dispatcher"].py_func not in _ours:
            return
        self.given = True
        with contextlib.suppress(AttributeError, OSError, ValueError):  # no stderr, or a closed one
            if sys.stderr.isatty():
                write = sys.modules["tqdm"].tqdm.write if "tqdm" in sys.modules else print  # above a progress bar
                write("ipde_sparse: compiling the solver's loops; later runs load them from a cache.", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Notice())
