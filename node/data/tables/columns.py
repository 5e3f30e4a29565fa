"""Matching the columns that a user names to the cells of a header."""

import re
import unicodedata
from collections.abc import Sequence
from difflib import get_close_matches

from dremnet.node.protocol.data_settings import option

Column = str | int

_MAX_NAMES_LISTED = 60
_SERIAL = re.compile(
    r"(?:\b(?:s/?n|serial|unit|id|no|nr)\b|#)\W*[\w-]*\d[\w-]*"
    r"|[\w-]*\d{4}[\w-]*|\b\d{3}\b(?! *[^\s),\]])"
)


class ColumnError(Exception):
    """A column is not in the table, or not just once."""


def fold(name: str) -> str:
    """A name without the differences that nobody means: case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def quantity_name(title: str) -> str:
    """A column's title without any serial number, so that one quantity has one name."""
    return re.sub(r"[\s_,()\[\]]", "", _SERIAL.sub("", fold(title)))


def as_number(column: Column) -> int | None:
    text = str(column).strip()
    return int(text) if isinstance(column, int) or (text.isdecimal() and len(text) < 20) else None


def count_named(columns: Sequence[Column], cells: Sequence[str]) -> int:
    names = set(map(fold, cells))
    return sum(isinstance(column, str) and fold(column) in names for column in columns)


def beginning_with(column: str, header: Sequence[str]) -> list[int]:
    """The indices of the names in `header` that `column` abbreviates.

    `Load` stands for `Load, kN` or `Loading`, but not `T` for `Time`, nor `PM1` for `PM10`.
    """
    start = fold(column)
    if not start or as_number(column) is not None:
        return []
    names = enumerate(map(fold, header))
    following = {i: name[len(start) :][:1] for i, name in names if name.startswith(start)}
    whole_words = [i for i, character in following.items() if not character.isalnum()]
    return whole_words or [i for i, c in following.items() if len(start) > 2 and c.isalpha()]


def locate(column: Column, header: Sequence[str], width: int) -> int:
    """The column's index. The exact spelling wins, so `T` and `t` can be two columns."""
    if isinstance(column, str):
        matches = [i for i, name in enumerate(header) if name == column.strip()]
        matches = matches or [i for i, name in enumerate(header) if fold(name) == fold(column)]
        how = "is named" if matches else "begins with"
        matches = matches or beginning_with(column, header)
        if len(matches) > 1:
            raise ColumnError(
                f"more than one column {how} {column!r} (numbers "
                f"{', '.join(str(i + 1) for i in matches)}). Choose one by its number."
            )
        if matches:
            return matches[0]
    number = as_number(column)
    if number is None:
        raise ColumnError(_unknown_name(str(column), header, width))
    if not 1 <= number <= width:
        raise ColumnError(
            f"there is no column {number}: the columns are numbered 1 to {width}. "
            f"If the line is split wrongly, set {option('delimiter')}."
        )
    return number - 1


def _unknown_name(column: str, header: Sequence[str], width: int) -> str:
    names = [name for name in header if name]
    if not names:
        return (
            f"there is no column {column!r}, because the table has no header. "
            f"Choose columns by number, 1 to {width}."
        )
    listed = ", ".join(repr(name[:60]) for name in names[:_MAX_NAMES_LISTED])
    more = ", …" if len(names) > _MAX_NAMES_LISTED else ""
    message = f"there is no column {column!r}. The columns are {listed}{more}."
    spelling = {name.lower(): name for name in names}
    if near := get_close_matches(column.lower(), spelling, n=1):
        message += f" Did you mean {spelling[near[0]]!r}?"
    if re.search(r"[+*^/]|\w\(", column):
        message += " Terms are x^2, a*b, log(x), sqrt(x), lag(x,1), sin(x,24) and cos(x,24)."
    if not column.isascii() and not "".join(names).isascii():
        message += f" If the names look garbled, set {option('encoding')}."
    elif len(names) == 1:
        message += f" If the line is split wrongly, set {option('delimiter')}."
    return message
