"""Where the CPU time of a round goes, thread by thread, for the floor and the product."""

import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import psutil

from benchmarks.measuring import Figure
from benchmarks.product import ring, start
from benchmarks.speed import LOOKAHEAD, floor_command
from dremnet.node.common.arrays import Floats

_SENSORS = 30
_ROUNDS = 5000  # so many that the run outlasts the watching
_SETTLING_SECONDS, _SECONDS = 2.0, 3.0
_THREADS = "sensor's Python, its ZeroMQ, coordinator's Python, its ZeroMQ"


def figures(repeats: int) -> Iterator[Figure]:
    measures: dict[str, Callable[[], Floats]] = {
        "floor": _floor,
        "barrier": partial(_product, _ROUNDS // 2),
        "lookahead": partial(_product, _ROUNDS, "--lookahead", LOOKAHEAD),
    }
    samples = [[measure() for measure in measures.values()] for _ in range(repeats)]
    for name, split in zip(measures, 1e6 / _SENSORS * np.median(samples, axis=0), strict=True):
        detail = f"{' + '.join(f'{part:.0f}' for part in split)} ({_THREADS})"
        yield Figure(f"30 sensors, {name}: µs of CPU per sensor and round", split.sum(), detail)


def _floor() -> Floats:
    with psutil.Popen(floor_command(_SENSORS, _ROUNDS), stdout=subprocess.PIPE) as process:
        time.sleep(_SETTLING_SECONDS)
        return _cores_in_use(process.children(), process) / float(process.stdout.read())


def _product(rounds: int, *flags: object) -> Floats:
    with start("run", *ring(_SENSORS, rounds, *flags)) as running:
        sensors = running.sensors()
        time.sleep(_SETTLING_SECONDS / 2)
        return _cores_in_use(sensors, running.process) / running.summary()["rounds_per_second"]


def _cores_in_use(sensors: list[psutil.Process], coordinator: psutil.Process) -> Floats:
    def seconds() -> Floats:
        total = np.zeros((2, 2))
        for process in (*sensors, coordinator):
            for thread in process.threads():
                place = int(process is coordinator), int(thread.id != process.pid)
                total[place] += thread.user_time + thread.system_time
        return total.ravel()

    before, began = seconds(), time.monotonic()
    time.sleep(_SECONDS)
    return (seconds() - before) / (time.monotonic() - began)
