"""Which columns of a table hold the sensors, the times and the coordinates.

Three things can tell: `topology.columns`, a header that names them, or a file that has no other
columns. Any other file is refused, as a wrong guess would silently give another graph.
"""

import json
import re
from collections.abc import Sequence
from itertools import pairwise

from dremnet.coordinator.scenario.topology_lines import ROW_NUMBER, GraphTable, whole_number
from dremnet.node.common.errors import InputError
from dremnet.node.data.tables.columns import fold
from dremnet.node.data.tables.values import is_datum, is_number

ROLES = {"edges": ("i", "j"), "radius": ("id", "x", "y"), "contacts": ("t", "i", "j")}
_OPTIONAL = {"edges": ("weight",), "radius": ("z",), "contacts": ()}
_END = "(node|sensor|id|vertex)"
_HEADINGS = {
    "i": f"i|u|(from|source|sender|src|tx){_END}*|{_END}[1a]",
    "j": f"j|v|(to|target|receiver|dst|dest|destination|rx){_END}*|{_END}[2b]",
    "t": "t|ts|time|timestamp|datetime|date|seconds|round",
    "id": "id|name|label|(node|sensor|mote|station|site)(id|name)?",
    "x": "x|lon|lng|long|longitude",
    "y": "y|lat|latitude",
    "weight": "w|weights?|strength",
}
_UNIT = re.compile(r"\(.*\)|\[.*\]|_(m|km|cm|mm|s|ms|deg)$")
_EVENTS = ({"up", "down"}, {"on", "off"}, {"start", "end"}, {"connect", "disconnect"})


def is_header(cells: list[str], kind: str, given: list[str | int]) -> bool:
    """Whether a line has a heading from `given` or, if that has none, two of the usual headings."""
    if names := {fold(column) for column in given if isinstance(column, str)}:
        return not names.isdisjoint(map(fold, cells))
    return sum(bool(_named(cells, role)) for role in ROLES[kind]) >= 2


def choose_columns(
    table: GraphTable, kind: str, given: list[str | int], taken: list[int]
) -> list[int]:
    """The indices of the columns in the order of `ROLES[kind]`. `taken` ones have another use."""
    roles = ROLES[kind]
    filled = [at for at, column in enumerate(table.columns) if any(column) and at not in taken]
    _refuse_other_shapes(table, kind, filled)
    if given:
        places = [table.place("columns", column) for column in given]
        if not len(roles) <= len(set(places)) == len(places) <= len(roles + _OPTIONAL[kind]):
            form = " ".join([*roles, *(f"[{role}]" for role in _OPTIONAL[kind])])
            raise InputError(f"topology.columns: must list the columns '{form}', not {given}.")
        return places
    named = [_named(table.header, role) for role in (*roles, *_OPTIONAL[kind])]
    is_complete = len(table.header) >= len(table.columns)  # Else the headings may be shifted.
    if is_complete and all(len(found) == 1 for found in named[: len(roles)]):
        optional = [at for found in named[len(roles) :] for at in found[:1] if at not in taken]
        return [found[0] for found in named[: len(roles)]] + optional
    is_in_order = all(found in ([], filled[at : at + 1]) for at, found in enumerate(named))
    if is_in_order and (count := _plain_columns(table, kind, filled)):
        return filled[:count]
    names = [table.name(place) for place in _suggestion(table, kind, filled, named)]
    raise table.refusal(
        f"it is not certain which columns are '{' '.join(roles)}'",
        "Name them in that order under [topology]. If these are the right ones, add:\n"
        f"    columns = {json.dumps(names, ensure_ascii=False)}",
    )


def _named(header: Sequence[str], role: str) -> list[int]:
    words = (re.sub(r"[\W_]", "", _UNIT.sub("", fold(heading))) for heading in header)
    found = [at for at, word in enumerate(words) if re.fullmatch(_HEADINGS.get(role, role), word)]
    return found[:1] if role == "id" else found  # Either of an id and a name will do.


