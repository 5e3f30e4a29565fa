"""Every format as lines of delimited text, so that one reader holds them all to the same rules."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain

from dremnet.node.common.errors import InputError
from dremnet.node.tables import binary_formats, record_formats
from dremnet.node.tables.lines import Lines, Origin
from dremnet.node.tables.options import TableFormat, option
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
    skip = table_format.skip or 0
    with open_file(name) as file:
        chunks = read_chunks(file, name)
        first = next(chunks, b"")
        if first.startswith(binary_formats.PARQUET):
            if skip:
                raise InputError(f"{name}: a Parquet file has no lines for {option('skip')}.")
            yield binary_formats.parquet_lines(file, name)
            return
        if first.startswith(binary_formats.WORKBOOKS):
            lines = binary_formats.workbook_lines(file, name, table_format.sheet)
            lines.go_to(skip + 1)
        else:
            texts = decode(chain([first], chunks), name, table_format.encoding)
            lines = _text_lines(texts, name, skip)
        if names and not lines.origin.converted and record_formats.are_labelled(lines, names):
            lines = record_formats.labelled_lines(lines)
        yield lines


def _text_lines(texts: Iterator[str], name: str, skip: int) -> Lines:
    start = _first_text(texts, skip)
    texts = chain([start], texts)
    if record_formats.is_json(start):
        return record_formats.json_lines(texts, name)
    for kind, signature in _MARKUP.items():
        # Some loggers write such a header above plain rows.
        rows = re.search(r"\n[-+ \d.]+[,;\t ][-+\d.,;\t ]+\n[-+ \d]", start)
        if re.match(signature, start.lstrip(), re.IGNORECASE) and not rows:
            raise not_text(name, kind, instead_of="a table")
    lines = Lines(split_lines(texts, name), Origin(name))
    lines.go_to(skip + 1)
    return lines


def _first_text(texts: Iterator[str], skip: int) -> str:
    """Skipped lines are emptied: they have no say in the format, and the rest keep their place."""
    emptied = 0
    for text in texts:
        *above, rest = text.split("\n", min(skip - emptied, len(text)))
        emptied += len(above)
        if emptied == skip:
            return "\n" * skip + rest + (next(texts, "") if skip else "")
    return ""
