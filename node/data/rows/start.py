"""Where a data file's rows start, and under which header, given the columns that are wanted."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from dremnet.node.common.errors import Caveat
from dremnet.node.data.rows.selection import names_in
from dremnet.node.data.tables.cells import (
    SPACES,
    sniff_delimiter,
    split,
    ways_to_split,
    without_empty_tail,
)
from dremnet.node.data.tables.columns import Column, as_number, beginning_with, count_named, fold
from dremnet.node.data.tables.header import Heading, headings, is_numbered_header, nearest_header
from dremnet.node.data.tables.layout import MAX_PREAMBLE_ROWS, Layout, find_layout
from dremnet.node.data.tables.lines import Line, is_remark
from dremnet.node.data.tables.numbers import NumberReader, is_datum, is_number

_MAX_UNIT_ROWS = 2
_NIST_SIGNATURE = "NIST/ITL StRD"
_NIST_HEADER = re.compile(r"Data:(\s+[A-Za-z]\w*)+\s*")


class Start(NamedTuple):
    """The top of a table. Positions are indices into the head."""

    delimiter: str
    header: list[str]  # Empty if there is none.
    header_at: int  # Without a header, the first row.
    rows_at: int
    caveats: Sequence[Caveat] = ()
    comment: Sequence[str] = ()  # the columns' names, if a comment gives them


def without_nist_prose(head: list[Line]) -> list[Line]:
    """Drop the prose above a NIST reference file's data, as its certified values look like rows."""
    is_nist = head and head[0].text.startswith(_NIST_SIGNATURE)
    starts = (i for i, (_, text) in enumerate(head) if is_nist and _NIST_HEADER.fullmatch(text))
    return head[next(starts, 0) :]


def find_start(
    head: list[Line], chosen: Sequence[Column], given: str | None, numbers: NumberReader
) -> Start:
    """Find the header and first row. If no header has the columns, return the likeliest start."""
    layout = find_layout(head, given, numbers)
    if layout is None:
        return _anywhere(head, chosen, given) or _without_numbers(head, given, numbers)
    fitting = headings(layout, layout.rows_at)
    named = [heading for heading in fitting if has_names(chosen, heading.names)]
    if named:
        return _under(layout, _best(named, chosen), chosen, by_name=True)
    if names_in(chosen) and (start := _anywhere(head, chosen, given)):
        return start
    if layout.rows_at == len(head):  # a data frame's header, with no row below it
        return _under(layout, nearest_header(layout, fitting, len(head)), chosen, by_name=False)
    top, cells = layout.rows_at, layout.cells(layout.rows_at)
    header = nearest_header(layout, fitting, top)
    # Digits are names if they can be nothing else, as in `400,410`, or follow a label.
    beyond = any((as_number(column) or 0) > len(cells) for column in chosen)
    all_named = (beyond or layout.is_labelled(top)) and count_named(chosen, cells) == len(chosen)
    if (all_named and beyond) or (not header and (all_named or is_numbered_header(layout, top))):
        return Start(layout.delimiter, cells, top, top + 1)
    if names := names_in(chosen):
        choices = [*filter(None, [header]), *fitting]
        header = max(choices, key=lambda h: count_named(names, h.names), default=None)
    return _under(layout, header, chosen, by_name=False)


def has_names(chosen: Sequence[Column], cells: list[str]) -> bool:
    return _match(chosen, cells) > 0


def _match(chosen: Sequence[Column], cells: list[str]) -> int:
    """2 if the cells have all names that are needed, 1 if some only by their beginnings, else 0."""
    names = names_in(chosen, cells)
    folded = set(map(fold, cells))
    rest = [name for name in names if fold(name) not in folded]
    if not names or not all(beginning_with(name, cells) for name in rest):
        return 0
    return 1 if rest else 2


def _best(named: list[Heading], chosen: Sequence[Column]) -> Heading:
    """Choose among lines that all have the names, as a title or a line of units may too."""
    lone = len(set(names_in(chosen))) == 1

    def rank(heading: Heading) -> tuple[int, bool, int, int]:
        filled = sum(map(bool, heading.names)) if lone else 0
        position = -heading.at if lone else heading.at
        return _match(chosen, heading.names), heading.is_plain, filled, position

    return max(named, key=rank)


