"""A sensor's states after its recent rounds, in memory and on disk.

The coordinator may cancel a round or come back without its last ones, so a sensor keeps a snapshot
of each recent round to go back to. The state file is a `journal` of those and of a feed's rows.
Each record is a msgpack array that begins with its kind: the owner, snapshots, or a batch of rows.
"""

import errno
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgpack import packb, unpackb

from dremnet.node.common.errors import RunError
from dremnet.node.common.files import make_folder
from dremnet.node.data.pipe import Batch
from dremnet.node.data.rows.screen import recent
from dremnet.node.estimators.fields import Fields
from dremnet.node.rounds.intake import Place
from dremnet.node.rounds.journal import DamagedError, Journal, read_journal
from dremnet.node.rounds.tally import Cell, Cells

# A coordinator that loses power may come back without the last rounds that it had written.
SPARE_ROUNDS = 64
_FEWEST_SPARE_ROUNDS = 8
_SPARE_BYTES = 1 << 23
_OWNER, _ROUNDS, _ROWS = "owner", "rounds", "rows"


class Snapshot(NamedTuple):
    round: int
    state: Fields
    estimate: bytes  # as it was reported
    place: Place
    sent: bytes = b""  # the round's message, if a link may have a scripted delay
    is_reset: bool = False  # made from the recorded estimate, and not by a round
    # Sender, round and floats of the last message from each, if sensors may be silent
    held: Sequence[tuple[int, int, bytes]] = ()


