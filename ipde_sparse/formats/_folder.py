"""Putting a bundle in place all at once.

Files are written to a hidden folder, which then takes the place of the old bundle in one step. Until that
step nothing that was there is touched, and files that the old manifest does not list are carried over.
"""

import contextlib
import ctypes
import errno
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ..errors import FormatError
from ._manifest import MANIFEST, read_manifest

_STAGING = ".ipde-export-"
# What file managers and file systems put in folders, and what keeps an empty one in git.
_LITTER = re.compile(
    r"\.(ds_store|_.*|localized|directory|fseventsd|spotlight-v100|trash.*|nfs[0-9a-f]+|ipynb_checkpoints|(git)?keep)"
    r"|thumbs\.db|desktop\.ini|icon\r|lost\+found|\$recycle\.bin|system volume information",
    re.IGNORECASE,
)
_HERE, _EXCHANGE = -100, 2  # AT_FDCWD and RENAME_EXCHANGE of Linux


@contextlib.contextmanager
def writing(path: Path) -> Iterator[IO[bytes]]:
    """Create a file whose bytes are on the disk when the block ends."""
    with path.open("xb") as stream:
        yield stream
        stream.flush()
        try:
            os.fsync(stream.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # some network drives lack it
                raise


@contextlib.contextmanager
def replacing(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty folder whose contents become `folder` if the block ends well."""
    target = Path(os.path.realpath(folder))
    try:
        old_files = _old_files(target)
        # An empty folder is filled where it stands, since it may be a mount point or a working directory.
        in_place = old_files is None and target.exists()
        staging = (target if in_place else target.parent) / f"{_STAGING}{uuid.uuid4().hex[:12]}"
        try:
            staging.mkdir(parents=True)
            yield staging
            if in_place:
                _fill(target, staging)
            elif old_files is None:
                _rename(staging, target)
            else:
                _carry_over(target, staging, old_files)
                _swap(target, staging)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    except OSError as error:
        raise FormatError(f"Cannot write {folder}: {error.strerror or error}. What was there is unchanged.") from error


def _old_files(target: Path) -> set[str] | None:
    """The files of the bundle at `target`, or None if it is missing or empty. Anything else is refused."""
    if not target.exists():
        return None
    if not target.is_dir():
        raise FormatError(f"{target} is a file, and a bundle is a folder. Export to a new folder.")
    if all(entry.name.startswith(_STAGING) or _LITTER.fullmatch(entry.name) for entry in target.iterdir()):
        return None
    try:
        files = read_manifest(target)["files"]
    except FormatError as error:
        raise FormatError(
            f"{target} is neither empty nor a bundle that can be replaced, so it is left alone. "
            f"Export to a new or empty folder. ({error})"
        ) from None
    if _holds_working_directory(target) or os.path.ismount(target):
        raise FormatError(
            f"{target} holds the working directory or is a mount point, so the bundle in it cannot be "
            "replaced in one step. Export from outside it, or to another folder."
        )
    return {MANIFEST, *files}


def _holds_working_directory(folder: Path) -> bool:
    try:  # by identity, since letter case and drive letters give one folder several names
        return any(map(folder.samefile, (Path.cwd(), *Path.cwd().resolve().parents)))
    except OSError:  # it has been deleted, or is out of reach
        return False


def _rename(source: Path, destination: Path) -> None:
    """Windows refuses while a virus scanner or an indexer has a new file open, which soon passes."""
    for pause in (0.02, 0.1, 0.4, 1.5) if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            source.rename(destination)
            return
        time.sleep(pause)
    source.rename(destination)


def _fill(target: Path, staging: Path) -> None:
    if _old_files(target) is not None:
        raise FormatError(f"Another export filled {target} meanwhile. Export again to replace it.")
    # The manifest comes last, so that the folder is not a bundle until it is whole.
    names = [name for name in os.listdir(staging) if not _LITTER.fullmatch(name)]
    names.sort(key=lambda name: name == MANIFEST)
    try:
        for name in names:
            _rename(staging / name, target / name)
    except BaseException:
        for name in reversed(names):
            (target / name).unlink(missing_ok=True)
        raise


def _carry_over(target: Path, staging: Path, old_files: set[str]) -> None:
    """Give the new folder what the user added to the old one, by hard links where there are such."""

    def link(source: str | Path, destination: str | Path) -> None:
        try:
            os.link(source, destination, follow_symlinks=False)
        except (OSError, NotImplementedError):
            shutil.copy2(source, destination, follow_symlinks=False)

    for entry in target.iterdir():
        is_folder = entry.is_dir() and not entry.is_symlink()
        if entry.name in old_files and not is_folder:
            continue
        if (staging / entry.name).exists():
            if _LITTER.fullmatch(entry.name):  # macOS has made its own for the new folder
                continue
            raise FormatError(f"{entry} is not part of the old bundle and would be overwritten. Move it away.")
        if is_folder:
            shutil.copytree(entry, staging / entry.name, symlinks=True, copy_function=link)
        else:
            link(entry, staging / entry.name)
    with contextlib.suppress(OSError):  # FAT and some network drives have no modes
        shutil.copymode(target, staging)


def _swap(target: Path, staging: Path) -> None:
    if _exchange(target, staging):
        return
    # Without an atomic exchange the old bundle waits beside the folder, under a name that says what it is.
    previous = target.with_name(f"{target.name}.previous-{staging.name.removeprefix(_STAGING)}")
    try:
        _rename(target, previous)
        _rename(staging, target)
    except BaseException:
        if not target.exists():
            _rename(previous, target)
        raise
    shutil.rmtree(previous, ignore_errors=True)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders atomically, if the system and the file system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return rename is not None and rename(_HERE, bytes(first), _HERE, bytes(second), _EXCHANGE) == 0
