"""The CPU time to resume a record and to sum it up, at two lengths."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import dremnet
from benchmarks.measuring import Figure, medians, ratio
from dremnet.coordinator.metrics.summary import summarise
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.record.resume import CHECKPOINTS
from dremnet.coordinator.record.schema import Entry
from dremnet.coordinator.scenario import Scenario

_SHORT, _LONG = 20_000, 500_000
_RESUMES = 10  # in a sample, as one is too quick to time


def figures(repeats: int) -> Iterator[Figure]:
    scenario = dremnet.load_scenario("example1", {"rounds": _LONG})
    with tempfile.TemporaryDirectory() as parent:
        short, long = (_record(Path(parent, str(k)), scenario, k) for k in (_SHORT, _LONG))
        resume_short, resume_long = (partial(_resume, each, scenario) for each in (short, long))
        taken = medians({"short": resume_short, "long": resume_long}, repeats)
        what = f"resume after {_LONG:,} rounds"
        yield ratio(f"{what} / {_SHORT:,}", taken["long"], taken["short"], "ms", at_most=2)
        for name in CHECKPOINTS:
            (long / name).unlink()
        yield ratio(f"{what}: no checkpoint / with", resume_long(), taken["long"], "ms")


def _record(folder: Path, scenario: Scenario, rounds: int) -> Path:
    folder.mkdir()
    with closing(Recorder(folder, scenario, Observer())) as recorder:
        for k in range(1, rounds + 1):
            entry = Entry(round=k, seconds=k + 0.123456, sent=4 * k, delivered=4 * k)
            recorder.ledger.restore(entry)
            recorder.add(entry, recorder.estimates, notable=False)
            if k % 100 == 0:
                recorder.flush()
    return folder


def _resume(folder: Path, scenario: Scenario) -> float:
    began = time.process_time()
    for _ in range(_RESUMES):
        with closing(Recorder(folder, scenario, Observer(), resume=True)) as recorder:
            summarise(scenario, "interrupted", recorder.ledger, recorder.estimates)
    return 1000 * (time.process_time() - began) / _RESUMES
