"""Finds a table's rows and their header, among titles and preambles.

The rows are the largest group of lines that are alike. From one of them the search goes up, through
damaged rows, to the first line that is no row. No column is chosen yet, so choosing by number finds
the same table as choosing by name. The header is then one of the lines above that fit the rows.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from dremnet.node.common.errors import Caveat, InputError
from dremnet.node.data.rows.terms import names_in
from dremnet.node.data.tables.columns import Column, as_number, beginning_with, count_named, fold
from dremnet.node.data.tables.lines import (
    SPACES,
    Line,
    Lines,
    is_remark,
    named_delimiter,
    names_of,
    sep_line,
    sniff_delimiter,
    split,
    ways_to_split,
    without_empty_tail,
)
from dremnet.node.data.tables.values import FAULT_WORD, NumberReader, is_datum, is_number
from dremnet.node.protocol.data_settings import Request

_ENOUGH_ROWS = 100
_MAX_PREAMBLE_ROWS = 3  # If more lines above a header look like rows, they are no preamble.
_Group = dict[int, list[str]]  # the cells of lines, by their index
_SHIFTED = (
    "If the first column holds R's row names, each name stands one column too far left: put a name "
    "before the others. If the names are in their places, give --accept header."
)
_PADDED = Caveat("header", 0, f"The last column has no name. {_SHIFTED}")
_EMPTY_END = Caveat("header", 0, f"The rows have an empty cell beyond the header. {_SHIFTED}")
_ROW_NAMES = Caveat(
    "layout", 0, "The header is one name short, so the first column is taken for R's row names."
)
_MAX_UNIT_ROWS = 2
_NIST_SIGNATURE = "NIST/ITL StRD"
_NIST_HEADER = re.compile(r"Data:(\s+[A-Za-z]\w*)+\s*")


class Start(NamedTuple):
    """The top of a table. Positions are indices into the head."""

    delimiter: str
    header: list[str]  # Empty if there is none.
    header_at: int  # Without a header, this is the index of the first row.
    rows_at: int
    caveats: Sequence[Caveat] = ()
    comment: Sequence[str] = ()  # the columns' names, if a comment gives them


class Heading(NamedTuple):
    at: int  # its index in the head
    names: list[str]  # one for each cell of a row, or more
    is_plain: bool  # It is no comment, and it is delimited as the rows are.
    caveats: Sequence[Caveat] = ()


class Layout:
    """The shape of a table's rows, as a `group` of them shows it. Positions index the `head`."""

    def __init__(
        self, head: Sequence[Line], numbers: NumberReader, delimiter: str, group: _Group
    ) -> None:
        self.head, self._numbers, self.delimiter, self.group = head, numbers, delimiter, group
        columns = list(zip(*group.values(), strict=True))
        self.width = len(columns)
        self.numeric = [index for index, cells in enumerate(columns) if self._are_data(cells)]
        # The search starts from a line that has no word where the others have numbers or dates.
        self.sure_row = next((i for i in group if not self._words(group[i])), min(group))
        top = self._top_of_rows(self.sure_row)
        while (earlier := self.rows_above(top)) and not self._is_preamble(earlier, top):
            # A data frame's header, `,0,1`, has the shape of a row, and nothing above it is one.
            if (higher := self._top_of_rows(earlier[-1])) >= top:
                break
            top = higher
        self.rows_at = top  # where the rows begin, which may be above the group

    def cells(self, index: int) -> list[str]:
        return split(self.head[index].text, self.delimiter)

    def rows_above(self, end: int) -> list[int]:
        """The lines before `end` that have exactly the shape of the rows."""
        return [index for index in range(end) if self._is_sound(index)]

    def is_labelled(self, index: int) -> bool:
        """Whether a line has a word where the rows begin with a number, as `Gain,2,2` has."""
        cells = self.cells(index)
        return 0 in self.numeric and self._is_word(cells[0]) and not FAULT_WORD.fullmatch(cells[0])

    def _are_data(self, cells: Sequence[str]) -> bool:
        data = sum(map(is_datum, cells))
        return 2 * data >= len(cells) or data >= max(sum(map(self._is_word, cells)), 1)

    def _is_word(self, cell: str) -> bool:
        return not is_datum(cell) and not self._numbers.is_missing(cell)

    def _in_numeric(self, cells: list[str]) -> list[str]:
        return [cells[index] for index in self.numeric if index < len(cells)]

    def _words(self, cells: list[str]) -> list[str]:
        return list(filter(self._is_word, self._in_numeric(cells)))

    def _is_sound(self, index: int) -> bool:
        cells = self.cells(index)
        if len(cells) != self.width or is_remark(self.head[index].text) or self._words(cells):
            return False
        return 2 * sum(map(is_datum, self._in_numeric(cells))) > len(self.numeric)

    def _top_of_rows(self, top: int) -> int:
        for index in reversed(range(top)):
            text, cells = self.head[index].text, self.cells(index)
            if is_remark(text) or not any(cells):
                continue
            otherwise = split(text, sniff_delimiter(text))
            is_delimited_otherwise = len(otherwise) == self.width and all(map(is_number, otherwise))
            if not self._is_row(cells) and not is_delimited_otherwise:
                break
            top = index
        return top + _is_frame_header(self.cells(top))

    def _is_row(self, cells: list[str]) -> bool:
        """Whether the cells are a row. A damaged one counts, lest it be taken for a title."""
        measured, words = self._in_numeric(cells), self._words(cells)
        data = sum(map(is_datum, measured))
        if not words:
            is_marked = len(cells) == self.width and any(measured)
            return bool(data) or is_marked
        if len(without_empty_tail(cells)) > self.width or len(measured) < len(self.numeric):
            return False
        starts_well = is_datum(measured[0]) and (data > 1 or len(set(words)) == 1)
        is_fault = len(cells) == self.width > 1 and all(map(FAULT_WORD.fullmatch, words))
        return data >= len(words) or starts_well or is_fault

    def _is_preamble(self, earlier: list[int], top: int) -> bool:
        """Whether the `earlier` lines, although like rows, are a preamble: a new header follows."""
        labels = {self.cells(index)[0] for index in earlier if 0 not in self.numeric}
        if len(earlier) > _MAX_PREAMBLE_ROWS and len(labels) < len(earlier):
            return False
        seen = {fold(cell) for index in range(earlier[-1]) for cell in self.cells(index)}
        between = (self.cells(index) for index in range(earlier[-1] + 1, top))
        return _is_frame_header(self.cells(top - 1)) or any(
            is_header_like(cells, self.width) and not seen.issuperset(map(fold, self._words(cells)))
            for cells in between
        )


