"""Whether a folder's run can be resumed, and from which round, which the logs' ends tell.

A *checkpoint* is the ledger as it stood at a place in rounds.jsonl, so that a resume need not read
that whole log. It is only a shortcut, and is used only if it is whole and fits the log. The
previous one is kept too, in case the newest is damaged or the log has lost its last rounds.
"""

import hashlib
import json
import math
import zlib
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.estimates import parse_round, parse_rows, read_estimates
from dremnet.coordinator.record.folder import backwards, blocks
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.common.files import replacing

CHECKPOINTS = (".checkpoint", ".checkpoint-before")
CHECKPOINT_SPACING = 1 << 18  # in bytes of rounds.jsonl, which is some 3,000 rounds
_CHECKPOINT_FORMAT = 1
_MARK_BYTES = 1 << 10
RUN_ID_BYTES = 8
_MAY_CHANGE = ("name", "rounds", "period", "settle", "network", "variants", "independent")


class Checkpoint(NamedTuple):
    ledger: Ledger
    offset: int  # where the entries of later rounds begin


class LastRound(NamedTuple):
    ledger: Ledger
    estimates: Floats
    sizes: dict[str, int]  # of each log, up to the end of that round


def require_same_run(folder: Path, scenario: Scenario) -> None:
    first = files.read_first_scenario(folder)
    recorded, given = (
        each.resolved | {"source": each.resolved["source"] | {"exclude": None}}
        for each in (first, scenario)
    )
    for key in {*recorded, *given}.difference(_MAY_CHANGE):
        if recorded.get(key) != given.get(key):
            is_exact = key == "topology" and recorded[key].get("tolerance") == 0
            flag = ", with --set topology.tolerance=0" if is_exact else ""
            raise InputError(
                f"Cannot resume {folder}: its '{key}' differs from this scenario's. "
                f"Give {folder / files.SCENARIO} as the scenario{flag}."
            )
    summary = files.read_summary(folder) or {}
    is_over = summary.get("rounds", 0) >= (scenario.rounds or math.inf)
    if is_over and first.source.excluded != scenario.source.excluded:
        raise InputError(f"{folder} has all its rounds, so another source.exclude needs more.")
    if summary.get("trials"):
        raise InputError(f"Cannot resume {folder}: it holds a simulation.")
    # Under another id, the sensors would not find their state.
    if not recorded_run_id(folder) and any(backwards(folder / files.ROUNDS)):
        raise InputError(f"Cannot resume {folder}: {files.EVENTS} is empty. {files.REMEDY}")


def completed_run(folder: Path, scenario: Scenario) -> Summary | None:
    """The summary of the folder's run, if a service would find nothing left to do in it."""
    summary = files.read_summary(folder) if folder.is_dir() else None
    if not summary or summary["status"] != "completed":
        return None
    require_same_run(folder, scenario)
    first = files.read_first_scenario(folder)
    is_extended = scenario.rounds > summary["rounds"] if scenario.rounds else bool(first.rounds)
    return None if is_extended or first.source.excluded != scenario.source.excluded else summary


def can_resume(folder: Path, scenario: Scenario) -> bool:
    """Whether the folder holds rounds of this scenario's run, which is not complete."""
    try:
        require_same_run(folder, scenario)
        return _size(folder / files.ROUNDS) > 0 and not completed_run(folder, scenario)
    except (InputError, OSError):
        return False


