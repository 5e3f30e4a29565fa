"""Takes a site's rows into the rounds, and gives the site's results from the tally of them.

A file can be read ahead and read again, so its rows are counted for many rounds at once. A feed's
rows can be neither, so the `Place` after each round carries the sums of them all.

A *backlog* is the triangular factor of the rows of some earlier rounds, which a sensor adds late.
"""

import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple, cast

import numpy as np

from dremnet.node.common.arrays import Floats, triangular_factor
from dremnet.node.data.counting.tally import STRETCHES, Cells, FeedSums, Tally
from dremnet.node.data.feeds.queue import RowQueue
from dremnet.node.data.files import FileSource, as_measurements, data_of
from dremnet.node.data.rows.clock import fill_moments
from dremnet.node.data.rows.stage import Description
from dremnet.node.estimators import Algorithm, make_algorithm
from dremnet.node.estimators.fields import map_fields
from dremnet.node.estimators.least_squares import LeastSquares
from dremnet.node.estimators.results import Counts, SiteResults
from dremnet.node.estimators.step import RoundBlock
from dremnet.node.estimators.summing import results_of
from dremnet.node.model import Measurements, Setup
from dremnet.node.model.faults import misread
from dremnet.node.protocol.codec import WIRE_FLOAT
from dremnet.node.rounds.history import Snapshot
from dremnet.node.rounds.inputs import Inputs
from dremnet.node.rounds.intake import Intake, Place


class _Counts(NamedTuple):
    places: list[Place]  # after each round of a block
    tally: Tally  # of the rows before the block
    backlogs: dict[int, Floats]  # the factors of those rows, by each backlog's first round
    times: Floats | None = None  # of the block's rows


class FileIntake(Intake):
    def __init__(self, setup: Setup, path: str) -> None:
        super().__init__(Inputs(setup, partial(FileSource, paths=[path]), self._count))
        self._setup, self._settings, self._path = setup, setup.settings, path
        self._counts: dict[RoundBlock, _Counts] = {}
        # A backlog may begin with these rounds. Each backlog is updated as the file is read, since
        # a sensor that read it again in the middle of a round would be taken for lost.
        self._firsts = {1} if isinstance(self._inputs.algorithm, LeastSquares) else set()

    def resume(self, last_round: int, next_round: int, rounds: int | None) -> Place:
        inputs, place = self._inputs, Place()
        inputs.last_round = rounds
        if self._firsts and last_round + 1 not in self._firsts:
            self._firsts = {1, last_round + 1}
            inputs.reopen()
        if last_round:
            inputs.release(last_round)
            place = self.take(last_round, place)[1]
        super().resume(last_round, next_round, rounds)
        return place

    def take(self, k: int, place: Place) -> tuple[RoundBlock, Place]:
        block = self._inputs.block(k)
        return block, self._counts[block].places[k - block.rounds.start]

    def backlog(self, first: int, k: int) -> Floats:
        if first not in self._firsts:
            self._firsts.add(first)
            self._inputs.reopen()
        block = self._inputs.block(k)
        return self._grown(self._counts[block].backlogs[first], block, range(first, k))

    def results(
        self, last: Snapshot, missed: Sequence[range], algorithm: Algorithm[Any, Any]
    ) -> SiteResults:
        """What the sensor reports if the run ends with `last`, without the `missed` rounds."""
        k, place, data = last.round, last.place, data_of(self._settings)
        estimate, d = np.frombuffer(last.estimate, WIRE_FLOAT), self._settings.dimension
        everything = counted = self._tally(k)
        if missed:
            counted = Tally.empty(d)
            for piece in self._read_again(k, missed):
                counted = counted.add(*piece)
        missing = everything.used - counted.used
        counts = Counts(counted.used, place.rows - place.used, rows_missing=missing)
        found = results_of(algorithm, last.state, everything.factor())
        found = counted.describe(found, counts, estimate, data, self._file.times is not None)
        if not found.sums or data.errors != "robust":
            return found
        # The residual of each single row needs a second reading.
        scores, own = np.zeros((d, d)), counted.own_estimate(estimate, data)
        for measured, _, _ in self._read_again(k, missed):
            phi, y = measured.phi[:, 0, 0], measured.y[:, 0, 0]
            scores = triangular_factor(np.vstack([scores, phi * (y - phi @ own)[:, None]]))
        return found._replace(sums=found.sums._replace(score_factor=scores))

    def description(self) -> Description:
        return self._file.readers[0].description()

    @property
    def _file(self) -> FileSource:
        return cast(FileSource, self._inputs.source)

    def _read_again(
        self, k: int, missed: Sequence[range]
    ) -> Iterator[tuple[Measurements, int, Floats | None]]:
        """Yield what `Tally.add` takes for the rounds up to k, without the `missed` ones."""
        file = FileSource(self._setup, [self._path])
        edges = [edge for span in missed for edge in (span.start, span.stop)]
        for numbers, measured in file.read_through(k):
            rounds = numbers // self._settings.rows_per_round + 1
            # A round lies outside all missed spans if it has passed an even number of their edges.
            is_counted = np.searchsorted(edges, rounds, side="right") % 2 == 0
            yield measured.only(is_counted[:, None, None]), int(numbers[0]), file.times

    def _tally(self, k: int) -> Tally:
        """The tally of all rows up to round k."""
        if not k:
            return Tally.empty(self._settings.dimension)
        block = self._inputs.block(k)
        batch, counts = self._settings.rows_per_round, self._counts[block]
        rows = (k + 1 - block.rounds.start) * batch
        measured = map_fields(lambda values: values[:rows], block.measured)
        return counts.tally.add(measured, (block.rounds.start - 1) * batch, counts.times)

    def _count(self, block: RoundBlock) -> None:
        """Add a block's rows to the counts. Each block comes here once, as it is read."""
        if block.rounds.start == 1:
            nothing = Tally.empty(self._settings.dimension)
            self._next = _Counts([Place()], nothing, dict.fromkeys(self._firsts, nothing.factor()))
        # `_next` is what the previous block left for this one to go on from.
        place, tally, backlogs = self._next.places[-1], self._next.tally, self._next.backlogs
        (phi, y, present), rounds = block.measured, block.rounds
        by_round = np.concatenate([phi, y[..., None]], axis=-1).reshape(len(rounds), -1)
        checksums = accumulate(
            by_round, lambda sum_, rows: zlib.crc32(rows.data, sum_), initial=place.checksum
        )
        used = place.used + np.cumsum(present.reshape(len(rounds), -1).sum(axis=1))
        source, batch = self._file, self._settings.rows_per_round
        rows = np.minimum(np.array(rounds) * batch, source.rows_read)
        places = list(map(Place, rows.tolist(), used.tolist(), [*checksums][1:]))
        self._counts = {kept: self._counts[kept] for kept in self._inputs.blocks}
        self._counts[block] = _Counts(places, tally, backlogs, source.times)
        grown = {
            first: self._grown(factor, block, range(first, rounds.stop))
            for first, factor in backlogs.items()
        }
        tally = tally.add(block.measured, (rounds.start - 1) * batch, source.times)
        self._next = _Counts(places, tally, grown)

    def _grown(self, backlog: Floats, block: RoundBlock, rounds: range) -> Floats:
        return cast(LeastSquares, self._inputs.algorithm).grow_backlog(backlog, block, rounds)