def _under(
    layout: Layout, header: Heading | None, chosen: Sequence[Column], by_name: bool
) -> Start:
    rows_at, caveats = layout.rows_at, [*header.caveats] if header else []
    earlier = layout.rows_above(rows_at)
    if by_name and header:
        rows_at, earlier = next((index for index in earlier if index > header.at), rows_at), []
    top = header.at if header else rows_at
    if unread := earlier or _unread_rows(layout, top, rows_at):
        caveats.append(_left_out(layout, unread, top, chosen))
    # A row that begins with a word is passed over, unless the first column is chosen.
    first = header.names[:1] if header else []
    needs_first = 1 in map(as_number, chosen) or any(has_names([c], first) for c in chosen)
    while rows_at < layout.sure_row and layout.is_labelled(rows_at) and not needs_first:
        text = (
            f"Line {layout.head[rows_at].number} begins with a word, where the rows begin with "
            "a number or a date, so it is not read as a row."
        )
        caveats.append(Caveat("layout", 1, text))
        rows_at += 1
    names, header_at = (header.names, header.at) if header else ([], rows_at)
    comments = [h for h in headings(layout, rows_at) if is_remark(layout.head[h.at].text)]
    comments = [h for h in comments if header in (None, h) and not any(map(is_datum, h.names))]
    comment = max(comments, key=lambda heading: heading.at).names if comments else ()
    return Start(layout.delimiter, names, header_at, rows_at, caveats, comment)


def _unread_rows(layout: Layout, header_at: int, rows_at: int) -> list[int]:
    """Find rows above the table that are unlike it: of another width, or of words like OFF."""
    above = {i: layout.cells(i) for i in range(rows_at) if not is_remark(layout.head[i].text)}
    alike = defaultdict(list)
    for index, cells in above.items():
        if 2 * sum(map(is_datum, cells)) >= max(len(without_empty_tail(cells)), 3):
            alike[len(cells), is_datum(cells[0]) or cells[0]].append(index)
        elif index > header_at and any(cells):
            alike[0, layout.head[index].text].append(index)
    unread = max(alike.values(), key=len, default=[])
    return unread if len(unread) > 1 else []


def _left_out(layout: Layout, unread: list[int], top: int, chosen: Sequence[Column]) -> Caveat:
    """The caveat about `unread` rows. A few count as a preamble, unless under the chosen names."""
    first, count = layout.head[unread[0]].number, len(unread)
    text = f"Line {first} looks like a row, but is no part of the table below it."
    if count > 1:
        text = (
            f"{count:,} lines from line {first} on look like rows, but are unlike the table below."
        )
    is_headed = any(has_names(chosen, layout.cells(index)) for index in range(min(unread[0], top)))
    if count <= MAX_PREAMBLE_ROWS and not is_headed:
        return Caveat("layout", count, f"{text} That is taken for a preamble, and is not read.")
    skip = f"--skip {layout.head[top].number - 1}" if unread[-1] < top else "--accept unread"
    remedy = f"To fit both parts, save each as a file. To fit only the table below, give {skip}."
    return Caveat("unread", count, f"{text} {remedy}")


def _anywhere(head: list[Line], chosen: Sequence[Column], given: str | None) -> Start | None:
    """Search every line for the names, for a header that the shape of the rows does not show."""
    starts = [
        _below_units(head, Start(delimiter, cells, index, index + 1))
        for index, (_, text) in enumerate(head)
        for delimiter, cells in ways_to_split(text, given)
        if _match(chosen, cells) > any(map(is_datum, cells))
    ]

    def has_rows(start: Start) -> bool:
        below = (split(text, start.delimiter) for _, text in head[start.rows_at :][:1])
        return any(
            len(cells) >= len(start.header) and any(map(is_number, cells)) for cells in below
        )

    return max(starts, key=has_rows, default=None)


def _below_units(head: list[Line], start: Start) -> Start:
    for index in range(start.rows_at, min(start.rows_at + _MAX_UNIT_ROWS + 1, len(head))):
        if any(map(is_datum, split(head[index].text, start.delimiter))):
            return start._replace(rows_at=index)
    return start


def _without_numbers(head: list[Line], given: str | None, numbers: NumberReader) -> Start:
    index = next((index for index, (_, text) in enumerate(head) if not is_remark(text)), None)
    if index is None:
        return Start(given or SPACES, [], len(head), len(head))
    delimiter = given or sniff_delimiter(head[index].text)
    cells = split(head[index].text, delimiter)
    is_header = any(map(numbers.is_text, cells))
    return Start(delimiter, cells if is_header else [], index, index + is_header)
