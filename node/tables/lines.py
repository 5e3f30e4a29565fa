"""The numbered lines of a table, with a bounded look ahead."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice

from dremnet.node.common.errors import InputError
from dremnet.node.tables.stream import open_file, open_standard_input, read_chunks
from dremnet.node.tables.text import read_lines

Line = tuple[int, str]

PADDING = " \t\v\f\0\x1a\xa0\u2009\u200b\u202f\u3000"
_LOOKAHEAD_LINES = 1000
_LOOKAHEAD_CHARS = 1 << 22
_MAX_LINES_IN_CELL = 100
OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*+\Z')
_CLOSING_QUOTE = re.compile(r'(?:[^"]|"")*+"(?P<ends_cell> *(?:[,;\t|]|\Z))?')
_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|#{3,}[,;\t|])|```)")
_RULE = re.compile(r"(?=.*(?:---|===))[-=+|: ]+")


class Lines:
    """A table's lines. Those that were looked at stay in `head`, to be read again."""

    def __init__(self, texts: Iterator[str], name: str, live: bool) -> None:
        self.name = name
        self.live = live
        self.head: list[Line] = []
        self._unread = self._join_quoted(enumerate(texts, 1))

    def scan(self) -> Iterator[tuple[int, str]]:
        """(index in `head`, text) of the leading lines, read only when asked for."""
        size = 0
        for index in range(_LOOKAHEAD_LINES):
            if index == len(self.head):
                self.head.extend(islice(self._unread, 1))
            if index == len(self.head) or size > _LOOKAHEAD_CHARS:
                return
            size += len(self.head[index][1])
            yield index, self.head[index][1]

    def sample(self, start: int) -> list[str]:
        """The lines from `start` on that can be had without waiting, less the comments."""
        texts = [text for _, text in (self.head if self.live else self.scan())]
        return [text for text in texts[start:] if not is_remark(text)]

    def replay(self, start: int) -> Iterator[Line]:
        return chain(self.head[start:], self._unread)

    def error(self, number: int, cause: str) -> InputError:
        return InputError(f"{self.name}, line {number}: {cause}")

    def _join_quoted(self, lines: Iterator[Line]) -> Iterator[Line]:
        for number, text in lines:
            if text.count('"') % 2 and not is_remark(text):
                text = self._until_closed(number, text, lines)
            if text.strip(PADDING):
                yield number, text

    def _until_closed(self, number: int, text: str, lines: Iterator[Line]) -> str:
        following = islice(lines, _MAX_LINES_IN_CELL)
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
        return text


@contextmanager
def open_lines(path: str, encoding: str | None) -> Iterator[Lines]:
    name = "standard input" if path == "-" else path
    with open_standard_input() if path == "-" else open_file(path) as file:
        texts = read_lines(read_chunks(file, name), name, encoding)
        yield Lines(texts, name, live=not file.seekable() or file.isatty())


def is_remark(text: str) -> bool:
    """A comment, a code fence or a ruled line; not a row that starts with a spreadsheet error."""
    return bool(_COMMENT.match(text) or _RULE.fullmatch(text))
