"""Takes old rounds out of a record, by copying the rest of each log to a draft.

A round's age is measured in the run's own seconds, so a jump of the system clock removes nothing.
The work is cut into short steps, between which the rounds go on and the logs grow.
"""

import json
from bisect import bisect_right
from collections.abc import Generator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.schema import Entry
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.files import sync
from dremnet.node.common.plugins import wrap_errors

SLACK = 1.25  # a record grows to this many times what is kept, so that it is seldom copied


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.trimmed")


def remove_drafts(folder: Path) -> None:
    for name in files.LOGS:
        with suppress(OSError):
            draft_of(folder / name).unlink()


def oldest_entry(folder: Path) -> Entry:
    """The first line of rounds.jsonl that is left."""
    entries = (entry for entry, _ in files.read_objects(folder / files.ROUNDS))
    return next(entries, Entry(round=0, seconds=0.0))


def write_drafts(folder: Path, scenario: Scenario, seconds: float) -> Generator[None, None, bool]:
    """Draft logs that begin at the last round recorded by `seconds`. False if there is none.

    On return the drafts are complete, and must be put in place before the logs grow again.
    """
    with wrap_errors(f"Reading {folder / files.ROUNDS}"):
        first, end = yield from _new_first_entry(folder, scenario, seconds)
    if not first:
        return False
    k = first["round"]
    with files.open_log(path := folder / files.ESTIMATES) as log:
        header, start = next(files.blocks(path, 0, log.offset_of(0))), log.offset_of(k)
    heads = {
        files.ROUNDS: (json.dumps(first).encode() + b"\n", end),
        files.ESTIMATES: (header, start),
        files.EVENTS: _lasting_events(folder / files.EVENTS, k),
    }
    with ExitStack() as stack:
        copies = []
        for name, (head, start) in heads.items():
            draft_of(folder / name).touch((folder / name).stat().st_mode)
            source = stack.enter_context((folder / name).open("rb"))
            draft = stack.enter_context(draft_of(folder / name).open("wb"))
            source.seek(start)
            draft.write(head)
            copies.append((source, draft))
        # The loop ends without a yield, so no log can grow after its end was copied.
        while max(_copy_block(*each) for each in copies) == files.BLOCK_BYTES:
            yield
    return True


def _copy_block(source: BinaryIO, draft: BinaryIO) -> int:
    size = draft.write(source.read(files.BLOCK_BYTES))
    draft.flush()
    sync(draft.fileno())  # or the last step would have to sync the whole draft
    return size


def _new_first_entry(
    folder: Path, scenario: Scenario, seconds: float
) -> Generator[None, None, tuple[Entry | None, int]]:
    """The trimmed log's first entry, with the ledger up to it, and the offset of its end."""
    every, oldest = scenario.record_every, oldest_entry(folder)["round"]
    with files.open_log(folder / files.ROUNDS) as log:
        recorded = range(oldest - oldest % every + every, log.round_before() + 1, every)
        due = bisect_right(recorded, seconds, key=lambda k: files.read_entry(folder, k)["seconds"])
        if not due:
            return None, 0
        k = recorded[due - 1]
        end = log.offset_of(k + 1)
    ledger = Ledger(scenario.sensors)
    for block in files.blocks(folder / files.ROUNDS, 0, end):
        ledger.restore_block(block)
        yield
    return files.read_entry(folder, k) | {"ledger": json.loads(ledger.to_json())}, end


def _lasting_events(path: Path, k: int) -> tuple[bytes, int]:
    """What stays of the events before round k, and the offset at which the others begin.

    The first event stays, as it has the run's id. So does the latest of each kind for each sensor
    or link, as it may still be in force.
    """
    kept, start = dict[str, str](), 0
    for event, end in files.read_objects(path):
        if start and event["round"] >= k:
            break
        key = repr([event["event"], event.get("node"), event.get("link")]) if start else "first"
        kept.pop(key, None)
        kept[key], start = json.dumps(event) + "\n", end
    return "".join(kept.values()).encode(), start
