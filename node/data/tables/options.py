"""What a user can say about a file that the file does not say itself."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self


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
    by: str | int | None = None  # the column that says whose row it is

    @classmethod
    def of(cls, source: Mapping[str, Any]) -> Self:
        """From a scenario's [source] table."""
        given = {f.name: source[f.name] for f in fields(cls) if source.get(f.name) is not None}
        given["missing"] = tuple(given.get("missing", ()))
        return cls(**given)


def option(name: str) -> str:
    """Both spellings of an option, for a message."""
    return f"--{name.replace('_', '-')} (source.{name} in a scenario)"
