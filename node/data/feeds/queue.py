"""A feed's rows wait in a queue, so that a round that is undone can give its rows back."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.data.rows.repeats import recent
from dremnet.node.protocol.messages import FileRead

_MOST_WAITING = 1 << 20  # Beyond this many floats the feed is not read, so its writer waits.


class RowBatch(NamedTuple):
    """What one read of a feed gave. It is saved as a whole before the next read."""

    rows: Floats  # as `Stage.evaluate` gives them
    bad_lines: int
    bookmark: bytes  # all that a new process needs to go on after these rows
    keys: bytes = b""  # hashes by which `Repeats` recognises these rows if they come again
    moments: Floats | None = None  # when each row was measured; older saved states have none
    first: int = 0  # the number of its first row

    @property
    def end(self) -> int:
        return self.first + len(self.rows)


class Past(NamedTuple):
    """What a feed must know of earlier processes, unless it has a bookmark of this run."""

    state_is_lost: bool = False  # An earlier process may have counted what a log holds.
    starts_over: bool = False
    former_runs: Sequence[RowBatch] = ()  # the last batch of each, the latest first
    log: Sequence[FileRead] = ()  # the files read before, if a lost state caused the start-over


class RowQueue:
    """A feed's rows by their number. One thread adds them, and another takes them."""

    def __init__(self, width: int) -> None:
        self._width = width
        self.lock = threading.Condition()  # The state file is written under it too.
        # Each batch comes with its first row's number, and has the rows' times as its last column.
        self._batches: deque[tuple[int, Floats]] = deque()
        self._taken = self.arrived = self.bad_lines = 0
        self.held_back = 0  # rows that are read, but wait in the parser for the step of their lags
        self.bookmark = self.keys = b""
        self.save: Callable[[RowBatch], None] | None = None
        self.closed = False
        self._failure: Exception | None = None

    def await_room(self) -> None:
        with self.lock:
            self.lock.wait_for(lambda: (self.arrived - self._taken) * self._width < _MOST_WAITING)

    def close(self, failure: Exception | None = None) -> None:
        """Note that no more rows will come. A `failure` is raised by the next `take`."""
        self._failure = failure
        self.closed = True

    def add(self, batch: RowBatch) -> None:
        """Queue a batch and save it. No round sees a row that a crash would lose."""
        with self.lock:
            total = batch._replace(first=self.arrived, bad_lines=self.bad_lines + batch.bad_lines)
            self.restore(total)
            try:
                if self.save:
                    self.save(total)
            except Exception as error:
                self.close(error)
                raise

    def restore(self, batch: RowBatch) -> None:
        """Add a batch as it was saved, where `bad_lines` is the count so far."""
        if len(batch.rows):
            moments = np.full(len(batch.rows), np.nan) if batch.moments is None else batch.moments
            self._batches.append((batch.first, np.column_stack([batch.rows, moments])))
        self.arrived, self.bad_lines, self.bookmark = batch.end, batch.bad_lines, batch.bookmark
        self.keys = recent(self.keys + batch.keys)

    def since(self, first: int) -> RowBatch:
        """All rows from number `first` on, as one batch that restores the queue."""
        rows, moments = self._rows(first, self.arrived)
        return RowBatch(rows, self.bad_lines, self.bookmark, self.keys, moments, first)

    @contextmanager
    def switched(self, taken: int, saved: Sequence[RowBatch]) -> Iterator[None]:
        """Switch to another run, with the rows `saved` for it, or else those not yet `taken`.

        The feed itself goes on where it is. Nothing is added until the block is left.
        """
        with self.lock:
            left = self.since(taken)._replace(first=0, bad_lines=0)
            self._batches.clear()
            for batch in saved or [left]:
                self.restore(batch._replace(keys=b""))
            self.bookmark, self.save, self._taken = left.bookmark, None, 0
            yield

    def take(self, first: int, most: int) -> tuple[Floats, Floats]:
        """These rows, and when they were measured, with NaN where that is not known."""
        with self.lock:
            if self._failure:
                raise self._failure
            rows, moments = self._rows(first, first + most)
            self._taken = first + len(rows)
            self.lock.notify()
        return rows, moments

    def forget(self, before: int) -> None:
        with self.lock:
            while self._batches and self._batches[0][0] + len(self._batches[0][1]) <= before:
                self._batches.popleft()

    def _rows(self, first: int, stop: int) -> tuple[Floats, Floats]:
        parts = [np.zeros((0, self._width + 1))]
        for start, rows in self._batches:
            if start >= stop:
                break
            if start + len(rows) > first:
                parts.append(rows[max(first - start, 0) : stop - start])
        joined = np.concatenate(parts)
        return joined[:, :-1], joined[:, -1]
