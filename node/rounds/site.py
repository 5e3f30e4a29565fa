"""What a sensor keeps from one joining to the next: its data, its algorithm and its history."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from dremnet.node.common.errors import InputError
from dremnet.node.data.pipe import Batch, Past
from dremnet.node.data.rows.request import Request
from dremnet.node.estimators.pooled import Pooled, State
from dremnet.node.estimators.results import SiteResults
from dremnet.node.model import Setup
from dremnet.node.protocol.codec import WIRE_FLOAT, MalformedError, are_floats
from dremnet.node.protocol.messages import Welcome
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.feed_intake import FeedIntake, RowQueue
from dremnet.node.rounds.file_intake import FileIntake
from dremnet.node.rounds.intake import Intake, Place
from dremnet.node.rounds.round_step import RoundStep
from dremnet.node.rounds.saved_state import History, Owner, SavedState, Snapshot, field_names
from dremnet.node.rounds.state_folder import StateFolder


class Data(NamedTuple):
    """What the operator gives a sensor. The coordinator has no say in it."""

    path: str | None = None
    start_feed: Callable[[Settings, RowQueue, Past], None] | None = None  # to fill the queue
    state: StateFolder | None = None
    starts_over: bool = False  # it withdraws its rows, and reads its data again


class LocalSite:
    def __init__(self, sensor: int, data: Data, welcome: Welcome, settings: Settings) -> None:
        self.sensor, self.settings, self._data = sensor, settings, data
        self._fingerprint = settings.fingerprint()  # before a plug-in can change its options
        _require_data_as_needed(settings, data.path is not None)
        self.rule = RoundStep(settings)
        setup = Setup(settings, sensors=np.array([sensor]), trials=np.array([0]))
        self._queue = RowQueue(Request.of(settings.source).width) if data.start_feed else None
        self.intake = self._open(setup)
        self._saved: SavedState | None = None
        self.run = welcome.run
        known, batches = self._load(welcome, data.starts_over)
        if self._queue and not data.starts_over:
            for first, batch in batches:
                self._queue.restore(first, batch)
        self.history = self._go_back(welcome, settings, known, data.starts_over)
        if self._queue and data.start_feed:
            data.start_feed(settings, self._queue, self._past(welcome, self._queue))

    @property
    def is_reset(self) -> bool:
        """Whether it knows nothing but its recorded estimate."""
        return self.history.snapshots[-1].is_reset

    def is_for(self, welcome: Welcome) -> bool:
        return Settings.from_toml(welcome.settings).fingerprint() == self._fingerprint

    def rejoin(self, welcome: Welcome, settings: Settings) -> tuple[int, bool] | None:
        """For a coordinator with the same scenario, though perhaps with another run of it.

        Then it returns how many rows the run before has taken, and whether this one is new to it.
        """
        known, is_same_run = list(self.history.snapshots), welcome.run == self.run
        self.run, left = welcome.run, None
        self._take_settings(settings)
        with ExitStack() as stack:
            if not is_same_run:
                # It may be an earlier run that is back, whose state must not be written over.
                taken, (known, batches) = known[-1].place.rows, self._load(welcome)
                left = taken, not known
                if self._queue:
                    stack.enter_context(self._queue.switched(taken, batches))
            self.history = self._go_back(welcome, settings, known)
        return left

    def change_faults(self, told: Settings, next_round: int) -> None:
        """Those that the coordinator has `told` of differ from the former ones in no past round."""
        self.history.longest_delay = told.longest_delay
        changed = replace(self.settings, faults=told.faults, longest_delay=told.longest_delay)
        if self._take_settings(changed):
            self.intake.resume(self.history.snapshots[-1].round, next_round, changed.rounds)

    def _take_settings(self, settings: Settings) -> bool:
        """True if the source is opened anew, as faults change what it measures."""
        before, self.settings = self.settings, settings
        if replace(before, rounds=settings.rounds) != settings:
            self.rule = RoundStep(settings)
        old, new = before.faults, settings.faults
        if (old.misreadings, old.sleep) == (new.misreadings, new.sleep):
            return False
        self.intake = self._open(Setup(settings, np.array([self.sensor]), np.array([0])))
        return True

    def save_rounds(self, count: int) -> None:
        if self._saved:
            self._saved.add_rounds(count)

    def results(self, last_round: int, missed: Sequence[range]) -> SiteResults:
        """`missed` are the rounds whose rows are not in the answer."""
        if not (last := self.history.find(last_round)):
            return SiteResults()
        return self.intake.results(
            last_round,
            last.place,
            np.frombuffer(last.estimate, WIRE_FLOAT),
            missed,
            partial(self.rule.algorithm.results, last.state),
        )

    @property
    def state_file(self) -> Path | None:
        return self._saved.path if self._saved else None

    def close(self) -> None:
        if self._saved:
            self._saved.close()

    def _open(self, setup: Setup) -> Intake:
        if self._queue:
            return FeedIntake(setup, self._queue)
        if self._data.path:
            return FileIntake(setup, self._data.path, self.rule.algorithm)
        return Intake(setup)

    def _owner(self) -> Owner:
        state = self.rule.start(np.zeros(self.settings.dimension))
        return Owner(self.run, self.sensor, self._queue is not None, field_names(state))

    def _load(
        self, welcome: Welcome, starts_over: bool = False
    ) -> tuple[list[Snapshot], list[tuple[int, Batch]]]:
        if not self._data.state:
            return [], []
        state = self.rule.start(np.zeros(self.settings.dimension))
        memory = self.rule.algorithm.first_memory()
        saved = self._data.state.load(self._owner(), state, memory, welcome.last_round, starts_over)
        return (saved.snapshots, saved.batches) if saved else ([], [])

    def _past(self, welcome: Welcome, queue: RowQueue) -> Past:
        if queue.bookmark:
            return Past()
        algorithm, state = self.rule.algorithm, cast(State, self.history.snapshots[-1].state)
        # A process that was killed as it started over has left an epoch, and no bookmark.
        if self._data.starts_over or (isinstance(algorithm, Pooled) and algorithm.epoch(state)):
            return Past(starts_over=True)
        if welcome.last_round or not (welcome.service and self._data.state):
            return Past(state_is_lost=welcome.last_round > 0)
        return Past(former_runs=self._data.state.former_runs(self._owner()))

    def _go_back(
        self, welcome: Welcome, settings: Settings, known: list[Snapshot], starts_over: bool = False
    ) -> History:
        """To the last round that the coordinator has on record for this sensor."""
        last, estimate = welcome.last_round, welcome.estimate
        if not are_floats(estimate, settings.dimension):
            raise MalformedError("not an estimate")
        place = self.intake.resume(last, welcome.next_round, settings.rounds)
        kept = [each for each in known if each.round <= last]
        nearest = next((each for each in known if each.round >= last), known[-1] if known else None)
        algorithm = self.rule.algorithm
        if starts_over and isinstance(algorithm, Pooled):
            start = self.rule.start(np.frombuffer(estimate, WIRE_FLOAT))
            state = cast(State, nearest.state if nearest else start)
            withdrawn = algorithm.withdraw(state, self.sensor, welcome.next_round)
            kept = [Snapshot(last, withdrawn, estimate, place)]
        elif starts_over and last:
            raise InputError(
                '--start-over needs estimator.kind = "pooled", as no other keeps the rows of the '
                "sites apart. Begin a new run instead."
            )
        elif kept and (kept[-1].round, kept[-1].estimate) == (last, estimate):
            self._require_same_rows(kept[-1].place, place)
        elif self._queue and nearest:
            # A feed's rows cannot be read again, so the nearest state is worth more than none.
            kept = [nearest._replace(round=last, estimate=estimate)]
        else:
            start = self.rule.start(np.frombuffer(estimate, WIRE_FLOAT))
            kept = [Snapshot(last, start, estimate, place, is_reset=True)]
        history = History(kept, settings.longest_delay)
        self._keep_saving(history)
        return history

    def _require_same_rows(self, saved: Place, read: Place) -> None:
        if not self._queue and saved.checksum != read.checksum:
            state = self._data.state
            anew = f"remove {state.path(self._owner())}" if state else "start the sensor again"
            raise InputError(
                f"{self._data.path} is not the file whose first {saved.rows:,} rows this sensor "
                f"has taken in this run, or it has changed since. Give it that file; or {anew} "
                "to take in this one from its start. A log that grows needs --follow too, which "
                "then goes on from the log's present end."
            )

    def _keep_saving(self, history: History) -> None:
        if not (folder := self._data.state):
            return
        former, owner = self._saved, self._owner()
        if self._queue:
            with self._queue.held(history.snapshots[0].place.rows) as rows:
                self._saved = folder.create(owner, history, rows)
                self._queue.save = self._saved.add_rows if self._saved else None
        else:
            self._saved = folder.create(owner, history, None)
        if former:
            former.close()


def _require_data_as_needed(settings: Settings, has_data: bool) -> None:
    kind = settings.source["kind"]
    if kind == "files" and not has_data:
        raise InputError("This scenario reads data files. Name this sensor's with --data FILE.")
    if kind != "files" and has_data:
        raise InputError(f"--data is not used: this scenario's source is '{kind}', not 'files'.")
