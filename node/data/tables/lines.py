"""The numbered lines of a table, and the cells into which a delimiter splits them."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice, repeat
from typing import NamedTuple

from dremnet.node.common.errors import Caveat, InputError
from dremnet.node.data.tables.values import PADDING, SHEET_ERRORS, is_number
from dremnet.node.protocol.data_settings import option

OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+\Z')
_LOOKAHEAD_LINES = 1000
_LOOKAHEAD_CHARS = 1 << 22
_PIECE_CHARS = 80_000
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
    unit: str = "line"  # the word for a line in messages
    converted: bool = False
    headed: bool = False  # the first line is known to be the header, and has the number 0
    unread: Sequence[Caveat] = ()  # about the parts of the file that are left out


class Piece(NamedTuple):
    """Successive lines. The lines of a quoted cell are joined, and empty ones fill their places."""

    number: int  # of the first
    texts: list[str]

    def lines(self) -> Iterator[Line]:
        """The lines that are not empty."""
        numbered = enumerate(self.texts, self.number)
        return (Line(number, text) for number, text in numbered if text.strip(PADDING))


class Lines:
    """A table's lines, which can be read once. The `head` shows the first that are not empty."""

    def __init__(
        self,
        texts: Iterator[str],
        origin: Origin,
        skip: int = 0,
        stored: Sequence[Sequence[object]] = (),
    ) -> None:
        """`stored` has the cells of each line with their types, where the format knows those."""
        self.origin, self.stored = origin, stored
        self.head: list[Line] = []
        pieces = self._in_pieces(islice(texts, skip, None), 0 if origin.headed else skip + 1)
        seen, size = [], 0
        for piece in pieces:
            seen.append(piece)
            self.head += islice(piece.lines(), _LOOKAHEAD_LINES - len(self.head))
            size += sum(map(len, piece.texts)) + 10 * len(piece.texts)
            if len(self.head) == _LOOKAHEAD_LINES or size > _LOOKAHEAD_CHARS:
                break
        self._pieces = chain(seen, pieces)

    def pieces(self, first: int) -> Iterator[Piece]:
        """All lines from the one with the number `first` on."""
        for number, texts in self._pieces:
            above = max(first - number, 0)
            if above < len(texts):
                yield Piece(number + above, texts[above:])

    def rest(self) -> Iterator[Line]:
        return chain.from_iterable(map(Piece.lines, self._pieces))

    def error(self, number: int, cause: str) -> InputError:
        where = f", {self.origin.unit} {number}" if number else ""
        return InputError(f"{self.origin.name}{where}: {cause}")

    def _in_pieces(self, lines: Iterator[str], number: int) -> Iterator[Piece]:
        while texts := list(islice(lines, 10)):  # These few show how long the lines are.
            texts += islice(lines, _PIECE_CHARS // (max(map(len, texts)) + 1))
            quotes = set(map(str.count, texts, repeat('"'))) if '"' in "".join(texts) else ()
            if any(count % 2 for count in quotes):
                unjoined, texts = iter(texts), []
                for text in unjoined:
                    whole = self._until_closed(number + len(texts), text, chain(unjoined, lines))
                    texts += [whole, *[""] * whole.count("\n")]
            yield Piece(number, texts)
            number += len(texts)

    def _until_closed(self, number: int, text: str, lines: Iterator[str]) -> str:
        """The line, and those of the following `lines` into which a quoted cell of it runs."""
        following = islice(lines, _MAX_LINES_IN_CELL)
        while text.count('"') % 2 and OPEN_QUOTE.search(text) and not is_remark(text):
            closing = None
            for more in following:
                text += "\n" + more
                if closing := _CLOSING_QUOTE.match(more):
                    break
            if not closing or closing["ends_cell"] is None:
                raise self.error(number, "a quote opens here and is never closed.")
        return text


def is_remark(text: str) -> bool:
    """A comment, a code fence or a ruled line; not a row that starts with a spreadsheet error."""
    return not text[:1].isalnum() and bool(_COMMENT.match(text) or _RULE.fullmatch(text))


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


def split(text: str, delimiter: str) -> list[str]:
    """The cells of a line, without their quotes and padding."""
    return [cell.strip(_AROUND_CELLS) for cell in _padded_cells(text, delimiter)]


def _padded_cells(text: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        if '"' not in text and text.isascii():
            return text.split()
        return [bare or quoted.replace('""', '"') for quoted, bare in _SPACED_CELL.findall(text)]
    if '"' in text:
        if len(text) > csv.field_size_limit():  # The module `text` limits a line's length.
            csv.field_size_limit(len(text))
        try:
            lines = iter([text].pop, None)  # It fails if an open quote asks for a further line.
            return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except (IndexError, csv.Error):  # Unbalanced quotes are ordinary characters.
            pass
    return text.split(delimiter)


def without_empty_tail(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def delimiters_in(text: str) -> list[str]:
    unquoted = _QUOTED.sub("", text)
    return [delimiter for delimiter in DELIMITERS if delimiter in unquoted]


def as_line(cells: Sequence[str]) -> str:
    """Turn a row of cells from another format into a line with commas."""
    quoted = [" ".join(cell.splitlines()).replace('"', '""') for cell in cells]
    return '"' + '","'.join(quoted) + '"'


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
