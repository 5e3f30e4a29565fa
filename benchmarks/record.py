"""What a service's record takes on the disk: with an absent id, and under --keep-days."""

import math
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dremnet
from benchmarks.measuring import Figure, ratio
from dremnet.coordinator.planning.planner import Planner
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.recorder import Recorder

_DAY = 1440  # rounds, of a minute each
_DAYS, _KEPT = 60, 10
_SCENARIO = {
    "sensors": 6,
    "source": {"kind": "files", "y": "y", "regressors": ["a", "b"], "rows_per_round": 1},
    "estimator": {"kind": "pooled"},
    "topology": {"kind": "ring", "among": "present"},
    "period": 60.0,
}


class _Use(NamedTuple):
    kilobytes: list[float]  # the most on each day, drafts included
    longest_step: float  # of trimming, in milliseconds


def figures(repeats: int) -> Iterator[Figure]:
    """Sizes do not vary, so nothing is repeated."""
    full, absent = (_record(10, 60, down, math.inf).kilobytes[-1] for down in ([], [5, 6]))
    yield ratio("Record with two ids absent / with none", absent, full, "kB", at_most=1.2)
    kept, whole = _record(_DAYS, 1, [5, 6], _KEPT), _record(_DAYS, 1, [5, 6], math.inf)
    first, second = max(kept.kilobytes[: _DAYS // 2]), max(kept.kilobytes[_DAYS // 2 :])
    what = f"--keep-days {_KEPT}, peak of days {_DAYS // 2 + 1}-{_DAYS}"
    yield ratio(f"{what} / of the days before", second, first, "kB", at_most=1.05)
    yield ratio(f"{what} / without it", second, whole.kilobytes[-1], "kB")
    yield Figure(f"--keep-days {_KEPT}: the longest pause, in ms", kept.longest_step)


def _record(days: int, every: int, down: list[int], keep_days: float) -> _Use:
    """The coordinator's own recorder, on made-up estimates and a made-up clock."""
    scenario = dremnet.load_scenario(_SCENARIO, record_every=every)
    random, absent = np.random.default_rng(0), dict.fromkeys(down, "it had not joined")
    sizes, longest = [0.0] * days, 0.0
    with (
        tempfile.TemporaryDirectory() as place,
        closing(
            Recorder(Path(place), scenario, Observer(), keep_seconds=86_400 * keep_days)
        ) as recorder,
    ):
        ledger, rounds = recorder.ledger, range(1, days * _DAY + 1)
        recorder.event("started", 0)
        for plan in Planner(scenario).plan(rounds, ledger.up_since(()), absent, ()):
            entry = ledger.enter(plan, 60.0 * plan.round)
            recorder.add(entry, random.normal(size=recorder.estimates.shape), ledger.notable)
            if plan.round % 10 == 0:
                recorder.flush()
                began = time.perf_counter()
                recorder.trim()
                longest = max(longest, 1000 * (time.perf_counter() - began))
                day = (plan.round - 1) // _DAY
                sizes[day] = max(sizes[day], _kilobytes(Path(place)))
    return _Use(sizes, longest)


def _kilobytes(folder: Path) -> float:
    """Checkpoints come and go in the background, and are small."""
    return sum(p.stat().st_size for p in folder.iterdir() if "checkpoint" not in p.name) / 1000
