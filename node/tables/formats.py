"""Every format as lines of delimited text, so that one reader holds them all to the same rules."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain

from dremnet.node.tables import binary_formats, record_formats
from dremnet.node.tables.lines import Lines, Origin
from dremnet.node.tables.options import TableFormat
from dremnet.node.tables.stream import open_file, read_chunks
from dremnet.node.tables.text import decode, not_text, split_lines

_MARKUP = {
    "an HTML page": r"<!doctype html|<html",
    "an XML document": r"<\?xml",
    "a Git LFS pointer": r"version https://git-lfs",
}


@contextmanager
def open_lines(name: str, table_format: TableFormat, names: Sequence[str]) -> Iterator[Lines]:
    """`names` are the columns that are wanted by name."""
    with open_file(name) as file:
        chunks = read_chunks(file, name)
        first = next(chunks, b"")
        if first.startswith(binary_formats.PARQUET):
            yield binary_formats.parquet_lines(file, name)
            return
        if first.startswith(binary_formats.WORKBOOKS):
            lines = binary_formats.workbook_lines(file, name, table_format.sheet)
        else:
            lines = _text_lines(decode(chain([first], chunks), name, table_format.encoding), name)
        lines.go_to((table_format.skip or -1) + 1)
        if names and not lines.origin.converted and record_formats.are_labelled(lines, names):
            lines = record_formats.labelled_lines(lines)
        yield lines


def _text_lines(texts: Iterator[str], name: str) -> Lines:
    start = next(texts, "")
    texts = chain([start], texts)
    if record_formats.is_json(start):
        return record_formats.json_lines(texts, name)
    for kind, signature in _MARKUP.items():
        # Some loggers write such a header above plain rows.
        rows = re.search(r"\n[-+ \d.]+[,;\t ][-+\d.,;\t ]+\n[-+ \d]", start)
        if re.match(signature, start.lstrip(), re.IGNORECASE) and not rows:
            raise not_text(name, kind, instead_of="a table")
    return Lines(split_lines(texts, name), Origin(name))
