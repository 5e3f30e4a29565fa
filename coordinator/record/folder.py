"""The files of a run's folder, and how to read them while they grow or after a crash."""

import json
import math
import re
import time
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from io import BytesIO
from itertools import chain, islice
from pathlib import Path
from stat import S_ISREG
from typing import Any, BinaryIO, NamedTuple

from dremnet.coordinator.record.schema import Entry, Summary
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.stored import as_recorded, former_file_defaults, former_radius
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import plugins_optional
from dremnet.node.protocol.settings import read_toml

FORMAT = 1
SCENARIO = "scenario.toml"
ESTIMATES = "estimates.csv"
EVENTS = "events.jsonl"
ROUNDS = "rounds.jsonl"
# In the order in which they are written and trimmed: an estimate follows its round's entry.
LOGS = (ROUNDS, ESTIMATES, EVENTS)
ERRORS = "errors.csv"
SENSOR_MSE = "sensor_mse.csv"
TRIAL_MSE = "trial_mse.csv"
TRAFFIC = "traffic.csv"
FAULTS = "faults.toml"
SUMMARY = "summary.json"
SITES = "sites.json"
INTERIM = "interim.json"
FIT = "fit.csv"
REMEDY = (
    "Restore the run's folder from a backup, or move it away to begin a new run, which reads the "
    "rows that the sites still hold."
)
_RESOLVED_SCENARIO_BYTES = 1 << 30  # a stored scenario includes its topology file's content
BLOCK_BYTES = 1 << 20
_TAIL_BYTES = 1 << 16
_ROUND = re.compile(rb'(?:\{"round": ?)?(\d+)')
_HEADER = -1


def default_folder(name: str, parent: Path = Path("runs")) -> Path:
    """A new folder's path, named after the scenario and the time."""
    stem = re.sub(r"[^\w.-]+", "-", name)[:60].strip("-.") or "run"
    first = parent / f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}"
    folder, copy = first, 1
    while folder.exists():
        copy += 1
        folder = first.with_name(f"{first.name}-{copy}")
    return folder


def read_scenario(folder: Path) -> Scenario:
    """The run's scenario, with the faults that were added and healed during the run."""
    return with_changed_faults(folder, read_first_scenario(folder))


@plugins_optional()
def read_first_scenario(folder: Path) -> Scenario:
    if not (folder / SCENARIO).is_file():
        inner = min(folder.glob(f"*/{SCENARIO}"), default=None)
        hint = f" Name one of the runs in it, such as {inner.parent}." if inner else ""
        raise InputError(f"{folder} is not a run's folder: it has no {SCENARIO}.{hint}")
    stored = load_scenario(folder / SCENARIO, max_bytes=_RESOLVED_SCENARIO_BYTES)
    return load_scenario(stored, former_file_defaults(stored.source) | former_radius(stored))


def as_resumed(folder: Path, scenario: Scenario) -> Scenario:
    """`scenario` with the defaults that the folder's run began with, which a resumed run keeps."""
    if not (folder / SCENARIO).is_file():
        return scenario
    try:
        recorded = read_first_scenario(folder)
        return load_scenario(scenario, as_recorded(scenario, recorded))
    except InputError:  # The later check that this is the same run gives a clearer error.
        return scenario


@plugins_optional()
def with_changed_faults(folder: Path, scenario: Scenario) -> Scenario:
    changed = read_changed_faults(folder)
    return load_scenario(scenario, {"faults": changed.faults}) if changed else scenario


class ChangedFaults(NamedTuple):
    round: int  # the first round in which the latest change holds
    faults: list[dict[str, Any]]  # all the run's faults, both scripted and added live


def read_changed_faults(folder: Path) -> ChangedFaults | None:
    if not (path := folder / FAULTS).exists():
        return None
    try:
        table = read_toml(path.read_text(encoding="utf-8-sig"))
        return ChangedFaults(int(table["round"]), table["faults"])
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}. {REMEDY}") from error


def read_summary(folder: Path) -> Summary | None:
    """The run's summary, or None while the run goes on and after its coordinator was killed."""
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_text(encoding="utf-8-sig"))
        if summary["format"] > FORMAT:
            raise InputError(f"{folder} was written by a newer dremnet. Upgrade to read it.")
    except FileNotFoundError:
        return None
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{path} is damaged: {error}. Remove it; a resumed run writes it again."
        ) from error
    return summary


def read_interim(folder: Path) -> Summary | None:
    """The latest results of a run that has not completed. A power cut may leave the file empty."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        interim = json.loads((folder / INTERIM).read_bytes())
        if interim["format"] <= FORMAT:
            return interim
    return None


def read_objects(path: Path, start: int = 0) -> Iterator[tuple[Any, int]]:
    """Each Event or Entry of a log from the offset `start`, with the offset of its line's end."""
    end = start
    for line in chain.from_iterable(map(split, blocks(path, start))):
        try:
            found = json.loads(line)
            int(found["round"])
        except (ValueError, LookupError, TypeError) as error:
            number = 1 + sum(block.count(b"\n") for block in blocks(path, 0, end))
            raise InputError(f"{path}, line {number}: the line is damaged. {REMEDY}") from error
        end += len(line) + 1
        yield found, end