def _plain_columns(table: GraphTable, kind: str, filled: list[int]) -> int:
    """How many columns to read if the file has only the expected ones and perhaps text, else 0."""
    columns, count = [table.columns[place] for place in filled], len(ROLES[kind])
    if _OPTIONAL[kind] and not table.header and any(map(_is_numeric, columns[count : count + 1])):
        count += 1
    further = {cell for column in columns[count:] for cell in column}
    if len(columns) < count or any(map(is_datum, further)):
        return 0
    if further and (kind == "edges" or not _is_numeric(columns[2])):
        return 0  # The text in the further columns may be the names of sensors.
    ends = {"edges": columns[:2], "radius": columns[:1], "contacts": columns[1:3]}[kind]
    labels = set().union(*ends) - {""}
    if any(map(is_number, labels)) and None in map(whole_number, labels):
        return 0  # Sensors have names or whole numbers, so one of these columns is something else.
    # The two ends of links have sensors in common. If the usual columns have none and another pair
    # has, the file may be 'number i j' or 'i j t'. An ascending last column suggests that too.
    is_apart = set(ends[0]).isdisjoint(ends[-1])
    if kind == "edges" and count == 3 and len(set(columns[0])) == len(table.rows):
        return 0 if is_apart and _shared(*columns[1:]) else count
    if kind == "contacts" and (is_apart or (_ascends(columns[2]) and not _ascends(columns[0]))):
        return 0 if _shared(*columns[:2]) else count
    return count


def _suggestion(
    table: GraphTable, kind: str, filled: list[int], named: list[list[int]]
) -> list[int]:
    """The likeliest columns, for a refusal to suggest. It may guess, as the user must confirm."""
    columns = table.columns
    if kind == "radius":
        numeric = [at for at in filled if _is_numeric(columns[at])]
        has_id = filled[0] not in numeric or None not in map(whole_number, columns[filled[0]])
        if has_id and len(filled) > 2 and filled[0] not in named[1] + named[2]:
            return [filled[0], *[at for at in numeric if at != filled[0]][:2]]
        return [ROW_NUMBER, *numeric[:3]]
    ends = max(pairwise(filled), key=lambda pair: _shared(*(columns[at] for at in pair)))
    times = [at for at in (*named[0], *filled) if at not in ends]
    return [*times[: kind == "contacts"], *ends]


def _refuse_other_shapes(table: GraphTable, kind: str, filled: list[int]) -> None:
    """Refuse a table that no choice of columns would read rightly, such as a matrix."""
    if len(filled) < len(ROLES[kind]) - (kind == "radius"):
        raise table.refusal("it has too few columns", f"Write lines '{' '.join(ROLES[kind])}'.")
    if kind == "edges" and _is_matrix(table):
        remedy = "Write one link 'i j' a line, or put weights in topology.matrices."
        raise table.refusal("it looks like an adjacency matrix", remedy)
    if kind == "contacts" and any(set(map(str.lower, cells)) in _EVENTS for cells in table.columns):
        remedy = "Write a line 't i j' for each slot in which a link is up."
        raise table.refusal("it tells when links begin and end, which is not read", remedy)


def _is_matrix(table: GraphTable) -> bool:
    """Whether the table looks like an adjacency matrix: square, and with the same names above and
    beside it, a zero diagonal, or no entry of 2 or more.
    """
    rows = list(table.rows.values())
    if len(rows) < 3 or len(table.columns) - len(rows) not in (0, 1):
        return False
    square = table.columns[-len(rows) :]
    return (
        (table.header or rows[0])[1:] == [cells[0] for cells in rows[not table.header :]]
        or not any(column[row].strip("0.,e+") for row, column in enumerate(square))
        or all(re.fullmatch(r"[01]([.,].*)?", cell) for column in square for cell in column)
    )


def _shared(first: Sequence[str], second: Sequence[str]) -> int:
    """How many labels two columns have in common, if they can be the ends of links."""
    return 0 if any(map(str.__eq__, first, second)) else len(set(first) & set(second))


def _ascends(column: Sequence[str]) -> bool:
    return list(column) == sorted(column, key=lambda cell: (len(cell), cell))


def _is_numeric(column: Sequence[str]) -> bool:
    return all(map(is_number, set(column) - {""}))
