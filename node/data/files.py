"""Measurements from users' own tables, with a saved file for each sensor."""

from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.data.pipe import is_live
from dremnet.node.data.rows.reader import RowReader
from dremnet.node.model import Instrument, Measurements, Setup, make_source
from dremnet.node.model.faults import misread
from dremnet.node.protocol.data_settings import Request
from dremnet.node.protocol.settings import Settings

_ROWS_AT_ONCE = 4096


def require_rereadable(paths: Sequence[str]) -> None:
    """Refuse live streams, for a caller that reads all sensors' data, perhaps several times."""
    if pipe := next(filter(is_live, paths), None):
        raise InputError(
            f"{pipe} is a live stream, which only a sensor process can read, and only once. "
            "Save its rows to a file."
        )


def data_of(settings: Settings) -> Request:
    assert settings.data
    return settings.data


def as_measurements(tables: Sequence[Floats], count: int, settings: Settings) -> Measurements:
    """Make `count` measurements for each sensor from its rows, with absent ones as padding."""
    block = np.zeros((count, len(tables), 1, settings.dimension + 1))
    present = np.zeros((count, len(tables), 1), dtype=bool)
    first_column = int(data_of(settings).intercept)
    for sensor, rows in enumerate(tables):
        complete = np.flatnonzero(~np.isnan(rows).any(axis=1))
        block[complete, sensor, 0, :first_column] = 1
        block[complete, sensor, 0, first_column:] = rows[complete, : block.shape[-1] - first_column]
        present[complete, sensor] = True
    return Measurements(block[..., :-1], block[..., -1], present)


def times_of(rows: Floats, settings: Settings) -> Floats | None:
    """The column after y, which rows have if they follow a clock."""
    has_times = rows.shape[1] > settings.dimension + 1 - data_of(settings).intercept
    return rows[:, -1] if has_times else None


class FileSource:
    """Each round takes the next `rows_per_round` rows of a sensor's table."""

    first_round = 1
    live = False
    ended = 0  # the first round in which no sensor has data left, once that is known

    def __init__(self, setup: Setup, paths: Sequence[str]) -> None:
        self.setup, self.sensors = setup, setup.sensors
        self.readers = [
            RowReader(path, data_of(setup.settings).of_sensor(sensor))
            for path, sensor in zip(paths, setup.sensors.tolist(), strict=True)
        ]
        self.rows_read = 0  # of all tables, complete or not
        self.times: Floats | None = None  # of the first table's latest rows
        self._ends = [0] * len(paths)

    def measure(self, rounds: range) -> Measurements:
        batch = self.setup.settings.rows_per_round
        tables = [reader.take(len(rounds) * batch) for reader in self.readers]
        for sensor, rows in enumerate(tables):
            self.rows_read += len(rows)
            if not self._ends[sensor] and len(rows) < len(rounds) * batch:
                self._ends[sensor] = rounds.start - (-len(rows) // batch)
        if rounds.stop - 1 == self.setup.settings.rounds:  # The run ends before its files may.
            for reader in self.readers:
                reader.require_sound()
        self.times = self.readers[0].times
        self.ended = max(self._ends) if all(self._ends) else 0
        measured = as_measurements(tables, len(rounds) * batch, self.setup.settings)
        return misread(measured, self.setup.settings, rounds.start * batch, self.sensors)


def open_source(setup: Setup, paths: Sequence[str]) -> FileSource | Instrument:
    """The files at `paths`, or the scenario's synthetic source if there are none."""
    return FileSource(setup, paths) if paths else make_source(setup)


def reread(
    setup: Setup, path: str, spans: Sequence[range]
) -> Iterator[tuple[Measurements, int, Floats | None]]:
    """Read one table again, and yield its measurements in these ascending spans of rounds.

    Each piece comes with the number of its first row, and with its times.
    """
    settings, read, batch = setup.settings, 0, setup.settings.rows_per_round
    with closing(RowReader(path, data_of(settings).of_sensor(int(setup.sensors[0])))) as reader:
        for span in spans:
            first, stop = (span.start - 1) * batch, (span.stop - 1) * batch
            while read < stop and len(rows := reader.take(min(_ROWS_AT_ONCE, stop - read))):
                wanted, read = rows[max(first - read, 0) :], read + len(rows)
                measured = as_measurements([wanted], len(wanted), settings)
                start = read - len(wanted)
                times = None if reader.times is None else reader.times[len(rows) - len(wanted) :]
                yield misread(measured, settings, batch + start), start, times
