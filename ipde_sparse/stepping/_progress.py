"""A progress bar that costs nothing until a run has lasted long enough to need one."""

import sys
from time import perf_counter
from typing import Any

_DELAY = 2.0  # seconds


class Progress:
    """`show` None means: on a terminal or in a notebook, after the delay."""

    def __init__(self, show: bool | None, total: int | None, unit: str) -> None:
        watched = "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
        self._due = perf_counter() + (0 if show else _DELAY if show is None and watched else float("inf"))
        self._total, self._unit = total, unit
        self._bar: Any = None
        self._done = 0

    def advance(self, count: int = 1) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif perf_counter() >= self._due:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=self._total, initial=self._done, unit=self._unit, leave=False, miniters=0)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
