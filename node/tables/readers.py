"""The two ways to read a table: chosen columns as numbers, or every cell as text."""

from collections import Counter
from collections.abc import Callable, Generator, Sequence

from dremnet.node.common.errors import InputError
from dremnet.node.tables.cells import (
    SPACES,
    declared_delimiter,
    sniff_delimiter,
    split,
    splitter,
    stripped,
    without_empty_tail,
)
from dremnet.node.tables.lines import Lines, is_remark, open_lines
from dremnet.node.tables.options import TableFormat
from dremnet.node.tables.table import Table

_DETECT_EVERYTHING = TableFormat()
_LINES_THAT_VOTE = 100


def read_rows(
    path: str, columns: Sequence[str | int], table_format: TableFormat = _DETECT_EVERYTHING
) -> Generator[list[float] | None, None, None]:
    """For each row, the finite values of the columns, or None if the row is incomplete.

    Columns are names or 1-based numbers, and "-" is standard input. Memory is constant, and
    a row from a pipe is yielded as soon as its line arrives.
    """
    if not columns or not all(str(column).strip() for column in columns):
        raise InputError(f"{path}: name each column to read, or give its number.")
    with open_lines(path, table_format.encoding) as lines:
        yield from Table(lines, columns, table_format).rows()


def read_records(
    path: str, headings: Callable[[list[str]], bool] = lambda _: False
) -> Generator[tuple[int, list[str]], None, None]:
    """The line number and cells of each line that is neither empty nor a comment.

    A comment whose cells are `headings` is kept without its #, as NumPy saves headers so.
    """
    with open_lines(path, None) as lines:
        split_line = splitter(declared_delimiter(lines, None) or _commonest_delimiter(lines))
        for number, text in lines.replay(0):
            remark = is_remark(text)
            cells = without_empty_tail(stripped(split_line(text.lstrip("# ") if remark else text)))
            if cells and (not remark or headings(cells)):
                yield number, cells


def _commonest_delimiter(lines: Lines) -> str:
    texts = [text for _, text in lines.scan() if not is_remark(text)][:_LINES_THAT_VOTE]
    choices = ((text, sniff_delimiter(text)) for text in texts)
    votes = Counter(delimiter for text, delimiter in choices if len(split(text, delimiter)) > 1)
    return max(votes, key=lambda delimiter: (votes[delimiter], delimiter != SPACES), default=SPACES)
