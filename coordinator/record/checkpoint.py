"""The ledger as it stood at a place in rounds.jsonl, so that a resume need not read all of that.

A checkpoint is only a shortcut, and is used only if it is whole and fits the log. The one before
it is kept too, for when it is damaged or the log has lost its last rounds.
"""

import json
import zlib
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.ledger import Ledger
from dremnet.node.common.files import replacing

CHECKPOINTS = (".checkpoint", ".checkpoint-before")
SPACING = 1 << 18  # bytes of rounds.jsonl between checkpoints, which is some 3,000 rounds
_FORMAT = 1
_MARK_BYTES = 1 << 10


class Checkpoint(NamedTuple):
    ledger: Ledger
    offset: int  # where the entries of later rounds begin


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
        mark = log.read(offset - start)  # it holds times, so no other run has the same
    sums = {"log": zlib.crc32(mark), "ledger": zlib.crc32(content)}
    return {"format": _FORMAT, "offset": offset, **sums}
