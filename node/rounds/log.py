"""A sensor's log of its rounds by the clock, which it keeps until they are on the record."""

import zlib
from collections import deque
from collections.abc import Sequence

from dremnet.node.protocol.codec import encode
from dremnet.node.protocol.messages import Done, Span
from dremnet.node.rounds.history import SPARE_ROUNDS

MOST_BYTES = 1 << 26
_BATCH_BYTES = 1 << 15  # a long log goes in parts, so that handing it over holds up no round


def basis_of(k: int, estimate: bytes) -> int:
    """A checksum of round k and its estimate, which links the next log entry to that round."""
    return zlib.crc32(estimate, k % (1 << 32))


def faults_checksum(own_faults: Sequence[Span], k: int) -> int:
    """A checksum of the sensor's own faults that are in force in round k."""
    in_force = [place for place, (first, last) in enumerate(own_faults) if first <= k <= last]
    return zlib.crc32(repr(in_force).encode())


class SensorLog:
    def __init__(self) -> None:
        # Each entry is its round and its packed `Done`.
        self._sent: deque[tuple[int, bytes]] = deque()
        self._unsent: deque[tuple[int, bytes]] = deque()
        self._bytes = self._most_rounds = 0
        self.has_overflowed = False  # it had to drop a round that it could not hand over

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent)

    def begin_connection(self, most_rounds: int) -> None:
        """Queue all entries to be sent again, as those of an earlier connection may be lost."""
        self._unsent.extendleft(reversed(self._sent))
        self._sent.clear()
        self._most_rounds, self.has_overflowed = most_rounds + SPARE_ROUNDS, False

    def add(self, done: Done) -> None:
        self._unsent.append((done.round, frame := encode(done)))
        self._bytes += len(frame)
        while self._bytes > MOST_BYTES or len(self._sent) + len(self._unsent) > self._most_rounds:
            self.has_overflowed |= not self._sent
            self._bytes -= len((self._sent or self._unsent).popleft()[1])

    def next_batch(self) -> tuple[bytes, ...]:
        batch, size = [], 0
        while self._unsent and size < _BATCH_BYTES:
            self._sent.append(entry := self._unsent.popleft())
            batch.append(entry[1])
            size += len(entry[1])
        return tuple(batch)

    def release(self, durable_round: int) -> None:
        """Drop the entries that are on the coordinator's disk, except for a few spare rounds."""
        for entries in (self._sent, self._unsent):
            while entries and entries[0][0] <= durable_round - SPARE_ROUNDS:
                self._bytes -= len(entries.popleft()[1])