def find_top(lines: Lines, request: Request, numbers: NumberReader) -> tuple[list[Line], Start]:
    """Find where a saved table starts, and return the lines to which its positions refer."""
    origin, head, delimiter = lines.origin, lines.head, request.format.delimiter
    if head and head[0].text.startswith(_NIST_SIGNATURE):
        # The certified values in a NIST reference file's prose look like rows.
        starts = (index for index, (_, text) in enumerate(head) if _NIST_HEADER.fullmatch(text))
        head = head[next(starts, 0) :]
    delimiter = "," if origin.converted else named_delimiter(delimiter)
    if head and not origin.converted and (declared := sep_line(head[0].text)):
        head, delimiter = head[1:], delimiter or declared
    if not any(text.strip(',;|" \t') for _, text in head):
        after = f" after line {request.format.skip}" if request.format.skip else ""
        raise InputError(f"{origin.name}: the file is empty{after}.")
    if origin.headed:
        return head, Start(",", split(head[0].text, ","), 0, 1)
    if all(is_remark(text) for _, text in head):
        raise InputError(f"{origin.name}: the file has only comments.")
    return head, find_start(head, request.chosen, delimiter, numbers)


def find_start(
    head: list[Line], chosen: Sequence[Column], given: str | None, numbers: NumberReader
) -> Start:
    """Find the header and first row. If no header has the columns, return the likeliest start."""
    layout = find_layout(head, given, numbers)
    if layout is None:
        return _anywhere(head, chosen, given) or _without_numbers(head, given, numbers)
    fitting = _headings(layout, layout.rows_at)
    named = [heading for heading in fitting if has_names(chosen, heading.names)]
    if named:
        return _under(layout, _best(named, chosen), chosen, by_name=True)
    if names_in(chosen) and (start := _anywhere(head, chosen, given)):
        return start
    top, header = layout.rows_at, _nearest_header(layout, fitting)
    if top == len(head):  # a data frame's header, with no row below it
        return _under(layout, header, chosen, by_name=False)
    cells = layout.cells(top)
    # A line of numbers is the header if the chosen columns can only be its names, as with
    # `400,410`, or if it begins with a label.
    beyond = any((as_number(column) or 0) > len(cells) for column in chosen)
    all_named = (beyond or layout.is_labelled(top)) and count_named(chosen, cells) == len(chosen)
    if (all_named and beyond) or (not header and (all_named or _is_numbered_header(layout, top))):
        return Start(layout.delimiter, cells, top, top + 1)
    if names := names_in(chosen):
        choices = [*filter(None, [header]), *fitting]
        header = max(choices, key=lambda h: count_named(names, h.names), default=None)
    return _under(layout, header, chosen, by_name=False)


