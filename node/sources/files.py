"""Measurements from users' own tables: a file for each sensor, or a live pipe."""

import math
from collections.abc import Sequence
from itertools import islice

import numpy as np

from dremnet.node.common.arrays import Floats, triangular_factor
from dremnet.node.common.errors import InputError
from dremnet.node.sources.base import Measurements, Setup, Source
from dremnet.node.sources.pipe import STANDARD_INPUT as STANDARD_INPUT
from dremnet.node.sources.pipe import Pipe, is_live
from dremnet.node.sources.rows import open_rows

_SINGULAR = 1e30  # stands for an infinite condition number, which no message can carry


def require_rereadable(paths: Sequence[str]) -> None:
    """For whatever reads all sensors' data in one process, and perhaps more than once."""
    if pipe := next(filter(is_live, paths), None):
        raise InputError(
            f"{pipe} is a live stream, which only a sensor process can read, and only once. "
            "Save its rows to a file."
        )


class Files(Source):
    """Row r of a sensor's table is its measurement of round r. Memory use is constant."""

    first_round = 1

    def __init__(self, setup: Setup, paths: Sequence[str]) -> None:
        super().__init__(setup)
        self.live = len(paths) == 1 and is_live(paths[0])
        self._tables = [open_rows(path, self.settings) for path in paths]
        self._pipe = Pipe(self._tables[0]) if self.live else None
        self._ends = [0] * len(paths)
        self._used = self._skipped = 0
        # The triangular factor of all rows [φ' y] so far gives the residual of any estimate.
        self._factor: Floats = np.zeros((0, self.dimension + 1))

    def measure(self, rounds: range) -> Measurements:
        batch = self.settings["rows_per_round"]
        wanted = len(rounds) * batch
        block = np.zeros((wanted, len(self._tables), 1, self.dimension + 1))
        present = np.zeros((wanted, len(self._tables), 1), dtype=bool)
        first_column = int(self.settings["intercept"])
        for sensor, table in enumerate(self._tables):
            rows = self._pipe.take(wanted) if self._pipe else list(islice(table, wanted))
            complete = [index for index, row in enumerate(rows) if row is not None]
            if complete:
                block[complete, sensor, 0, :first_column] = 1
                block[complete, sensor, 0, first_column:] = [rows[index] for index in complete]
                present[complete, sensor] = True
            self._used += len(complete)
            self._skipped += len(rows) - len(complete)
            if not self._ends[sensor] and (self._pipe.closed if self._pipe else len(rows) < wanted):
                self._ends[sensor] = rounds.start - (-len(rows) // batch)
        self.ended = max(self._ends) if all(self._ends) else 0
        if len(self._tables) == 1 and present.any():
            self._factor = triangular_factor(np.vstack([self._factor, block[:, 0, 0]]))
        return Measurements(block[..., :-1], block[..., -1], present)

    def facts(self, estimate: Floats) -> dict[str, list[float]]:
        residual = math.hypot(*self._factor @ np.append(estimate, -1))
        return {
            "rows_used": [float(self._used)],
            "rows_skipped": [float(self._skipped)],
            "rmse": [residual / math.sqrt(max(self._used, 1))],
            "own_condition": [self._condition()],
        }

    def _condition(self) -> float:
        """Of this sensor's own regressors, whatever their units."""
        regressors = self._factor[:, :-1]
        sizes = np.abs(regressors).max(axis=0, initial=0)
        if self._used < self.dimension or not sizes.all():
            return _SINGULAR
        return min(float(np.linalg.cond(regressors / sizes)), _SINGULAR)
