"""What `dremnet report` costs on a small run, and whether its memory grows with a long one."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.cost import Cost, cost
from benchmarks.measuring import Figure, ratio
from benchmarks.product import DREMNET, baseline, start

_LONG = 2_600_000
_SENSORS, _THETA = 4, [2.5, -1.0]
_PIECE = 20_000  # rounds
_SCENARIO = """sensors = {sensors}
rounds = {rounds}
theta = {theta}
source.kind = "gaussian"
topology.kind = "ring"
"""


def figures(repeats: int) -> Iterator[Figure]:
    commands = [DREMNET, *filter(None, [baseline()])]
    with start("run", "crash", program=commands[-1]) as running:  # an older one cannot read ours
        running.summary()
        # The first turn only fills the caches of fonts and of bytecode.
        _, *turns = ([_cost(c, running.folder) for c in commands] for _ in range(1 + repeats))
    small, *others = (sorted(costs)[repeats // 2] for costs in zip(*turns, strict=True))
    what = "Report of `crash`"
    yield Figure(f"{what}: seconds", small.seconds, f"{small.cpu_seconds:.3g} s of CPU time")
    for other in others:
        yield ratio(
            f"{what}: time / the baseline's", small.seconds, other.seconds, "s", at_most=0.5
        )
        yield ratio(f"{what}: CPU time / the baseline's", small.cpu_seconds, other.cpu_seconds, "s")

    with TemporaryDirectory() as place:
        short = _cost(DREMNET, _write_run(Path(place), _LONG // 10))
        folder = _write_run(Path(place), _LONG)
        long, *others = (_cost(command, folder) for command in commands)
    what = f"Report of {_LONG:,} rounds"
    yield ratio(f"{what}: memory / a tenth's", long.megabytes, short.megabytes, "MB", at_most=1.1)
    for other in others:
        yield ratio(f"{what}: memory / the baseline's", long.megabytes, other.megabytes, "MB")
        yield ratio(f"{what}: CPU time / the baseline's", long.cpu_seconds, other.cpu_seconds, "s")


def _cost(command: Sequence[str], folder: Path) -> Cost:
    return cost(*command, "report", folder)


def _write_run(folder: Path, rounds: int) -> Path:
    """Made-up estimates that close in on the truth, as running so many rounds takes too long."""
    scenario = _SCENARIO.format(sensors=_SENSORS, rounds=rounds, theta=_THETA)
    (folder / "scenario.toml").write_text(scenario)
    (folder / "events.jsonl").touch()
    random = np.random.default_rng(0)
    entry = '{"round":%d,"seconds":%.6f,"sent":%d,"delivered":%d}\n'
    with (folder / "estimates.csv").open("w") as table, (folder / "rounds.jsonl").open("w") as log:
        table.write("round,node,theta_1,theta_2\n")
        for first in range(0, rounds + 1, _PIECE):
            k = np.arange(first, min(first + _PIECE, rounds + 1))
            each, node = np.repeat(k, _SENSORS), np.tile(1 + np.arange(_SENSORS), len(k))
            estimates = _THETA + random.normal(size=(len(each), 2)) / np.sqrt(1 + each)[:, None]
            rows = np.column_stack([each, node, estimates])
            table.write("%d,%d,%r,%r\n" * len(rows) % tuple(rows.ravel().tolist()))
            k = k[k > 0]
            seconds, sent = (k + random.uniform(0, 0.5, len(k))) / 1000, 2 * _SENSORS * k
            rows = np.column_stack([k, seconds, sent, sent])
            log.write(entry * len(rows) % tuple(rows.ravel().tolist()))
    return folder
