"""The rows that the scenario's [source] asks for: of a saved table, or of a live feed."""

from collections.abc import Generator, Iterator, Mapping
from typing import Any

from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.tables.feed import FeedParser as FeedParser
from dremnet.node.tables.feed import Parsed as Parsed
from dremnet.node.tables.reader import RowReader as RowReader
from dremnet.node.tables.stream import open_file, open_standard_input, read_chunks
from dremnet.node.tables.text import decode, split_lines


def open_rows(path: str, source: Mapping[str, Any]) -> Generator[list[float] | None, None, None]:
    """The rows of a live pipe as [*regressors, y], or None where a row is incomplete."""
    for block in _live_blocks(path, source):
        yield from (None if row[0] != row[0] else row for row in block.tolist())


def _live_blocks(path: str, source: Mapping[str, Any]) -> Iterator[Floats]:
    name = "standard input" if path == "-" else path
    parser = FeedParser({**source, "encoding": None})
    with open_standard_input() if path == "-" else open_file(path) as file:
        for lines in split_lines(
            decode(read_chunks(file, name), name, source.get("encoding")), name
        ):
            rows, bad = parser.parse([line.encode() for line in lines])
            if refusal := next((reason for reason in bad if "no header has" not in reason), None):
                raise InputError(f"{name}: {refusal}")
            yield rows
