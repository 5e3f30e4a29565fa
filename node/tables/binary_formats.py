"""Workbooks and Parquet. Each library is loaded only for such a file."""

from collections.abc import Iterator
from datetime import timedelta
from io import BytesIO, FileIO
from typing import Any

from dremnet.node.common.errors import InputError
from dremnet.node.tables.cells import as_lines
from dremnet.node.tables.lines import Lines, Origin
from dremnet.node.tables.options import option
from dremnet.node.tables.records import LIKE_THOUSANDS, as_cell

PARQUET = b"PAR1\x15"
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ROWS_AT_ONCE = 2000


def workbook_lines(file: FileIO, name: str, wanted: str | None) -> Lines:
    """Rows and columns keep the numbers that they have in the sheet."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
        titles = book.sheet_names if wanted is None else [_sheet(book.sheet_names, wanted, name)]
        filled = [sheet for sheet in map(book.get_sheet_by_name, titles) if sheet.height]
        rows = filled[0].to_python(skip_empty_area=False) if filled else []
    except (CalamineError, OSError) as error:
        raise InputError(
            f"{name}: this is a zip archive, or a workbook (xlsx, xls, ods) that cannot be read "
            f"({error}). Unpack it, or save it as text (CSV)."
        ) from None
    note = ""
    if len(filled) > 1:
        note = (
            f"Only the sheet {filled[0].name!r} is read. Choose "
            f"{' or '.join(repr(sheet.name) for sheet in filled[1:])} with {option('sheet')}."
        )
    cells = ([_workbook_cell(value) for value in row] for row in rows)
    return Lines(as_lines(cells), Origin(name, "row", converted=True, note=note))


def _sheet(titles: list[str], wanted: str, name: str) -> str:
    numbered = {str(number): title for number, title in enumerate(titles, 1)}
    known = numbered | {title.casefold().strip(): title for title in titles}
    if title := known.get(wanted.casefold().strip()):
        return title
    listed = ", ".join(map(repr, titles))
    raise InputError(f"{name}: there is no sheet {wanted!r}. The sheets are {listed}.")


def _workbook_cell(value: Any) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return as_cell(value).removesuffix(".0") if isinstance(value, float) else as_cell(value)


def parquet_lines(file: FileIO, name: str) -> Lines:
    return Lines(_parquet_blocks(file, name), Origin(name, "row", converted=True, headed=True))


def _parquet_blocks(file: FileIO, name: str) -> Iterator[list[str]]:
    try:
        import pyarrow
        from pyarrow import compute, csv, parquet
    except ImportError:
        raise InputError(
            f"{name}: a Parquet file needs pyarrow. Install dremnet with its extra `parquet`."
        ) from None

    def as_text(column: Any) -> Any:
        # A 32-bit float is widened first, as its shortest digits are another 64-bit number.
        if pyarrow.types.is_floating(column.type) or pyarrow.types.is_boolean(column.type):
            column = column.cast(pyarrow.float64())
        try:
            text = column.cast(pyarrow.string()).fill_null("NA")
        except (pyarrow.ArrowNotImplementedError, pyarrow.ArrowInvalid):
            return pyarrow.repeat(f"({column.type})", len(column))
        if pyarrow.types.is_floating(column.type) or pyarrow.types.is_decimal(column.type):
            return compute.replace_substring_regex(text, f"({LIKE_THOUSANDS})", r"\10")
        return text

    try:
        table = parquet.ParquetFile(file, pre_buffer=False)
        names = table.schema_arrow.names
        yield from as_lines([names])
        for batch in table.iter_batches(_ROWS_AT_ONCE, use_threads=False):
            text = BytesIO()
            cells = pyarrow.record_batch(list(map(as_text, batch.columns)), names=names)
            csv.write_csv(cells, text, csv.WriteOptions(include_header=False))
            yield text.getvalue().decode(errors="replace").split("\n")[:-1]
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{name}: the Parquet file cannot be read ({error}).") from None
