"""The rows of a format that stores named columns with their types."""

from collections.abc import Iterator

import numpy as np

from dremnet.node.common.errors import InputError
from dremnet.node.data.rows.selection import SAMPLE_ROWS, BadCellError, Block, Selection
from dremnet.node.data.tables.column_formats import BATCH_ROWS, ColumnStore, as_texts
from dremnet.node.data.tables.columns import ColumnError
from dremnet.node.protocol.data_settings import Request


class TypedTable:
    caveats = ()

    def __init__(self, store: ColumnStore, request: Request) -> None:
        self._store, self.sample = store, store.first_rows(SAMPLE_ROWS)
        try:
            self.selection = Selection(request, store.names, len(store.names), self.sample)
        except ColumnError as error:
            raise InputError(f"{store.origin.name}: {error}") from None
        self.selection.learn_mark((), assume_point=True)
        self.selection.watch(self.sample)

    def blocks(self) -> Iterator[Block]:
        selection, start = self.selection, 1
        times = selection.watched.times if selection.watched else []
        needed = sorted({*selection.indices, *selection.labels, *times})
        for columns in self._store.batches(needed, BATCH_ROWS):
            count = len(columns[selection.indices[0]])
            labels = {index: as_texts(columns[index]) for index in selection.labels}
            lines, wanted = np.arange(start, start + count), np.ones(count, bool)
            for index in selection.where:
                fits = {cell: selection.has_value(index, cell) for cell in set(labels[index])}
                wanted &= np.fromiter(map(fits.__getitem__, labels[index]), bool)
            values = np.full((count, len(selection.indices)), np.nan)
            for place, index in enumerate(selection.indices):
                values[wanted, place] = self._read(place, columns[index][wanted], lines[wanted])
            start += count
            rows = zip(*(column.tolist() for column in columns.values()), strict=True)
            keys = np.fromiter(map(hash, map(repr, rows)), int, count) if times else None
            yield Block(values, lines, labels, keys=keys)

    def _read(self, place: int, column: np.ndarray, lines: np.ndarray) -> np.ndarray:
        try:
            return self.selection.read_column(place, column)
        except BadCellError as error:
            if len(column) == 1:
                raise InputError(f"{self._store.origin.name}, row {lines[0]}: {error}") from None
        # Reading the cells one by one finds the row at fault.
        return np.concatenate(
            [self._read(place, column[[i]], lines[[i]]) for i in range(len(column))]
        )
