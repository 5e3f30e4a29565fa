"""A sensor's own data file, which it can always read again."""

import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple, cast

import numpy as np

from dremnet.node.common.arrays import Floats, triangular_factor
from dremnet.node.data.counting.tally import Tally
from dremnet.node.data.files import FileSource, data_of
from dremnet.node.data.rows.stage import Description
from dremnet.node.estimators import Algorithm, make_algorithm
from dremnet.node.estimators.fields import map_fields
from dremnet.node.estimators.least_squares import LeastSquares
from dremnet.node.estimators.results import Counts, SiteResults
from dremnet.node.estimators.step import RoundBlock
from dremnet.node.estimators.summing import results_of
from dremnet.node.model import Measurements, Setup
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
        self._setup, self._settings, self._path = setup, setup.settings, path
        self._counts: dict[RoundBlock, _Counts] = {}
        # A backlog may begin with these rounds. Each backlog is updated as the file is read, since
        # a sensor that read it again in the middle of a round would be taken for lost.
        self._firsts = (
            {1} if make_algorithm(setup.settings).settings.late_rows == "backlog" else set()
        )
        self._next = self._nothing_yet()
        super().__init__(Inputs(setup, partial(FileSource, paths=[path]), self._count))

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
        self,
        last: Snapshot,
        estimate: Floats,
        missed: Sequence[range],
        algorithm: Algorithm[Any, Any],
    ) -> SiteResults:
        """What the sensor reports if the run ends with `last`, without the `missed` rounds."""
        k, place, data, d = last.round, last.place, data_of(self._settings), len(estimate)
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

    def _nothing_yet(self) -> _Counts:
        nothing = Tally.empty(self._settings.dimension)
        return _Counts([Place()], nothing, dict.fromkeys(self._firsts, nothing.factor()))

    def _count(self, block: RoundBlock) -> None:
        """Add a block's rows to the counts. Each block comes here once, as it is read."""
        if block.rounds.start == 1:
            self._next = self._nothing_yet()
        (*_, place), tally, backlogs, _ = self._next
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
