"""A sensor's own data file, which it can always read again."""

import zlib
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple, cast

import numpy as np

from dremnet.node.common.arrays import Floats, triangular_factor
from dremnet.node.data.counting.tally import Tally
from dremnet.node.data.files import FileSource, data_of, reread
from dremnet.node.data.rows.stage import Description
from dremnet.node.estimators import Algorithm, make_algorithm
from dremnet.node.estimators.fields import map_fields
from dremnet.node.estimators.least_squares import LeastSquares
from dremnet.node.estimators.results import Counts, SiteResults
from dremnet.node.estimators.step import RoundBlock
from dremnet.node.estimators.summing import results_of
from dremnet.node.model import Setup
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
        if first < k:
            block = self._inputs.block(k - 1)
            if (before := self._counts[block].backlogs.get(first)) is not None:
                return _grown(before, self._inputs, block, range(first, k))
        return read_backlog(self._setup, self._path, range(first, k))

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
        edges = [1, *(edge for span in missed for edge in (span.start, span.stop)), k + 1]
        spans = list(map(range, edges[::2], edges[1::2]))
        if missed:
            counted = Tally.empty(d)
            for piece in reread(self._setup, self._path, spans):
                counted = counted.add(*piece)
        counts = Counts(counted.used, place.rows - place.used)
        counts = counts._replace(rows_missing=everything.used - counted.used)
        found = results_of(algorithm, last.state, everything.factor())
        is_timed = cast(FileSource, self._inputs.source).times is not None
        found = counted.describe(found, counts, estimate, data, is_timed)
        if not found.sums or data.errors != "robust":
            return found
        # The residual of each single row needs a second reading.
        scores, own = np.zeros((d, d)), counted.own_estimate(estimate, data)
        for measured, _, _ in reread(self._setup, self._path, spans):
            phi, y = measured.phi[:, 0, 0], measured.y[:, 0, 0]
            scores = triangular_factor(np.vstack([scores, phi * (y - phi @ own)[:, None]]))
        return found._replace(sums=found.sums._replace(score_factor=scores))

    def description(self) -> Description:
        (reader,) = cast(FileSource, self._inputs.source).readers
        return reader.description()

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
        source, batch = cast(FileSource, self._inputs.source), self._settings.rows_per_round
        rows = np.minimum(np.array(rounds) * batch, source.rows_read)
        places = list(map(Place, rows.tolist(), used.tolist(), [*checksums][1:]))
        self._counts = {kept: self._counts[kept] for kept in self._inputs.blocks}
        self._counts[block] = _Counts(places, tally, backlogs, source.times)
        grown = {
            first: _grown(factor, self._inputs, block, range(first, rounds.stop))
            for first, factor in backlogs.items()
        }
        tally = tally.add(block.measured, (rounds.start - 1) * batch, source.times)
        self._next = _Counts(places, tally, grown)


def read_backlog(setup: Setup, path: str, rounds: range) -> Floats:
    """The algorithm's summary of these earlier rounds, by reading the file from its start."""
    inputs, k = Inputs(setup, partial(FileSource, paths=[path])), rounds.start
    backlog = Tally.empty(setup.settings.dimension).factor()
    while k < rounds.stop:
        inputs.release(k)
        block = inputs.block(k)
        backlog, k = _grown(backlog, inputs, block, rounds), block.rounds.stop
    return backlog


def _grown(backlog: Floats, inputs: Inputs, block: RoundBlock, rounds: range) -> Floats:
    return cast(LeastSquares, inputs.algorithm).grow_backlog(backlog, block, rounds)
