"""The flags that say how a data file is read. `fit` and `node` share them."""

import csv
from collections.abc import Callable
from functools import wraps
from itertools import accumulate
from typing import Any

import click

from dremnet.node.common.errors import InputError
from dremnet.node.protocol.data_settings import parse_range, parse_where

_OPTIONS: dict[str, dict[str, Any]] = {
    "missing": {
        "multiple": True,
        "metavar": "[COL=]VALUE",
        "help": "A value that marks a missing reading, such as -9999 or ERR, in all columns or in "
        "one. Its rows are skipped. Repeatable.",
    },
    "range": {
        "multiple": True,
        "metavar": "COL=LOW:HIGH",
        "help": "Skip the rows in which this column is outside these limits. Either limit may be "
        "left out. Repeatable.",
    },
    "where": {
        "multiple": True,
        "metavar": "COL=VALUE",
        "help": "Use only the rows with this value. Repeatable.",
    },
    "accept": {
        "multiple": True,
        "metavar": "KIND",
        "help": "Use rows that look suspect, because you know that they are sound. The refusal "
        "names the KIND, such as marker or outlier. Repeatable.",
    },
    "skip": {"type": click.IntRange(0), "metavar": "N", "help": "Ignore the first N lines."},
    "sheet": {"metavar": "NAME", "help": "The sheet of a workbook, or the key of a table in JSON."},
    "delimiter": {"metavar": "CHAR", "help": "What separates cells. [default: detected]"},
    "decimal": {"metavar": "CHAR", "help": "The decimal mark: '.' or ','. [default: detected]"},
    "encoding": {
        "metavar": "NAME",
        "help": "The text encoding, such as cp1251. [default: detected]",
    },
    "date_format": {
        "metavar": "FORMAT",
        "help": "How dates are written, such as %d.%m.%Y. Dates with the year first need none.",
    },
}


def table_options(command: Callable[..., None], hidden: bool = False) -> Callable[..., None]:
    """Add the flags for reading files. The command gets them as `table`, by their [source] keys."""

    @wraps(command)
    def with_table(**flags: Any) -> None:
        table = {key: flags.pop(key) for key in _OPTIONS}
        for marker in table["missing"]:
            _require_unambiguous(marker)
        table["missing"], table["accept"] = items(table["missing"]), items(table["accept"])
        # These are parsed now, so that a mistake is told before anything starts.
        table["range"] = [text for text in map(as_typed, table["range"]) if parse_range(text)]
        table["where"] = [text for text in map(as_typed, table["where"]) if parse_where(text)]
        given = {key: value for key, value in table.items() if value not in (None, [])}
        command(table=given, **flags)

    for key, settings in reversed(_OPTIONS.items()):
        add_flag = click.option(f"--{key.replace('_', '-')}", hidden=hidden, **settings)
        with_table = add_flag(with_table)
    return with_table


def items(lists: tuple[str, ...]) -> list[str]:
    """Split the flags' values at commas, except those in double quotes or in a term's brackets."""
    found: list[str] = []
    for row in csv.reader(as_typed("\n".join(lists)).splitlines(), skipinitialspace=True):
        while row:
            # An item ends where its brackets are closed. If they never are, it is one cell.
            depths = accumulate(cell.count("(") - cell.count(")") for cell in row)
            end = next((end for end, depth in enumerate(depths, 1) if depth <= 0), 1)
            found.append(",".join(row[:end]).strip())
            del row[:end]
    return list(filter(None, found))


def as_typed(text: str) -> str:
    """An argument as it was typed. In an ASCII locale, other letters arrive as escaped bytes."""
    return text.encode(errors="surrogateescape").decode(errors="replace")


def _require_unambiguous(marker: str) -> None:
    # This is imported late, as a sensor without data has the same flags but must not load it.
    from dremnet.node.data.tables.values import is_number

    value = marker.rpartition("=")[2]
    if "," in value and is_number(value):
        raise InputError(
            f"--missing {marker} may be one marker or two. Write one with a decimal point, "
            "or give --missing once for each."
        )
