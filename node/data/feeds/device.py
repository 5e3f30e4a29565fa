"""What all sources of live bytes share, and the simplest: standard input or a named pipe.

A source yields bytes as they arrive, and a `Break` wherever they do not continue those before.
"""

import os
import select
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from io import BufferedReader, FileIO
from typing import Any, NamedTuple

from dremnet.node.data.pipe import STANDARD_INPUT
from dremnet.node.data.tables.text import CHUNK_BYTES, reading, unpacked

Say = Callable[[str], None]
POLL_SECONDS = 0.05
_LONGEST_SAVE = 5.0


class Break(NamedTuple):
    """The next bytes do not continue those before."""

    lacks_start: bool = False  # The next bytes may begin in the middle of a line.
    sample: bytes | None = None  # After a jump in a log, earlier lines that show its format.


class StoppedError(Exception):
    """The sensor is leaving, so nothing more may be read."""


class StopGate:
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
        """Note that the feed's thread has finished, so that `close` need not wait."""
        self._busy.release()

    def close(self) -> None:
        self._is_closed = True
        if self._busy.acquire(timeout=_LONGEST_SAVE):
            self._busy.release()


def has_bytes(descriptor: int, seconds: float | None) -> bool:
    """Wait for at most `seconds` until there is something to read, and say whether there is."""
    return bool(select.select([descriptor], [], [], seconds)[0])


def read_pipe(path: str, follows: bool, gate: StopGate) -> Iterator[bytes | Break]:
    """If `follows` is set, the pipe waits for another writer when one leaves."""
    with reading("standard input" if path == STANDARD_INPUT else path):
        with gate.waiting():  # a named pipe opens when it has a writer
            descriptor = os.dup(0) if path == STANDARD_INPUT else os.open(path, os.O_RDONLY)
        # The pipe stays open between writers, as a writer that came in a gap would lose its rows.
        with BufferedReader(_GatedFile(descriptor, gate)) as file:
            while True:
                if file.peek():  # Without this check, a terminal would need two ends of input.
                    yield from iter(partial(unpacked(file).read1, CHUNK_BYTES), b"")
                yield Break()
                if not follows:
                    return
                gate.sleep()


class _GatedFile(FileIO):
    def __init__(self, descriptor: int, gate: StopGate) -> None:
        super().__init__(descriptor)
        self._gate = gate

    def readinto(self, buffer: Any, /) -> int | None:
        self._gate.await_bytes(self.fileno())
        return super().readinto(buffer)