class History:
    """It is never empty, and its last snapshot is the sensor's present state."""

    def __init__(self, snapshots: list[Snapshot], longest_delay: int) -> None:
        self.snapshots = deque(snapshots)
        size = sum(values.nbytes for values in snapshots[-1].state)
        self._spare = max(_FEWEST_SPARE_ROUNDS, min(SPARE_ROUNDS, _SPARE_BYTES // size))
        self.longest_delay = longest_delay

    @property
    def depth(self) -> int:
        return self._spare + self.longest_delay

    def find(self, k: int) -> Snapshot | None:
        for snapshot in reversed(self.snapshots):
            if snapshot.round == k:
                return snapshot
        return None

    def rewind(self, last_round: int, durable_round: int) -> None:
        """Drop what cancelled rounds left behind, and what is too old to be asked for."""
        snapshots = self.snapshots
        while snapshots[-1].round > last_round and len(snapshots) > 1:
            snapshots.pop()
        oldest = durable_round - self.depth
        while len(snapshots) > 1 and snapshots[1].round <= oldest:
            snapshots.popleft()


class Owner(NamedTuple):
    run: str
    sensor: int
    is_live: bool
    fields: list[str]  # of the algorithm's state


class Saved(NamedTuple):
    owner: Owner
    snapshots: list[Snapshot]
    batches: list[tuple[int, Batch]]  # each with its first row's number
    is_torn: bool


class CannotSaveError(RunError):
    def __init__(self, path: Path, error: OSError) -> None:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        self.cause = "the disk is full" if is_full else str(error.strerror).lower()
        super().__init__(
            f"Cannot save this sensor's state in {path.parent}: {self.cause}. What was saved "
            "before is kept. Mend that, and start the sensor again."
        )


def read_state(path: Path, state: Fields, memory: Fields | None) -> Saved:
    """`state` and `memory` are examples of the algorithm's. Raises DamagedError."""
    records, is_torn = read_journal(path)
    try:
        (_, *owner), *others = map(unpackb, records)
        saved = Saved(Owner(*owner), [], [], is_torn)
        for kind, *content in others if saved.owner.fields == field_names(state) else ():
            if kind == _ROWS:
                first, rows, *rest = content
                saved.batches.append((first, Batch(_array(rows), *rest)))
            else:
                after, packed = content
                while saved.snapshots and saved.snapshots[-1].round > after:
                    saved.snapshots.pop()
                for each in packed:
                    saved.snapshots.append(_snapshot(each, state, memory, saved.snapshots[-1:]))
    except (ValueError, TypeError) as error:
        raise DamagedError("its records make no sense") from error
    return saved


def field_names(state: Fields) -> list[str]:
    return [f"{name}{list(np.shape(values))}" for name, values in state._asdict().items()]  # type: ignore[attr-defined]


def read_bookmark(path: Path) -> tuple[int, bytes]:
    """A feed's count of rows and its last bookmark, whatever the algorithm. Raises DamagedError."""
    for kind, *content in map(unpackb, read_journal(path).records[::-1]):
        if kind == _ROWS:
            first, rows, _, bookmark, *_ = content
            return first + len(_array(rows)), bookmark
    return 0, b""


class _RowsRecord(NamedTuple):
    end: int  # the number of the row after them
    keys: bytes
    packed: bytes

    @classmethod
    def of(cls, first: int, batch: Batch) -> "_RowsRecord":
        packed = packb((_ROWS, first, *batch), default=_plain)
        return cls(first + len(batch.rows), batch.keys, packed)


class SavedState:
    """Writes the file. A feed's is forced to the disk, as its rows are nowhere else."""

    def __init__(
        self, path: Path, owner: Owner, history: History, rows: tuple[int, Batch] | None
    ) -> None:
        self.path, self._owner, self._lock = path, owner, threading.Lock()
        self._snapshots = history.snapshots.copy()  # the feed's thread may rewrite the file
        self._history = history
        self._batches = deque([_RowsRecord.of(*rows)] if rows else [])
        self._older_keys = b""  # of the batches that are no longer kept
        self._journal = self._rewritten()

    def add_rounds(self, count: int) -> None:
        """Save the history's last `count` snapshots, in place of any after the one before them."""
        snapshots = self._history.snapshots
        new = [snapshots[index] for index in range(-count, 0)]
        with self._lock:
            self._snapshots = snapshots.copy() if self._owner.is_live else snapshots
            self._append(_rounds_record(snapshots[-count - 1], new))

    def add_rows(self, first: int, batch: Batch) -> None:
        with self._lock:
            self._batches.append(_RowsRecord.of(first, batch))
            self._append(self._batches[-1].packed)

    def close(self) -> None:
        with self._lock:
            self._journal.close()

    def _append(self, record: bytes) -> None:
        with self._saving():
            is_written = self._journal.append(record)
        if not is_written or self._journal.is_crowded:
            former, self._journal = self._journal, self._rewritten()
            former.close()

    def _rewritten(self) -> Journal:
        batches, keys = self._batches, [self._older_keys]
        while len(batches) > 1 and batches[0].end <= self._snapshots[0].place.rows:
            keys.append(batches.popleft().keys)
        self._older_keys = recent(b"".join(keys))
        older = _RowsRecord.of(0, Batch(np.zeros(0), 0, b"", self._older_keys))
        kept = [older, *batches] if self._older_keys else batches
        rounds = _rounds_record(None, self._snapshots)
        records = [packb((_OWNER, *self._owner)), *(each.packed for each in kept), rounds]
        expected = len(rounds) // len(self._snapshots) * self._history.depth
        with self._saving():
            make_folder(self.path.parent, 0o700)
            return Journal(self.path, records, expected, durable=self._owner.is_live)

    @contextmanager
    def _saving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise CannotSaveError(self.path, error) from error


def _rounds_record(before: Snapshot | None, snapshots: Iterable[Snapshot]) -> bytes:
    """Of a feed's cells, only those are written that differ from the snapshot before."""
    packed, known = list[Any](), before and before.place.cells
    for snapshot in snapshots:
        if cells := snapshot.place.cells:
            same = known.by_start if known and known.width == cells.width else {}
            new = [(at, *cell) for at, cell in cells.by_start.items() if same.get(at) is not cell]
            place = (*snapshot.place[:-1], (cells.width, bool(same), new))
            packed.append((*snapshot[:3], place, *snapshot[4:]))
        else:
            packed.append(snapshot)
        known = cells
    return packb((_ROUNDS, before.round if before else 0, packed), default=_plain)


def _plain(values: np.ndarray) -> tuple[str, tuple[int, ...], bytes]:
    return values.dtype.str, values.shape, values.tobytes()


def _array(plain: Sequence[Any]) -> np.ndarray:
    dtype, shape, content = plain
    return np.frombuffer(content, dtype).reshape(shape)


def _snapshot(
    plain: Sequence[Any], state: Fields, memory: Fields | None, before: Sequence[Snapshot]
) -> Snapshot:
    k, fields, estimate, (rows, used, checksum, factor, remembered, *cells), *rest = plain
    place = Place(rows, used, checksum)
    if factor:
        kept = memory and type(memory)(*map(_array, remembered))
        place = place._replace(factor=_array(factor), memory=kept)
    for width, are_changes, new in filter(None, cells):  # older files have none
        known = before[0].place.cells if are_changes and before else None
        changed = {start: Cell(count, _array(sums)) for start, count, sums in new}
        place = place._replace(cells=Cells(width, (known.by_start if known else {}) | changed))
    return Snapshot(k, type(state)(*map(_array, fields)), estimate, place, *rest)
