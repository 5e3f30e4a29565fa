"""What a run's rounds.jsonl tells: outages, message counts and the clock."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.folder import blocks, split
from dremnet.coordinator.record.ledger import COUNTS, Ledger, lines_to_restore
from dremnet.display.figures.thinning import Envelope
from dremnet.node.common.arrays import Floats
from dremnet.node.common.plugins import wrap_errors

TIME_EDGES = np.geomspace(1e-4, 1e8, 24_001)  # in milliseconds, about 0.1% apart


class Progress:
    def __init__(self, folder: Path, sensors: int, last: int) -> None:
        self.ledger = Ledger(sensors)
        self.entries = 0
        self.time_counts = np.zeros(len(TIME_EDGES) - 1)  # a histogram of round times
        totals, times = Envelope(), Envelope()
        batch: Floats = np.zeros((1, 2 + len(COUNTS)))
        totals.add(np.array([0]), batch[:, 2:])
        times.add(np.zeros(0, dtype=np.int64), np.zeros(0))
        with wrap_errors(f"Reading {folder / files.ROUNDS}"):
            for more in self._batches(folder / files.ROUNDS, last):
                batch = np.vstack([batch[-1], more])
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

    def _batches(self, path: Path, last: int) -> Iterator[Floats]:
        """Rows of round, seconds and counts. The run may have gone on since its `last` was read."""
        for block in blocks(path):
            lines = split(block)
            entries = [entry for entry in _parse(lines, path) if entry["round"] <= last]
            if not entries:
                return
            for line in lines_to_restore(b"\n".join([*lines[: len(entries)], b""])):
                self.ledger.restore(json.loads(line))
            columns = [[e.get(key, 0) for e in entries] for key in ("round", "seconds", *COUNTS)]
            yield np.array(columns, dtype=float).T


def _parse(lines: list[bytes], path: Path) -> list[Any]:
    """Parse the lines as one JSON list, which is several times quicker than line by line."""
    try:
        return json.loads(b"[%b]" % b",".join(lines))
    except ValueError:
        for _ in files.read_objects(path):
            pass  # This raises an error that names the line.
        raise
