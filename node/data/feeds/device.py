"""The interface of a live byte source, and its simplest kind: standard input or a named pipe.

A device yields bytes as they arrive, and a `Gap` wherever they do not continue those before.
"""

import os
import select
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from functools import partial
from io import BufferedReader, FileIO
from typing import Any, NamedTuple

from dremnet.node.common.errors import InputError
from dremnet.node.data.pipe import STANDARD_INPUT
from dremnet.node.data.tables.stream import CHUNK_BYTES, reading, unpacked

Say = Callable[[str], None]
POLL_SECONDS = 0.05
_LONGEST_SAVE = 5.0


class Gap(Enum):
    """The next bytes do not continue those before."""

    AT_LINE_START = auto()
    ANYWHERE = auto()  # The next bytes may be the rest of a line.


class OtherFile(NamedTuple):
    """The next bytes are from another file, from its start unless it was partly read before."""

    top: bytes = b""  # the beginning of a partly read file, which may name the columns


Piece = bytes | Gap | OtherFile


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


class Device:
    can_reread = False

    def pieces(self) -> Iterator[Piece]:
        """Yield each read as it comes, until the feed ends."""
        raise NotImplementedError

    def place(self) -> bytes:
        """Where the last piece ended, or empty bytes if the device cannot go back there."""
        return b""

    def note_rows(self, count: int) -> None:
        """Note that the last piece gave `count` rows."""


def has_bytes(descriptor: int, seconds: float | None) -> bool:
    """Wait for at most `seconds` until there is something to read, and say whether there is."""
    return bool(select.select([descriptor], [], [], seconds)[0])


class Pipe(Device):
    def __init__(self, path: str, follows: bool, gate: StopGate) -> None:
        """If `follows` is set, the pipe waits for another writer when one leaves."""
        self._path, self._follows, self._gate = path, follows, gate

    def pieces(self) -> Iterator[bytes | Gap]:
        name = "standard input" if self._path == STANDARD_INPUT else self._path
        try:
            with self._gate.waiting():  # a named pipe opens when it has a writer
                descriptor = os.dup(0) if self._path == STANDARD_INPUT else os.open(name, 0)
        except OSError as error:
            raise InputError(f"{name}: cannot be read: {error.strerror}.") from None
        # The pipe stays open between writers, or one that came just then would lose its rows.
        with reading(name), BufferedReader(_GatedFile(descriptor, self._gate)) as file:
            while True:
                if file.peek():  # Without this check, a terminal would need two ends of input.
                    yield from iter(partial(unpacked(file).read1, CHUNK_BYTES), b"")
                yield Gap.AT_LINE_START
                if not self._follows:
                    return
                self._gate.sleep()


class _GatedFile(FileIO):
    def __init__(self, descriptor: int, gate: StopGate) -> None:
        super().__init__(descriptor)
        self._gate = gate

    def readinto(self, buffer: Any, /) -> int | None:
        self._gate.await_bytes(self.fileno())
        return super().readinto(buffer)
