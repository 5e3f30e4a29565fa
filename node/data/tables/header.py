"""Finds which of the lines above a table's rows names its columns."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from dremnet.node.common.errors import Caveat
from dremnet.node.data.tables.cells import (
    SPACES,
    names_of,
    split,
    ways_to_split,
    without_empty_tail,
)
from dremnet.node.data.tables.columns import fold
from dremnet.node.data.tables.layout import Layout
from dremnet.node.data.tables.lines import is_remark
from dremnet.node.data.tables.numbers import is_datum

_SHIFTED = (
    "If the first column holds R's row names, each name stands one column too far left: put a name "
    "before the others. If the names are in their places, give --accept header."
)
_PADDED = Caveat("header", 0, f"The last column has no name. {_SHIFTED}")
_EMPTY_END = Caveat("header", 0, f"The rows have an empty cell beyond the header. {_SHIFTED}")
_ROW_NAMES = Caveat(
    "layout", 0, "The header is one name short, so the first column is taken for R's row names."
)


class Heading(NamedTuple):
    at: int  # its index in the head
    names: list[str]  # one for each cell of a row, or more
    is_plain: bool  # It is no comment, and it is delimited as the rows are.
    caveats: Sequence[Caveat] = ()


def headings(layout: Layout, end: int) -> list[Heading]:
    """The lines before `end` that can be split to fit the rows, from the top."""
    return [heading for index in range(end) for heading in _fitting(layout, index)]


def _fitting(layout: Layout, index: int) -> Iterator[Heading]:
    text, delimiter = layout.head[index].text, layout.delimiter
    is_plain = not is_remark(text)
    filled = max(len(without_empty_tail(cells)) for cells in layout.group.values())
    own = [cells for _, cells in ways_to_split(text, delimiter)]
    short = without_empty_tail(own[0])
    caveats = _row_names(layout, text, short) if len(short) + 1 == filled else None
    if caveats is not None and len(own[0]) < layout.width:
        yield Heading(index, ["", *own[0]], is_plain, caveats)
        return
    # A spreadsheet pads R's header, which then looks like one whose last column has no name.
    caveats = [_PADDED] if caveats is not None and filled - 1 in layout.numeric else []
    if len(own[0]) + 1 == layout.width > filled and _are_counted_in_quotes(layout):
        caveats = [_EMPTY_END]
    for names in own:
        if len(names) == filled or (len(names) > filled and delimiter != SPACES):
            yield Heading(index, names, is_plain, caveats)
    # A typed header may have spaces where the rows have tabs, and a comment any delimiter.
    if len(own[0]) < filled and (delimiter == "\t" or not is_plain):
        others = [*ways_to_split(text, SPACES), *ways_to_split(text)]
        yield from (Heading(index, names, False) for _, names in others if len(names) == filled)


def _are_counted_in_quotes(layout: Layout) -> bool:
    texts = (layout.head[index].text for index in layout.group)
    return all(text.startswith(f'"{number}"') for number, text in enumerate(texts, 1))


def _row_names(layout: Layout, text: str, names: list[str]) -> list[Caveat] | None:
    """Return None unless the rows begin with R's unheaded row names, and else any caveats."""
    rows = list(layout.group.values())
    labels = [cells[0] for cells in rows]
    if len(set(labels)) < len(labels) or not all(names) or any(map(is_datum, names)):
        return None
    texts = [layout.head[index].text for index in layout.group]
    quoted = text[0] == '"' and all(row[0] == '"' for row in texts)
    if quoted and any(row.count('"') < 2 * layout.width for row in texts):
        is_sure = all(label.isdecimal() or not is_datum(label) for label in labels)
    else:
        counted = labels == [str(number + 1) for number in range(len(labels))]
        # Between commas, one more cell may as well come from a decimal comma.
        is_whole = layout.delimiter != "," or any("." in row for row in texts)
        if not (is_whole and len(names) > 1 and counted):
            return None
        is_sure = False
    return [] if is_sure else [_ROW_NAMES]


def is_numbered_header(layout: Layout, index: int) -> bool:
    """Whether this is a header such as `time,1,2`, which looks like a row."""
    numerals = list(filter(is_datum, layout.cells(index)))
    return (
        layout.is_labelled(index)
        and len(numerals) > 1
        and all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in numerals)
        and all(int(a) < int(b) for a, b in pairwise(numerals))
    )


def nearest_header(layout: Layout, fitting: Sequence[Heading], end: int) -> Heading | None:
    """The first of the header lines that stand right above the rows: those below are units."""
    by_index = {heading.at: heading for heading in reversed(fitting) if heading.is_plain}
    found = None
    for index in reversed(range(end)):
        if is_remark(layout.head[index].text) or not any(layout.cells(index)):
            continue
        above = by_index.get(index)
        if not above or (found and sum(map(bool, above.names)) < sum(map(bool, found.names))):
            return found or _narrow_header(layout, index)
        if found and len(above.names) > len(found.names) and any(map(is_datum, above.names)):
            break  # This line belongs to a preamble.
        found = above
    return found


def _narrow_header(layout: Layout, index: int) -> Heading | None:
    """A header that is narrower than its rows, as it is if they have unquoted decimal commas."""
    names = split(names_of(layout.head[index].text), layout.delimiter)
    has_points = any("." in cells[i] for cells in layout.group.values() for i in layout.numeric[1:])
    if layout.delimiter != "," or has_points or any(map(is_datum, names)):
        return None
    return Heading(index, names, True) if 1 < len(names) < layout.width <= 2 * len(names) else None


def commented_header(
    text: str, header: Sequence[str], delimiter: str, is_commented: bool
) -> list[str] | None:
    """The names in a comment among the rows, if it is a new header and not prose.

    `is_commented` says whether the table's own `header` stood in a comment.
    """
    old = sorted(map(fold, header))
    ways = ways_to_split(text, delimiter) + (ways_to_split(text) if is_commented else [])
    for between, cells in ways:
        names = sorted(map(fold, cells))
        are_names = all(re.search(r"[^\W\d]", name) for name in names) and len(set(names)) > 1
        if not (old and are_names) or any(map(is_datum, cells)):
            continue
        # Any few words have spaces between them, so there the names must be mostly the old ones.
        shared = len(set(names) & set(old))
        is_alike = 2 * shared > len(names) or (
            between != SPACES and (shared or len(names) == len(old))
        )
        if names == old or (is_commented and is_alike):
            return cells
    return None
