"""The rows of an edge list, a list of positions or a contact trace, less titles and header."""

import math
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from dremnet.coordinator.scenario.topology_doubts import (
    Line,
    refuse_doubtful_order,
    refuse_other_formats,
    refuse_prose,
)
from dremnet.node.common.errors import InputError
from dremnet.node.data.tables import TableFormat
from dremnet.node.data.tables.cells import (
    SPACES,
    SUMMARY_WORDS,
    declared_delimiter,
    names_of,
    sniff_delimiter,
    split,
    splitter,
    stripped,
    without_empty_tail,
)
from dremnet.node.data.tables.columns import fold
from dremnet.node.data.tables.formats import open_lines
from dremnet.node.data.tables.header import headings
from dremnet.node.data.tables.layout import Layout, find_layout
from dremnet.node.data.tables.lines import Line as TextLine
from dremnet.node.data.tables.lines import is_remark
from dremnet.node.data.tables.numbers import NumberReader, is_datum, is_number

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
    "lon": "lon|lng|long|longitude",
    "lat": "lat|latitude",
    "weight": "w|weights?|strength",
}
_UNIT = re.compile(r"\(.*\)|\[.*\]|_(m|km|cm|mm|s|ms|deg)$")
_WEIGHT_KEY = re.compile(r"\{.*'weight': *(?:\w+\.\w+\()?([^,})]+)")  # as networkx writes it
_LINES_THAT_VOTE = 100
_SUMMARY = re.compile(f"{SUMMARY_WORDS}:?", re.IGNORECASE)
_HOW_TO_TELL = "Put # before a line that is no link, or 'source target' above the first link."


class Columns(NamedTuple):
    rows: list[Line]  # as `i j`, `id x y`, `id x y z` or `t i j`, whatever the order in the file
    further: list[Line]  # the cell of each row that may be its weight; empty if there is none
    has_header: bool
    geographic: bool  # x and y are longitude and latitude


def read_columns(path: Path, kind: str) -> Columns:
    layout, texts = _read(path)
    split_line, wanted = splitter(layout.delimiter), _COLUMNS[kind]
    records = [
        Line(number, cells)
        for number, text in texts.items()
        if not is_remark(text) and (cells := without_empty_tail(stripped(split_line(text))))
    ]
    # A title may stand in a column that is otherwise empty.
    filled = {i for _, cells in records if len(cells) > 1 for i, cell in enumerate(cells) if cell}
    records = [Line(number, _only(cells, filled)) for number, cells in records]
    if kind == "edges":
        refuse_other_formats(path, records)
    start = _first_line(path, layout, records, kind)
    # Concatenated files repeat their header.
    top = {texts[number] for number, _ in records if number < start}
    rows = [row for row in records if row.line >= start and texts[row.line] not in top]
    if rows and not "".join(rows[0].cells).strip("-"):  # units, of columns that have none
        rows.pop(0)
    if rows and _SUMMARY.fullmatch(rows[-1].cells[0]):
        rows.pop()
    if not rows:
        raise InputError(f"{path} has no lines of the form '{' '.join(wanted)}'.")
    header = _only(_header(layout, start, kind), filled)
    geographic = kind == "radius" and _names_degrees(header)
    wanted = ("id", "lon", "lat") if geographic else wanted
    has_header = len(_named(header, wanted)) > (kind != "contacts")
    if kind == "edges":
        refuse_prose(path, rows)
    elif kind == "contacts" and not has_header:
        refuse_doubtful_order(path, rows)
    places = _places(path, header, rows, wanted)
    for line, cells in rows:
        if len(cells) <= max(places) or not all(cells[place] for place in places):
            raise InputError(f"{path}, line {line}: expected '{' '.join(wanted)}'.")
    chosen = [Line(line, [cells[place] for place in places]) for line, cells in rows]
    return Columns(chosen, _weights(header, rows, places, texts), has_header, geographic)


def _read(path: Path) -> tuple[Layout, dict[int, str]]:
    """The shape of the rows, as for a data file, and each line by its number."""
    options, numbers = TableFormat(), NumberReader(TableFormat())
    with open_lines(str(path), options, ()) as lines:
        given, head = declared_delimiter(lines.head, options)
        head = [TextLine(number, _with_hash(text)) for number, text in head]
        lines.go_to(head[0].number if head else 1)
        texts = {number: _with_hash(text) for number, text in lines.rest()}
    # Sensors may have names, so lines without numbers have a say as well.
    plain = [text for _, text in head if not is_remark(text)]
    choices = ((text, sniff_delimiter(text)) for text in plain[:_LINES_THAT_VOTE])
    votes = Counter(delimiter for text, delimiter in choices if len(split(text, delimiter)) > 1)
    delimiter = given or max(votes, key=lambda d: (votes[d], d != SPACES), default=SPACES)
    typical = _typical([Line(0, split(text, delimiter)) for text in plain])
    layout = find_layout(head, delimiter, numbers) if any(map(is_datum, typical)) else None
    layout = layout or Layout(head, numbers, delimiter, {len(head) - 1: typical})
    return layout, texts


def _with_hash(text: str) -> str:
    return "#" + text.lstrip("% ") if text.lstrip().startswith("%") else text


