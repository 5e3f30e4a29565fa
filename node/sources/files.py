"""Measurements from users' own tables, with a saved file for each sensor."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from dremnet.node.common.arrays import Floats, triangular_factor
from dremnet.node.common.errors import InputError
from dremnet.node.protocol.settings import Settings
from dremnet.node.sources.base import Measurements, Setup, Source, misread
from dremnet.node.sources.pipe import is_live
from dremnet.node.sources.tally import Tally
from dremnet.node.tables.reader import RowReader

_ROWS_AT_ONCE = 4096


def require_rereadable(paths: Sequence[str]) -> None:
    """For whatever reads all sensors' data in one process, and perhaps more than once."""
    if pipe := next(filter(is_live, paths), None):
        raise InputError(
            f"{pipe} is a live stream, which only a sensor process can read, and only once. "
            "Save its rows to a file."
        )


def own_settings(settings: Settings, sensor: int) -> Settings:
    """With the `group` whose rows are this sensor's, where a file holds those of several."""
    if not (groups := settings.source.get("groups")):
        return settings
    return replace(settings, source={**settings.source, "group": groups[sensor - 1]})


def as_measurements(tables: Sequence[Floats], count: int, settings: Settings) -> Measurements:
    """`count` measurements for each sensor, from at most as many rows [*regressors, y]."""
    block = np.zeros((count, len(tables), 1, settings.dimension + 1))
    present = np.zeros((count, len(tables), 1), dtype=bool)
    first_column = int(settings.source["intercept"])
    for sensor, rows in enumerate(tables):
        complete = np.flatnonzero(~np.isnan(rows).any(axis=1))
        block[complete, sensor, 0, :first_column] = 1
        block[complete, sensor, 0, first_column:] = rows[complete]
        present[complete, sensor] = True
    return Measurements(block[..., :-1], block[..., -1], present)


class Files(Source):
    """Row r of a sensor's table is its measurement of round r. Memory use is constant."""

    first_round = 1

    def __init__(self, setup: Setup, paths: Sequence[str]) -> None:
        super().__init__(setup)
        self.readers = [
            RowReader(path, own_settings(setup.settings, sensor).source)
            for path, sensor in zip(paths, setup.sensors.tolist(), strict=True)
        ]
        self.rows_read = 0  # of all tables, complete or not
        self._ends = [0] * len(paths)

    def measure(self, rounds: range) -> Measurements:
        batch = self.setup.settings.rows_per_round
        tables = [reader.take(len(rounds) * batch) for reader in self.readers]
        for sensor, rows in enumerate(tables):
            self.rows_read += len(rows)
            if not self._ends[sensor] and len(rows) < len(rounds) * batch:
                self._ends[sensor] = rounds.start - (-len(rows) // batch)
        self.ended = max(self._ends) if all(self._ends) else 0
        return as_measurements(tables, len(rounds) * batch, self.setup.settings)


def reread(settings: Settings, path: str, spans: Sequence[range]) -> Iterator[Measurements]:
    """One table's measurements in these spans of rounds, which ascend."""
    read, batch = 0, settings.rows_per_round
    with closing(RowReader(path, settings.source)) as reader:
        for span in spans:
            first, stop = (span.start - 1) * batch, (span.stop - 1) * batch
            while read < stop and len(rows := reader.take(min(_ROWS_AT_ONCE, stop - read))):
                wanted, read = rows[max(first - read, 0) :], read + len(rows)
                measured = as_measurements([wanted], len(wanted), settings)
                yield misread(measured, settings, batch + read - len(wanted))


def tally_file(settings: Settings, path: str, spans: Sequence[range]) -> Tally:
    tally = Tally.empty(settings.dimension)
    for measured in reread(settings, path, spans):
        tally = tally.add(measured)
    return tally


def score_factor(settings: Settings, path: str, spans: Sequence[range], estimate: Floats) -> Floats:
    """S with S'S = Σ e² φφ', for robust errors. The residuals e need a second reading."""
    factor = np.zeros((settings.dimension, settings.dimension))
    for measured in reread(settings, path, spans):
        phi, y = measured.phi[:, 0, 0], measured.y[:, 0, 0]
        factor = triangular_factor(np.vstack([factor, phi * (y - phi @ estimate)[:, None]]))
    return factor
