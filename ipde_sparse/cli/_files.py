"""The files of ``--output`` and ``--plot``: tried before the solve, and put in place whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._types import Floats
from ..errors import FormatError
from ..formats import writing

OUTPUTS = ("npz", "mat", "csv")
PLOTS = ("png", "pdf", "svg")
_CSV_ROWS = 100_000  # formatted at once


class Target:
    """A file that can be written now, and so most likely after the solve."""

    def __init__(self, name: str, option: str, formats: Sequence[str], force: bool) -> None:
        self._name, self._force, self.format = name, force, os.path.splitext(name)[1][1:].lower()
        if self.format not in formats:
            endings = ", ".join(f".{each}" for each in formats)
            raise FormatError(f"{option} takes its format from the file's ending; give {name!r} one of {endings}.")
        self._path = Path(os.path.realpath(name))
        with self._draft() as draft:
            self._check()
            draft.touch(exist_ok=False)

    def _check(self) -> None:
        path = self._path
        if not path.parent.is_dir():
            raise FormatError(f"Cannot write {self._name}: there is no folder {path.parent}. Create it first.")
        if path.exists():
            if not path.is_file() or not os.access(path, os.W_OK):
                state = "read-only" if path.is_file() else "not a regular file"
                raise FormatError(f"Cannot write {self._name}: it is {state}. Choose another name.")
            if path.stat().st_size and not self._force:
                raise FormatError(f"{self._name} exists. Choose another name, or replace it with --force.")

    @contextlib.contextmanager
    def _draft(self) -> Iterator[Path]:
        draft = self._path.parent / f".ipde-draft-{uuid.uuid4().hex[:12]}"
        try:
            yield draft
        except OSError as error:
            raise FormatError(f"Cannot write {self._name}: {error.strerror or error}. Nothing was replaced.") from error
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with self._draft() as draft:
            with writing(draft) as stream:
                yield stream
            self._check()  # a long solve gives others time to take the name
            if self._path.exists():
                shutil.copymode(self._path, draft)
            draft.replace(self._path)


def save(target: Target, result: Any, axes: Sequence[Floats]) -> None:
    """Write a `Solution`, or a `HowardResult`, which has no `axes`."""
    names = ("values", "policy", "stopped", "switch")
    arrays = {name: array for name in names if (array := getattr(result, name, None)) is not None}
    lines: dict[str, Any] = {f"axis_{number}": axis for number, axis in enumerate(axes)}
    with target.open() as stream:
        if target.format == "npz":
            np.savez(stream, **arrays, **lines)
        elif target.format == "mat":
            from ..formats import matlab

            matlab.write(stream, arrays | lines)
        else:
            _write_csv(stream, arrays, lines)


def _write_csv(stream: IO[bytes], arrays: dict[str, Any], lines: dict[str, Any]) -> None:
    shape = arrays["values"].shape
    if len(shape) > len(lines):
        lines = {"regime" if lines else "row": np.arange(shape[0]), **lines}
    stream.write(f"{','.join([*lines, 'value', *list(arrays)[1:]])}\n".encode())
    for first in range(0, arrays["values"].size, _CSV_ROWS):
        index = np.unravel_index(np.arange(first, min(first + _CSV_ROWS, arrays["values"].size)), shape)
        columns = [line[i] for line, i in zip(lines.values(), index, strict=True)]
        np.savetxt(stream, np.column_stack(columns + [array[index] for array in arrays.values()]), "%.17g", ",")
