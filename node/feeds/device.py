"""What the kinds of feed have in common: they give bytes, and say where those do not join up."""

import select
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto

Say = Callable[[str], None]
POLL_SECONDS = 0.05
_LONGEST_SAVE = 5.0


class Gap(Enum):
    """The next bytes do not continue those before."""

    AT_LINE_START = auto()
    ANYWHERE = auto()  # so they may be the rest of a line


class StoppedError(Exception):
    """The sensor is leaving, so nothing more may be read."""


class Gate:
    """Lets a sensor leave only while its feed waits, and never between a read and its saving."""

    def __init__(self) -> None:
        self._busy = threading.Lock()
        self._busy.acquire()
        self._is_closed = False

    @contextmanager
    def waiting(self) -> Iterator[None]:
        self._busy.release()
        try:
            yield
        finally:
            self._busy.acquire()
        if self._is_closed:
            raise StoppedError

    def sleep(self, seconds: float = POLL_SECONDS) -> None:
        with self.waiting():
            time.sleep(seconds)

    def await_bytes(self, descriptor: int) -> None:
        with self.waiting():
            has_bytes(descriptor, None)

    def leave(self) -> None:
        """The feed's thread has finished."""
        self._busy.release()

    def close(self) -> None:
        self._is_closed = True
        if self._busy.acquire(timeout=_LONGEST_SAVE):
            self._busy.release()


class Device:
    can_reread = False

    def pieces(self) -> Iterator[bytes | Gap]:
        """Each read as it comes, until the feed ends."""
        raise NotImplementedError

    def place(self) -> bytes:
        """Where the last piece ended, if there is a way back to it."""
        return b""


def has_bytes(descriptor: int, seconds: float | None) -> bool:
    """Wait until a read would not."""
    return bool(select.select([descriptor], [], [], seconds)[0])
