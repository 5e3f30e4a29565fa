"""What tells a live feed from a saved file, and what a feed gives. `feeds` reads them."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dremnet.node.common.arrays import Floats

STANDARD_INPUT = "-"


class Batch(NamedTuple):
    """What one read of a feed gave. It is saved as a whole before the next read."""

    rows: Floats  # as `rows.stage` gives them
    bad_lines: int
    bookmark: bytes  # all that a new process needs to go on after these rows
    keys: bytes = b""  # by which `rows.screen` knows these rows if they come again


class Past(NamedTuple):
    """What a feed must know of earlier processes, unless it has a bookmark of this run."""

    state_is_lost: bool = False  # one may have counted what a log holds
    starts_over: bool = False
    former_runs: Sequence[tuple[int, bytes]] = ()  # each one's rows and bookmark, the latest first


def is_live(path: str) -> bool:
    return path == STANDARD_INPUT or Path(path).is_fifo() or Path(path).is_char_device()
