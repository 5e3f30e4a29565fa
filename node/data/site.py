"""A site on users' data: it saves its state, so that each row counts once through any restart."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from dremnet.node.common.errors import InputError
from dremnet.node.data.counting.feed_intake import FeedIntake
from dremnet.node.data.counting.file_intake import FileIntake
from dremnet.node.data.counting.interim import InterimResults
from dremnet.node.data.feeds.bookmark import require_meant
from dremnet.node.data.feeds.feed import Feed
from dremnet.node.data.feeds.logs import has_whole_log
from dremnet.node.data.feeds.queue import Past, RowQueue
from dremnet.node.data.files import data_of
from dremnet.node.data.pipe import STANDARD_INPUT
from dremnet.node.data.rows.stage import Description
from dremnet.node.data.state.folder import StateFolder
from dremnet.node.data.state.saved import Owner, Saved, SavedState, field_names
from dremnet.node.estimators.pooled import Pooled, PooledState
from dremnet.node.estimators.results import SiteResults
from dremnet.node.protocol.codec import WIRE_FLOAT
from dremnet.node.protocol.messages import Farewell, FileRead, Welcome
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.history import Snapshot
from dremnet.node.rounds.site import LocalSite

StartFeed = Callable[[Settings, RowQueue, Past], Feed]


class DataSite(LocalSite):
    intake: FileIntake | FeedIntake

    def __init__(
        self,
        sensor: int,
        welcome: Welcome,
        settings: Settings,
        path: str,
        folder: StateFolder | None = None,
        starts_over: bool = False,
    ) -> None:
        """A site that `starts_over` withdraws its rows, and reads its data again."""
        self._path, self._folder, self._starts_over = path, folder, starts_over
        self._saved: SavedState | None = None
        super().__init__(sensor, welcome, settings)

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
        if not (last := self.history.find(last_round)):
            return SiteResults()
        estimate = np.frombuffer(last.estimate, WIRE_FLOAT)
        return self.intake.results(last, estimate, missed, self.rule.algorithm)

    def farewell(self, last_round: int, missed: Sequence[range], is_last: bool = True) -> Farewell:
        found = self.results(last_round, missed) if is_last else self._interim.after(last_round)
        caveats, columns = self._description()
        return Farewell(found.as_tuples(), tuple(caveats), tuple(columns))

    def _description(self) -> Description:
        raise NotImplementedError

    def _create(self, folder: StateFolder) -> SavedState:
        return SavedState(folder.path(self._owner), self._owner, self.history, None)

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
        self._interim = InterimResults(self.results, self.settings, self.intake.live)
        former, self._saved = self._saved, self._create(self._folder) if self._folder else None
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

    def _open(self) -> FileIntake:
        return FileIntake(self._setup, self._path)

    def _description(self) -> Description:
        return self.intake.description()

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

    def __init__(
        self,
        sensor: int,
        welcome: Welcome,
        settings: Settings,
        start_feed: StartFeed,
        folder: StateFolder | None = None,
        starts_over: bool = False,
        path: str = STANDARD_INPUT,
    ) -> None:
        """`start_feed` sets about filling the queue that it is given, from `path`."""
        self._queue = RowQueue(data_of(settings).width)
        self._start_feed = start_feed
        super().__init__(sensor, welcome, settings, path, folder, starts_over)

    def farewell(self, last_round: int, missed: Sequence[range], is_last: bool = True) -> Farewell:
        return super().farewell(last_round, missed, is_last)._replace(log=self.feed.files_read())

    def _open(self) -> FeedIntake:
        return FeedIntake(self._setup, self._queue)

    def _description(self) -> Description:
        return self.feed.description()

    def _begin(self, welcome: Welcome) -> None:
        saved, log = self._load(welcome), tuple[FileRead, ...]()
        if self._starts_over and saved.batches:
            first, last = saved.batches[-1]
            require_meant(self._path, last.bookmark, first + len(last.rows))
        elif not (self._starts_over or saved.batches) and welcome.last_round:
            # The state is lost. A log that still has all the rows gives them back exactly.
            is_pooled = isinstance(self.rule.algorithm, Pooled)
            if is_pooled and has_whole_log(self._path, welcome.log):
                self._starts_over, log = True, welcome.log
        starts_over = self._starts_over
        for first, batch in () if starts_over else saved.batches:
            self._queue.restore(first, batch)
        self._go_back(welcome, saved.snapshots)
        past = Past() if self._queue.bookmark else self._past(welcome, starts_over)
        self.feed = self._start_feed(self.settings, self._queue, past._replace(log=log))

    def _change_run(self, welcome: Welcome) -> None:
        """Switch to another run, and load its state first, as it may be an earlier one."""
        taken, saved = self.history.snapshots[-1].place.rows, self._load(welcome)
        with self._queue.switched(taken, saved.batches):
            self._go_back(welcome, saved.snapshots)
        self.feed.note_other_run(taken, is_new=not saved.snapshots)

    def _past(self, welcome: Welcome, starts_over: bool) -> Past:
        algorithm, state = self.rule.algorithm, cast(PooledState, self.history.snapshots[-1].state)
        # A process that was killed as it started over has left an epoch, and no bookmark.
        if starts_over or (isinstance(algorithm, Pooled) and algorithm.epoch(state)):
            return Past(starts_over=True)
        if welcome.last_round or not (welcome.service and self._folder):
            return Past(state_is_lost=welcome.last_round > 0)
        return Past(former_runs=self._folder.former_runs(self._owner))

    def _create(self, folder: StateFolder) -> SavedState:
        return SavedState(folder.path(self._owner), self._owner, self.history, self._queue)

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