def read_entry(folder: Path, k: int) -> Entry:
    """Round k's line of rounds.jsonl. It is empty if the round has none."""
    with open_log(folder / ROUNDS) as log:
        return json.loads(next(iter(log.lines_of(k)), b"{}"))


def first_kept_round(folder: Path) -> int:
    """The round at which the record begins, which is 0 unless older rounds were trimmed away."""
    with suppress(OSError, ValueError, LookupError, TypeError), (folder / ROUNDS).open("rb") as log:
        if "ledger" in (entry := json.loads(log.readline())):
            return int(entry["round"])
    return 0


def blocks(path: Path, start: int = 0, stop: int | None = None) -> Iterator[bytes]:
    """Whole lines, many at a time. `start` and `stop` are offsets at which lines begin."""
    with _reading(path) as file:
        file.seek(start)
        stop, rest = path.stat().st_size if stop is None else stop, b""
        while more := file.read(min(BLOCK_BYTES, max(stop - file.tell(), 0))):
            text = rest + more
            end = text.rfind(b"\n") + 1
            rest = text[end:]
            if end:
                yield text[:end]


def split(block: bytes) -> list[bytes]:
    return block.split(b"\n")[:-1]


def backwards(path: Path) -> Iterator[tuple[bytes, int]]:
    """Each line and the offset of its end, from the last to the first."""
    with _reading(path) as file:
        start, text = file.seek(0, 2), b""
        while start:
            size = min(start, max(_TAIL_BYTES, len(text)))
            start = file.seek(start - size)
            text = file.read(size) + text
            end = text.rfind(b"\n") + 1
            # The first line in `text` may have begun earlier, so it waits for the next read.
            while end and ((begin := text.rfind(b"\n", 0, end - 1) + 1) or not start):
                yield text[begin:end], start + end
                end = begin
            text = text[:end]


class Log:
    """Finds a round in a growing log by bisection, so that the log's length hardly matters.

    The lines are in the order of their rounds. An unfinished line is ignored.
    """

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file, self._name = file, name
        self._offsets = range(file.seek(0, 2) + 1)

    def offset_of(self, k: float) -> int:
        """Where the first line of round k, or of a later one, begins."""
        self._seek_line(bisect_left(self._offsets, k, key=self._round_at))
        return self._file.tell()

    def lines_of(self, k: float, most: int = 1) -> list[bytes]:
        self._file.seek(self.offset_of(k))
        lines = islice(filter(bytes.strip, self._file), most)
        return [line for line in lines if line.endswith(b"\n") and self._round_of(line) == k]

    def round_before(self, k: float = math.inf) -> int:
        """The last round before k that has a line, or -1."""
        offset = bisect_left(self._offsets, k, key=self._round_at)
        return int(self._round_at(offset - 1)) if offset else _HEADER

    def last_whole_round(self, lines: int) -> int:
        """The last round that has all its `lines` in the log, or 0."""
        k = self.round_before()
        return max(k if len(self.lines_of(k, lines)) == lines else self.round_before(k), 0)

    def _seek_line(self, offset: int) -> None:
        """Go to the first line that starts at or after the offset."""
        self._file.seek(max(offset - 1, 0))
        if offset:
            self._file.readline()

    def _round_at(self, offset: int) -> float:
        self._seek_line(offset)
        start, line = self._file.tell(), self._file.readline()
        while line.isspace():  # An editor may have left blank lines.
            start, line = self._file.tell(), self._file.readline()
        # What was added since the log was opened is left for next time.
        if start + len(line) not in self._offsets or not line.endswith(b"\n"):
            return math.inf
        return self._round_of(line) if start or _ROUND.match(line) else _HEADER

    def _round_of(self, line: bytes) -> int:
        if found := _ROUND.match(line):
            return int(found[1])
        raise InputError(f"{self._name} is damaged: a line does not start with its round. {REMEDY}")


@contextmanager
def open_log(path: Path) -> Iterator[Log]:
    """A log that does not exist yet is an empty one."""
    with _reading(path) if path.exists() else BytesIO() as file:
        yield Log(file, str(path))


@contextmanager
def _reading(path: Path) -> Iterator[BinaryIO]:
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def require_plain_files(folder: Path, names: Iterable[str]) -> None:
    """Refuse a link, which could lead out of the run, and a pipe, which would block a reader."""
    for path in (folder / name for name in names):
        with suppress(FileNotFoundError):
            if not S_ISREG(path.lstat().st_mode):
                remedy = "Put the file itself in its place."
                raise InputError(f"{path} is a link or not a plain file. {remedy}")


def is_run(folder: Path) -> bool:
    return (folder / SCENARIO).exists() and (folder / ESTIMATES).exists()


def newest_run(folder: Path) -> Path | None:
    """The folder itself if it holds a run, or else the subfolder whose run began last."""
    if is_run(folder):
        return folder
    began = {}
    for child in folder.glob("*"):
        with suppress(OSError):  # it was removed just now, or is not ours to read
            if not child.is_symlink() and is_run(child):
                began[child] = (child / SCENARIO).lstat().st_mtime_ns, child.name
    return max(began, key=began.__getitem__, default=None)
