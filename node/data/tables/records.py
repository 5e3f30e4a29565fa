"""Rows that name their own values: JSON objects, and lines such as `Load: 1%  Strain: 3.1`."""

import json
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from dremnet.node.common.errors import Caveat, InputError
from dremnet.node.data.tables.columns import count_named
from dremnet.node.data.tables.lines import Lines, Origin, as_line, is_remark, ways_to_split

Record = dict[str, str]

_WORD = r"[^\W\d][\w./%°-]{0,60}+"
_IN_BRACKETS = r"(?: ?[(\[][^()\[\]]{0,20}[)\]])?"
# After a single space, only the last word is the name, as the one before it may be a unit.
_LABEL = re.compile(
    rf"(?:(?:^|(?<=[,;|\t>])|(?<=  )) ?({_WORD}(?: {_WORD}){{0,3}}{_IN_BRACKETS})"
    rf"|(?<= )({_WORD}{_IN_BRACKETS})) {{0,20}}[:=]"
)
_WITH_UNIT = re.compile(
    r"([-+−]?[\d.,]{1,40}+(?:[eE][-+]?\d+)?+) ?((?:[^\W\d_]|[%‰°*/]){1,12}+[23]?)(?: [^:=]*)?"
)
# A stored 1.234 is written 1.2340, so that no decimal comma elsewhere can make it 1234.
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_MAX_UNITS = 200
_MAX_DEPTH = 20
_REMARK = r"(?:#|//).*\n|```\w*"
_TOP = re.compile(rf"(?:\s|{_REMARK})*+")
_JSON_START = re.compile(r'\s*(?:\[\s*[\[{]|\{\s*")')
_BETWEEN_VALUES = re.compile(rf"(?:[\s,\0\x1a]|{_REMARK})*+")
_RECORDS_THAT_NAME = 1000
_LINES_THAT_VOTE = 50
_MAX_VALUE_CHARS = 1 << 28


def flatten(value: Any, prefix: str = "") -> Record:
    """A JSON object's values as cells. Those of an inner object are named `outer.inner`."""
    if isinstance(value, dict) and prefix.count(".") < _MAX_DEPTH:
        inner = (flatten(item, f"{prefix}{key}.") for key, item in value.items())
        return {name: cell for record in inner for name, cell in record.items()}
    return {prefix[:-1]: as_cell(value)}


def as_cell(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value)
        return text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text
    return "" if value is None else str(int(value) if isinstance(value, bool) else value)


def json_record(text: str) -> Record | None:
    """The line as a record, or None unless it is one JSON object, perhaps with a comma after."""
    try:
        value = json.loads(text.strip().removesuffix(","))
        return flatten(value) if isinstance(value, dict) else None
    except (ValueError, RecursionError):
        return None


def labelled_record(text: str, units: dict[str, str]) -> Record | None:
    """Read a line of `name: value` pairs, or return None unless it has each label once.

    `units` notes the first unit seen for each name, and only that unit is stripped from a value.
    """
    labels = list(_LABEL.finditer(text)) if ":" in text or "=" in text else []
    ends = [label.start() for label in labels[1:]] + [len(text)]
    record = {}
    for label, end in zip(labels, ends, strict=False):
        name, cell = label[1] or label[2], text[label.end() : end].strip(" \t,;|")
        measure = _WITH_UNIT.fullmatch(cell)
        if cell[-1:].isdecimal() or measure:
            unit = measure[2] if measure else ""
            known = units.setdefault(name, unit) if len(units) < _MAX_UNITS else units.get(name)
            cell = measure[1] if measure and unit == known else cell
        record[name] = cell
    is_whole = len(record) == len(labels) and any(map(str.isdecimal, text))
    return record if record and is_whole else None


def is_json(start: str) -> bool:
    """Whether the text is JSON throughout, and not a plain table under one line of JSON."""
    start = _TOP.sub("", start, count=1)
    first, _, rest = start.partition("\n")
    rest = _TOP.sub("", rest, count=1)
    is_title = json_record(first) and rest and not _JSON_START.match(rest)
    return bool(_JSON_START.match(start)) and not (is_title and "\n{" not in rest)


def json_lines(texts: Iterator[str], name: str, key: str | None) -> Lines:
    """Turn JSON into lines. `key` chooses one part of a document that holds several tables."""
    values = _json_values(texts, name)
    top = list(islice(values, 2))
    if len(top) == 1 and isinstance(top[0], dict) and key in top[0]:
        top = [{key: top[0][key]}]
    try:
        inner = _largest_table(top[0]) if len(top) == 1 and isinstance(top[0], dict) else []
    except RecursionError:
        raise InputError(f"{name}: the JSON is nested too deeply.") from None
    rows, unread = chain(inner or top, values), []
    if inner and (count := _rows_like(inner[0], top[0]) - len(inner)) > 0:
        parts = top[0].items()
        keys = [key for key, part in parts if _rows_like(inner[0], part) == len(inner)]
        choice = f"To fit one, give --sheet {shlex.quote(keys[0])}. " if keys else ""
        text = (
            f"The JSON holds several tables of one shape, the largest with {len(inner):,} of their "
            f"{len(inner) + count:,} rows. To fit all, save each as a file. {choice}To fit the "
            "largest, give --accept unread."
        )
        unread = [Caveat("unread", count, text)]
    if isinstance((inner or top or [{}])[0], list):
        cells = (list(map(as_cell, row if isinstance(row, list) else [row])) for row in rows)
        return Lines(map(as_line, cells), Origin(name, "record", converted=True, unread=unread))
    origin = Origin(name, "record", converted=True, headed=True, unread=unread)
    return Lines(_under_one_header(map(flatten, rows)), origin)


