"""A table's rows, one at a time."""

from contextlib import closing

import numpy as np

from dremnet.node.data.rows.reader import RowReader
from dremnet.node.protocol.data_settings import Request

from support.places import STORED

SAMPLES = STORED / "tables"  # made-up numbers, in the shapes of real files


def reader_of(path, columns, **options):
    """What would be refused at the file's end is left in its `description()`."""
    reader = RowReader(
        str(path), Request.read({"regressors": columns[:-1], "y": columns[-1], **options})
    )
    reader.require_sound = lambda: None
    return closing(reader)


def read_rows(path, columns, **options):
    """Each row as a list, or None if it is incomplete."""
    with reader_of(path, columns, **options) as reader:
        while len(block := reader.take(100)):
            yield from (None if np.isnan(row).any() else row.tolist() for row in block)
