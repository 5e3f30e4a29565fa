"""A sensor's state files: where they are, whether one may be used, and what its records hold.

Each is a `journal` of recent snapshots and of a feed's rows. A record is a msgpack array that
begins with its kind: the owner, snapshots, or a batch of rows.
"""

import errno
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np
from msgpack import packb, unpackb

from dremnet.node.common.errors import InputError, RunError
from dremnet.node.common.files import make_folder
from dremnet.node.data.counting.tally import NO_CELLS, Cell, Cells, FeedSums, Tally
from dremnet.node.data.feeds.queue import RowBatch, RowQueue
from dremnet.node.data.state.journal import DamagedError, Journal, read_journal
from dremnet.node.estimators.fields import Fields
from dremnet.node.protocol.codec import MalformedError
from dremnet.node.rounds.history import History, Snapshot
from dremnet.node.rounds.intake import Place

_OWNER, _ROUNDS, _ROWS = "owner", "rounds", "rows"
_FORMER_RUNS = 8


class Owner(NamedTuple):
    run: str
    sensor: int
    is_live: bool
    fields: list[str]  # of the algorithm's state


class Saved(NamedTuple):
    owner: Owner
    snapshots: list[Snapshot]
    batches: list[RowBatch]


class CannotSaveError(RunError):
    def __init__(self, folder: Path, error: OSError, remedy: str) -> None:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full" if is_full else str(error.strerror).lower()
        super().__init__(f"Cannot save this sensor's state in {folder}: {cause}. {remedy}")


class StateFolder:
    """The folder with a state file for each run and sensor. Nothing here deletes one."""

    def __init__(self, folder: Path | None, warn: Callable[[str], None]) -> None:
        """Use `folder`, or else the user's own. Raises CannotSaveError if it is not writable."""
        home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
        self.folder, self._warn = folder or Path(home, "dremnet"), warn
        try:
            make_folder(self.folder, 0o700)
            TemporaryFile(dir=self.folder).close()
        except OSError as error:
            remedy = "Name another folder with --state DIR, or do without with --no-state."
            raise CannotSaveError(self.folder, error, remedy) from error

    def load(
        self, owner: Owner, state: Fields, memory: Fields | None, last_round: int, starts_over: bool
    ) -> Saved | None:
        """Load the state if it is usable. `last_round` is this sensor's last on record."""
        path = self.path(owner)
        try:
            saved = read_state(path, state, memory)
        except FileNotFoundError:
            if last_round:
                self._warn(f"{self.folder} has no state of this run, so the sensor begins anew.")
            return None
        except DamagedError as error:
            self._set_aside(path, f"is damaged: {error}")
            return None
        except OSError as error:
            raise InputError(f"Cannot read the state in {path}: {error.strerror}.") from error
        if (saved.owner.run, saved.owner.sensor) != (owner.run, owner.sensor):
            self._set_aside(path, "is that of another run or sensor")
        elif saved.owner.is_live != owner.is_live and not starts_over:
            was = "a live feed" if saved.owner.is_live else "a file"
            raise InputError(
                f"In this run the sensor has read {was}, as {path} shows. Give it the same --data "
                "and --follow as before, or remove that file to begin anew."
            )
        elif saved.owner.fields != owner.fields:
            self._set_aside(path, "has other fields than the algorithm has now")
        elif owner.is_live and not any(each.round >= last_round for each in saved.snapshots):
            self._set_aside(path, f"is an old copy: it ends before round {last_round:,}")
        else:
            return saved
        return None

    def former_runs(self, owner: Owner) -> list[RowBatch]:
        """The last batch of this sensor's feed in each other run, latest first."""
        found = []
        paths = set(self.folder.glob(f"run-*-sensor-{owner.sensor}.state")) - {self.path(owner)}
        for path in sorted(paths, key=lambda each: -each.stat().st_mtime)[:_FORMER_RUNS]:
            with suppress(OSError, DamagedError, InputError):
                found += read_state(path, None, None).batches[-1:]
        return [batch for batch in found if batch.bookmark]

    def path(self, owner: Owner) -> Path:
        if not re.fullmatch("[0-9a-f]{1,64}", owner.run):  # The id comes over the network.
            raise MalformedError("not the id of a run")
        return self.folder / f"run-{owner.run}-sensor-{owner.sensor}.state"

    def _set_aside(self, path: Path, fault: str) -> None:
        aside = path.with_suffix(".unused")
        with suppress(OSError):
            path = path.replace(aside)
        self._warn(f"The saved state {fault}. It is kept as {path}, and the sensor begins anew.")


def read_state(path: Path, state: Fields | None, memory: Fields | None) -> Saved:
    """Read a state file, with its snapshots if their fields fit `state`. Raises DamagedError."""
    records = read_journal(path).records
    try:
        (_, *owner), *others = map(unpackb, records)
        saved = Saved(Owner(*owner), [], [])
        for kind, *content in others:
            if kind == _ROWS:
                saved.batches.append(_batch(*content))
            elif state is not None and saved.owner.fields == field_names(state):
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


class SavedState:
    """Writes the state file. For a feed it syncs each write, as the rows exist nowhere else."""

    def __init__(self, path: Path, owner: Owner, history: History, queue: RowQueue | None) -> None:
        self.path, self._owner, self._history, self._queue = path, owner, history, queue
        self._lock = queue.lock if queue else nullcontext()  # The feed's thread writes too.
        with self._lock:
            self._journal = self._rewritten()
            if queue:
                queue.save = lambda batch: self._append(_rows_record(batch))

    def add_rounds(self, count: int) -> None:
        """Save the history's last `count` snapshots, which replace any saved for those rounds."""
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
            records.append(_rows_record(self._queue.since(snapshots[0].place.rows)))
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


def _rows_record(batch: RowBatch) -> bytes:
    *content, first = batch
    return packb((_ROWS, first, *content), default=_plain)


def _batch(
    first: int, rows: Any, bad_lines: int, bookmark: bytes, keys: bytes = b"", moments: Any = None
) -> RowBatch:
    """Read a record of rows. Those of older releases end before the keys or the moments."""
    return RowBatch(_array(rows), bad_lines, bookmark, keys, moments and _array(moments), first)


def _rounds_record(before: Snapshot | None, snapshots: Iterable[Snapshot]) -> bytes:
    """Pack `snapshots` as a record, with only the cells that changed since the one before."""
    packed, known = [], _cells(before)
    for snapshot in snapshots:
        *counts, sums = snapshot.place
        place: tuple[Any, ...] = (*counts, None, None, None)
        if sums:
            changes = map(_changes, known, _cells(snapshot))
            place = (*counts, sums.tally.older, sums.memory, *changes)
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
        cells, by_clock = map(_changed, _cells(before[0] if before else None), [*more, None, None])
        memory = memory and type(memory)(*map(_array, remembered))
        place = place._replace(sums=FeedSums(Tally(_array(factor), used, cells), memory, by_clock))
    return Snapshot(k, type(state)(*map(_array, fields)), estimate, place, *rest)
