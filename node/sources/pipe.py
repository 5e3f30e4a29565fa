"""What tells a live feed from a saved file, and what a feed gives. `feeds` reads them."""

from pathlib import Path
from typing import NamedTuple

from dremnet.node.common.arrays import Floats

STANDARD_INPUT = "-"


class Batch(NamedTuple):
    """What one read of a feed gave. It is saved as a whole before the next read."""

    rows: Floats  # as `rows.stage` gives them
    bad_lines: int
    bookmark: bytes  # all that a new process needs to go on after these rows


def is_live(path: str) -> bool:
    return path == STANDARD_INPUT or Path(path).is_fifo() or Path(path).is_char_device()
