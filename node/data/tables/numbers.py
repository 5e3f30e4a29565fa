"""What a cell holds: a number in one of two conventions, a missing value or text."""

import re
from functools import lru_cache
from math import isfinite

from dremnet.node.common.errors import InputError
from dremnet.node.data.tables.lines import PADDING, SHEET_ERRORS
from dremnet.node.protocol.data_settings import TableFormat, option

_MISSING_WORDS = frozenset(
    {"", "-", "--", "---", ".", "?", "na", "n/a", "n.a.", "<na>", "null", "none", "\\n"}
    | {sign + word for sign in ("", "+", "-") for word in ("nan", "inf", "infinity", "∞")}
)
_SHEET_ERROR = re.compile(f"#(?:{SHEET_ERRORS})", re.IGNORECASE)
_DECIMAL_MARKS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
_MARK_NAMES = {".": "point", ",": "comma"}
_PLAIN_SIGNS = str.maketrans("−–—－＋．’\xa0\u2009\u202f", "----+.'   ")
_TO_FLOAT_SYNTAX = {
    ".": str.maketrans("dD", "ee", ",' "),
    ",": str.maketrans("dD,", "ee.", ".' "),
}
_GROUPED = r"[1-9]\d{{0,2}}(?P<gap>[{}' ])\d{{3}}(?:(?P=gap)\d{{3}})*"
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_SYNTAX = {
    ".": re.compile(rf"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+){_EXPONENT}|{_GROUPED.format(',')}(\.\d+)?)"),
    ",": re.compile(rf"[-+]?(?:\d+(?:,\d+)?{_EXPONENT}|{_GROUPED.format('.')}(,\d+)?)"),
}
_LONGEST_NUMBER = 1000
_DATE_OR_TIME = re.compile(r"\d+[-/.:]\d+")


class CellError(Exception):
    """A cell is neither a number nor missing. The text continues a sentence about the cell."""


class NumberReader:
    """Reads the cells of one table, and holds the table to one decimal mark."""

    def __init__(self, table_format: TableFormat) -> None:
        decimal = table_format.decimal
        if decimal is not None and decimal not in _DECIMAL_MARKS:
            raise InputError(f"{option('decimal')} must be '.' or ',', not {decimal!r}.")
        self.mark = _DECIMAL_MARKS[decimal] if decimal else None
        self.assume_point = False
        markers = [_plain(str(marker)) for marker in table_format.missing]
        self._missing_words = _MISSING_WORDS | {marker.casefold() for marker in markers}
        self.missing_values = {
            values.get(self.mark or ".", next(iter(values.values())))
            for marker in markers
            if (values := _readings(marker))
        }

    def is_missing(self, cell: str) -> bool:
        text = _plain(cell)
        is_error = text[:1] == "#" and _SHEET_ERROR.fullmatch(text)
        return text.casefold() in self._missing_words or bool(is_error)

    def marks_missing(self, number: str) -> bool:
        return bool(self.missing_values) and self.missing_values >= {*_readings(number).values()}

    def is_text(self, cell: str) -> bool:
        return not self.is_missing(cell) and not is_number(cell)

    def read_plain(self, cell: str) -> float | None:
        """A short cut: the value if the cell is an ordinary number, else None."""
        if "_" in cell or (self.mark != "." and "." in cell):
            return None
        try:
            return self._unless_missing(float(cell.replace(",", ".") if self.mark == "," else cell))
        except ValueError:
            return None

    def read(self, cell: str) -> float | None:
        """The cell's finite value, or None if it is missing."""
        if self.is_missing(cell):
            return None
        readings = _readings(cell)
        if not readings:
            raise CellError("which is not a number.")
        if self.marks_missing(cell):
            return None
        values = set(readings.values())
        if len(readings) == 2 and len(values) == 1:
            return self._unless_missing(values.pop())
        if self.mark is None:
            if len(readings) == 2 and not (self.assume_point and "." in cell):
                raise CellError(
                    f"which is ambiguous: it may be {min(values, key=abs):g} or "
                    f"{max(values, key=abs):g}. Give the decimal mark with {option('decimal')}."
                )
            self.mark = next(iter(readings))
        if self.mark not in readings:
            raise CellError(
                f"but the file's decimal mark is a {_MARK_NAMES[self.mark]}. "
                f"Use one mark throughout, and check {option('decimal')}."
            )
        return self._unless_missing(readings[self.mark])

    def _unless_missing(self, value: float) -> float | None:
        return value if isfinite(value) and value not in self.missing_values else None

    def mark_shown(self, cell: str) -> str | None:
        readings = _readings(cell) if "." in cell or "," in cell else {}
        if len(readings) != 1 or self.missing_values & set(readings.values()):
            return None
        return next(iter(readings))


def is_number(cell: str) -> bool:
    return len(cell) < _LONGEST_NUMBER and _is_number(cell)


@lru_cache(maxsize=1024)
def _is_number(cell: str) -> bool:
    text = _plain(cell)
    return any(syntax.fullmatch(text) for syntax in _SYNTAX.values())


def is_datum(cell: str) -> bool:
    """A number, date or time: what rows hold, and names and units do not."""
    return cell.isdecimal() or bool(_DATE_OR_TIME.match(cell)) or is_number(cell)


def _plain(cell: str) -> str:
    return cell.strip(PADDING + "\n").translate(_PLAIN_SIGNS)


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that it fits, the point first."""
    text = _plain(cell)
    return {
        mark: float(text.translate(_TO_FLOAT_SYNTAX[mark]))
        for mark, syntax in _SYNTAX.items()
        if syntax.fullmatch(text)
    }
