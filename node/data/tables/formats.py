"""Tells a file's format from its content, and opens it as lines or as columns."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from dremnet.node.common.errors import InputError
from dremnet.node.data.tables import column_formats, record_formats
from dremnet.node.data.tables.cells import as_lines
from dremnet.node.data.tables.column_formats import BATCH_ROWS, ColumnStore, as_texts
from dremnet.node.data.tables.lines import Lines, Origin
from dremnet.node.data.tables.stream import reading, unpacked
from dremnet.node.data.tables.text import decode, not_text, split_lines
from dremnet.node.protocol.data_settings import TableFormat, option

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MARKUP = {
    "an HTML page": r"<!doctype html|<html",
    "an XML document": r"<\?xml",
    "a Git LFS pointer": r"version https://git-lfs",
}


@contextmanager
def open_lines(name: str, table_format: TableFormat, names: Sequence[str]) -> Iterator[Lines]:
    """Open a table of any format as lines of text, for a reader that wants labels."""
    with open_table(name, table_format, names) as table:
        if isinstance(table, Lines):
            yield table
            return
        stored = table.batches(range(len(table.names)), BATCH_ROWS)
        batches = (map(as_texts, batch.values()) for batch in stored)
        rows = (list(row) for columns in batches for row in zip(*columns, strict=True))
        yield Lines(as_lines(chain([table.names], rows)), Origin(name, "row", True, headed=True))


@contextmanager
def open_table(
    name: str, table_format: TableFormat, names: Sequence[str]
) -> Iterator[Lines | ColumnStore]:
    """Open a table of any format. `names` are the columns that are wanted by name."""
    skip = table_format.skip or 0
    with reading(name), Path(name).open("rb") as file:
        first = file.peek(8)
        if first.startswith((column_formats.PARQUET, column_formats.NUMPY)):
            if skip:
                raise InputError(f"{name}: this format has no lines for {option('skip')}.")
            is_parquet = first.startswith(column_formats.PARQUET)
            yield (column_formats.parquet_store if is_parquet else column_formats.numpy_store)(
                file, name
            )
            return
        if first.startswith(_WORKBOOKS):
            from dremnet.node.data.tables.workbooks import workbook_lines

            lines = workbook_lines(file, name, table_format.sheet, names)
            lines.go_to(skip + 1)
        else:
            texts = decode(unpacked(file), name, table_format.encoding)
            lines = _text_lines(texts, name, skip, table_format.sheet)
        if names and not lines.origin.converted and record_formats.are_labelled(lines, names):
            lines = record_formats.labelled_lines(lines)
        yield lines


def _text_lines(texts: Iterator[str], name: str, skip: int, key: str | None) -> Lines:
    start = _first_text(texts, skip)
    texts = chain([start], texts)
    if record_formats.is_json(start):
        return record_formats.json_lines(texts, name, key)
    for kind, signature in _MARKUP.items():
        # Some loggers write such a header above plain rows.
        rows = re.search(r"\n[-+ \d.]+[,;\t ][-+\d.,;\t ]+\n[-+ \d]", start)
        if re.match(signature, start.lstrip(), re.IGNORECASE) and not rows:
            raise not_text(name, kind, instead_of="a table")
    lines = Lines(split_lines(texts, name), Origin(name))
    lines.go_to(skip + 1)
    return lines


def _first_text(texts: Iterator[str], skip: int) -> str:
    """The start of the text, with the skipped lines emptied so that the rest keep their numbers."""
    emptied = 0
    for text in texts:
        *above, rest = text.split("\n", min(skip - emptied, len(text)))
        emptied += len(above)
        if emptied == skip:
            return "\n" * skip + rest + (next(texts, "") if skip else "")
    return ""
