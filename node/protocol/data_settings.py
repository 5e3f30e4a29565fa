"""What a sensor is told of a run on users' own data, by the coordinator and by its operator.

The scenario's [source] table is parsed here into a `Request`, which all code that reads rows uses.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from dremnet.node.common.errors import InputError

# The kinds of suspect data that are refused unless `accept` names them. See docs/data-files.md.
ACCEPTABLE = (
    "marker", "outlier", "total", "repeat", "mixed", "clock", "unread", "header", "spelling",
)  # fmt: skip
BY_ROW = "row"  # Given as `time` in place of a column, this makes lags count rows.


@dataclass(frozen=True)
class TableFormat:
    """Extra markers of missing values, and overrides for what is otherwise detected."""

    missing: tuple[str | float, ...] = ()  # VALUE for all columns, or COLUMN=VALUE for one
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int | None = None  # lines at the top that are no part of the table
    sheet: str | None = None
    date_format: str | None = None
    time_unit: str = "day"
    time_origin: str = "1970-01-01"
    by: str | int | None = None  # the column that says which site a row belongs to


class Range(NamedTuple):
    column: str
    low: float
    high: float


@dataclass(frozen=True)
class Request:
    """What a scenario asks of a site's rows: how they are read, and what is made of them."""

    chosen: Sequence[str | int]  # the regressors, and then y
    format: TableFormat = TableFormat()
    intercept: bool = True
    group: str | None = None  # only the rows with this value in the column `format.by`
    groups: Sequence[str] = ()  # the `group` of each sensor
    time: str | int | None = None
    counts_rows: bool = False  # Lags count rows, even if the table has a clock.
    where: Sequence[tuple[str, str]] = ()  # a column, and a value that it may have
    ranges: Sequence[Range] = ()
    centre: Sequence[float] = ()  # what is taken off each regressor
    accept: Sequence[str] = ()
    names: Sequence[str] = ()  # of the parameters
    own_terms: Sequence[bool] = ()  # whether each parameter is `per_site`; empty if none is
    errors: str | None = None  # the kind of standard errors that is asked for
    rows_per_round: int = 1
    # These sites are left out of the answer. The list may change within a run, so it is kept out of
    # `repr`, and thereby out of the settings' fingerprint.
    exclude: Sequence[int] = field(default=(), repr=False)

    @classmethod
    def read(cls, table: Mapping[str, Any]) -> Self:
        """Parse a [source] table, to which the coordinator has added `names` and `own_terms`."""
        plain = ("intercept", "groups", "centre", "names", "own_terms", "errors", "rows_per_round")
        counts_rows = table.get("time") == BY_ROW
        request = cls(
            [*table["regressors"], table["y"]],
            time=None if counts_rows else table.get("time"),
            counts_rows=counts_rows,
            exclude=table.get("exclude", ()),
            **{key: table[key] for key in plain if key in table},
        )
        return request.with_options(table)

    def with_options(self, table: Mapping[str, Any]) -> Self:
        """Apply the keys that a site can set itself. Lists are extended, other values replaced."""
        if unknown := [kind for kind in table.get("accept", ()) if kind not in ACCEPTABLE]:
            raise InputError(
                f"{option('accept')} takes {', '.join(ACCEPTABLE)}, and not {unknown[0]!r}."
            )
        keys = [each.name for each in fields(TableFormat)]
        given = {key: table[key] for key in keys if table.get(key) is not None}
        given["missing"] = (*self.format.missing, *table.get("missing", ()))
        return replace(
            self,
            format=replace(self.format, **given),
            group=table.get("group", self.group),
            where=(*self.where, *map(parse_where, table.get("where", ()))),
            ranges=(*self.ranges, *map(parse_range, table.get("range", ()))),
            accept=(*self.accept, *table.get("accept", ())),
        )

    def of_sensor(self, sensor: int) -> Self:
        """The request with this sensor's `group`, where a file holds the rows of several."""
        if self.groups and self.group is None:
            return replace(self, group=self.groups[sensor - 1])
        return self

    @property
    def finds_clock(self) -> bool:
        """Whether to look for a time column, as `time` names none and lags do not count rows."""
        return self.time is None and not self.counts_rows

    @property
    def width(self) -> int:
        """The length of a finished row: [*regressors, y], and then the time if there is one."""
        return len(self.chosen) + (self.time is not None)

    @property
    def needs_sums(self) -> bool:
        """Whether the fit cannot be made without the sums of each site's own rows."""
        return self.errors not in (None, "classical") or bool(self.own_terms)


@dataclass(frozen=True)
class DataOptions:
    """What the operator says of a sensor's data. The coordinator has no say in it."""

    path: str
    follow: bool = False  # `path` is a log that grows, or a named pipe with many writers
    baud: int | None = None  # given if `path` is a serial port
    starts_over: bool = False  # the sensor withdraws its rows, and reads its data again
    table: dict[str, Any] = field(default_factory=dict)  # keys of [source], for this data alone
    saves_state: bool = False
    state: Path | None = None  # the folder for that state, if not the user's usual one


def option(name: str) -> str:
    """Both spellings of an option, for a message."""
    return f"--{name.replace('_', '-')} (source.{name} in a scenario)"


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