def is_to_resume(folder: Path, scenario: Scenario) -> bool:
    """Whether a service must resume the folder's run, instead of starting a new one there.

    A run that was stopped before round 1 is resumed too, if its scenario is the same: its sensors
    may have saved rows under its id.
    """
    if not folder.is_dir():
        return False
    rounds, events = folder / files.ROUNDS, folder / files.EVENTS
    if _size(rounds) or (files.read_summary(folder) or {}).get("rounds"):
        return True
    seen = {event["event"] for event, _ in files.read_objects(events)} if _size(events) else set()
    if not seen:  # the first event comes after the files are laid out, and before any welcome
        return False
    try:
        require_same_run(folder, scenario)
    except InputError:
        return "started" in seen
    return True


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def find_last_round(folder: Path, scenario: Scenario) -> LastRound:
    """The last round that both logs hold in full. Whatever follows it is a torn write."""
    try:
        accounted, _ = _last_entry(folder, math.inf)
        k, estimates, estimates_size = _last_estimates(folder, scenario, accounted)
        entered, rounds_size = _last_entry(folder, k)
        if entered != k:
            raise ValueError(f"{files.ROUNDS} lacks round {k}")
        usable = filter(None, (read_checkpoint(folder, name, k) for name in CHECKPOINTS))
        ledger, offset = next(usable, (Ledger(scenario.sensors), 0))
        for block in blocks(folder / files.ROUNDS, offset, rounds_size):
            ledger.restore_block(block)
    except (ValueError, LookupError, TypeError) as error:
        # Only a reading from the start can tell the number of a damaged line.
        for _ in chain(files.read_objects(folder / files.ROUNDS), read_estimates(folder, scenario)):
            pass
        raise InputError(f"Cannot resume {folder}: {error}. {files.REMEDY}") from error
    _, events_size = next(backwards(folder / files.EVENTS), (b"", 0))
    sizes = {files.ROUNDS: rounds_size, files.ESTIMATES: estimates_size, files.EVENTS: events_size}
    return LastRound(ledger, estimates, sizes)


def recorded_run_id(folder: Path) -> str | None:
    """The id in the run's first event, or else a hash of that event. None if there is none."""
    for first, _ in files.read_objects(folder / files.EVENTS):
        text = json.dumps(first).encode()
        return first.get("run") or hashlib.sha256(text).hexdigest()[: 2 * RUN_ID_BYTES]
    return None


def _last_entry(folder: Path, latest: float) -> tuple[int, int]:
    """The last round up to `latest` that has an entry, and the offset of that entry's end."""
    for line, end in backwards(folder / files.ROUNDS):
        if (k := json.loads(line)["round"]) <= latest:
            return k, end
    return 0, 0


def _last_estimates(folder: Path, scenario: Scenario, latest: int) -> tuple[int, Floats, int]:
    """The last whole round up to `latest`, its estimates, and the offset of their end."""
    rows = (row for row in backwards(folder / files.ESTIMATES) if row[0].strip())
    for line, end in rows:
        k, sensor = parse_rows([line], 2 + scenario.dimension)[0, :2]
        if math.isnan(k):
            break  # the header, or damage
        if k <= latest and sensor == scenario.sensors:
            lines = [line, *(earlier for earlier, _ in islice(rows, scenario.sensors - 1))]
            if (estimates := parse_round(lines[::-1], scenario)) is None:
                break
            return int(k), estimates, end
    raise ValueError(f"{files.ESTIMATES} has no whole round")


def write_checkpoint(folder: Path, ledger: str, offset: int) -> None:
    """Write a line of checksums, followed by `ledger`, which is the text of `Ledger.to_json`."""
    newest, before = (folder / name for name in CHECKPOINTS)
    with suppress(OSError):  # a run can do without checkpoints
        content = ledger.encode()
        head = json.dumps(_head(folder, content, offset)).encode()
        with suppress(FileNotFoundError):
            newest.replace(before)
        with replacing(newest, durable=True) as file:
            file.write(head + b"\n" + content)


def read_checkpoint(folder: Path, name: str, before: int) -> Checkpoint | None:
    """The checkpoint `name`, if it is whole, fits the log, and is of a round before `before`."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        line, content = (folder / name).read_bytes().split(b"\n")
        head = json.loads(line)
        if head == _head(folder, content, head["offset"]):
            ledger = Ledger.from_json(content)
            return Checkpoint(ledger, head["offset"]) if ledger.round < before else None
    return None


def _head(folder: Path, content: bytes, offset: int) -> dict[str, int]:
    with (folder / files.ROUNDS).open("rb") as log:
        start = log.seek(max(offset - _MARK_BYTES, 0))
        mark = log.read(offset - start)  # these bytes hold times, so they identify the run
    sums = {"log": zlib.crc32(mark), "ledger": zlib.crc32(content)}
    return {"format": _CHECKPOINT_FORMAT, "offset": offset, **sums}
