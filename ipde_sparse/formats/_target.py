"""One file that is put in place whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from ..errors import FormatError
from ._folder import writing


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
