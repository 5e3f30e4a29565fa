"""Takes old rounds out of a record, by copying the rest of each log to a draft.

A round's age is the time that the run has gone on since, so a clock that steps removes nothing.
The work is cut into short steps, between which the rounds go on and the logs grow.
"""

import json
from collections.abc import Generator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.ledger import Ledger, lines_to_restore
from dremnet.coordinator.record.logs import open_log
from dremnet.coordinator.record.schema import Entry
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.files import sync

SLACK = 1.25  # a record grows to this many times what is kept, so that it is seldom copied


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.trimmed")


def remove_drafts(folder: Path) -> None:
    for name in files.LOGS:
        with suppress(OSError):
            draft_of(folder / name).unlink()


def oldest_seconds(folder: Path) -> float:
    """The run's clock in the first line that is left."""
    return next((entry["seconds"] for entry, _ in files.read_objects(folder / files.ROUNDS)), 0.0)


def write_drafts(folder: Path, scenario: Scenario, seconds: float) -> Generator[None, None, bool]:
    """Write drafts of the logs from the last recorded round up to `seconds`. False if none is.

    When it returns they are complete, and must be put in place before the logs grow again.
    """
    first, end = yield from _new_first_entry(folder / files.ROUNDS, scenario, seconds)
    if not first:
        return False
    with open_log(folder / files.ESTIMATES) as log:
        header, start = next(log.lines_from(0)), log.offset_of(first["round"])
    heads = {
        files.ROUNDS: (json.dumps(first).encode() + b"\n", end),
        files.ESTIMATES: (header, start),
        files.EVENTS: _lasting_events(folder / files.EVENTS, first["round"]),
    }
    copied = {}
    for name, (head, start) in heads.items():
        draft_of(folder / name).touch((folder / name).stat().st_mode)
        with draft_of(folder / name).open("wb") as draft:
            draft.write(head)
            copied[name] = start
            for size in _copy(folder / name, start, draft):
                copied[name] += size
                yield
    for name, start in copied.items():
        with draft_of(folder / name).open("ab") as draft:
            sum(_copy(folder / name, start, draft))
            draft.flush()
            sync(draft.fileno())
    return True


def _copy(path: Path, start: int, draft: BinaryIO) -> Iterator[int]:
    for block in files.blocks(path, start):
        draft.write(block)
        draft.flush()
        sync(draft.fileno())  # or the last step would have to sync the whole draft
        yield len(block)


def _new_first_entry(
    path: Path, scenario: Scenario, seconds: float
) -> Generator[None, None, tuple[Entry | None, int]]:
    """The trimmed log's first entry, with the ledger up to it, and the offset of its end."""
    first, end = None, 0
    for count, (entry, offset) in enumerate(files.read_objects(path), 1):
        if entry["seconds"] > seconds:
            break
        if entry["round"] % scenario.record_every == 0 and count > 1:
            first, end = entry, offset
        if count % 2000 == 0:
            yield
    ledger = Ledger(scenario.sensors)
    for block in files.blocks(path, 0, end):
        for line in lines_to_restore(block):
            ledger.restore(json.loads(line))
        yield
    return first and first | {"ledger": json.loads(ledger.to_json())}, end


def _lasting_events(path: Path, k: int) -> tuple[bytes, int]:
    """What stays of the events before round k, and the offset at which the others begin.

    The first has the run's id. The latest of each kind, for each sensor or link, may still hold.
    """
    kept, start = dict[str, str](), 0
    for event, end in files.read_objects(path):
        if start and event["round"] >= k:
            break
        key = repr([event["event"], event.get("node"), event.get("link")]) if start else "first"
        kept.pop(key, None)
        kept[key], start = json.dumps(event) + "\n", end
    return "".join(kept.values()).encode(), start
