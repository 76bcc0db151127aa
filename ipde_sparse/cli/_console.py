"""What a command says, as text or as one JSON value, and how it ends."""

import contextlib
import json
import math
import sys
from collections.abc import Iterable
from enum import IntEnum
from typing import Any

import numpy as np


class Status(IntEnum):
    FINE = 0
    VIOLATIONS = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    TOO_LARGE = 4
    FAULT = 70
    INTERRUPTED = 130  # these two are what a shell reports for SIGINT and SIGPIPE
    CLOSED_PIPE = 141


class Console:
    def __init__(self, as_json: bool) -> None:
        self._as_json, self._answered = as_json, False
        self.speaks = True  # false in all ranks of an MPI job but the first
        self.broken = False  # whether writing to standard output has failed
        # A terminal that has no "±" or "γ" is no reason to lose a result.
        with contextlib.suppress(AttributeError):
            sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]

    def answer(self, record: Any, lines: Iterable[str]) -> None:
        """Give the result, once."""
        if self.speaks and not self._answered:
            self._answered = True
            text = json.dumps(_plain(record), indent=2, allow_nan=False) if self._as_json else "\n".join(lines)
            self.broken = True
            print(text, flush=True)
            self.broken = False

    def fail(self, status: Status, message: str) -> Status:
        self.complain(message)
        if self._as_json:
            self.answer({"error": message, "status": int(status)}, [])
        return status

    def complain(self, message: str) -> None:
        if self.speaks and sys.stderr is not None:
            with contextlib.suppress(OSError):
                print(f"ipde-sparse: {message}", file=sys.stderr, flush=True)


def _plain(value: Any) -> Any:
    """`value` in JSON's types, which have no NaN and no infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
