"""What a cell holds: a number, a date, a time, a missing value or text."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone
from functools import lru_cache
from math import isfinite

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.protocol.data_settings import TableFormat, option

PADDING = " \t\v\f\0\x1a\xa0\u2009\u200b\u202f\u3000"
# A spreadsheet writes one of these after a # in a cell that has no value.
SHEET_ERRORS = r"N/A|N/V|NV\b|GETTING_DATA|[A-ZÀ-Ý][A-ZÀ-Ý/0_]{1,14}[!?](?![^\s,;|\"])(?! \w{3})"
FAULT_WORD = re.compile(r"(?i)err(or)?|fail(ed)?|fault|ovf|overflow|timeout|[<>] ?-?[\d.,]+")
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
SECONDS_IN = {
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": 86_400,
    "week": 604_800,
    "year": 31_557_600,  # of 365.25 days
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_CLOCK = re.compile(r"-?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_TIME = r"(?:,?[T_ ] *(?P<time>\d.*))?"
_PLAIN_DATES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?P<year>\d{{4}})(?P<gap>[-/.])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?){_TIME}",
        r"(?P<year>\d{4})-(?P<month>\d\d)(?P<day>)(?P<time>)",
        rf"(?P<day>\d\d?)\.?[- ]{_MONTH}[- ](?P<year>\d{{4}}){_TIME}",
        rf"{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}}){_TIME}",
    )
]
_END_OF_DAY = re.compile(r"(?<=[T_ ])24(?=:00(?::00(?:[.,]0+)?)?(?![:.,\d]))")
_ZONE = re.compile(r"(?<=[\dM]) (?![AP]M$)([A-Z]{2,5})$")
# These zones' names are unique. CST, IST, BST, PST and others are each used in several places.
_ZONE_HOURS = {
    name: hours
    for hours, names in {
        -10: "HST", -9: "AKST", -8: "AKDT", -7: "MST PDT", -6: "MDT", -5: "EST", -4: "EDT",
        0: "UTC GMT WET", 1: "CET MEZ WEST WAT", 2: "CEST MESZ EET SAST CAT", 3: "EEST MSK EAT",
        8: "AWST HKT SGT", 9: "JST KST", 9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT",
        12: "NZST", 13: "NZDT",
    }.items()
    for name in names.split()
}  # fmt: skip
_NOT_ISO = re.compile(r"\n(?!....-..-)")
_DOUBTFUL_DATE = re.compile(r"\d\d?([-/.])\d\d?\1(\d\d|\d{4})(?:,?[T ].*)?")


class CellError(Exception):
    """A cell is neither a number nor missing. The text continues a sentence about the cell."""


class NumberReader:
    """Reads the numbers of one table, and requires that they all use the same decimal mark."""

    def __init__(self, table_format: TableFormat) -> None:
        decimal = table_format.decimal
        if decimal is not None and decimal not in _DECIMAL_MARKS:
            raise InputError(f"{option('decimal')} must be '.' or ',', not {decimal!r}.")
        self.mark = _DECIMAL_MARKS[decimal] if decimal else None
        self.assume_point = False
        markers = [_plain(str(marker)) for marker in table_format.missing]
        self.missing_words = _MISSING_WORDS | {marker.casefold() for marker in markers}
        self.missing_values = {
            values.get(self.mark or ".", next(iter(values.values())))
            for marker in markers
            if (values := _readings(marker))
        }

    def is_missing(self, cell: str) -> bool:
        text = _plain(cell)
        is_error = text[:1] == "#" and _SHEET_ERROR.fullmatch(text)
        return text.casefold() in self.missing_words or bool(is_error)

    def marks_missing(self, number: str) -> bool:
        """Whether the cell is a number that marks a missing value under either decimal mark."""
        readings = _readings(number) if self.missing_values else {}
        return bool(readings) and self.missing_values.issuperset(readings.values())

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


class DateReader:
    def __init__(self, table_format: TableFormat) -> None:
        given, self._unit = table_format.date_format, table_format.time_unit
        self._format = given and re.sub(" ?%Z$", "", given)  # strptime knows too few zones.
        self.has_format = bool(self._format)
        # If the format is year, day, month, a date that does not fit it must not be read as ISO.
        self._is_day_second = bool(re.search("%[Yy].*%d.*%m", self._format or ""))
        self._origin_text = table_format.time_origin
        origin = _plain_date(table_format.time_origin)
        if origin is None:
            raise InputError(
                f"{option('time_origin')} must be a date such as 2024-05-01 or 2024-05-01T12:00, "
                f"not {table_format.time_origin!r}."
            )
        if self._unit not in SECONDS_IN:
            raise InputError(f"{option('time_unit')} must be one of {', '.join(SECONDS_IN)}.")
        self._origin = origin if origin.tzinfo else origin.replace(tzinfo=UTC)
        self._origin_in_utc = self._origin.astimezone(UTC).replace(tzinfo=None)

    def kind(self, cell: str) -> str | None:
        """Return "date", "clock" for a time without a date, or None for anything else."""
        # strptime takes 1013 for 1:01:03, so digits must fill the format to be more than a number.
        moment = self._formatted(cell)
        if moment and (not is_number(cell) or len(f"{moment:{self._format}}") == len(cell)):
            return "date" if re.search("%[YyGcxjd]", self._format or "") else "clock"
        if _plain_date(_ZONE.sub("", cell)) or _DOUBTFUL_DATE.fullmatch(cell):
            return "date"
        return "clock" if _CLOCK.fullmatch(cell) else None

    def read(self, cell: str, kind: str) -> float:
        if kind != "date":
            return self._seconds_of_day(cell) / SECONDS_IN[self._unit]
        if moment := self._formatted(cell) or (not self._is_day_second and _plain_date(cell)):
            origin = self._origin if moment.tzinfo else self._origin_in_utc
            return (moment - origin).total_seconds() / SECONDS_IN[self._unit]
        if (zone := _ZONE.search(cell)) and zone[1] not in _ZONE_HOURS:
            raise CellError(
                f"whose zone {zone[1]} is ambiguous or unknown. Write an offset such as +08:00 in "
                "its place; or if all times are in that zone, make it part of "
                f"{option('date_format')}."
            )
        if self._format:
            raise CellError(f"which does not fit {self._format!r}, the {option('date_format')}.")
        if formats := possible_formats(cell):
            raise CellError(
                f"a date whose day and month are never guessed. Give {option('date_format')}, "
                f"such as {' or '.join(map(repr, formats))}."
            )
        raise CellError(f"which is not a date like those above. Check {option('date_format')}.")

    def read_plain(self, cells: Sequence[str]) -> Floats | None:
        """A short cut: the values if all cells are ISO dates, with zones or without, else None."""
        if self._format or _NOT_ISO.search("\n".join(["", *cells])):
            return None
        try:
            moments = list(map(datetime.fromisoformat, cells))
            origin = self._origin if moments and moments[0].tzinfo else self._origin_in_utc
            seconds = [(moment - origin).total_seconds() for moment in moments]
        except (ValueError, TypeError):
            return None
        return np.array(seconds) / SECONDS_IN[self._unit]

    def read_stored(self, column: np.ndarray) -> Floats:
        """Convert NumPy's dates or durations to numbers in the table's unit."""
        if column.dtype.kind == "M":
            column = column.astype("M8[us]") - np.datetime64(self._origin_in_utc, "us")
        return column / np.timedelta64(1, "s") / SECONDS_IN[self._unit]

    def since_1970(self, values: Floats) -> Floats:
        """Convert dates that were read to seconds since 1970, whatever the unit and origin."""
        return (values * SECONDS_IN[self._unit] + self._origin.timestamp()).round(3)

    def meaning(self, kind: str | None) -> str:
        """What the numbers of such a column count; empty if they are plain."""
        if kind in (None, "number"):
            return ""
        if kind == "duration":
            return f"{self._unit}s"
        if kind == "clock":
            return f"{self._unit}s since 00:00"
        return f"{self._unit}s since {self._origin_text} (times without a zone count as UTC)"

    def _seconds_of_day(self, cell: str) -> float:
        if (moment := self._formatted(cell)) and not cell.startswith("24:"):
            midnight = moment.replace(hour=0, minute=0, second=0, microsecond=0)
            return (moment - midnight).total_seconds()
        if not (clock := _CLOCK.fullmatch(cell)):
            raise CellError("which is not a time like those above.")
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups("0"))
        return (3600 * hours + 60 * minutes + seconds) * (-1 if cell[0] == "-" else 1)

    def _formatted(self, cell: str) -> datetime | None:
        if self._format:
            with suppress(ValueError, re.error):
                return datetime.strptime(cell, self._format)
            return _respelt(cell, self._formatted)
        return None


def possible_formats(cell: str) -> list[str]:
    """The formats with the day and with the month first, for a date that may have either."""
    if not (doubtful := _DOUBTFUL_DATE.fullmatch(cell)):
        return []
    gap, year = doubtful[1], "%Y" if len(doubtful[2]) == 4 else "%y"
    clock = ("", " %H:%M", " %H:%M:%S")[min(cell.count(":"), 2)]
    return [f"%d{gap}%m{gap}{year}{clock}", f"%m{gap}%d{gap}{year}{clock}"]


def _plain_date(cell: str) -> datetime | None:
    """A date that can be read in one way only: the year comes first, or the month is a word."""
    try:
        if cell[4:5] == cell[7:8] == "-":
            return datetime.fromisoformat(cell)
    except ValueError:
        pass
    if moment := _respelt(cell, _plain_date):
        return moment
    parts = next(filter(None, (pattern.fullmatch(cell) for pattern in _PLAIN_DATES)), None)
    if not parts:
        return None
    with suppress(ValueError):
        name = parts["month"].lower()
        month = int(name) if name.isdecimal() else _MONTHS.index(name) + 1
        time = re.sub(r"^(?=\d:)", "0", parts["time"] or "00:00")
        day = f"{parts['year']}-{month:02}-{int(parts['day'] or 1):02}"
        return datetime.fromisoformat(f"{day}T{time.replace(' ', '')}")
    return None


def _respelt(cell: str, read: Callable[[str], datetime | None]) -> datetime | None:
    """Read a date that has a zone's name or the time 24:00, neither of which Python reads."""
    if (zone := _ZONE.search(cell)) and zone[1] in _ZONE_HOURS:
        moment, offset = read(cell[: zone.start()]), timedelta(hours=_ZONE_HOURS[zone[1]])
        return moment and moment.replace(tzinfo=moment.tzinfo or timezone(offset))
    if (midnight := _END_OF_DAY.sub("00", cell, count=1)) != cell and (moment := read(midnight)):
        return moment + timedelta(days=1) if moment.date() < date.max else None
    return None