def has_names(chosen: Sequence[Column], cells: list[str]) -> bool:
    return _match(chosen, cells) > 0


def find_layout(head: Sequence[Line], given: str | None, numbers: NumberReader) -> Layout | None:
    """Find the rows' shape, or None if no line has a datum. `given` is a known delimiter."""
    groups: dict[tuple[int, str, int], _Group] = defaultdict(dict)
    scores: dict[tuple[int, str, int], float] = defaultdict(float)
    words_at = -1  # the latest line of words, which parts one group from the next
    for index, (_, text) in enumerate(head):
        if is_remark(text):
            continue
        delimiter = given or sniff_delimiter(text, numbers.mark)
        cells = split(text, delimiter)
        if not (data := sum(map(is_datum, cells))):
            words_at = index if any(map(numbers.is_text, cells)) else words_at
            continue
        key = (words_at, delimiter, len(cells))
        groups[key][index] = cells
        # A preamble is mostly pairs of a name and a number, with perhaps one very long line.
        scores[key] += 0.25 if data == 1 < len(cells) else min(data, 4)
        if len(groups[key]) == _ENOUGH_ROWS and data > 1:
            return Layout(head, numbers, delimiter, groups[key])

    def score(key: tuple[int, str, int]) -> float:
        words_at, delimiter, width = key
        headed = words_at >= 0 and is_header_like(split(head[words_at].text, delimiter), width)
        return scores[key] * (4 if headed else 1)

    best = max(groups, key=score, default=None)
    return best and Layout(head, numbers, best[1], groups[best])


def is_header_like(cells: list[str], width: int) -> bool:
    names = list(filter(None, cells))
    return (
        len(cells) >= width > 1
        and len(set(names)) >= max(2, (width + 1) // 2)
        and not any(map(is_datum, names))
    )


def _is_frame_header(cells: list[str]) -> bool:
    """Whether this is `,0,1`, the header of an unnamed data frame that was saved with its index."""
    return len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]


def _headings(layout: Layout, end: int) -> list[Heading]:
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
    """Return None unless the rows begin with R's unheaded row names. If they do, return caveats."""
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


def _is_numbered_header(layout: Layout, index: int) -> bool:
    """Whether this is a header such as `time,1,2`, which looks like a row."""
    numerals = list(filter(is_datum, layout.cells(index)))
    return (
        layout.is_labelled(index)
        and len(numerals) > 1
        and all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in numerals)
        and all(int(a) < int(b) for a, b in pairwise(numerals))
    )


def _nearest_header(layout: Layout, fitting: Sequence[Heading]) -> Heading | None:
    """The topmost of the header lines right above the rows. Those below it hold units."""
    by_index = {heading.at: heading for heading in reversed(fitting) if heading.is_plain}
    found = None
    for index in reversed(range(layout.rows_at)):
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


def _match(chosen: Sequence[Column], cells: list[str]) -> int:
    """Return 2 if the cells have all needed names, 1 if some match only as prefixes, else 0."""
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
    comments = [h for h in _headings(layout, rows_at) if is_remark(layout.head[h.at].text)]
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
    """The caveat about `unread` rows. A few are a preamble, unless the chosen names head them."""
    first, count = layout.head[unread[0]].number, len(unread)
    text = f"Line {first} looks like a row, but is no part of the table below it."
    if count > 1:
        text = (
            f"{count:,} lines from line {first} on look like rows, but are unlike the table below."
        )
    is_headed = any(has_names(chosen, layout.cells(index)) for index in range(min(unread[0], top)))
    if count <= _MAX_PREAMBLE_ROWS and not is_headed:
        return Caveat("layout", count, f"{text} That is taken for a preamble, and is not read.")
    skip = f"--skip {layout.head[top].number - 1}" if unread[-1] < top else "--accept unread"
    remedy = f"To fit both parts, save each as a file. To fit only the table below, give {skip}."
    return Caveat("unread", count, f"{text} {remedy}")


def _anywhere(head: list[Line], chosen: Sequence[Column], given: str | None) -> Start | None:
    """Search every line for the chosen names, to find a header that does not fit the rows."""
    starts = [
        _below_units(head, Start(delimiter, cells, index, index + 1))
        for index, (_, text) in enumerate(head)
        for delimiter, cells in ways_to_split(text, given)
        # A line with a number may be a row, so there only whole names count.
        if _match(chosen, cells) >= (2 if any(map(is_datum, cells)) else 1)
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
        # Any prose splits at spaces, so with that delimiter most names must be the old ones.
        shared = len(set(names) & set(old))
        is_alike = 2 * shared > len(names) or (
            between != SPACES and (shared or len(names) == len(old))
        )
        if names == old or (is_commented and is_alike):
            return cells
    return None
