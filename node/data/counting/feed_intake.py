"""Takes a live feed's rows into the rounds, from the queue in which they wait."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from dremnet.node.common.arrays import Floats
from dremnet.node.data.counting.tally import NO_CELLS, STRETCHES, Cells, Tally
from dremnet.node.data.feeds.queue import RowQueue
from dremnet.node.data.files import as_measurements, data_of
from dremnet.node.data.rows.clock import fill_moments
from dremnet.node.estimators import Algorithm, make_algorithm
from dremnet.node.estimators.fields import Fields
from dremnet.node.estimators.results import Counts, SiteResults
from dremnet.node.estimators.step import RoundBlock
from dremnet.node.estimators.summing import results_of
from dremnet.node.model import Setup
from dremnet.node.model.faults import misread
from dremnet.node.rounds.history import Snapshot
from dremnet.node.rounds.intake import Intake, Place


class FeedSums(NamedTuple):
    """The sums of a feed's rows, kept with each `Place`, as the rows cannot be read again."""

    tally: Tally
    memory: Fields | None  # what the algorithm's `prepare` remembers
    # The same rows by a clock that was found. Whether it is fit for use shows only later.
    by_clock: Cells = NO_CELLS


class FeedIntake(Intake):
    live = True

    def __init__(self, setup: Setup, queue: RowQueue) -> None:
        self._setup, self._settings, self._queue = setup, setup.settings, queue
        self._algorithm = make_algorithm(setup.settings)
        self._request = data_of(setup.settings)
        self._ended = 0

    @property
    def bad_lines(self) -> int:  # type: ignore[override]
        return self._queue.bad_lines

    def resume(self, last_round: int, next_round: int, rounds: int | None) -> Place:
        self._ended, nothing = 0, Tally.empty(self._settings.dimension)
        return Place(sums=FeedSums(nothing, self._algorithm.first_memory()))

    def take(self, k: int, place: Place) -> tuple[RoundBlock, Place]:
        settings, algorithm, rounds = self._settings, self._algorithm, range(k, k + 1)
        batch, (tally, memory, by_clock) = settings.rows_per_round, place.sums
        rows = self._queue.take(place.rows, batch)
        measured = misread(as_measurements([rows], batch, settings), settings, k * batch)
        memory, inputs = algorithm.prepare(memory, rounds, measured)
        times = None if self._request.time is None else rows[:, -1]
        tally = tally.add(measured, place.rows, times)
        if self._request.finds_clock:
            latest = max(by_clock.by_start, default=0.0)
            moments = fill_moments(latest, self._queue.moments(place.rows, len(rows)))
            by_clock = tally._replace(cells=by_clock).add(measured, place.rows, moments).cells
        self._ended = 0 if len(rows) else self._ended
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
        return self._queue.arrived - place.rows

    def results(
        self, last: Snapshot, estimate: Floats, _: Sequence[range], algorithm: Algorithm[Any, Any]
    ) -> SiteResults:
        """What the sensor reports at `last`. A feed's rows wait, so none is ever missed."""
        place = last.place
        counts = Counts(place.used, place.rows - place.used)
        counts = counts._replace(rows_waiting=self.waiting(place), bad_lines=self.bad_lines)
        tally: Tally = place.sums.tally
        found = results_of(algorithm, last.state, tally.factor())
        is_timed = self._request.time is not None
        if _can_cut(place.sums.by_clock, tally.used):
            tally, is_timed = tally._replace(cells=place.sums.by_clock), True
        return tally.describe(found, counts, estimate, data_of(self._settings), is_timed)


def _can_cut(by_clock: Cells, used: int) -> bool:
    """Whether a clock has all rows, and lumps none by being coarse or standing still."""
    rows = [cell.rows for cell in by_clock.by_start.values()]
    return bool(rows) and sum(rows) == used and max(rows) <= 2 * used / STRETCHES
