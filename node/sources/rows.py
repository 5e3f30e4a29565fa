"""The rows of one saved table, as the scenario's [source] asks for them."""

from collections.abc import Generator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.tables import TableFormat, read_rows
from dremnet.node.tables.feed import FeedParser as FeedParser
from dremnet.node.tables.feed import Parsed as Parsed


def open_rows(path: str, source: Mapping[str, Any]) -> Generator[list[float] | None, None, None]:
    """The rows of one table as [*regressors, y], or None where a row is incomplete."""
    return read_rows(path, [*source["regressors"], source["y"]], TableFormat.of(source))


class RowReader:
    """Reads a table once, from its start, in constant memory."""

    def __init__(self, path: str, source: Mapping[str, Any]) -> None:
        self._rows = open_rows(path, source)
        self._incomplete = [np.nan] * (len(source["regressors"]) + 1)

    def take(self, most: int) -> Floats:
        """The next rows as [*regressors, y]; fewer only at the end. An incomplete one holds NaN."""
        rows = [row or self._incomplete for row in islice(self._rows, most)]
        return np.array(rows, dtype=float).reshape(-1, len(self._incomplete))

    def close(self) -> None:
        self._rows.close()
