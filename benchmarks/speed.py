"""Rounds per second against the floor, the peer and another installation."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measuring import Figure, medians, ratio
from benchmarks.product import baseline, ring, rounds_per_second
from dremnet.node.transport.keys import write_keys

LOOKAHEAD = 100
_UNIT = "rounds/s"


def floor_command(processes: int, rounds: int) -> list[str]:
    return [sys.executable, "-m", "benchmarks.floor", str(processes), str(rounds)]


def floor(processes: int, rounds: int) -> float:
    return float(subprocess.check_output(floor_command(processes, rounds)))


def peer(processes: int, rounds: int) -> float:
    mpiexec = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(processes)]
    command = [*mpiexec, sys.executable, "-W", "ignore", "-m", "benchmarks.peer", str(rounds)]
    return float(subprocess.check_output(command))


def figures(repeats: int) -> Iterator[Figure]:
    with TemporaryDirectory() as keys:
        write_keys(Path(keys), 30)
        for n, rounds in ((2, 5000), (4, 2500), (30, 600), (100, 200)):
            measures = {
                "floor": partial(floor, n, rounds),
                "barrier": partial(rounds_per_second, *ring(n, rounds)),
                "lookahead": partial(
                    rounds_per_second, *ring(n, 2 * rounds, "--lookahead", LOOKAHEAD)
                ),
            }
            if other := baseline():
                for name in ("barrier", "lookahead"):
                    measures[f"baseline's {name}"] = partial(measures[name], program=other)
            if n == 2:  # with more processes than cores, its busy waiting is all that shows
                measures["peer"] = partial(peer, n, rounds)
            if n == 30:
                measures["keys"] = partial(rounds_per_second, *ring(n, rounds, "--keys", keys))
                measures["30% loss"] = partial(
                    rounds_per_second,
                    *ring(n, rounds, "--set", 'faults=[{kind="loss", probability=0.3}]'),
                )
            yield from _compare(n, medians(measures, repeats))


def _compare(n: int, speeds: dict[str, float]) -> Iterator[Figure]:
    targets = {
        ("barrier", "floor"): {30: 0.7, 100: 0.7},
        ("lookahead", "floor"): {30: 1.5},
        ("lookahead", "peer"): {2: 1.0},
        ("barrier", "baseline's barrier"): {30: 1 / 1.05},
        ("lookahead", "baseline's lookahead"): {30: 1 / 1.05},
        ("keys", "barrier"): {},
        ("30% loss", "barrier"): {},
    }
    for (top, bottom), least in targets.items():
        if top in speeds and bottom in speeds:
            what = f"{n} sensors: {top} / {bottom}"
            yield ratio(what, speeds[top], speeds[bottom], _UNIT, at_least=least.get(n))
