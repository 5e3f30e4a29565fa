"""What a run's rounds.jsonl tells: outages, message counts and the clock."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.ledger import COUNTS, Ledger
from dremnet.display.report.thinning import Envelope
from dremnet.node.common.arrays import Floats
from dremnet.node.common.plugins import wrap_errors

TIME_EDGES = np.geomspace(1e-4, 1e8, 24_001)  # in milliseconds, about 0.1% apart
_BATCH = 8192


class Progress:
    def __init__(self, folder: Path, sensors: int, last: int) -> None:
        self.ledger = Ledger(sensors)
        self.entries = 0
        self.time_counts = np.zeros(len(TIME_EDGES) - 1)  # of entries, between TIME_EDGES
        totals, times = Envelope(), Envelope()
        batch: Floats = np.zeros((1, 2 + len(COUNTS)))
        totals.add(np.array([0]), batch[:, 2:])
        times.add(np.zeros(0, dtype=np.int64), np.zeros(0))
        rows = self._rows(folder / files.ROUNDS, last)
        with wrap_errors(f"Reading {folder / files.ROUNDS}"):
            while more := list(islice(rows, _BATCH)):
                batch = np.array([batch[-1], *more], dtype=float)
                rounds = batch[1:, 0].astype(np.int64)
                taken = 1000 * np.diff(batch[:, 1]) / np.diff(batch[:, 0])
                totals.add(rounds, batch[1:, 2:])
                times.add(rounds, np.where(taken > 0, taken, np.nan))
                self.time_counts += np.histogram(taken, TIME_EDGES)[0]
                self.entries += len(more)
        self.rounds, counts = totals.curve()
        self.counts = dict(zip(COUNTS, counts.T, strict=True))  # each a running total
        self.times = times.curve()  # of one round, in milliseconds

    def time_quantile(self, share: float) -> float:
        below = np.cumsum(self.time_counts)
        return TIME_EDGES[1 + np.searchsorted(below, share * below[-1])]

    def _rows(self, path: Path, last: int) -> Iterator[list[float]]:
        for entry, _ in files.read_objects(path):
            if entry["round"] > last:
                return  # the run has gone on since its estimates were read
            self.ledger.restore(entry)
            yield [entry["round"], entry["seconds"], *self.ledger.counts.values()]
