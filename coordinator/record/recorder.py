"""Writes a run's folder as the run goes, so that it can be read live and survives a crash."""

import fcntl
import json
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.ledger import Entry, Ledger
from dremnet.coordinator.record.observer import Observer
from dremnet.coordinator.scenario import Scenario, scenario_toml
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError, RunError
from dremnet.node.common.files import replacing

RESERVE = ".reserve"  # holds the summary's room on the disk, and the lock of a live run
_LOGS = (files.ROUNDS, files.ESTIMATES, files.EVENTS)  # an estimate follows its round's entry
RUN_FILES = (*_LOGS, files.SCENARIO, files.SUMMARY, files.ERRORS)


def prepare_folder(folder: Path, overwrite: bool, names: tuple[str, ...] = RUN_FILES) -> None:
    """Make the folder, and refuse one that holds results unless they may go."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. --out names a folder.")
    if not overwrite and (taken := next((n for n in names if (folder / n).exists()), None)):
        raise InputError(
            f"{folder} holds a run already ({taken}). Choose another --out, or pass --overwrite."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from error


class Recorder:
    """Rounds are added in memory, and `flush` writes them once the next tick is on its way."""

    def __init__(self, folder: Path, scenario: Scenario, observer: Observer) -> None:
        """Take the folder's lock. Then either `start` or `carry_on`."""
        self.folder, self.scenario, self.observer = folder, scenario, observer
        self.ledger = Ledger(scenario.sensors)
        self.estimates = scenario.initial_estimates()
        self.durable_round = 0
        self._row = "%d,%d" + ",%r" * scenario.dimension + "\n"
        self._pending: list[tuple[Entry, Floats | None]] = []
        self._latest: Entry | None = None  # an entry that thinning has left out
        self._logs: dict[str, int] = {}
        try:
            self._reserve = os.open(folder / RESERVE, os.O_WRONLY | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(f"Cannot write in {folder}: {error.strerror}.") from error
        try:
            fcntl.flock(self._reserve, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._reserve)
            raise InputError(f"A run is going on in {folder}. Choose another --out.") from None
        except OSError:
            pass  # some network file systems have no locks

    def start(self) -> None:
        for name in RUN_FILES:
            (self.folder / name).unlink(missing_ok=True)
        self._open(dict.fromkeys(_LOGS, 0))
        names = ",".join(f"theta_{index + 1}" for index in range(self.scenario.dimension))
        self._append({files.ESTIMATES: f"round,node,{names}\n{self._rows(0, self.estimates)}"})

    def carry_on(self, ledger: Ledger, estimates: Floats, sizes: dict[str, int]) -> None:
        """Continue from a round that was read back, cutting each log to its size after it."""
        self.ledger, self.estimates, self.durable_round = ledger, estimates, ledger.round
        (self.folder / files.SUMMARY).unlink(missing_ok=True)
        self._open(sizes)

    def event(self, name: str, k: int, **details: Any) -> None:
        event = {"event": name, "round": k, **details, "time": round(time.time(), 3)}
        self._append({files.EVENTS: json.dumps(event) + "\n"})
        self.observer.event(event)

    def add(self, entry: Entry, estimates: Floats | None, notable: bool) -> None:
        """`estimates` may be None in a round that thinning leaves out."""
        if estimates is not None:
            self.estimates = estimates
        recorded = estimates is not None and entry["round"] % self.scenario.record_every == 0
        self._latest = entry
        if recorded or notable:
            self._pending.append((entry, estimates if recorded else None))
            self._latest = None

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

    def flush_last_round(self) -> None:
        """The last round is recorded whatever the thinning."""
        self.flush()
        if self.durable_round < self.ledger.round:
            entry = json.dumps(self._latest) + "\n" if self._latest else ""
            rows = self._rows(self.ledger.round, self.estimates)
            self._append({files.ROUNDS: entry, files.ESTIMATES: rows})
            self.durable_round = self.ledger.round

    def finish(self, summary: dict[str, Any]) -> None:
        os.ftruncate(self._reserve, 0)
        self.write(files.SUMMARY, _summary_json(summary))
        with suppress(RunError):
            self.event("finished", summary["rounds"], status=summary["status"])

    def write(self, name: str, text: str) -> None:
        """Put a whole file in place at once, so that no reader sees half of it."""
        try:
            with replacing(self.folder / name) as file:
                file.write(text.encode(errors="replace"))
        except OSError as error:
            raise self._cannot_write(error) from error

    def close(self) -> None:
        (self.folder / RESERVE).unlink(missing_ok=True)
        for descriptor in (*self._logs.values(), self._reserve):
            os.close(descriptor)

    def _open(self, sizes: dict[str, int]) -> None:
        self._sizes = sizes
        self.write(files.SCENARIO, scenario_toml(self.scenario))
        summary_size = (1 << 14) + self.scenario.sensors * (32 + 26 * self.scenario.dimension)
        try:
            for name, size in sizes.items():
                flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
                self._logs[name] = os.open(self.folder / name, flags, 0o666)
                os.ftruncate(self._logs[name], size)
            os.write(self._reserve, os.urandom(summary_size))  # zeros could be compressed away
        except OSError as error:
            raise self._cannot_write(error) from error

    def _rows(self, k: int, estimates: Floats) -> str:
        row = self._row
        return "".join([row % (k, i, *values) for i, values in enumerate(estimates.tolist(), 1)])

    def _append(self, texts: dict[str, str]) -> None:
        """Add to the logs: all of it or, on a full disk, nothing."""
        try:
            for name, text in texts.items():
                unwritten = text.encode()
                while unwritten:
                    unwritten = unwritten[os.write(self._logs[name], unwritten) :]
        except OSError as error:
            for name in texts:
                with suppress(OSError):
                    os.ftruncate(self._logs[name], self._sizes[name])
            raise self._cannot_write(error) from error
        for name, text in texts.items():
            self._sizes[name] += len(text)  # JSON and numbers are ASCII

    def _cannot_write(self, error: OSError) -> "RecordingError":
        return RecordingError(
            f"Cannot write to {self.folder}: {error.strerror}. It holds the rounds up to "
            f"{self.durable_round}. Make room on the disk, or thin the record with --record-every."
        )


class RecordingError(RunError):
    """The disk took no more."""


def _summary_json(summary: dict[str, Any]) -> str:
    """One key a line, and one sensor or outage a line."""

    def block(value: Any) -> str:
        if isinstance(value, dict) and value:
            lines = [f"    {json.dumps(key)}: {json.dumps(item)}" for key, item in value.items()]
            return "{\n" + ",\n".join(lines) + "\n  }"
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(f"    {json.dumps(item)}" for item in value) + "\n  ]"
        return json.dumps(value)

    return "{\n" + ",\n".join(f'  "{k}": {block(v)}' for k, v in summary.items()) + "\n}\n"
