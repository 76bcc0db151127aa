"""Compiled loops. numba is imported when the first of them is called."""

import functools
import inspect
import os
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])

_compiling = threading.Lock()


def kernel(function: _Function) -> _Function:
    """Compile `function` with numba on first use. Call it through its module to skip this wrapper.

    It must not return a named tuple to Python: numba crashes if Ctrl-C comes while it builds one.
    """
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
    from ._numba import compile_lazily

    compiled = {}
    for name, value in list(namespace.items()):
        if not inspect.isfunction(value) or (function := getattr(value, "_uncompiled", None)) is None:
            continue
        if function.__globals__ is namespace:
            compiled[name] = compile_lazily(function)
        else:
            _resolve(function.__globals__)
            compiled[name] = function.__globals__[function.__name__]
    namespace.update(compiled)


def _unlock() -> None:
    global _compiling
    _compiling = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock)  # the thread that holds the lock does not live on in a child
