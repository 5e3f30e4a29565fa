"""A sensor on users' data. It saves its state, so that each row counts once through any restart.

A sensor process without `--data` loads none of this package.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from dremnet.node.common.errors import InputError
from dremnet.node.data.counting.intakes import FeedIntake, FileIntake
from dremnet.node.data.feeds.bookmark import require_meant
from dremnet.node.data.feeds.device import Say
from dremnet.node.data.feeds.feed import Feed, is_feed
from dremnet.node.data.feeds.logs import has_whole_log
from dremnet.node.data.feeds.queue import Past, RowBatch, RowQueue
from dremnet.node.data.files import data_of
from dremnet.node.data.state.saved import (
    CannotSaveError,
    Owner,
    Saved,
    SavedState,
    StateFolder,
    field_names,
)
from dremnet.node.estimators.pooled import Pooled, PooledState
from dremnet.node.estimators.results import SiteResults
from dremnet.node.protocol.data_settings import ACCEPTABLE, DataOptions
from dremnet.node.protocol.messages import Farewell, FileRead, Welcome
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.history import Snapshot
from dremnet.node.rounds.site import LocalSite


class OwnData:
    """The data that an operator has given to one sensor. It opens a site for each scenario."""

    def __init__(self, sensor: int, options: DataOptions, say: Say, warn: Say) -> None:
        self.sensor, self.options, self._say, self.warn = sensor, options, say, warn
        self._is_feed = is_feed(options)
        self.folder = None
        try:
            self.folder = StateFolder(options.state, warn) if options.saves_state else None
        except CannotSaveError:
            # A saved file can be read again, so its sensor needs no state to count each row once.
            if self._is_feed or options.state:
                raise
        self.starts_over = options.starts_over  # This holds only for the first site that is opened.
        self.former_log: list[RowBatch] = []  # what another run has taken of this log
        self.site: DataSite | None = None
        self._fingerprint = ""  # of the site's scenario, without the operator's own options

    @property
    def state_folder(self) -> Path | None:
        return self.folder.folder if self.folder else None

    def join(self, welcome: Welcome, told: Settings) -> "DataSite":
        """Return the site for this run, which is kept as long as the scenario is the same."""
        if not told.data:
            raise InputError("--data is not used: this scenario's source is not 'files'.")
        site, settings = self.site, replace(told, data=told.data.with_options(self.options.table))
        if isinstance(site, FeedSite) and site.run != welcome.run:
            self.warn("The coordinator now has another run.")
            if site.feed.can_reread:  # a log begins anew, just as it would after a restart
                site.feed.stop()
                site.close()
                self.former_log, self.site = [site.feed.so_far], None
        if self.site and told.fingerprint() == self._fingerprint:
            self.site.rejoin(welcome, settings)
            return self.site
        if isinstance(self.site, FeedSite):
            raise InputError("The coordinator now runs another scenario. Start this sensor again.")
        if self.site:
            self.site.close()
        kind, fingerprint = (FeedSite if self._is_feed else FileSite), told.fingerprint()
        self.site, self._fingerprint = kind(self, welcome, settings), fingerprint
        if self.starts_over:
            self._say("It has withdrawn its rows, and reads its data again.")
            self.starts_over = False
        return self.site

    def without_quotes(self, farewell: Farewell, is_last: bool) -> Farewell:
        """Strip the caveats of their texts, which may quote data, and show those locally."""
        for caveat in farewell.caveats if is_last else ():
            self.warn(f"{self.options.path}: {caveat.text}")
        return farewell._replace(caveats=tuple(each._replace(text="") for each in farewell.caveats))

    def stop(self) -> None:
        if isinstance(self.site, FeedSite):
            self.site.feed.stop()


class DataSite(LocalSite):
    """What a site on a file and a site on a feed share."""

    intake: FileIntake | FeedIntake
    _queue: RowQueue | None = None
    _told: SiteResults  # the last interim results that were sent in full

    def __init__(self, data: OwnData, welcome: Welcome, settings: Settings) -> None:
        self._data, self._path, self._folder = data, data.options.path, data.folder
        self._starts_over = data.starts_over
        self._saved: SavedState | None = None
        super().__init__(data.sensor, welcome, settings)

    @property
    def state_file(self) -> Path | None:
        return self._saved.path if self._saved else None

    def save_rounds(self, count: int) -> None:
        if self._saved:
            self._saved.add_rounds(count)

    def close(self) -> None:
        if self._saved:
            self._saved.close()

    def results(self, last_round: int, missed: Sequence[range]) -> SiteResults:
        last = self.history.find(last_round)
        return self.intake.results(last, missed, self.rule.algorithm) if last else SiteResults()

    def farewell(self, last_round: int, missed: Sequence[range], is_last: bool = True) -> Farewell:
        found = self.results(last_round, missed) if is_last else self._interim(last_round)
        return self._described(found.as_tuples())

    def _described(self, numbers: dict[str, tuple[float, ...]]) -> Farewell:
        """Build the farewell from these `numbers`, and the data's caveats and columns."""
        raise NotImplementedError

    def _interim(self, k: int) -> SiteResults:
        """The results after round k, or none if getting them would hold up the run or end it."""
        request, few = data_of(self.settings), self.settings.dimension
        if request.errors == "robust" and not self.intake.live:  # The file would be read again.
            return SiteResults()
        try:
            found = self.results(k, ())
        except np.linalg.LinAlgError:  # The first few rows may not determine the fit.
            return SiteResults()
        if not all(math.isfinite(x) for values in found.as_numbers().values() for x in values):
            return SiteResults()
        # The sums of very few rows, or of very few new ones, would reveal them.
        counts, told = found.counts, self._told
        if not 0 < counts.rows_used - told.counts.rows_used <= few:
            self._told = found
            return found
        if counts.rows_used <= few:
            counts = counts._replace(rmse=None)
            return SiteResults(counts, precision=found.precision, holdings=found.holdings)
        if request.needs_sums or request.centre:  # The fit cannot be made without the sums.
            return found
        return found._replace(spread=None, sums=told.sums, scores=told.scores)

    @property
    def _owner(self) -> Owner:
        state = self.rule.start(np.zeros(self.settings.dimension))
        return Owner(self.run, self.sensor, self.intake.live, field_names(state))

    def _load(self, welcome: Welcome) -> Saved:
        state, owner = self.rule.start(np.zeros(self.settings.dimension)), self._owner
        memory = self.rule.algorithm.first_memory()
        saved = self._folder and self._folder.load(
            owner, state, memory, welcome.last_round, self._starts_over
        )
        return saved or Saved(owner, [], [])

    def _go_back(self, welcome: Welcome, known: list[Snapshot]) -> None:
        super()._go_back(welcome, known)
        if self._starts_over:
            self._withdraw(welcome, known)
        self._told = SiteResults()
        former, owner = self._saved, self._owner
        if self._folder:
            self._saved = SavedState(self._folder.path(owner), owner, self.history, self._queue)
        if former:
            former.close()

    def _withdraw(self, welcome: Welcome, known: list[Snapshot]) -> None:
        algorithm, snapshots = self.rule.algorithm, self.history.snapshots
        if isinstance(algorithm, Pooled):
            nearest = _nearest(known, welcome.last_round) or snapshots[-1]
            state = algorithm.withdraw(
                cast(PooledState, nearest.state), self.sensor, welcome.next_round
            )
            snapshots[-1] = snapshots[-1]._replace(state=state, is_reset=False)
        elif welcome.last_round:
            raise InputError(
                '--start-over needs estimator.kind = "pooled", as no other keeps the rows of the '
                "sites apart. Begin a new run instead."
            )
        self._starts_over = False


