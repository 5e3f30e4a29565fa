"""A sensor's live feed. Rows wait in a queue, and a round that is undone gives its rows back."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.data.files import as_measurements, times_of
from dremnet.node.data.pipe import Batch
from dremnet.node.data.rows.screen import recent
from dremnet.node.estimators import make_algorithm
from dremnet.node.estimators.results import Counts, SiteResults
from dremnet.node.estimators.step import Block
from dremnet.node.model import Setup
from dremnet.node.model.base import misread
from dremnet.node.rounds.intake import EstimatorResults, Intake, Place
from dremnet.node.rounds.tally import Cells, Tally

_MOST_WAITING_FLOATS = 1 << 20  # past this the feed is not read, so its writer waits


class RowQueue:
    """A feed's rows by their number. One thread adds them, and another takes them."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._changed = threading.Condition()
        self._batches: deque[tuple[int, Floats]] = deque()  # each with its first row's number
        self._taken = self.arrived = self.bad_lines = 0
        self.bookmark = self.keys = b""
        self.save: Callable[[int, Batch], None] | None = None
        self.closed = False
        self._failure: Exception | None = None

    def await_room(self) -> None:
        with self._changed:
            self._changed.wait_for(self._has_room)

    def close(self, failure: Exception | None = None) -> None:
        """No more rows will come. A `failure` is raised in the thread that takes them."""
        self._failure = failure
        self.closed = True

    def add(self, batch: Batch) -> None:
        """No round sees a row before it is saved."""
        with self._changed:
            total = batch._replace(bad_lines=self.bad_lines + batch.bad_lines)
            if self.save:
                self.save(self.arrived, total)
            self.restore(self.arrived, total)

    def restore(self, first: int, batch: Batch) -> None:
        """Add a batch as it was saved, where `bad_lines` is the count so far."""
        if len(batch.rows):
            self._batches.append((first, batch.rows))
        self.arrived = first + len(batch.rows)
        self.bad_lines, self.bookmark = batch.bad_lines, batch.bookmark
        self.keys = recent(self.keys + batch.keys)

    @contextmanager
    def held(self, first: int) -> Iterator[tuple[int, Batch]]:
        """All that it holds from this row on, as one batch. Nothing is added meanwhile."""
        with self._changed:
            rows = self._rows(first, self.arrived)
            yield first, Batch(rows, self.bad_lines, self.bookmark, self.keys)

    @contextmanager
    def switched(self, taken: int, saved: Sequence[tuple[int, Batch]]) -> Iterator[None]:
        """Serve another run: with the rows `saved` for it, or else those not yet `taken`.

        The feed itself goes on where it is. Nothing is added until the block is left.
        """
        with self._changed:
            bookmark, left = self.bookmark, Batch(self._rows(taken, self.arrived), 0, b"")
            self._batches.clear()
            for first, batch in saved or [(0, left)]:
                self.restore(first, batch._replace(keys=b""))
            self.bookmark, self.save, self._taken = bookmark, None, 0
            yield

    def take(self, first: int, most: int) -> Floats:
        with self._changed:
            if self._failure:
                raise self._failure
            rows = self._rows(first, first + most)
            self._taken = first + len(rows)
            self._changed.notify()
        return rows

    def forget(self, before: int) -> None:
        with self._changed:
            while self._batches and self._batches[0][0] + len(self._batches[0][1]) <= before:
                self._batches.popleft()

    def _rows(self, first: int, stop: int) -> Floats:
        parts = [np.zeros((0, self._width))]
        for start, rows in self._batches:
            if start >= stop:
                break
            if start + len(rows) > first:
                parts.append(rows[max(first - start, 0) : stop - start])
        return np.concatenate(parts)

    def _has_room(self) -> bool:
        return (self.arrived - self._taken) * self._width < _MOST_WAITING_FLOATS


class FeedIntake(Intake):
    live = True

    def __init__(self, setup: Setup, queue: RowQueue) -> None:
        self._setup, self._settings, self._queue = setup, setup.settings, queue
        self._algorithm = make_algorithm(setup.settings)
        self._ended = 0
        self._first_place = Place(
            factor=Tally.empty(self._settings.dimension).older,
            memory=self._algorithm.first_memory(),
        )

    @property
    def bad_lines(self) -> int:  # type: ignore[override]
        return self._queue.bad_lines

    def resume(self, last_round: int, next_round: int, rounds: int | None) -> Place:
        self._ended = 0
        return self._first_place

    def take(self, k: int, place: Place) -> tuple[Block, Place]:
        batch, rounds, algorithm = self._settings.rows_per_round, range(k, k + 1), self._algorithm
        rows = self._queue.take(place.rows, batch)
        measured = misread(
            as_measurements([rows], batch, self._settings), self._settings, k * batch
        )
        memory, inputs = algorithm.prepare(place.memory, rounds, measured)
        factor, used, cells = _tally(place).add(
            measured, place.rows, times_of(rows, self._settings)
        )
        self._ended = 0 if len(rows) else self._ended
        block = Block(rounds, self._setup.sensors, measured, inputs, algorithm.settings)
        return block, Place(place.rows + len(rows), used, 0, factor, memory, cells)

    def release(self, k: int, place: Place) -> None:
        self._queue.forget(place.rows)

    def ended(self, k: int, place: Place) -> int:
        if not self._ended and self._queue.closed and not self.waiting(place):
            self._queue.take(place.rows, 0)  # a feed that failed has not ended
            self._ended = k + 1
        return self._ended

    def waiting(self, place: Place) -> int:
        return self._queue.arrived - place.rows

    def results(
        self, k: int, place: Place, estimate: Floats, missed: Sequence[range], ask: EstimatorResults
    ) -> SiteResults:
        counts = Counts(place.used, place.rows - place.used)
        counts = counts._replace(rows_waiting=self.waiting(place), bad_lines=self.bad_lines)
        tally = _tally(place)
        return tally.describe(ask(tally.factor()), counts, estimate, self._settings.source)


def _tally(place: Place) -> Tally:
    assert place.factor is not None
    return Tally(place.factor, place.used, place.cells or Cells(0.0, {}))
