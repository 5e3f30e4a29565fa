"""Writes CSV in which a user's text stays text when a spreadsheet opens it."""

import csv
import re
from collections.abc import Iterable, Sequence
from io import StringIO

_FORMULA = re.compile(r"\s*(?![-+][\d.]+\Z)[-+=@]")  # A signed number is no formula.


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Return the rows as CSV, with an apostrophe before each text that looks like a formula."""
    text = StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    return text.getvalue()


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