def _only(cells: list[str], filled: set[int]) -> list[str]:
    return [cell for i, cell in enumerate(without_empty_tail(cells)) if cell or i in filled]


def _header(layout: Layout, start: float, kind: str) -> list[str]:
    """The line above `start` that names most columns. A comment must name them all."""
    wanted, end = _COLUMNS[kind], sum(line.number < start for line in layout.head)
    fitting = [(heading.at, heading.names) for heading in headings(layout, end)]
    others = [(i, split(names_of(layout.head[i].text), layout.delimiter)) for i in range(end)]

    def count(names: list[str]) -> int:
        return (
            len(wanted)
            if kind == "radius" and _names_degrees(names)
            else len(_named(names, wanted))
        )

    choices = [
        names
        for index, names in [*others, *fitting]
        if not is_remark(layout.head[index].text) or count(names) == len(wanted)
    ]
    return max(reversed(choices), key=count, default=[])


def _names_degrees(header: list[str]) -> bool:
    return len(_named(header, ("lon", "lat"))) == 2 > len(_named(header, ("x", "y")))


def _weights(
    header: list[str], rows: list[Line], places: list[int], texts: dict[int, str]
) -> list[Line]:
    keyed = {line: _WEIGHT_KEY.search(texts[line]) for line, _ in rows if "{" in texts[line]}
    if any(keyed.values()):
        return [Line(line, [found[1] if (found := keyed.get(line)) else "1"]) for line, _ in rows]
    numeric = (
        index
        for _, cells in rows
        for index in range(max(places) + 1, len(cells))
        if is_number(cells[index])
    )
    place = _named(header, ("weight",)).get("weight", next(numeric, None))
    if place is None or place in places:
        return []
    return [Line(line, cells[place : place + 1] or [""]) for line, cells in rows]


def _named(cells: list[str], wanted: tuple[str, ...]) -> dict[str, int]:
    """Where these headings put each wanted column that they name."""
    words = [re.sub(r"[\W_]", "", _UNIT.sub("", fold(cell))) for cell in cells]
    return {
        column: index
        for column in wanted
        for index, word in reversed(list(enumerate(words)))
        if re.fullmatch(_HEADINGS[column], word)
    }


def _places(path: Path, header: list[str], rows: list[Line], wanted: tuple[str, ...]) -> list[int]:
    """Columns that the header does not name come in their usual order."""
    width = len(_typical(rows))
    named = _named(header, (*wanted, "z") if "x" in wanted else wanted)
    in_place = all(wanted[index : index + 1] == (column,) for column, index in named.items())
    if len(header) != width and not (in_place and len(header) > width):
        if len(header) >= len(wanted) == len(named) and not in_place:
            raise InputError(
                f"{path}: the header has {len(header)} names, but the rows have {width} cells."
            )
        named = {}
    free = (index for index in range(width + len(wanted)) if index not in named.values())
    places = [named[column] if column in named else next(free) for column in wanted]
    if "x" not in wanted or "x" in named:
        return [*places, named["z"]] if "z" in named else places
    for line, cells in rows:
        if sum(map(is_number, cells[3:])) > 1 or any(map(is_number, cells[4:])):
            raise InputError(
                f"{path}, line {line}: expected 'id x y' or 'id x y z'. "
                "To use some of more columns, name them so in a header."
            )
    has_z = any(is_number(cell) for _, cells in rows for cell in cells[3:4])
    return [*places, 3] if has_z else places


def _first_line(path: Path, layout: Layout, records: list[Line], kind: str) -> float:
    """The number of the line at which the rows start."""
    typical = _typical(records)
    if any(map(is_datum, typical if kind != "edges" else typical[:2])):
        return layout.head[min([layout.rows_at, *layout.rows_above(layout.rows_at)])].number
    return _first_named_link(path, records, typical) if kind == "edges" else math.inf


def _first_named_link(path: Path, records: list[Line], typical: list[str]) -> float:
    """Between names, a link shows by its weight, or by a name that occurs again."""
    numeric = [index for index, cell in enumerate(typical) if is_datum(cell)]
    uses = Counter(cell for cells in {(*row.cells,) for row in records} for cell in cells[:2])
    for index, (line, cells) in enumerate(records):
        if len(cells) == len(typical) and any(is_datum(cells[place]) for place in numeric):
            return line
        if len(cells) < 2:
            continue
        if uses[cells[0]] > 1 or uses[cells[1]] > 1:
            return line
        if len(_named(cells, _COLUMNS["edges"])) == 2:
            return line + 1
        if len(cells) == len(typical) and not numeric:
            if max(uses.values()) == 1:
                return line
            below = records[index + 1 : index + 6]
            if not any(len(_named(cells, _COLUMNS["edges"])) == 2 for _, cells in below):
                raise InputError(
                    f"{path}, line {line}: '{cells[0]}' and '{cells[1]}' occur nowhere else, so "
                    f"this may be a header or a link. {_HOW_TO_TELL}"
                )
    return math.inf


def _typical(records: list[Line]) -> list[str]:
    """A row of the commonest width, from well below any titles."""
    widths = Counter(len(cells) for _, cells in reversed(records))
    width = max(widths, key=widths.__getitem__, default=0)
    alike = [cells for _, cells in records if len(cells) == width]
    return alike[len(alike) // 2] if alike else []
