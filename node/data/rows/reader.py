"""A saved table as rows of numbers."""

from collections.abc import Generator, Iterable, Iterator, Mapping
from tempfile import TemporaryFile
from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.data.rows.request import Request
from dremnet.node.data.rows.selection import Block, Selection, names_in
from dremnet.node.data.rows.stage import Notes, Stage
from dremnet.node.data.rows.text_table import TextTable
from dremnet.node.data.rows.typed_table import TypedTable
from dremnet.node.data.tables.formats import open_table
from dremnet.node.data.tables.lines import Lines
from dremnet.node.protocol.messages import Doubt

_ROWS_AT_ONCE = 4096


class RowReader:
    """Reads a table once, from its start, in constant memory. The first `take` opens it.

    `source` is the scenario's [source] table. If it has a `time`, the rows come in that order,
    unless they are wanted only for a `glance` at the first few.
    """

    def __init__(self, path: str, source: Mapping[str, Any], glance: bool = False) -> None:
        self._request, self._glance = Request.of(source), glance
        self.stage = Stage(self._request)
        self.selection: Selection | None = None
        self._blocks = self._read(path)
        self._waiting: Floats = np.empty((0, self._request.width))
        self._unread: list[str] = []

    def take(self, most: int) -> Floats:
        """The next rows, as `Stage.evaluate` gives them; fewer only at the end."""
        blocks, count = [self._waiting], len(self._waiting)
        while count < most and (block := next(self._blocks, None)) is not None:
            blocks.append(block)
            count += len(block)
        rows = np.vstack(blocks) if len(blocks) > 1 else self._waiting
        self._waiting = rows[most:]
        return rows[:most]

    def close(self) -> None:
        self._blocks.close()

    def notes(self) -> Notes:
        doubts, columns = self.stage.notes()
        return Notes([*(Doubt("layout", 0, text) for text in self._unread), *doubts], columns)

    def _read(self, path: str) -> Generator[Floats, None, None]:
        request = self._request
        # Once glibc has freed this much, it keeps smaller arrays' pages. That saves a tenth.
        np.empty(1 << 21, np.uint8)
        if not all(str(column).strip() for column in request.chosen):
            raise InputError(f"{path}: name each column to read, or give its number.")
        with open_table(path, request.format, names_in(request.chosen)) as content:
            table = (
                TextTable(content, request)
                if isinstance(content, Lines)
                else TypedTable(content, request)
            )
            self.selection = selection = table.selection
            self._unread = list(filter(None, [content.origin.note, *table.doubts]))
            self.stage = stage = Stage(request, content.origin.unit)
            blocks: Iterable[Block] = (stage.select(block, selection) for block in table.blocks())
            if selection.time is not None and not self._glance:
                blocks = _in_order(blocks, selection, selection.time)
            yield from (stage.evaluate(block, selection) for block in blocks)


def _in_order(blocks: Iterable[Block], selection: Selection, time: int) -> Iterator[Block]:
    """By time. The rows wait on disk, and only shuffled ones need memory, for their order."""
    width, count, last = len(selection.indices) + 1, 0, np.empty(0)
    rises = falls = False
    with TemporaryFile() as spool:
        for block in blocks:
            is_timed = ~np.isnan(block.values[:, time])
            yield block.only(~is_timed)
            rows = np.column_stack([block.values, block.lines])[is_timed]
            times = np.append(last, rows[:, time])
            rises, falls = rises or any(np.diff(times) > 0), falls or any(np.diff(times) < 0)
            count, last = count + len(rows), times[-1:]
            spool.write(rows.tobytes())
        spool.flush()
        starts = range(0, count, _ROWS_AT_ONCE)

        def read(start: int) -> Floats:
            spool.seek(8 * width * start)
            return np.frombuffer(spool.read(8 * width * _ROWS_AT_ONCE)).reshape(-1, width)

        if rises and falls:
            every = np.memmap(spool, float, "r", shape=(count, width))
            order = np.argsort(every[:, time], kind="stable")
            pieces = (np.array(every[order[start : start + _ROWS_AT_ONCE]]) for start in starts)
        elif falls:
            pieces = (read(start)[::-1] for start in reversed(starts))
        else:
            pieces = (read(start) for start in starts)
        yield from (Block(rows[:, :-1], rows[:, -1].astype(int), {}) for rows in pieces)
