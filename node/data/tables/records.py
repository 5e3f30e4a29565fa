"""Rows that name their own values: JSON objects, and lines such as `Load: 1%  Strain: 3.1`."""

import json
import re
from typing import Any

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
LIKE_THOUSANDS = r"^-?[1-9]\d{0,2}\.\d{3}$"
_MAX_UNITS = 200
_MAX_DEPTH = 20


def flatten(value: Any, prefix: str = "") -> Record:
    """A JSON object's values as cells. Those of an inner object are named `outer.inner`."""
    if isinstance(value, dict) and prefix.count(".") < _MAX_DEPTH:
        inner = (flatten(item, f"{prefix}{key}.") for key, item in value.items())
        return {name: cell for record in inner for name, cell in record.items()}
    return {prefix[:-1]: as_cell(value)}


def as_cell(value: Any) -> str:
    if isinstance(value, float):
        return re.sub(LIKE_THOUSANDS, r"\g<0>0", repr(value))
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

    A value loses its unit if that is the one in `units`, where the first of each name is noted.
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
