"""The rows of an edge list, a list of positions or a contact trace, less titles and header."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from dremnet.node.common.errors import InputError
from dremnet.node.tables import read_records
from dremnet.node.tables.columns import fold
from dremnet.node.tables.numbers import is_datum, is_number
from dremnet.node.tables.table import SUMMARY_WORDS

_COLUMNS = {"edges": ("i", "j"), "radius": ("id", "x", "y"), "contacts": ("t", "i", "j")}
_END = "(node|sensor|id|vertex)"
_HEADINGS = {
    "i": f"i|u|from|source|sender|src|tx|(from|source){_END}+|{_END}[1a]",
    "j": f"j|v|to|target|receiver|dst|dest|destination|rx|(to|target){_END}+|{_END}[2b]",
    "t": "t|ts|time|timestamp|datetime|date|seconds|round",
    "id": "id|name|label|(node|sensor|mote|station|site)(id|name)?",
    "x": "x",
    "y": "y",
    "z": "z",
}
_UNIT = re.compile(r"\(.*\)|\[.*\]|_(m|km|cm|mm|s|ms)$")
_SUMMARY = re.compile(f"{SUMMARY_WORDS}:?", re.IGNORECASE)
_HOW_TO_TELL = "Put # before a line that is no link, or 'source target' above the first link."


class Line(NamedTuple):
    line: int
    cells: list[str]


def read_columns(path: Path, kind: str) -> list[Line]:
    """Each row as `i j`, `id x y`, `id x y z` or `t i j`, whatever the order in the file."""
    records = _without_empty_columns(list(read_records(str(path), headings=_names_columns)))
    wanted = _COLUMNS[kind]
    if kind == "edges":
        _refuse_other_formats(path, records)
    start = _first_row(path, records, kind)
    top, rows = [cells for _, cells in records[:start]], records[start:]
    # Concatenated files repeat their header.
    rows = [row for row in rows if row.cells not in top and not _is_total(row, rows)]
    if not rows:
        raise InputError(f"{path} has no lines of the form '{' '.join(wanted)}'.")
    if kind == "edges":
        _refuse_prose(path, rows)
    header = max(reversed(top), key=lambda cells: len(_named(cells, wanted)), default=[])
    places = _places(path, header, rows, kind)
    for line, cells in rows:
        if len(cells) <= max(places) or not all(cells[place] for place in places):
            raise InputError(f"{path}, line {line}: expected '{' '.join(wanted)}'.")
    return [Line(line, [cells[place] for place in places]) for line, cells in rows]


def _without_empty_columns(lines: list[tuple[int, list[str]]]) -> list[Line]:
    """A title may stand in a column that is otherwise empty."""
    filled = {i for _, cells in lines if len(cells) > 1 for i, cell in enumerate(cells) if cell}
    return [
        Line(line, [cell for i, cell in enumerate(cells) if cell or i in filled])
        for line, cells in lines
    ]


def _named(cells: list[str], wanted: tuple[str, ...]) -> dict[str, int]:
    """Where these headings put each wanted column that they name."""
    words = [re.sub(r"[\W_]", "", _UNIT.sub("", fold(cell))) for cell in cells]
    return {
        column: index
        for column in wanted
        for index, word in reversed(list(enumerate(words)))
        if re.fullmatch(_HEADINGS[column], word)
    }


def _names_columns(cells: list[str]) -> bool:
    return any(len(_named(cells, wanted)) == len(wanted) for wanted in _COLUMNS.values())


def _places(path: Path, header: list[str], rows: list[Line], kind: str) -> list[int]:
    """Columns that the header does not name come in their usual order."""
    wanted, width = _COLUMNS[kind], len(_typical(rows))
    named = _named(header, (*wanted, "z") if kind == "radius" else wanted)
    in_place = all(wanted[index : index + 1] == (column,) for column, index in named.items())
    if len(header) != width and not (in_place and len(header) > width):
        if len(header) >= len(wanted) == len(named) and not in_place:
            raise InputError(
                f"{path}: the header has {len(header)} names, but the rows have {width} cells."
            )
        named = {}
    free = (index for index in range(width + len(wanted)) if index not in named.values())
    places = [named[column] if column in named else next(free) for column in wanted]
    if kind != "radius" or "x" in named:
        return [*places, named["z"]] if "z" in named else places
    for line, cells in rows:
        if sum(map(is_number, cells[3:])) > 1 or any(map(is_number, cells[4:])):
            raise InputError(
                f"{path}, line {line}: expected 'id x y' or 'id x y z'. "
                "To use some of more columns, name them so in a header."
            )
    has_z = any(is_number(cell) for _, cells in rows for cell in cells[3:4])
    return [*places, 3] if has_z else places


def _first_row(path: Path, records: list[Line], kind: str) -> int:
    """A damaged row counts as one, so that it is refused and not taken for a title."""
    typical = _typical(records)
    numeric = [index for index, cell in enumerate(typical) if is_datum(cell)]
    by_name = kind == "edges" and not {0, 1}.intersection(numeric)
    uses = Counter(cell for cells in {(*row.cells,) for row in records} for cell in cells[:2])
    for index, (line, cells) in enumerate(records):
        row_like = len(cells) == len(typical) or 2 * sum(map(is_datum, cells)) >= len(cells)
        if row_like and any(is_datum(cells[place]) for place in numeric if place < len(cells)):
            return index
        if not by_name or len(cells) < 2:
            continue
        recurs = uses[cells[0]] > 1 or uses[cells[1]] > 1
        if len(_named(cells, _COLUMNS[kind])) == 2 and not recurs:
            return index + 1
        if recurs:
            return index
        if len(cells) == len(typical) and not numeric:
            if max(uses.values()) == 1:
                return index
            if not any(_names_columns(below) for _, below in records[index + 1 : index + 6]):
                raise InputError(
                    f"{path}, line {line}: '{cells[0]}' and '{cells[1]}' occur nowhere else, so "
                    f"this may be a header or a link. {_HOW_TO_TELL}"
                )
    return len(records)


def _typical(records: list[Line]) -> list[str]:
    """A row of the commonest width, from well below any titles."""
    widths = Counter(len(cells) for _, cells in reversed(records))
    width = max(widths, key=widths.__getitem__, default=0)
    alike = [cells for _, cells in records if len(cells) == width]
    return alike[len(alike) // 2] if alike else []


def _is_total(row: Line, rows: list[Line]) -> bool:
    return row is rows[-1] and bool(_SUMMARY.fullmatch(row.cells[0]))


def _refuse_other_formats(path: Path, records: list[Line]) -> None:
    """These would pass for edge lists with further columns."""
    numeric = [row for row in records if row.cells[1:] and all(map(is_number, row.cells[1:]))]
    widths = {len(cells) for _, cells in numeric}
    if len(widths) == 1 and _is_matrix([cells for _, cells in numeric]):
        raise InputError(
            f"{path} looks like an adjacency matrix. Write one link 'i j' a line, or put "
            "weights in topology.matrices."
        )
    if len(widths) > 1:
        line, cells = max(numeric, key=lambda row: len(row.cells))
        if all(cell.isdecimal() for cell in cells):
            raise InputError(
                f"{path}, line {line}: {len(cells)} numbers, where other lines have {min(widths)}. "
                "If these are a sensor's neighbours, write one link 'i j' a line."
            )


def _is_matrix(rows: list[list[str]]) -> bool:
    """Square but for a column of names, and with an empty diagonal or no entry of 2 or more."""
    n = len(rows)
    if n < 3 or len(rows[0]) - n not in (0, 1):
        return False
    square = [cells[-n:] for cells in rows]
    hollow = not any(square[i][i].strip("0.,e+") for i in range(n))
    return hollow or all(re.fullmatch(r"[01]([.,].*)?", cell) for row in square for cell in row)


def _refuse_prose(path: Path, rows: list[Line]) -> None:
    """Among names, the first two words of a title or a footnote would pass for a link."""
    wider = [row for row in rows if len(row.cells) > 2]
    uses = Counter(label for _, cells in rows for label in cells[:2])
    for line, cells in wider if 2 * len(wider) < len(rows) else ():
        lone = [label for label in cells[:2] if uses[label] == 1 and not is_number(label)]
        if lone and not is_number(cells[2]):
            raise InputError(
                f"{path}, line {line}: '{lone[0]}' occurs nowhere else, on a line that is longer "
                "than most. Put # before the line if it is no link, or else shorten it."
            )
