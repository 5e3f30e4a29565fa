"""Holds a run's folder: locks it, appends to its logs, and forces them to the disk."""

import os
import threading
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from dremnet.node.common.errors import InputError
from dremnet.node.common.files import BINARY, sync

SYNC_SECONDS = 0.5
RESERVE = ".reserve"


class LogWriter:
    """Appends to a run's logs, and syncs them in the background. Its methods raise OSError."""

    def __init__(
        self, folder: Path, sizes: dict[str, int], durable: bool, private: bool = False
    ) -> None:
        """Open each log, cut back to its size. Only `durable` logs are forced to the disk."""
        self.sizes, self._durable = dict(sizes), durable
        self._synced: dict[str, int] = {}
        self._followers: deque[Callable[[], None]] = deque()
        self._failure: OSError | None = None
        self._closing = threading.Event()
        self._descriptors: dict[str, int] = {}
        with ExitStack() as stack:
            for name, size in sizes.items():
                flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | BINARY
                self._descriptors[name] = descriptor = os.open(folder / name, flags, 0o666)
                stack.callback(os.close, descriptor)
                if private:
                    with suppress(OSError):  # not every file system has modes
                        (folder / name).chmod(0o600)
                os.ftruncate(descriptor, size)
            if durable:
                thread = threading.Thread(target=self._keep_syncing, daemon=True)
                thread.start()
                stack.callback(thread.join)
                stack.callback(self._closing.set)
            self._opened = stack.pop_all()

    def append(self, texts: dict[str, str]) -> None:
        """Add to the logs: all of it or, on a full disk, nothing."""
        self._raise_failure()
        try:
            for name, text in texts.items():
                unwritten = text.encode()
                while unwritten:
                    unwritten = unwritten[os.write(self._descriptors[name], unwritten) :]
        except OSError:
            for name in texts:
                with suppress(OSError):
                    os.ftruncate(self._descriptors[name], self.sizes[name])
            raise
        for name, text in texts.items():
            self.sizes[name] += len(text)  # JSON and numbers are ASCII

    def sync(self) -> None:
        """Wait until all that was added is on the disk."""
        if self._durable:
            self._sync_changed()
            self._raise_failure()

    def after_sync(self, action: Callable[[], None]) -> None:
        """Do this in the background, once all that was added so far is on the disk."""
        self._followers.append(action)

    def close(self) -> None:
        self._opened.close()

    def _keep_syncing(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(SYNC_SECONDS)
            due = [self._followers.popleft() for _ in range(len(self._followers))]
            try:
                self._sync_changed()
                for action in due:
                    action()
            except OSError as error:
                self._failure = error

    def _sync_changed(self) -> None:
        for name, size in self.sizes.copy().items():
            if self._synced.get(name) != size:
                sync(self._descriptors[name])
                self._synced[name] = size

    def _raise_failure(self) -> None:
        if failure := self._failure:
            self._failure = None
            raise failure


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
            self._path.unlink(missing_ok=True)  # removed while locked, so it is still ours
        except PermissionError:  # Windows removes no open file
            os.close(self._descriptor)
            self._path.unlink(missing_ok=True)
        else:
            os.close(self._descriptor)
