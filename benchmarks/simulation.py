"""The simulator against a plain loop, and how its time and memory grow."""

import os
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

import dremnet
from benchmarks.measuring import Figure, medians, ratio
from benchmarks.product import ring, start

_LOOP_TRIALS = 10  # a loop's time is proportional to its trials


def figures(repeats: int) -> Iterator[Figure]:
    seconds = medians({"loop": _plain_loop, "product": _simulate_example1}, repeats)
    what = "example1, 1,000 trials: plain loop / simulate"
    yield ratio(what, seconds["loop"], seconds["product"], "s", at_least=50)

    flags = ["--record-every", 100]
    small, large = (_seconds_and_megabytes(*ring(n, 100, *flags)) for n in (10_000, 100_000))
    what = "100,000 sensors / 10,000"
    yield ratio(f"{what}: time", large[0], small[0], "s", at_most=12)
    yield ratio(f"{what}: peak memory", large[1], small[1], "MB", at_most=10)

    few, many = (_seconds_and_megabytes("example1", "--trials", m) for m in (2000, 20_000))
    yield ratio("20,000 trials / 2,000: peak memory", many[1], few[1], "MB", at_most=1.1)
    short, long = (
        _seconds_and_megabytes(*ring(30, rounds, "--trials", 4, "--record-every", rounds // 1000))
        for rounds in (10_000, 100_000)
    )
    yield ratio("100,000 rounds / 10,000: peak memory", long[1], short[1], "MB", at_most=1.1)

    for trials, rounds in ((2000, 300), (20, 20_000)):
        timed = partial(_seconds, *ring(30, rounds, "--trials", trials, "--record-every", 20))
        seconds = medians({"one": timed, "two": partial(timed, "--jobs", 2)}, repeats)
        what = f"{trials:,} trials: time with 1 job / with 2"
        yield ratio(what, seconds["one"], seconds["two"], "s", at_least=1.7)


def _simulate_example1() -> float:
    began = time.perf_counter()
    dremnet.simulate("example1", 1000)
    return time.perf_counter() - began


def _plain_loop() -> float:
    """The seconds that 1,000 trials would take, one sensor and round at a time."""
    scenario = dremnet.load_scenario("example1").resolved
    theta, matrices = np.array(scenario["theta"]), np.array(scenario["topology"]["matrices"])
    cycles = [np.array(cycle) for cycle in scenario["source"]["regressors"]]
    deviations, mu = np.sqrt(scenario["source"]["noise_variance"]), scenario["estimator"]["mu"]
    random, began = np.random.default_rng(0), time.perf_counter()
    for _ in range(_LOOP_TRIALS):
        estimates, windows, outputs = np.zeros((4, 2)), np.zeros((4, 2, 2)), np.zeros((4, 2))
        for k in range(scenario["rounds"] + 1):
            previous = estimates.copy()
            for i, cycle in enumerate(cycles):
                phi = cycle[k % len(cycle)]
                windows[i] = phi, windows[i, 0].copy()
                outputs[i] = phi @ theta + deviations[i] * random.normal(), outputs[i, 0]
                if k:
                    (a, b), (c, d) = windows[i]
                    delta, mixed = a * d - b * c, np.array([[d, -b], [-c, a]]) @ outputs[i]
                    combined = matrices[(k - 1) % 3, i] @ previous
                    gain = 1.8 / k * delta / (mu[i] + delta**2)
                    estimates[i] = combined + gain * (mixed - delta * combined)
    return (time.perf_counter() - began) * 1000 / _LOOP_TRIALS


def _seconds(*arguments: object) -> float:
    return _seconds_and_megabytes(*arguments)[0]


def _seconds_and_megabytes(*arguments: object) -> tuple[float, float]:
    """Start-up is left out of the time."""
    with start("simulate", *arguments) as running:
        _, status, usage = os.wait4(running.process.pid, 0)
        running.process.returncode = status
        summary = running.summary()
    return summary["rounds"] / summary["rounds_per_second"], usage.ru_maxrss / 1000
