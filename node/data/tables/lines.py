"""The numbered lines of a table, and the cells into which a delimiter splits them."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from dremnet.node.common.errors import Caveat, InputError
from dremnet.node.data.tables.values import PADDING, SHEET_ERRORS, is_number
from dremnet.node.protocol.data_settings import TableFormat, option

OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+\Z')
_LOOKAHEAD_LINES = 1000
_LOOKAHEAD_CHARS = 1 << 22
_BLOCK_CHARS = 1 << 17
_MAX_LINES_IN_CELL = 100
_CLOSING_QUOTE = re.compile(r'(?:[^"]|"")*+"(?P<ends_cell> *(?:[,;\t|]|\Z))?')
_COMMENT = re.compile(rf"\s*(#(?!{SHEET_ERRORS}|#{{3,}}[,;\t|])|```)")
_RULE = re.compile(r"(?=[-=+|: ]*?(?:---|===))[-=+|: ]+")
SPACES = " "
# The rarer a character is inside cells, the likelier it is to separate them, so it comes first.
DELIMITERS = (";", "|", "\t", ",")
_DELIMITER_NAMES = {
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
    "tab": "\t",
    "\\t": "\t",
    "space": SPACES,
    "spaces": SPACES,
    "whitespace": SPACES,
}
SUMMARY_WORDS = r"(?:(?:grand |sub)?totals?|sum|summe|gesamt|mean|average|avg)"
SUMMARY = re.compile(rf'[\s,;|"]*{SUMMARY_WORDS}:?"? *(?:[,;|\t]|(?<= )[-+\d])', re.IGNORECASE)
_SEP_LINE = re.compile(r'"?sep=([^\w"])"?[,;\t ]*', re.IGNORECASE)
_HEADER_PREFIX = re.compile(r"\A *(?:#+ *|%+ +|Data:(?= ))")
_AROUND_CELLS = PADDING + "\n"
_QUOTED = re.compile(r'"[^"]*"')
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')


class Line(NamedTuple):
    number: int
    text: str


class Origin(NamedTuple):
    """Where lines come from. Formats other than text are turned into lines with commas."""

    name: str
    unit: str = "line"  # what a message calls one
    converted: bool = False
    headed: bool = False  # the first line is known to be the header, and has the number 0
    unread: Sequence[Caveat] = ()  # about the parts of the file that are left out


class Lines:
    def __init__(
        self, blocks: Iterator[list[str]], origin: Origin, stored: Sequence[Sequence[object]] = ()
    ) -> None:
        """`stored` has the cells of each line with their types, where the format knows those."""
        self.origin, self.stored = origin, stored
        self._blocks = blocks
        self._waiting: list[str] = []
        self.number = 0 if origin.headed else 1  # the number of the first line that is waiting

    @cached_property
    def head(self) -> list[Line]:
        """The leading lines that are not empty. Looking at them does not use them up."""
        head, size = [], 0
        for line in self._joined():
            size += len(line.text) + 10
            if line.text.strip(PADDING):
                head.append(line)
            if len(head) == _LOOKAHEAD_LINES or size > _LOOKAHEAD_CHARS:
                break
        return head

    def go_to(self, number: int) -> None:
        while self.number < number and self.block():
            self.drop(min(number - self.number, len(self._waiting)))

    def block(self) -> list[str]:
        """The next lines as they stand, to be used up by `drop` or `take`. Empty at the end."""
        if not self._waiting:
            self._read_more()
        longest = max(map(len, self._waiting[:10]), default=0)
        return self._waiting[: 1 + _BLOCK_CHARS // (longest + 1)]

    def drop(self, count: int) -> None:
        self._waiting, self.number = self._waiting[count:], self.number + count

    def take(self) -> list[Line]:
        """The block's lines that are not empty, with those of one quoted cell joined."""
        taken, end = [], self.number + len(self.block())
        for line in self._joined():
            taken.append(line)
            if (after := line.number + line.text.count("\n") + 1) >= end:
                self.drop(after - self.number)
                break
        return [line for line in taken if line.text.strip(PADDING)]

    def rest(self) -> Iterator[Line]:
        while self.block():
            yield from self.take()

    def error(self, number: int, cause: str) -> InputError:
        where = f", {self.origin.unit} {number}" if number else ""
        return InputError(f"{self.origin.name}{where}: {cause}")

    def _read_more(self) -> bool:
        more = next(filter(None, self._blocks), [])
        self._waiting += more
        return bool(more)

    def _raw(self) -> Iterator[Line]:
        index = 0
        while index < len(self._waiting) or self._read_more():
            yield Line(self.number + index, self._waiting[index])
            index += 1

    def _joined(self) -> Iterator[Line]:
        lines = self._raw()
        for line in lines:
            is_open = line.text.count('"') % 2 and not is_remark(line.text)
            yield self._until_closed(line, lines) if is_open else line

    def _until_closed(self, line: Line, lines: Iterator[Line]) -> Line:
        following, (number, text) = islice(lines, _MAX_LINES_IN_CELL), line
        while OPEN_QUOTE.search(text):
            closing = None
            for _, more in following:
                text += "\n" + more
                if closing := _CLOSING_QUOTE.match(more):
                    break
            if not closing or closing["ends_cell"] is None:
                raise self.error(number, "a quote opens here and is never closed.")
            if text.count('"') % 2 == 0:
                break
        return Line(number, text)


