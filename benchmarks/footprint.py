"""What sensors cost when they start, while they wait, and in a long run."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator

import psutil

from benchmarks.measuring import Figure, medians, ratio
from benchmarks.product import ring, start
from dremnet.node.common.platforms import ONE_BLAS_THREAD

_SENSORS = 100
_IDLE_SECONDS = 10.0


def figures(repeats: int) -> Iterator[Figure]:
    seconds = medians({"product": _start_sensors, "fresh": _start_interpreters}, repeats)
    what = "100 sensors: time to round 1 / 100 fresh interpreters"
    yield ratio(what, seconds["product"], seconds["fresh"], "s", at_most=0.5)
    yield from _while_waiting()
    yield from _growth()


def _start_sensors() -> float:
    with start("run", *ring(_SENSORS, 10)) as running:
        running.summary()
        return running.events("started")[0]["time"] - running.began


def _start_interpreters() -> float:
    began, environment = time.time(), os.environ | ONE_BLAS_THREAD
    command = [sys.executable, "-c", "import numpy, zmq"]
    for process in [subprocess.Popen(command, env=environment) for _ in range(_SENSORS)]:
        process.wait()
    return time.time() - began


def _while_waiting() -> Iterator[Figure]:
    stall = f'faults=[{{kind="slow", node=1, seconds={3 * _IDLE_SECONDS}, rounds=[301]}}]'
    with start("run", *ring(_SENSORS, 1000, "--set", stall)) as running:
        sensors = running.sensors()
        running.wait_until(lambda: running.last_round() >= 300)
        time.sleep(1)
        before = _cpu_seconds(sensors)
        time.sleep(_IDLE_SECONDS)
        busy = (_cpu_seconds(sensors) - before) / _IDLE_SECONDS / _SENSORS
        size = sum(sensor.memory_full_info().pss for sensor in sensors) / _SENSORS
        threads = max(sensor.num_threads() for sensor in sensors)
    yield Figure("100 sensors: proportional set size of each, MB", size / 1e6, at_most=15)
    yield Figure("100 sensors: % of a core that a waiting one uses", 100 * busy, at_most=0.1)
    yield Figure("100 sensors: threads of each", threads, "main, lifeline, ZeroMQ's two", at_most=4)


def _growth() -> Iterator[Figure]:
    sizes = []
    with start("run", *ring(10, 1_000_000)) as running:
        processes = [running.process, *running.sensors()]
        for rounds in (3000, 30_000):
            running.wait_until(lambda: running.last_round() >= rounds)  # noqa: B023
            sizes.append([process.memory_info().rss / 1e6 for process in processes])
    (coordinator, *sensors), (coordinator_later, *sensors_later) = sizes
    what = "memory at round 30,000 / at round 3,000"
    yield ratio(f"Coordinator: {what}", coordinator_later, coordinator, "MB", at_most=1.05)
    yield ratio(f"Sensor: {what}", max(sensors_later), max(sensors), "MB", at_most=1.05)


def _cpu_seconds(processes: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)