def _json_values(texts: Iterator[str], name: str) -> Iterator[Any]:
    """Yield the items of the outer array, or else the top-level values, without reading all."""
    text, line, decoder = next(texts), 1, json.JSONDecoder()
    at, in_array = 0, False
    while True:
        at = _BETWEEN_VALUES.match(text, at).end()  # type: ignore[union-attr]
        if text[at : at + 1] == ("]" if in_array else "["):
            at, in_array = at + 1, not in_array
            continue
        try:
            value, at = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            # Unless a line ends after the fault, the rest of the value may be yet to come.
            is_cut = "\n" not in text[error.pos :] and len(text) < _MAX_VALUE_CHARS
            more = "".join(islice(texts, 1 + (len(text) - at) // 50_000)) if is_cut else ""
            if not more and at == len(text) and not in_array:
                return
            if not more:
                where = f"{name}, line {line + error.lineno - 1}"
                raise InputError(f"{where}: this is not whole JSON ({error.msg}).") from None
            text, at, line = text[at:] + more, 0, line + text.count("\n", 0, at)
        except (RecursionError, ValueError):
            raise InputError(f"{name}: the JSON is nested too deeply, or too long.") from None
        else:
            yield value


def _largest_table(value: Any) -> list[Any]:
    """The rows that a document holds: as records, as arrays, or column by column."""
    if isinstance(value, list):
        return value if all(isinstance(item, dict | list) for item in value) else []
    if not isinstance(value, dict):
        return []
    tables = list(map(_largest_table, value.values()))
    names, data = value.get("columns"), _largest_table(value.get("data"))
    if isinstance(names, list) and all(isinstance(row, list) for row in data):
        tables.append([names, *data])
    columns = {k: v for k, v in value.items() if isinstance(v, list) and not _largest_table(v)}
    if len(set(map(len, columns.values()))) == 1 and "columns" not in columns:
        rows = zip(*columns.values(), strict=True)
        tables.append([dict(zip(columns, row, strict=True)) for row in rows])
    keys = {tuple(item) if isinstance(item, dict) else () for item in value.values()}
    if len(keys) == 1 and (inner := keys.pop()):  # A data frame, by row or by column.
        by_column = ({name: column[key] for name, column in value.items()} for key in inner)
        is_by_row = all(key[:1].isdecimal() for key in value) and not inner[0][:1].isdecimal()
        tables.append(list(value.values() if is_by_row else by_column))
    return max(tables, key=len, default=[])


def _rows_like(row: Any, value: Any) -> int:
    """How many rows with this shape, or with two of these names, a document holds in all."""
    if not isinstance(value, dict | list):
        return 0
    table = _largest_table(value)
    is_alike = bool(table) and type(table[0]) is type(row)
    if is_alike and isinstance(row, dict):
        is_alike = len(table[0].keys() & row.keys()) >= min(len(row), 2)
    elif is_alike:
        is_alike = len(table[0]) == len(row)
    if is_alike and isinstance(value, list):
        return len(table)
    parts = value.values() if isinstance(value, dict) else value
    return max(sum(_rows_like(row, part) for part in parts), len(table) if is_alike else 0)


def are_labelled(lines: Lines, names: Sequence[str]) -> bool:
    """Whether most lines repeat the same labels, with no header above them."""
    texts = [text for _, text in lines.head if not is_remark(text)]
    voters = texts[-_LINES_THAT_VOTE:]
    records = list(filter(None, (labelled_record(text, {}) for text in voters)))
    uses = Counter(name for record in records for name in record)
    if 2 * len(records) <= len(voters) or 2 * len(uses) > max(uses.total(), 2 * len(records[0])):
        return False
    others = (text for _, text in lines.head if not labelled_record(text, {}))
    headers = (cells for text in others for _, cells in ways_to_split(text) if len(cells) > 1)
    if any(count_named(names, cells) == len(names) and "," in "".join(texts) for cells in headers):
        return False
    if max(map(len, records)) == 1 < len(uses):
        raise InputError(
            f"{lines.origin.name}: each value has a line of its own, so which belong together "
            "is in doubt. Write the values of one measurement on one line."
        )
    return True


def labelled_lines(lines: Lines) -> Lines:
    def records() -> Iterator[Record]:
        units: dict[str, str] = {}
        for number, text in lines.rest():
            if is_remark(text):
                continue
            record = labelled_record(text, units)
            if record is None and units and (":" in text or "=" in text) and re.search(r"\d", text):
                raise lines.error(number, "this is not one set of `name: value` pairs.")
            if record or units:  # A message between measurements may stand for a lost one.
                yield record or {}

    origin = Origin(lines.origin.name, "record", converted=True, headed=True)
    return Lines(_under_one_header(records()), origin)


def _under_one_header(records: Iterator[Record]) -> Iterator[str]:
    top = list(islice(records, _RECORDS_THAT_NAME))
    uses = Counter(name for record in top for name in record)
    # Names used only once, as in a start-up banner, go last so as not to shift column numbers.
    names = sorted(uses, key=lambda name: uses[name] == 1)
    yield as_line(names)
    for record in chain(top, records):
        yield as_line([record.get(name) or "NA" for name in names])
