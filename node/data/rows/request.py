"""What a scenario's [source] table asks of a site's rows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

from dremnet.node.common.errors import InputError
from dremnet.node.data.tables.columns import Column
from dremnet.node.data.tables.options import TableFormat, option

# What dremnet refuses to take on trust, unless `accept` names it. docs/data-files.md explains each.
ACCEPTABLE = (
    *("marker", "outlier", "total", "repeat", "mixed"),
    *("clock", "unread", "header", "spelling"),
)
BY_ROW = "row"  # In place of a column of times, it makes lags count rows.


class Range(NamedTuple):
    column: str
    low: float
    high: float


class Request(NamedTuple):
    chosen: Sequence[Column]  # the regressors, and then y
    format: TableFormat = TableFormat()
    intercept: bool = True
    group: str | None = None  # only the rows with this value in the column `format.by`
    time: Column | None = None
    where: Sequence[tuple[str, str]] = ()  # a column, and a value that it may have
    ranges: Sequence[Range] = ()
    centre: Sequence[float] = ()  # what is taken off each regressor
    accept: Sequence[str] = ()
    counts_rows: bool = False  # Lags count rows, even if the table has a clock.

    @classmethod
    def of(cls, source: Mapping[str, Any]) -> Self:
        if unknown := [kind for kind in source.get("accept") or () if kind not in ACCEPTABLE]:
            raise InputError(
                f"{option('accept')} takes {', '.join(ACCEPTABLE)}, and not {unknown[0]!r}."
            )
        return cls(
            [*source["regressors"], source["y"]],
            TableFormat.of(source),
            source.get("intercept", True),
            source.get("group"),
            None if source.get("time") == BY_ROW else source.get("time"),
            tuple(map(parse_where, source.get("where") or ())),
            tuple(map(parse_range, source.get("range") or ())),
            tuple(source.get("centre") or ()),
            tuple(source.get("accept") or ()),
            source.get("time") == BY_ROW,
        )

    @property
    def finds_clock(self) -> bool:
        """Whether the table's own clock is looked for, as none is named and none is ruled out."""
        return self.time is None and not self.counts_rows

    @property
    def width(self) -> int:
        """The length of a finished row: [*regressors, y], and then the time if there is one."""
        return len(self.chosen) + (self.time is not None)


def parse_where(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not (equals and column.strip()) or column.endswith(("<", ">", "!")) or value[:1] == "=":
        raise InputError(
            f"{option('where')} must be COLUMN=VALUE, as in parameter=o3, not {text!r}. "
            "--range sets limits."
        )
    return column.strip(), value.strip()


def parse_range(text: str) -> Range:
    column, _, limits = text.rpartition("=")
    try:
        low, high = limits.split(":")
        found = Range(column.strip(), float(low or -math.inf), float(high or math.inf))
        if found.column and found.low <= found.high:
            return found
    except ValueError:
        pass
    raise InputError(
        f"{option('range')} must be COLUMN=LOW:HIGH with numbers, the lower first, as in "
        f"pm25=0:500 or pm25=0:, not {text!r}."
    )
