"""Keeps a second run out of a folder, and keeps room on the disk for the summary."""

import os
from pathlib import Path

from dremnet.node.common.errors import InputError
from dremnet.node.common.files import BINARY

RESERVE = ".reserve"


class FolderLock:
    def __init__(self, folder: Path) -> None:
        self._path = folder / RESERVE
        try:
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | BINARY, 0o666)
        except OSError as error:
            raise InputError(f"Cannot write in {folder}: {error.strerror}.") from error
        try:
            import fcntl

            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._descriptor)
            raise InputError(f"A run is going on in {folder}. Choose another --out.") from None
        except (ImportError, OSError):
            pass  # Windows and some network file systems have no such locks

    def keep_room(self, size: int) -> None:
        os.write(self._descriptor, os.urandom(size))  # zeros could be compressed away

    def free_room(self) -> None:
        os.ftruncate(self._descriptor, 0)

    def close(self) -> None:
        try:
            self._path.unlink(missing_ok=True)  # while it is locked, so it is nobody else's
        except PermissionError:  # Windows removes no open file
            os.close(self._descriptor)
            self._path.unlink(missing_ok=True)
        else:
            os.close(self._descriptor)
