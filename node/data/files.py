"""Measurements from users' own tables, with a saved file for each sensor."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, triangular_factor, with_outputs
from dremnet.node.data.rows.reader import RowReader
from dremnet.node.estimators.fields import map_fields
from dremnet.node.model import Measurements, Setup
from dremnet.node.model.faults import misread
from dremnet.node.protocol.data_settings import Request
from dremnet.node.protocol.settings import Settings

_ROWS_AT_ONCE = 2048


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
        self.rows_read = 0  # of the longest table, complete or not

    @property
    def times(self) -> Floats | None:
        """When the latest rows of the first table were measured, if it has a clock."""
        return self.readers[0].times

    def measure(self, rounds: range) -> Measurements:
        settings, batch = self.setup.settings, self.setup.settings.rows_per_round
        tables = [reader.take(len(rounds) * batch) for reader in self.readers]
        self.rows_read += max(map(len, tables))
        if self.rows_read < rounds[-1] * batch:
            self.ended = math.ceil(self.rows_read / batch) + 1
        if rounds[-1] == settings.rounds:  # The run may end before the files do, so check now.
            for reader in self.readers:
                reader.require_sound()
        measured = as_measurements(tables, len(rounds) * batch, settings)
        return misread(measured, settings, rounds.start * batch, self.sensors)

    def read_through(self, last_round: float) -> Iterator[tuple[Ints, Measurements]]:
        """Yield the measurements up to that round in pieces, with the number of each row from 0."""
        batch, done = self.setup.settings.rows_per_round, 0
        while done < last_round and not self.ended:
            count = int(min(math.ceil(_ROWS_AT_ONCE / batch), last_round - done))
            measured = self.measure(range(done + 1, done + count + 1))
            if len(numbers := np.arange(done * batch, self.rows_read)):
                yield numbers, map_fields(lambda values: values[: len(numbers)], measured)
            done += count
        for reader in self.readers:
            reader.close()

    def sum_up(self, forgetting: float = 1.0) -> tuple[Floats, int]:
        """The triangular factor of each table's rows [φ' y] in the run, and the count of them."""
        settings, count = self.setup.settings, 0
        by_site = np.zeros((len(self.readers), settings.dimension + 1, settings.dimension + 1))
        for numbers, (phi, y, present) in self.read_through(settings.rounds or math.inf):
            rounds = numbers // settings.rows_per_round
            weights = forgetting ** ((rounds[-1] - rounds[:, None]) / 2)
            rows = with_outputs(phi, y)[:, :, 0].swapaxes(0, 1) * weights
            older = by_site * weights[0] * math.sqrt(forgetting)
            by_site = triangular_factor(np.concatenate([older, rows], axis=1))
            count += int(present.sum())
        return by_site, count
