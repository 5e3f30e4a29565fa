"""The numbered lines of a table: its top to look at, and then all of it, a block at a time."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from dremnet.node.common.errors import Caveat, InputError

PADDING = " \t\v\f\0\x1a\xa0\u2009\u200b\u202f\u3000"
OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+\Z')
# A spreadsheet writes one of these after a # in a cell that has no value.
SHEET_ERRORS = r"N/A|N/V|NV\b|GETTING_DATA|[A-ZÀ-Ý][A-ZÀ-Ý/0_]{1,14}[!?](?![^\s,;|\"])(?! \w{3})"
_LOOKAHEAD_LINES = 1000
_LOOKAHEAD_CHARS = 1 << 22
_BLOCK_CHARS = 1 << 17
_MAX_LINES_IN_CELL = 100
_CLOSING_QUOTE = re.compile(r'(?:[^"]|"")*+"(?P<ends_cell> *(?:[,;\t|]|\Z))?')
_COMMENT = re.compile(rf"\s*(#(?!{SHEET_ERRORS}|#{{3,}}[,;\t|])|```)")
_RULE = re.compile(r"(?=[-=+|: ]*?(?:---|===))[-=+|: ]+")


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