class FileSite(DataSite):
    intake: FileIntake

    def _described(self, numbers: dict[str, tuple[float, ...]]) -> Farewell:
        caveats, columns = self.intake.description()
        return Farewell(numbers, tuple(caveats), tuple(columns))

    def _open(self) -> FileIntake:
        return FileIntake(self._setup, self._path)

    def _begin(self, welcome: Welcome) -> None:
        self._go_back(welcome, self._load(welcome).snapshots)

    def _to_keep(self, known: list[Snapshot], fresh: Snapshot) -> list[Snapshot]:
        kept = super()._to_keep([] if self._starts_over else known, fresh)
        if (saved := kept[-1].place).checksum != fresh.place.checksum:
            folder = self._folder
            anew = f"remove {folder.path(self._owner)}" if folder else "start the sensor again"
            raise InputError(
                f"{self._path} is not the file whose first {saved.rows:,} rows this sensor "
                f"has taken in this run, or it has changed since. Give it that file; or {anew} "
                "to take in this one from its start. A log that grows needs --follow too."
            )
        return kept


class FeedSite(DataSite):
    intake: FeedIntake
    _queue: RowQueue

    def __init__(self, data: OwnData, welcome: Welcome, settings: Settings) -> None:
        self._queue = RowQueue(data_of(settings).width)
        super().__init__(data, welcome, settings)

    def _described(self, numbers: dict[str, tuple[float, ...]]) -> Farewell:
        caveats, columns = self.feed.description()
        return Farewell(numbers, tuple(caveats), tuple(columns), self.feed.files_read())

    def _open(self) -> FeedIntake:
        return FeedIntake(self._setup, self._queue)

    def _begin(self, welcome: Welcome) -> None:
        saved, log = self._load(welcome), tuple[FileRead, ...]()
        if self._starts_over and saved.batches:
            require_meant(self._path, saved.batches[-1])
        elif not (self._starts_over or saved.batches) and welcome.last_round:
            # The state is lost. A log that still has all the rows gives them back exactly.
            is_pooled = isinstance(self.rule.algorithm, Pooled)
            if is_pooled and has_whole_log(self._path, welcome.log):
                self._starts_over, log = True, welcome.log
        starts_over = self._starts_over
        for batch in () if starts_over else saved.batches:
            self._queue.restore(batch)
        self._go_back(welcome, saved.snapshots)
        past = Past() if self._queue.bookmark else self._past(welcome, starts_over)
        self._start_feed(past._replace(log=log))

    def _start_feed(self, past: Past) -> None:
        data, request = self._data, data_of(self.settings).of_sensor(self.sensor)
        past = past._replace(former_runs=[*data.former_log, *past.former_runs])
        # A run of an earlier release accepts everything, so that its files replay. A feed is never
        # replayed, so it accepts only what its operator has named in addition.
        accepted, everything = Counter(request.accept), Counter(ACCEPTABLE)
        if accepted >= everything:
            request = replace(request, accept=[*accepted - everything])
        self.feed = Feed(data.options, request, self._queue, past, data.warn)
        self.feed.start()

    def _change_run(self, welcome: Welcome) -> None:
        """Switch to another run, and load its state first, as it may be an earlier one."""
        taken, saved = self.history.snapshots[-1].place.rows, self._load(welcome)
        with self._queue.switched(taken, saved.batches):
            self._go_back(welcome, saved.snapshots)
        self.feed.note_other_run(taken, is_new=not saved.snapshots)

    def _past(self, welcome: Welcome, starts_over: bool) -> Past:
        algorithm, state = self.rule.algorithm, cast(PooledState, self.history.snapshots[-1].state)
        # A process that was killed while starting over has saved its epoch, but no bookmark.
        if starts_over or (isinstance(algorithm, Pooled) and algorithm.epoch(state)):
            return Past(starts_over=True)
        if welcome.last_round or not (welcome.service and self._folder):
            return Past(state_is_lost=welcome.last_round > 0)
        return Past(former_runs=self._folder.former_runs(self._owner))

    def _to_keep(self, known: list[Snapshot], fresh: Snapshot) -> list[Snapshot]:
        if self._starts_over:
            return [fresh]
        kept, nearest = super()._to_keep(known, fresh), _nearest(known, fresh.round)
        if kept[-1] is fresh and nearest:
            # A feed's rows cannot be read again, so the nearest state is worth more than none.
            return [nearest._replace(round=fresh.round, estimate=fresh.estimate)]
        return kept


def _nearest(known: list[Snapshot], k: int) -> Snapshot | None:
    return next((each for each in known if each.round >= k), known[-1] if known else None)
