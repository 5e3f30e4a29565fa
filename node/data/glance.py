"""A first look at a data file, before a run. It is taken on the machine that has the file.

That may be a remote host, so arguments and results are JSON, and `table` is a `Request` as JSON.
"""

import math
from contextlib import closing
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.data.pipe import is_live, require_rereadable
from dremnet.node.data.rows.reader import RowReader
from dremnet.node.protocol.data_settings import Request

MOST_GROUPS = 1000
_ROWS_AT_ONCE = 1000
_FAR_FROM_ZERO = 1e5  # times a regressor's spread in the first rows
_EARLIEST = (date.min - date(1970, 1, 1)).days


class Origins(NamedTuple):
    """Origins near the data, so that the fit loses no digits. Each is None if none is needed."""

    time_origin: str | None
    centre: list[float] | None


def require_rows(path: str, table: Any) -> None:
    """Raise InputError if the file, one of its columns or all of its rows are missing."""
    if is_live(path):
        return  # a look would use up its first rows
    with closing(RowReader(path, Request.read(table), glance=True)) as rows:
        if not len(rows.take(1)):
            why = rows.stage.unmatched()
            raise InputError(f"{path}: {why}" if why else f"{path} has no data rows.")


def find_groups(path: str, table: Any) -> list[str]:
    """The values of the column `by`. Reading stops early if there are too many."""
    require_rereadable([path])
    with closing(RowReader(path, Request.read(table), glance=True)) as reader:
        while len(reader.take(_ROWS_AT_ONCE)) and len(reader.stage.groups) <= MOST_GROUPS:
            pass
    if not reader.stage.groups:
        raise InputError(f"{path} has no data rows. {reader.stage.unmatched()}".strip())
    return list(reader.stage.groups)


def find_origins(path: str, table: Any, has_time_origin: bool) -> Origins | None:
    """The origins that suit this file, or None if it cannot tell, as when it is a live stream."""
    if not Path(path).is_file():
        return None
    request, origin = Request.read(table), None
    in_days = replace(request, format=replace(request.format, time_unit="day"))
    with closing(RowReader(path, in_days, glance=True)) as reader:
        rows, selection = reader.take(_ROWS_AT_ONCE), reader.selection
    if not selection or not all(selection.kinds):
        return None
    if not has_time_origin and (days := selection.first_date) is not None:
        origin = (date(1970, 1, 1) + timedelta(max(math.floor(days), _EARLIEST))).isoformat()
        request = replace(request, format=replace(request.format, time_origin=origin))
        with closing(RowReader(path, request, glance=True)) as reader:
            rows = reader.take(_ROWS_AT_ONCE)
    return Origins(origin, _centre(request, rows[~np.isnan(rows[:, 0]), : len(request.chosen) - 1]))


def _centre(request: Request, rows: Floats) -> list[float] | None:
    """Centre each regressor whose spread is tiny beside its size, as that of Unix time is."""
    if not request.intercept or request.centre or not len(rows):
        return None
    middle = np.sort(rows, axis=0)[len(rows) // 2]
    is_far = np.abs(middle) / _FAR_FROM_ZERO > np.ptp(rows, axis=0)
    is_far &= np.ptp(rows, axis=0) > 1e-14 * np.abs(middle)  # the spread must exceed rounding
    if (own := np.array(request.own_terms)).any() and not own[0]:
        is_far &= ~own[1:]  # a shared intercept cannot absorb a shift that differs by site
    return (middle * is_far).tolist() if is_far.any() else None