def is_remark(text: str) -> bool:
    """A comment, a code fence or a ruled line; not a row that starts with a spreadsheet error."""
    return not text[:1].isalnum() and bool(_COMMENT.match(text) or _RULE.fullmatch(text))


def declared_delimiter(head: list[Line], options: TableFormat) -> tuple[str | None, list[Line]]:
    """The delimiter from the option or from Excel's `sep=` line, and the lines below that."""
    declared = sep_line(head[0].text) if head else None
    return named_delimiter(options.delimiter) or declared, head[bool(declared) :]


def sep_line(text: str) -> str | None:
    """The delimiter that Excel's `sep=` line names."""
    declaration = _SEP_LINE.fullmatch(text)
    return declaration[1] if declaration else None


def named_delimiter(given: str | None) -> str | None:
    if given is not None:
        given = _DELIMITER_NAMES.get(given.lower(), given)
        if len(given) != 1 or given.isalnum() or given in '"\r\n.+-':
            raise InputError(
                f"{option('delimiter')} must be comma, semicolon, tab, pipe, space or "
                f"one separating character, not {given!r}."
            )
    return given


def splitter(delimiter: str) -> Callable[[str], list[str]]:
    """A fast function from a line to its cells, which may still be padded."""
    if delimiter == SPACES:
        return _split_at_spaces
    pending: list[str] = []
    # One reader serves all lines, as making one costs more than parsing a line.
    reader = csv.reader(iter(pending.pop, None), delimiter=delimiter, skipinitialspace=True)

    def split_line(text: str) -> list[str]:
        if '"' in text:
            if len(text) > csv.field_size_limit():  # The module `text` limits a line's length.
                csv.field_size_limit(len(text))
            pending.append(text)
            try:
                return next(reader)
            except (IndexError, csv.Error):  # Unbalanced quotes are ordinary characters.
                pass
        return text.split(delimiter)

    return split_line


def split(text: str, delimiter: str) -> list[str]:
    is_plain = delimiter != SPACES and '"' not in text
    return stripped(text.split(delimiter) if is_plain else splitter(delimiter)(text))


def stripped(cells: list[str]) -> list[str]:
    return [cell.strip(_AROUND_CELLS) for cell in cells]


def without_empty_tail(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def delimiters_in(text: str) -> list[str]:
    unquoted = _QUOTED.sub("", text)
    return [delimiter for delimiter in DELIMITERS if delimiter in unquoted]


def as_lines(rows: Iterable[list[str]]) -> Iterator[list[str]]:
    """Turn rows of cells from another format into blocks of comma-separated lines."""
    quoted = ([" ".join(cell.splitlines()).replace('"', '""') for cell in row] for row in rows)
    lines = ('"' + '","'.join(row) + '"' for row in quoted)
    while block := list(islice(lines, 1000)):
        yield block


def names_of(header: str) -> str:
    """A header without the mark of a comment."""
    return _HEADER_PREFIX.sub("", header)


def ways_to_split(text: str, given: str | None = None) -> list[tuple[str, list[str]]]:
    """Each delimiter that a header may have, with the names that it gives."""
    names = names_of(text)
    delimiters = [given] if given else delimiters_in(names) or [SPACES]
    ways = [(delimiter, split(names, delimiter)) for delimiter in delimiters]
    if delimiters == [SPACES]:
        # Aligned columns may have single spaces in their names, and so may a lone column.
        aligned = re.split(r"\t+ *| {2,}", names.strip())
        ways.append((SPACES, aligned))
        if len(aligned) == 1 and not given:
            ways.insert(0, (DELIMITERS[0], split(names, DELIMITERS[0])))
    return [*ways, (delimiters[0], split(text, delimiters[0]))]


def sniff_delimiter(text: str, mark: str | None = None) -> str:
    """The delimiter that leaves the numbers of this line whole. `mark` is the decimal mark."""
    present = delimiters_in(text)
    if not present or (mark == "," and is_number(text)):
        return SPACES
    if len(present) == 1 == len(text.split()):
        return present[0]
    # Spaces come before the comma for the sake of "1,5 2,5".
    candidates = [*(d for d in present if d != ","), SPACES, *(d for d in present if d == ",")]
    numeric_share = {}
    for delimiter in candidates:
        cells = split(text, delimiter)
        filled = [cell for cell in cells if cell]
        if len(cells) > 1 and not any(cell.endswith(",") for cell in filled[:1]):
            numeric_share[delimiter] = sum(map(is_number, filled)) / max(len(filled), 1)
    best = max(numeric_share, key=numeric_share.__getitem__, default=present[0])
    if numeric_share.get(best) == 1:
        return best
    for delimiter in present:
        if delimiter != "," and numeric_share.get(delimiter):
            return delimiter
    # Words between commas are common, so only a majority of numbers speaks for spaces.
    return best if numeric_share.get(best, 0) > 0.5 or best != SPACES else present[0]


def _split_at_spaces(text: str) -> list[str]:
    if '"' not in text and text.isascii():
        return text.split()
    return [bare or quoted.replace('""', '"') for quoted, bare in _SPACED_CELL.findall(text)]
