"""A run with what its rounds.jsonl adds: outages, message counts and the clock."""

import numpy as np

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.ledger import COUNTS, Ledger
from dremnet.display.scene.episodes import episodes_of, shaded_spans
from dremnet.node.common.plugins import wrap_errors
from dremnet.results import Run


class DrawnRun:
    def __init__(self, run: Run) -> None:
        assert run.folder
        self.run, self.scenario = run, run.scenario
        self.last = int(run.rounds[-1])
        self.trials: int = run.summary.get("trials", 1)
        self.is_simulated = "trials" in run.summary
        self.ledger = Ledger(run.scenario.sensors)
        rows = [[0.0] * (2 + len(COUNTS))]
        with wrap_errors(f"Reading {run.folder / files.ROUNDS}"):
            for entry, _ in files.read_objects(run.folder / files.ROUNDS):
                if entry["round"] > self.last:
                    break  # the run has gone on since its estimates were read
                self.ledger.restore(entry)
                rows.append([entry["round"], entry["seconds"], *self.ledger.counts.values()])
            rounds, self.seconds, *counts = np.array(rows, dtype=float).T
        self.rounds = rounds.astype(np.int64)  # of the entries, which thinning may outnumber
        self.counts = dict(zip(COUNTS, counts, strict=True))  # each a running total
        self.episodes = episodes_of(run.scenario, self.ledger.outages, self.last)
        self.spans = shaded_spans(self.episodes, self.last)
