"""Tells a file's format from its content, and opens it as lines or as columns.

Parquet and NumPy's arrays of records store named columns with their types. All else becomes lines.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from io import BufferedReader
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dremnet.node.common.errors import InputError
from dremnet.node.data.tables.lines import Lines, Origin, as_line
from dremnet.node.data.tables.records import are_labelled, is_json, json_lines, labelled_lines
from dremnet.node.data.tables.text import decode, not_text, reading, split_lines, unpacked
from dremnet.node.protocol.data_settings import TableFormat, option

_PARQUET, _NUMPY = b"PAR1\x15", b"\x93NUMPY"
BATCH_ROWS = 2000
Batches = Iterator[dict[int, np.ndarray]]
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PLAIN_ROWS = re.compile(r"\n[-+ \d.]+[,;\t ][-+\d.,;\t ]+\n[-+ \d]")
_MARKUP = {
    "an HTML page": r"<!doctype html|<html",
    "an XML document": r"<\?xml",
    "a Git LFS pointer": r"version https://git-lfs",
}


class ColumnStore(NamedTuple):
    origin: Origin
    names: list[str]
    batches: Callable[[Sequence[int], int], Batches]  # takes column indices and a batch size

    def text_rows(self, at_once: int) -> Iterator[Sequence[str]]:
        for columns in self.batches(range(len(self.names)), at_once):
            yield from zip(*map(as_texts, columns.values()), strict=True)


def as_texts(column: np.ndarray) -> list[str]:
    """The cells as text, for `where` and `by`. A whole number has no point, even as a float."""
    if column.dtype.kind == "M":
        return list(np.datetime_as_string(column, "auto").tolist())
    if column.dtype.kind == "f":
        return [f"{cell}".removesuffix(".0") for cell in column]
    return ["" if cell is None else str(cell) for cell in column]


def array_store(name: str, columns: Mapping[str, np.ndarray]) -> ColumnStore:
    """A store of columns that are in memory, and that all have one length."""
    arrays = list(columns.values())

    def batches(indices: Sequence[int], size: int) -> Batches:
        for start in range(0, len(arrays[0]), size):
            yield {index: arrays[index][start : start + size] for index in indices}

    return ColumnStore(Origin(name, "row"), list(columns), batches)


@contextmanager
def open_table(
    name: str, table_format: TableFormat, names: Sequence[str]
) -> Iterator[Lines | ColumnStore]:
    """Open a table of any format. `names` are the columns that are wanted by name."""
    with reading(name), Path(name).open("rb") as file:
        first = file.peek(8)
        if first.startswith((_PARQUET, _NUMPY)) and table_format.skip:
            raise InputError(f"{name}: this format has no lines for {option('skip')}.")
        if first.startswith(_PARQUET):
            yield _parquet_store(file, name)
        elif first.startswith(_NUMPY):
            yield _numpy_store(file, name)
        elif first.startswith(_WORKBOOKS):
            from dremnet.node.data.tables.workbooks import workbook_lines

            yield workbook_lines(file, name, table_format, names)
        else:
            yield _text_lines(file, name, table_format, names)


def read_lines(name: str) -> dict[int, str]:
    """The numbered lines of a small table of any format, for a caller that parses them itself."""
    with open_table(name, TableFormat(), ()) as table:
        if isinstance(table, Lines):
            return dict(table.rest())
        return dict(enumerate(map(as_line, chain([table.names], table.text_rows(BATCH_ROWS)))))


def _text_lines(
    file: BufferedReader, name: str, table_format: TableFormat, names: Sequence[str]
) -> Lines:
    texts, skip = decode(unpacked(file), name, table_format.encoding), table_format.skip or 0
    start = _first_text(texts, skip)
    texts = chain([start], texts)
    if is_json(start):
        return json_lines(texts, name, table_format.sheet)
    for kind, signature in _MARKUP.items():
        # Some loggers write such a header above plain rows.
        if re.match(signature, start.lstrip(), re.IGNORECASE) and not _PLAIN_ROWS.search(start):
            raise not_text(name, kind, instead_of="a table")
    lines = Lines(chain.from_iterable(split_lines(texts, name)), Origin(name), skip)
    return labelled_lines(lines) if names and are_labelled(lines, names) else lines


def _first_text(texts: Iterator[str], skip: int) -> str:
    """The start of the text, with the skipped lines emptied so that the rest keep their numbers."""
    emptied = 0
    for text in texts:
        *above, rest = text.split("\n", min(skip - emptied, len(text)))
        emptied += len(above)
        if emptied == skip:
            return "\n" * skip + rest + (next(texts, "") if skip else "")
    return ""


def _numpy_store(file: BufferedReader, name: str) -> ColumnStore:
    try:
        records = np.load(name, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError):
        records = np.empty(0)
    names = list(records.dtype.names or ())
    if not names or records.ndim != 1 or any(records[each].ndim > 1 for each in names):
        raise not_text(name, "a NumPy array")

    def batches(indices: Sequence[int], size: int) -> Batches:
        file.seek(records.offset)
        for start in range(0, len(records), size):
            rows = np.fromfile(file, records.dtype, min(size, len(records) - start))
            yield {index: rows[names[index]] for index in indices}

    return ColumnStore(Origin(name, "row"), names, batches)


def _parquet_store(file: BufferedReader, name: str) -> ColumnStore:
    try:
        import pyarrow
        from pyarrow import parquet, types
    except ImportError:
        raise InputError(
            f"{name}: a Parquet file needs pyarrow. Install dremnet with its extra `parquet`."
        ) from None

    @contextmanager
    def refusing_damage() -> Iterator[None]:
        try:
            yield
        except (pyarrow.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"{name}: the Parquet file cannot be read ({error}).") from None

    def as_array(column: Any) -> np.ndarray:
        """Convert a column through its buffers: `to_numpy` loads pandas, `to_pylist` is slow."""
        column = column.dictionary_decode() if types.is_dictionary(column.type) else column
        kind = column.type
        if types.is_timestamp(kind) or types.is_duration(kind):
            code = f"{'M' if types.is_timestamp(kind) else 'm'}8[{kind.unit}]"
        elif types.is_date(kind):  # Python's own dates end with the year 9999.
            days = as_array(column.view(f"int{kind.bit_width}").cast("float64", safe=False))
            return (days / (86_400_000 if kind.bit_width == 64 else 1)).astype("M8[D]")
        elif types.is_floating(kind) or (types.is_integer(kind) and not column.null_count):
            code = f"{str(kind)[0] if types.is_integer(kind) else 'f'}{kind.bit_width // 8}"
        elif types.is_nested(kind):
            return np.full(len(column), f"({kind})")
        else:
            return np.array(column.to_pylist(), object)
        (valid, content), rows = column.buffers(), slice(column.offset, column.offset + len(column))
        values = np.frombuffer(content, code, rows.stop)[rows].copy()
        if column.null_count:
            is_valid = np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[rows]
            values[is_valid == 0] = None
        return values

    def batches(indices: Sequence[int], rows: int) -> Batches:
        chosen = [names[index] for index in indices] if len(set(names)) == len(names) else None
        with refusing_damage():
            for batch in table.iter_batches(rows, columns=chosen, use_threads=False):
                yield {i: as_array(batch.column(names[i] if chosen else i)) for i in indices}

    with refusing_damage():
        table = parquet.ParquetFile(file, pre_buffer=False)
        names = table.schema_arrow.names
    return ColumnStore(Origin(name, "row"), names, batches)
