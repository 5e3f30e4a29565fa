"""Puts whole files in place, so that neither a reader nor a crash finds half of one."""

import errno
import io
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, BinaryIO

BINARY: int = getattr(os, "O_BINARY", 0)  # without it, Windows changes the line ends
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)  # as some shared folders answer
_TRIES = 40


@contextmanager
def replacing(path: Path, *, private: bool = False, durable: bool = False) -> Iterator[BinaryIO]:
    """Open a draft that replaces `path` when the block ends, or is deleted if the block fails.

    Only its owner can read a `private` file. A `durable` one outlasts a power cut from the end of
    the block on. The draft's name is fixed, so that crashes leave no pile of drafts. A path must
    therefore have only one writer at a time.
    """
    draft = path.with_name(f".{path.name}.part")
    draft.unlink(missing_ok=True)  # a draft left behind may be a link, or readable by others
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | BINARY
    try:
        with os.fdopen(os.open(draft, flags, 0o600 if private else 0o666), "wb") as file:
            yield file
            if durable:
                file.flush()
                sync(file.fileno())
        _replace(draft, path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise
    if durable:
        sync_folder(path.parent)


def _replace(draft: Path, path: Path) -> None:
    """Rename the draft to `path`. Windows refuses while the file is being read, so try again."""
    for _ in range(_TRIES if sys.platform == "win32" else 0):
        with suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(0.05)
    draft.replace(path)


def scratch_file() -> IO[bytes]:
    """Open a temporary file, or a buffer in memory if no folder can be written to."""
    try:
        return tempfile.TemporaryFile()
    except OSError:
        return io.BytesIO()


def sync(descriptor: int) -> None:
    """Wait until an open file is on the disk, if its file system supports that."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def make_folder(folder: Path, mode: int = 0o777) -> None:
    """Make a folder and its parents, so that a power cut cannot lose it with all that it holds."""
    path = folder.absolute()
    new = [each for each in (path, *path.parents) if not each.exists()]
    folder.mkdir(mode, parents=True, exist_ok=True)
    for each in new:
        sync_folder(each.parent)


def sync_folder(folder: Path) -> None:
    """Wait until the names in a folder are on the disk."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return  # Windows cannot open a folder.
    try:
        sync(descriptor)
    finally:
        os.close(descriptor)
