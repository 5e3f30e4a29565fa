"""A sensor's state file, which is a `journal` of its recent snapshots and of a feed's rows.

Each record is a msgpack array that begins with its kind: the owner, snapshots, or a batch of rows.
"""

import errno
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from itertools import starmap, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgpack import packb, unpackb

from dremnet.node.common.errors import RunError
from dremnet.node.common.files import make_folder
from dremnet.node.data.counting.tally import NO_CELLS, Cell, Cells, FeedSums, Tally
from dremnet.node.data.feeds.queue import RowBatch, RowQueue
from dremnet.node.data.state.journal import DamagedError, Journal, read_journal
from dremnet.node.estimators.fields import Fields
from dremnet.node.rounds.history import History, Snapshot
from dremnet.node.rounds.intake import Place

_OWNER, _ROUNDS, _ROWS = "owner", "rounds", "rows"


class Owner(NamedTuple):
    run: str
    sensor: int
    is_live: bool
    fields: list[str]  # of the algorithm's state


class Saved(NamedTuple):
    owner: Owner
    snapshots: list[Snapshot]
    batches: list[tuple[int, RowBatch]]  # each with its first row's number


class CannotSaveError(RunError):
    def __init__(self, folder: Path, error: OSError, remedy: str) -> None:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full" if is_full else str(error.strerror).lower()
        super().__init__(f"Cannot save this sensor's state in {folder}: {cause}. {remedy}")


def read_state(path: Path, state: Fields, memory: Fields | None) -> Saved:
    """Read a state file into the types of `state` and `memory`. Raises DamagedError."""
    records = read_journal(path).records
    try:
        (_, *owner), *others = map(unpackb, records)
        saved = Saved(Owner(*owner), [], [])
        for kind, *content in others if saved.owner.fields == field_names(state) else ():
            if kind == _ROWS:
                saved.batches.append(_batch(*content))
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
            first, batch = _batch(*content)
            return first + len(batch.rows), batch.bookmark
    return 0, b""


class SavedState:
    """Writes the file. A feed's is forced to the disk, as its rows are nowhere else."""

    def __init__(self, path: Path, owner: Owner, history: History, queue: RowQueue | None) -> None:
        self.path, self._owner, self._history, self._queue = path, owner, history, queue
        self._lock = queue.lock if queue else nullcontext()  # The feed's thread writes too.
        with self._lock:
            self._journal = self._rewritten()
            if queue:
                queue.save = lambda first, batch: self._append(_rows_record(first, batch))

    def add_rounds(self, count: int) -> None:
        """Save the history's last `count` snapshots, in place of any after the one before them."""
        before, *new = (self._history.snapshots[index] for index in range(-count - 1, 0))
        with self._lock:
            self._append(_rounds_record(before, new))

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
        snapshots = self._history.snapshots.copy()  # The rounds may go on in another thread.
        records = [packb((_OWNER, *self._owner))]
        if self._queue:
            first = snapshots[0].place.rows
            records.append(_rows_record(first, self._queue.since(first)))
        records.append(_rounds_record(None, snapshots))
        expected = len(records[-1]) // len(snapshots) * self._history.depth
        with self._saving():
            make_folder(self.path.parent, 0o700)
            return Journal(self.path, records, expected, durable=self._owner.is_live)

    @contextmanager
    def _saving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            remedy = "What was saved before is kept. Mend that, and start the sensor again."
            raise CannotSaveError(self.path.parent, error, remedy) from error


def _rows_record(first: int, batch: RowBatch) -> bytes:
    return packb((_ROWS, first, *batch), default=_plain)


def _batch(first: int, rows: Any, *rest: Any) -> tuple[int, RowBatch]:
    """Read a record of rows. Those of older releases end before the keys or the moments."""
    return first, RowBatch(_array(rows), *rest[:3], *(each and _array(each) for each in rest[3:]))


def _rounds_record(before: Snapshot | None, snapshots: Iterable[Snapshot]) -> bytes:
    """Pack `snapshots` as a record, with only the cells that changed since the one before."""
    packed, known = [], _cells(before)
    for snapshot in snapshots:
        *counts, sums = snapshot.place
        place: tuple[Any, ...] = (*counts, None, None, None)
        if sums:
            place = (
                *counts,
                sums.tally.older,
                sums.memory,
                *map(_changes, known, _cells(snapshot)),
            )
        packed.append(tuple(snapshot._replace(place=place)))  # type: ignore[arg-type]
        known = _cells(snapshot)
    return packb((_ROUNDS, before.round if before else 0, packed), default=_plain)


def _cells(snapshot: Snapshot | None) -> tuple[Cells, Cells]:
    """The cells of a feed's tally, and those by its clock."""
    sums = snapshot and snapshot.place.sums
    return (sums.tally.cells, sums.by_clock) if sums else (NO_CELLS, NO_CELLS)


def _changes(known: Cells, cells: Cells) -> tuple[float, bool, list[Any]]:
    same = known.by_start if known.width == cells.width else {}
    new = [(at, *cell) for at, cell in cells.by_start.items() if same.get(at) is not cell]
    return cells.width, bool(same), new


def _changed(known: Cells, changes: Sequence[Any] | None) -> Cells:
    """Apply what `_changes` gave. Older files have none."""
    width, are_changes, new = changes or (0.0, False, ())
    changed = {start: Cell(count, _array(sums)) for start, count, sums in new}
    return Cells(width, (known.by_start if are_changes else {}) | changed)


def _plain(values: np.ndarray) -> tuple[str, tuple[int, ...], bytes]:
    return values.dtype.str, values.shape, values.tobytes()


def _array(plain: Sequence[Any]) -> np.ndarray:
    dtype, shape, content = plain
    return np.frombuffer(content, dtype).reshape(shape)


def _snapshot(
    plain: Sequence[Any], state: Fields, memory: Fields | None, before: Sequence[Snapshot]
) -> Snapshot:
    k, fields, estimate, (rows, used, checksum, factor, remembered, *more), *rest = plain
    place = Place(rows, used, checksum)
    if factor:
        cells, by_clock = starmap(
            _changed, zip_longest(_cells(before[0] if before else None), more)
        )
        memory = memory and type(memory)(*map(_array, remembered))
        place = place._replace(sums=FeedSums(Tally(_array(factor), used, cells), memory, by_clock))
    return Snapshot(k, type(state)(*map(_array, fields)), estimate, place, *rest)
