"""Rows that come when they come: from standard input, a named pipe or a serial port."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.protocol.settings import Plain
from dremnet.node.sources.rows import open_rows

STANDARD_INPUT = "-"


class Batch(NamedTuple):
    """What one read of a feed gave. It is saved as a whole before the next read."""

    rows: Floats  # [*regressors, y]; an incomplete one holds NaN
    bad_lines: int
    bookmark: bytes  # all that a new process needs to go on after these rows


def is_live(path: str) -> bool:
    return path == STANDARD_INPUT or Path(path).is_fifo() or Path(path).is_char_device()


def read_feed(path: str, source: Plain, bookmark: bytes) -> Iterator[Batch]:
    incomplete = [np.nan] * (len(source["regressors"]) + 1)
    for row in open_rows(path, source):
        yield Batch(np.array([row or incomplete]), 0, b"")
