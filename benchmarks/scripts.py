"""The simulator against the scripts in plain.py, and against another installation."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import dremnet
from benchmarks import plain
from benchmarks.measuring import Figure, medians, ratio
from benchmarks.product import DREMNET, RING, baseline, ring, start

_SENSORS, _TRIALS = 30, 100
_ESTIMATORS: dict[str, dict[str, str]] = {
    "drem": {"kind": "drem"},
    "kreisselmeier": {"kind": "drem", "extension": "kreisselmeier"},
    "least-squares": {"kind": "least-squares"},
    "local-pe": {"kind": "local-pe"},
    "lms": {"kind": "lms", "step": "{gain=0.005, power=0}"},
}
_SCRIPTS: dict[str, tuple[Callable[..., list[float]], float]] = {  # each with its target
    "drem": (partial(plain.drem, window=True), 1.0),
    "kreisselmeier": (partial(plain.drem, window=False), 1.0),
    "least-squares": (plain.least_squares, 1.5),
    "lms": (plain.lms, 1.5),
}
_UNIT = "µs for each sensor and round"


def figures(repeats: int) -> Iterator[Figure]:
    for name in _SCRIPTS:
        for d, rounds in ((2, 1000), (5, 400), (10, 200)):
            yield _against_script(name, d, rounds, repeats)
    if other := baseline():
        for name in _ESTIMATORS:
            for d, trials, rounds in ((5, 100, 200), (5, 1, 3000), (50, 4, 100)):
                yield _against_baseline(other, name, d, trials, rounds, repeats)


def _against_script(name: str, d: int, rounds: int, repeats: int) -> Figure:
    theta, (script, target) = np.linspace(-2, 3, d), _SCRIPTS[name]
    tuning = {
        "least-squares": {},
        "lms": {"step": {"gain": plain.LMS_STEP, "power": 0}},
    }.get(name, {"mu": plain.MU, "step": {"gain": plain.GAIN}})
    estimator = {**_ESTIMATORS[name], **tuning}
    scenario = dremnet.load_scenario(RING, theta=theta, rounds=rounds, estimator=estimator)
    last_errors = {}

    def timed(who: str, simulate: Callable[[], float]) -> float:
        began = time.perf_counter()
        last_errors[who] = simulate()
        return 1e6 * (time.perf_counter() - began) / (_SENSORS * _TRIALS * rounds)

    ours = partial(timed, "ours", lambda: dremnet.simulate(scenario, _TRIALS).mse[-1])
    theirs = partial(timed, "theirs", lambda: script(theta, _SENSORS, _TRIALS, rounds)[-1])
    taken = medians({"ours": ours, "theirs": theirs}, repeats)
    if not 0.5 < last_errors["ours"] / last_errors["theirs"] < 2:
        raise RuntimeError(f"the script for {name} does another job: its MSE is {last_errors}")
    what = f"{name}, d = {d}: time / the plain script's"
    return ratio(what, taken["ours"], taken["theirs"], _UNIT, at_most=target)


def _against_baseline(
    other: list[str], name: str, d: int, trials: int, rounds: int, repeats: int
) -> Figure:
    keys = {f"estimator.{key}": value for key, value in _ESTIMATORS[name].items()}
    keys["theta"] = str(np.linspace(-2, 3, d).tolist())
    flags = [word for key, value in keys.items() for word in ("--set", f"{key}={value}")]

    def timed(program: list[str]) -> float:
        arguments = ring(_SENSORS, rounds, "--trials", trials, *flags)
        with start("simulate", *arguments, program=program) as running:
            return 1e6 / (_SENSORS * trials * running.summary()["rounds_per_second"])

    taken = medians({"ours": partial(timed, DREMNET), "theirs": partial(timed, other)}, repeats)
    what = f"{name}, d = {d}, {trials} trials: time / the baseline's"
    return ratio(what, taken["ours"], taken["theirs"], _UNIT, at_most=1.05)
