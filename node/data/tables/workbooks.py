"""One sheet of a workbook. Its text shows where the table is, and its cells keep their types."""

import posixpath
import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from io import BufferedReader, BytesIO
from itertools import islice, pairwise
from typing import Any
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile
from zlib import error as ZlibError

from dremnet.node.common.errors import Caveat, InputError
from dremnet.node.common.output import list_some
from dremnet.node.data.tables.columns import beginning_with
from dremnet.node.data.tables.lines import Lines, Origin, as_line
from dremnet.node.data.tables.records import as_cell
from dremnet.node.data.tables.values import is_datum
from dremnet.node.protocol.data_settings import TableFormat, option

_MOST_EMPTY_CELLS = 2_000_000
_FAR_ROWS, _FAR_COLUMNS = 10_000, 100  # A cell beyond so many empty rows or columns is a stray.
_CELL = re.compile(rb'<(?:\w+:)?c (?=[^>]*?\br="([A-Z]+)(\d+)")[^>]*(?<!/)>.*?</(?:\w+:)?c>', re.S)
_DIMENSION = re.compile(rb'dimension ref="\w+:([A-Z]+)(\d+)"')
_HUGE = re.compile(rb"v>-?(\d{9}|[\d.]+[eE]\+?\d)")
_FAR_BELOW_ZERO = re.compile(rb"v>-(\d{9}|[\d.]+[eE]\+?\d)")
_DAMAGE = (OSError, BadZipFile, ZlibError, KeyError, OverflowError, ValueError, SyntaxError)
_HEADER_ROWS = 100


def workbook_lines(
    file: BufferedReader, name: str, table_format: TableFormat, names: Sequence[str]
) -> Lines:
    """Read one sheet as lines, whose rows and columns keep their numbers in the sheet.

    `names` are the columns that are wanted by name, which show whether other sheets matter.
    """
    from python_calamine import (
        CalamineError,
        CalamineWorkbook,
        MergedCellsNotSupported,
        SheetVisibleEnum,
    )

    def rows_of(title: str) -> tuple[list[list[Any]], list[str]]:
        """The sheet's cells, and the names of the strays that are left out."""
        if title not in parts:
            return cells(book, title), []
        with ZipFile(file) as archive:
            content, strays = _without_strays(archive.read(parts[title]))

        def changed(content: bytes) -> CalamineWorkbook:
            return CalamineWorkbook.from_filelike(_with_part(file, parts[title], content))

        # As a date or a duration, a huge number overflows, and a negative one makes calamine panic.
        if not _FAR_BELOW_ZERO.search(content):
            with suppress(OverflowError):
                return cells(changed(content) if strays else book, title), strays
        return cells(changed(_CELL.sub(_unformatted_if_huge, content)), title), strays

    def cells(own: CalamineWorkbook, title: str) -> list[list[Any]]:
        try:
            sheet = own.get_sheet_by_name(title, load_merged_cells=True)
        except MergedCellsNotSupported:  # as in an ods file
            sheet = own.get_sheet_by_name(title, load_merged_cells=False)
        rows: list[list[Any]] = sheet.to_python(skip_empty_area=False) if sheet.height else []
        # A cell that is merged down a column shows its value in all of those rows.
        for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
            for row in rows[top + 1 : bottom + 1]:
                row[left : left + 1] = rows[top][left : left + 1]
        return rows

    try:
        file.seek(0)
        book, parts = CalamineWorkbook.from_filelike(file), _sheet_parts(file)
        shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        wanted = table_format.sheet
        titles = shown if wanted is None else [_sheet(book.sheet_names, wanted, name)]
        filled = ((title, *sheet) for title in titles if (sheet := rows_of(title))[0])
        title, rows, strays = next(filled, ("", [], []))
        others = {other: _has_rows(cells, names) for other, cells, _ in filled}
    except BaseException as error:
        # A panic of the library has a class that cannot be imported, and that is no Exception.
        is_panic = type(error).__name__ == "PanicException"
        if not (is_panic or isinstance(error, (CalamineError, *_DAMAGE))):
            raise
        raise InputError(
            f"{name}: this is a zip archive, or a workbook (xlsx, xls, ods) that cannot be read "
            f"({error}). Unpack it, or save it as text (CSV)."
        ) from None
    unread = []
    if others:
        text = f"Only the sheet {title!r} is read, and not {list_some([*map(repr, others)], ', ')}."
        one = shlex.quote(title if _has_rows(rows, names) else max(others, key=others.__getitem__))
        remedy = f"To fit all, save each as a file. To fit one, give --sheet {one}."
        if any(others.values()):
            unread.append(Caveat("unread", 0, f"{text} {remedy}"))
        else:
            unread.append(Caveat("layout", 0, f"{text} {option('sheet')} chooses another."))
    if strays:
        text = f"Cells far from the table are not read: {list_some(strays, ', ')}."
        unread.append(Caveat("layout", 0, text))
    lines = (as_line([_as_text(value) for value in row]) for row in rows)
    origin = Origin(name, "row", converted=True, unread=unread)
    return Lines(lines, origin, table_format.skip or 0, rows)


