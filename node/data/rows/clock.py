"""Finds the columns that say when each row was measured."""

import math
import re
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.data.tables.columns import fold
from dremnet.node.data.tables.values import CellError, DateReader, is_number

_UNIT = r"(?:[ _-]?(?:time|stamp|utc|local|[mun]?s|secs?|seconds|min|h))*(?: ?[(\[].*)?"
_DATE = re.compile(rf"_?(?:date|datum){_UNIT}")
_TIME = re.compile(rf"_?(?:time|zeit|clock|epoch|unix){_UNIT}")
# These names may mean something else, so the column must also run like a clock.
_COUNTER = re.compile(
    r"(?:t|ts|k|n|no|index|sample|step|tick|count|elapsed|millis|ms|sec|second|minute|hour|day"
    rf"|week|month|year)s?{_UNIT}"
)

_UNIX = re.compile(r"[0-9]{10,19}(?:\.[0-9]*)?")
_EARLIEST_UNIX_TIME = 1e9  # in 2001. A smaller number more likely counts from the logger's start.
_FEWEST_MOMENTS = 8  # With fewer distinct times in the first rows, a clock is too coarse to use.


def may_count(name: str) -> bool:
    """Whether a column of this name may number the rows. A capital T is a temperature."""
    return name[:1] != "T" and bool(_COUNTER.fullmatch(fold(name)))


def find_clock(
    header: Sequence[str], sample: Sequence[Sequence[str]], dates: DateReader
) -> list[int]:
    """The index of the clock, or those of a date and a time of day. It is empty without a clock.

    `sample` holds the first rows. Without any, as at the top of a feed, the header alone decides.
    """
    columns = [list(filter(None, cells)) for cells in zip_longest(*sample)]
    kinds = [dates.kind(cells[len(cells) // 2]) if cells else None for cells in columns]
    named = [
        [i for i, name in enumerate(header) if pattern.fullmatch(fold(name))]
        for pattern in (_DATE, _TIME, _COUNTER)
    ]
    if not sample:
        return [*named[0][:1], *named[1][:1]]
    if found := [kinds.index(kind) for kind in ("date", "clock") if kind in kinds]:
        has_time_of_day = any(":" in cell for cell in columns[found[0]])
        return found[:1] if has_time_of_day else found
    filled = [[i for i in indices if i < len(columns) and columns[i]] for indices in named]
    counters = [i for i in filled[2] if may_count(header[i]) and _runs_evenly(columns[i])]
    return [*filled[1], *filled[0], *counters][:1]


def read_moments(columns: Sequence[Sequence[str | None]], dates: DateReader) -> Floats:
    """The seconds since 1970 that the cells of a clock show, with NaN where they show none."""
    first, *times_of_day = ([(cell or "").strip() for cell in cells] for cells in columns)
    if not dates.has_format and all(map(_UNIX.fullmatch, first)):
        return unix_seconds(np.fromiter(map(float, first), float))
    if (values := dates.read_plain(first)) is None:
        values = np.array([_read(cell, "date", dates) for cell in first])
    if np.isnan(values).all():  # They may be Unix times with gaps.
        numbers = [cell if _UNIX.fullmatch(cell) else 0 for cell in first]
        return unix_seconds(np.array(numbers, float))
    for cells in times_of_day:
        values += [_read(cell, "clock", dates) for cell in cells]
    return dates.since_1970(values)


def fill_moments(latest: float, found: Floats) -> Floats:
    """Give each row without a time that of the row before. `latest` is the time before row 0."""
    moments = np.append(latest, found)
    return moments[np.maximum.accumulate(np.isfinite(moments) * np.arange(len(moments)))][1:]


def unix_seconds(numbers: Floats) -> Floats:
    """Convert Unix times in seconds or a finer unit to seconds. Small numbers give NaN."""
    numbers = np.where(numbers >= _EARLIEST_UNIX_TIME, numbers, np.nan)
    return np.asarray(numbers / 1000.0 ** np.floor((np.log10(numbers) - 9) / 3))


def first_moment(
    clock: Sequence[int], sample: Sequence[Sequence[str]], dates: DateReader
) -> float | None:
    """The first row's time in seconds, or None unless the clock can match rows across sites."""
    if not (rows := [row for row in sample if clock and len(row) > max(clock)]):
        return None
    moments = read_moments([[row[index] for row in rows] for index in clock], dates)
    known = moments[~np.isnan(moments)].tolist()
    return known[0] if len(set(known)) >= _FEWEST_MOMENTS else None


def _read(cell: str, kind: str, dates: DateReader) -> float:
    if _UNIX.fullmatch(cell) and not dates.has_format:
        return math.nan
    try:
        return dates.read(cell, kind)
    except CellError:
        return math.nan


def _runs_evenly(cells: Sequence[str]) -> bool:
    """Whether most values are one step apart, and they either never turn back or never repeat."""
    try:
        values = np.array([cell.replace(",", ".") for cell in filter(is_number, cells)], float)
    except ValueError:
        return False
    steps = np.diff(np.sort(values))
    if len(rises := np.sort(steps[steps > 0])) < 2:
        return False
    is_even = np.mean(np.abs(rises / rises[len(rises) // 2] - 1) < 0.25) > 0.5
    is_monotonic = abs(np.sign(np.diff(values)).sum()) == len(rises)
    return bool(is_even and (is_monotonic or len(rises) == len(steps)))
