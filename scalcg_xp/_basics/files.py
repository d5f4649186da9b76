"""Replacing a file so that it is whole at every moment, whatever fails and whoever else writes."""

import glob
import os
import shutil
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl


def meant_file(path: str | os.PathLike[str]) -> Path:
    """What a path names now: it stays that after a change of folder, and is no symbolic link."""
    return Path(os.path.realpath(path))


@contextmanager
def prepared(path: Path, write: Callable[[BinaryIO], object]) -> Iterator[Callable[[], None]]:
    """Write the new content to disk beside `path`, and give a function that puts it in place.

    Unless the block calls that, `path` stays as it was and the new content is deleted.
    """
    _delete_abandoned(path)
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:12]}.partial")
    try:
        with partial.open("xb") as file:
            with suppress(OSError):  # not every file system has locks
                _lock(file)
            write(file)
            file.flush()
            os.fsync(file.fileno())
            with suppress(OSError):
                shutil.copymode(path, partial)

            def commit() -> None:
                if sys.platform == "win32":  # which renames no open file
                    file.close()
                partial.replace(path)

            yield commit
    finally:
        with suppress(OSError):
            partial.unlink()


def replace(path: Path, write: Callable[[BinaryIO], object]) -> None:
    with prepared(path, write) as commit:
        commit()


def _lock(file: BinaryIO) -> None:
    """Until the file is closed, or its process ends. On Windows an open file is locked anyway."""
    if sys.platform != "win32":
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _delete_abandoned(path: Path) -> None:
    """The partial files of writers that were killed. An empty one may be about to be locked."""
    for partial in path.parent.glob(f"{glob.escape(path.name)}.{'[0-9a-f]' * 12}.partial"):
        with suppress(OSError):
            if partial.stat().st_size:
                with partial.open("r+b") as file:
                    _lock(file)
                partial.unlink()