def _has_rows(rows: list[list[Any]], names: Sequence[str]) -> bool:
    """Whether a sheet has several rows of numbers, and the wanted names above them."""
    words = [cell for row in rows[:_HEADER_ROWS] for cell in row if isinstance(cell, str)]
    numeric = (row for row in rows if sum(is_datum(_as_text(cell)) for cell in row) > 1)
    return all(beginning_with(each, words) for each in names) and len([*islice(numeric, 2)]) > 1


def _sheet(titles: list[str], wanted: str, name: str) -> str:
    numbered = {str(number): title for number, title in enumerate(titles, 1)}
    known = numbered | {title.casefold().strip(): title for title in titles}
    if title := known.get(wanted.casefold().strip()):
        return title
    listed = ", ".join(map(repr, titles))
    raise InputError(f"{name}: there is no sheet {wanted!r}. The sheets are {listed}.")


def _as_text(value: Any) -> str:
    value = value.total_seconds() if isinstance(value, timedelta) else value
    return as_cell(value).removesuffix(".0") if isinstance(value, float) else as_cell(value)


def _sheet_parts(file: BufferedReader) -> dict[str, str]:
    """Where in an xlsx archive each sheet is, by its title. Empty for other workbooks."""
    try:
        with ZipFile(file) as archive:
            book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    except (BadZipFile, KeyError):
        return {}
    # A target is either a path from the archive's root, or one from the folder xl.
    paths = {link.get("Id"): posixpath.join("/xl", link.attrib["Target"])[1:] for link in links}
    return {
        sheet.attrib["name"]: paths[link]
        for sheet in book.iterfind(".//{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id")
    }


def _without_strays(sheet: bytes) -> tuple[bytes, list[str]]:
    """A sparse sheet's XML without the cells that are far from all others, and their names.

    The library makes room for every empty cell up to the last, which may take gigabytes.
    """
    corner, most = _DIMENSION.search(sheet[:4096]), max(_MOST_EMPTY_CELLS, len(sheet))
    if corner and _column(corner[1]) * int(corner[2]) <= most:
        return sheet, []
    places, strays = _CELL.findall(sheet), []
    columns, rows = {_column(letters) for letters, _ in places}, {int(row) for _, row in places}
    if not places or max(columns) * max(rows) <= most:
        return sheet, []
    right, bottom = _last_near(columns, _FAR_COLUMNS), _last_near(rows, _FAR_ROWS)

    def keep(cell: re.Match[bytes]) -> bytes:
        if _column(cell[1]) <= right and int(cell[2]) <= bottom:
            return cell[0]
        strays.append((cell[1] + cell[2]).decode())
        return b""

    return _CELL.sub(keep, sheet), strays


def _with_part(file: BufferedReader, part: str, content: bytes) -> BytesIO:
    """A copy of an xlsx archive, in which one part has another content."""
    copy = BytesIO()
    with ZipFile(file) as archive, ZipFile(copy, "w") as changed:
        for each in archive.namelist():
            changed.writestr(each, content if each == part else archive.read(each))
    copy.seek(0)
    return copy


def _unformatted_if_huge(cell: re.Match[bytes]) -> bytes:
    return re.sub(rb' s="\d+"', b"", cell[0], count=1) if _HUGE.search(cell[0]) else cell[0]


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _last_near(used: set[int], far: int) -> int:
    ordered = sorted(used)
    return next((a for a, b in pairwise(ordered) if b - a > far), ordered[-1])