def read_backlog(setup: Setup, path: str, rounds: range) -> Floats:
    """The algorithm's summary of these earlier rounds, by reading the file from its start."""
    intake = FileIntake(setup, path)
    intake.release(rounds.stop - 1, Place())
    return intake.backlog(rounds.start, rounds.stop)


class FeedIntake(Intake):
    live = True

    def __init__(self, setup: Setup, queue: RowQueue) -> None:
        self._setup, self._settings, self._queue = setup, setup.settings, queue
        self._algorithm = make_algorithm(setup.settings)
        self._request = data_of(setup.settings)
        self._ended = 0  # the first round without data, or 0 while more may come

    @property
    def bad_lines(self) -> int:  # type: ignore[override]
        return self._queue.bad_lines

    def resume(self, last_round: int, next_round: int, rounds: int | None) -> Place:
        self._ended, nothing = 0, Tally.empty(self._settings.dimension)
        return Place(sums=FeedSums(nothing, self._algorithm.first_memory()))

    def take(self, k: int, place: Place) -> tuple[RoundBlock, Place]:
        settings, algorithm, rounds = self._settings, self._algorithm, range(k, k + 1)
        batch, (tally, memory, by_clock) = settings.rows_per_round, place.sums
        rows, moments = self._queue.take(place.rows, batch)
        measured = misread(as_measurements([rows], batch, settings), settings, k * batch)
        memory, inputs = algorithm.prepare(memory, rounds, measured)
        times = None if self._request.time is None else rows[:, -1]
        tally = tally.add(measured, place.rows, times)
        if self._request.finds_clock:
            moments = fill_moments(max(by_clock.by_start, default=0.0), moments)
            by_clock = tally._replace(cells=by_clock).add(measured, place.rows, moments).cells
        if len(rows):
            self._ended = 0
        block = RoundBlock(rounds, self._setup.sensors, measured, inputs, algorithm.settings)
        sums = FeedSums(tally, memory, by_clock)
        return block, Place(place.rows + len(rows), tally.used, sums=sums)

    def release(self, k: int, place: Place) -> None:
        self._queue.forget(place.rows)

    def ended(self, k: int, place: Place) -> int:
        if not self._ended and self._queue.closed and not self.waiting(place):
            self._queue.take(place.rows, 0)  # raises the feed's failure, if it had one
            self._ended = k + 1
        return self._ended

    def waiting(self, place: Place) -> int:
        with self._queue.lock:
            return self._queue.arrived + self._queue.held_back - place.rows

    def results(
        self, last: Snapshot, _: Sequence[range], algorithm: Algorithm[Any, Any]
    ) -> SiteResults:
        """What the sensor reports at `last`. A feed's rows wait, so none is ever missed."""
        place, estimate = last.place, np.frombuffer(last.estimate, WIRE_FLOAT)
        skipped, waiting = place.rows - place.used, self.waiting(place)
        counts = Counts(place.used, skipped, rows_waiting=waiting, bad_lines=self.bad_lines)
        tally: Tally = place.sums.tally
        found = results_of(algorithm, last.state, tally.factor())
        is_timed = self._request.time is not None
        if _can_cut(place.sums.by_clock, tally.used):
            tally, is_timed = tally._replace(cells=place.sums.by_clock), True
        return tally.describe(found, counts, estimate, self._request, is_timed)


def _can_cut(by_clock: Cells, used: int) -> bool:
    """Whether the clock's times can cut all rows into stretches, none over twice its share."""
    rows = [cell.rows for cell in by_clock.by_start.values()]
    return bool(rows) and sum(rows) == used and max(rows) <= 2 * used / STRETCHES
