"""Writes a run's folder as the run goes, so that it can be read live and survives a crash."""

import json
import math
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, Unpack, cast

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record import resume as resuming
from dremnet.coordinator.record import trimming
from dremnet.coordinator.record.events import Details, Event, Observer
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.log_writer import FolderLock, LogWriter
from dremnet.coordinator.record.ownership import HOST_LOGS, RUN_FILES, is_ours, keep_private
from dremnet.coordinator.record.schema import Entry, Summary
from dremnet.coordinator.scenario import Scenario, scenario_toml
from dremnet.coordinator.scenario.dependencies import is_measured
from dremnet.coordinator.scenario.writing import faults_toml
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError, RunError
from dremnet.node.common.files import replacing, sync_folder

Metrics = Mapping[str, Floats]  # the metrics that a plug-in reports, by name and then by sensor


class Recorder:
    """Rounds are added in memory, and `flush` writes them once the next tick is on its way."""

    def __init__(
        self,
        folder: Path,
        scenario: Scenario,
        observer: Observer,
        *,
        resume: bool = False,
        durable: bool = True,
        keep_seconds: float = math.inf,
    ) -> None:
        """Lock the folder, and begin a run in it, or carry on after its last whole round.

        A `durable` record is forced to the disk and has checkpoints. A simulation needs neither.
        `trim` removes the rounds that are older than `keep_seconds`.
        """
        self.folder, self.scenario, self.observer = folder, scenario, observer
        self._durable = durable
        self._row = "%d,%d" + ",%r" * scenario.dimension + "\n"
        self._pending: list[tuple[Entry, Floats | None]] = []
        self._latest: Entry | None = None  # an entry that thinning has left out
        self._had_event = False
        self._checkpoint_due = resuming.CHECKPOINT_SPACING if durable else math.inf
        self._keep_seconds, self._trim_due = keep_seconds, keep_seconds * trimming.SLACK
        self._trimming: Iterator[None] = iter(())
        self.has_private_files = is_measured(scenario) and keep_private(folder)
        with ExitStack() as stack:
            self._lock = stack.enter_context(closing(FolderLock(folder)))
            self.ledger, self.estimates, sizes = self._last_round(resume)
            self.durable_round = self.ledger.round
            self._first_round = self.ledger.round + 1
            # The id stays the same through every resume, and each new run gets a new one.
            former_id = resume and resuming.recorded_run_id(folder)
            self.run_id = former_id or secrets.token_hex(resuming.RUN_ID_BYTES)
            try:
                self._remove_outdated(resume)
                self._logs = LogWriter(folder, sizes, durable, self.has_private_files)
                stack.callback(self._close_logs)
                self._lay_out(resume)
            except OSError as error:
                raise self._cannot_write(error) from error
            self.scenario = files.with_changed_faults(folder, scenario)
            self._opened = stack.pop_all()

    def event(self, name: str, k: int, **details: Unpack[Details]) -> None:
        event = cast(Event, {"event": name, "round": k, **details, "time": round(time.time(), 3)})
        if not self._logs.sizes[files.EVENTS]:
            event["run"] = self.run_id
        if not self._had_event:
            event["corrected_from"] = self._first_round
        # The run's id must be on the disk before any sensor hears it.
        self._append({files.EVENTS: json.dumps(event) + "\n"}, sync=not self._had_event)
        self._had_event = True
        self.observer.event(event)

    def add(
        self, entry: Entry, estimates: Floats | None, notable: bool, metrics: Metrics | None = None
    ) -> None:
        """Queue a round for `flush`. `estimates` may be None if thinning leaves the round out."""
        if metrics:  # JSON has no NaN, so a missing value is null.
            plain = {
                name: [value if math.isfinite(value) else None for value in values.tolist()]
                for name, values in metrics.items()
            }
            entry = entry | Entry(metrics=plain)
        if estimates is not None:
            self.estimates = estimates
        recorded = estimates is not None and entry["round"] % self.scenario.record_every == 0
        self._latest = entry
        if recorded or notable:
            self._pending.append((entry, estimates if recorded else None))
            self._latest = None

    def change_faults(self, scenario: Scenario, k: int) -> None:
        """From round k on, which is not yet on record, the run has this scenario's faults."""
        self.write(files.FAULTS, f"round = {k}\n\n{faults_toml(scenario)}")
        self.scenario = scenario

    def flush(self) -> None:
        if not self._pending:
            return
        pending, self._pending = self._pending, []
        recorded = [(entry["round"], values) for entry, values in pending if values is not None]
        self._append(
            {
                files.ROUNDS: "".join(json.dumps(entry) + "\n" for entry, _ in pending),
                files.ESTIMATES: "".join(self._rows(*round_) for round_ in recorded),
            }
        )
        if recorded:
            self.durable_round = recorded[-1][0]
        if (offset := self._logs.sizes[files.ROUNDS]) >= self._checkpoint_due:
            ledger = self.ledger.to_json()
            self._checkpoint_due = offset + max(resuming.CHECKPOINT_SPACING, len(ledger))
            self._logs.after_sync(partial(resuming.write_checkpoint, self.folder, ledger, offset))

    def flush_last_round(self) -> None:
        """Write all that is pending and the last round, however thin the record, and sync."""
        self.flush()
        if self.durable_round < self.ledger.round:
            entry = json.dumps(self._latest) + "\n" if self._latest else ""
            rows = self._rows(self.ledger.round, self.estimates)
            self._append({files.ROUNDS: entry, files.ESTIMATES: rows})
            self.durable_round = self.ledger.round
        self._append({}, sync=True)  # or the summary could be ahead of the logs

    def trim(self) -> None:
        """Do one short step of removing old rounds from the record, if any are due to go."""
        is_idle = next(self._trimming, "done") == "done"
        if is_idle and self.ledger.seconds >= self._trim_due:
            self._trimming = self._trim_in_steps()

    def finish(self, summary: Summary, sensors_go_on: bool = False) -> None:
        self._lock.free_room()
        self.write(files.SUMMARY, summary_json(summary))
        with suppress(RunError):
            details = Details(status=summary["status"])
            if sensors_go_on:
                details["sensors_go_on"] = True
            self.event("finished", summary["rounds"], **details)

    def write(self, name: str, text: str) -> None:
        """Put a whole file in place at once, so that no reader sees half of it."""
        try:
            path, private = self.folder / name, self.has_private_files
            with replacing(path, private=private, durable=self._durable) as file:
                file.write(text.encode(errors="replace"))
        except OSError as error:
            raise self._cannot_write(error) from error

    def publish(self, name: str, content: object) -> None:
        """Replace a JSON file that is no part of the record, so a failure does not end the run."""
        path = self.folder / name
        with suppress(OSError), replacing(path, private=self.has_private_files) as file:
            file.write(json.dumps(content).encode())

    def close(self) -> None:
        self._opened.close()

    def _close_logs(self) -> None:
        self._logs.close()
        trimming.remove_drafts(self.folder)

    def _trim_in_steps(self) -> Iterator[None]:
        folder, keep, now = self.folder, self._keep_seconds, self.ledger.seconds
        self._trim_due = now + keep * (trimming.SLACK - 1)
        try:
            if (due := trimming.oldest_entry(folder)["seconds"] + keep * trimming.SLACK) > now:
                self._trim_due = due
            elif (yield from trimming.write_drafts(folder, self.scenario, now - keep)):
                self._swap_logs()
        except (OSError, InputError) as error:
            trimming.remove_drafts(folder)
            cause = f"{error.strerror}." if isinstance(error, OSError) else error
            self.observer.notice(f"Cannot remove old rounds from {folder} for now: {cause}")

    def _swap_logs(self) -> None:
        self._logs.close()  # first, so that a pending checkpoint is of the old log
        try:
            for name in resuming.CHECKPOINTS:
                (self.folder / name).unlink(missing_ok=True)
            for path in (self.folder / name for name in files.LOGS):
                trimming.draft_of(path).replace(path)
                sync_folder(self.folder)
            sizes = {name: (self.folder / name).stat().st_size for name in files.LOGS}
            self._logs = LogWriter(self.folder, sizes, self._durable, self.has_private_files)
        except OSError as error:
            raise self._cannot_write(error) from error
        self._checkpoint_due = resuming.CHECKPOINT_SPACING

    def _last_round(self, resume: bool) -> resuming.LastRound:
        scenario = self.scenario
        if not resume:
            sizes = dict.fromkeys(files.LOGS, 0)
            return resuming.LastRound(Ledger(scenario.sensors), scenario.initial_estimates(), sizes)
        last = resuming.find_last_round(self.folder, scenario)
        if last.ledger.round > (scenario.rounds or math.inf):
            raise InputError(f"{self.folder} has {last.ledger.round} rounds already.")
        return last

    def _remove_outdated(self, resume: bool) -> None:
        trimming.remove_drafts(self.folder)
        in_use = getattr(self.scenario.source, "files", None) or ()
        for frame in filter(is_ours, self.folder.glob("frame-*.npy")):
            if not any(Path(path).resolve() == frame.resolve() for path in in_use):
                frame.unlink()
        for log in () if resume else filter(is_ours, self.folder.glob(HOST_LOGS)):
            log.unlink()
        for name in (files.SUMMARY, files.FIT) if resume else RUN_FILES:
            (self.folder / name).unlink(missing_ok=True)
        for name in resuming.CHECKPOINTS:
            if not resuming.read_checkpoint(self.folder, name, before=self.ledger.round):
                (self.folder / name).unlink(missing_ok=True)

    def _lay_out(self, resume: bool) -> None:
        n, d = self.scenario.sensors, self.scenario.dimension
        self.write(files.SCENARIO, scenario_toml(self.scenario))
        self._lock.keep_room((1 << 14) + n * (32 + 26 * d))
        if not resume:
            names = ",".join(f"theta_{index + 1}" for index in range(d))
            self._append({files.ESTIMATES: f"round,node,{names}\n{self._rows(0, self.estimates)}"})
        if self._durable:
            sync_folder(self.folder.absolute().parent)

    def _rows(self, k: int, estimates: Floats) -> str:
        row = self._row
        return "".join([row % (k, i, *values) for i, values in enumerate(estimates.tolist(), 1)])

    def _append(self, texts: dict[str, str], sync: bool = False) -> None:
        try:
            self._logs.append(texts)
            if sync:
                self._logs.sync()
        except OSError as error:
            raise self._cannot_write(error) from error

    def _cannot_write(self, error: OSError) -> "RecordingError":
        return RecordingError(
            f"Cannot write to {self.folder}: {error.strerror}. It holds the rounds up to "
            f"{self.durable_round}. Make room on the disk, or thin the record with --record-every."
        )


class RecordingError(RunError):
    """The run's folder could not be written, as when the disk is full."""


def summary_json(summary: Summary) -> str:
    """The summary as JSON, with a line for each key and for each sensor or outage."""

    def block(value: Any) -> str:
        if isinstance(value, dict) and value:
            lines = [f"    {json.dumps(key)}: {json.dumps(item)}" for key, item in value.items()]
            return "{\n" + ",\n".join(lines) + "\n  }"
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(f"    {json.dumps(item)}" for item in value) + "\n  ]"
        return json.dumps(value)

    return "{\n" + ",\n".join(f'  "{k}": {block(v)}' for k, v in summary.items()) + "\n}\n"
