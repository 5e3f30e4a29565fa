"""Standard input and named pipes."""

import os
from collections.abc import Iterator
from io import FileIO

from dremnet.node.common.errors import InputError
from dremnet.node.feeds.device import Device, Gap, Gate
from dremnet.node.sources.pipe import STANDARD_INPUT
from dremnet.node.tables.stream import read_chunks


class Pipe(Device):
    def __init__(self, path: str, follows: bool, gate: Gate) -> None:
        """One that it `follows` does not end with its writer, but waits for the next."""
        self._path, self._follows, self._gate = path, follows, gate

    def pieces(self) -> Iterator[bytes | Gap]:
        name = "standard input" if self._path == STANDARD_INPUT else self._path
        try:
            with self._gate.waiting():  # a named pipe opens when it has a writer
                descriptor = os.dup(0) if self._path == STANDARD_INPUT else os.open(name, 0)
        except OSError as error:
            raise InputError(f"{name}: cannot be read: {error.strerror}.") from None
        # It stays open between writers, or one that came at that moment would lose its rows.
        with _GatedFile(descriptor, self._gate) as file:
            while True:
                yield from read_chunks(file, name)
                yield Gap.AT_LINE_START
                if not self._follows:
                    return
                self._gate.sleep()


class _GatedFile(FileIO):
    def __init__(self, descriptor: int, gate: Gate) -> None:
        super().__init__(descriptor)
        self._gate = gate

    def read(self, size: int | None = -1, /) -> bytes:
        self._gate.await_bytes(self.fileno())
        return super().read(size)
