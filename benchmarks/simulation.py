"""The simulator against a plain loop, and how its time and memory grow."""

import time
from collections.abc import Iterator
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np

import dremnet
from benchmarks.cost import Cost, cost
from benchmarks.measuring import Figure, medians, ratio
from benchmarks.product import DREMNET, ring

_LOOP_TRIALS = 10  # a loop's time is proportional to its trials


def figures(repeats: int) -> Iterator[Figure]:
    seconds = medians({"loop": _plain_loop, "product": _simulate_example1}, repeats)
    what = "example1, 1,000 trials: plain loop / simulate"
    yield ratio(what, seconds["loop"], seconds["product"], "s", at_least=50)

    sizes = 10_000, 100_000
    small, large = (_cost("simulate", *ring(n, 100, "--record-every", 100)) for n in sizes)
    what = "100,000 sensors / 10,000"
    yield ratio(f"{what}: time", large.seconds, small.seconds, "s", at_most=12)
    yield ratio(f"{what}: peak memory", large.megabytes, small.megabytes, "MB", at_most=10)

    few, many = (_cost("simulate", "example1", "--trials", m).megabytes for m in (2000, 20_000))
    yield ratio("20,000 trials / 2,000: peak memory", many, few, "MB", at_most=1.1)
    short, long = (
        _cost("simulate", *ring(30, k, "--trials", 4, "--record-every", k // 1000)).megabytes
        for k in (10_000, 100_000)
    )
    yield ratio("100,000 rounds / 10,000: peak memory", long, short, "MB", at_most=1.1)

    for command, trials, rounds in (("simulate", 2000, 1000), ("compare", 20, 5000)):
        timed = partial(
            _seconds, command, *ring(30, rounds, "--trials", trials, "--record-every", 20)
        )
        seconds = medians({"one": timed, "two": partial(timed, "--jobs", 2)}, repeats)
        what = f"{command}, {trials:,} trials: time with 1 job / with 2"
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
    return _cost(*arguments).seconds


def _cost(*arguments: object) -> Cost:
    with TemporaryDirectory() as folder:
        return cost(*DREMNET, *arguments, "--out", folder)
