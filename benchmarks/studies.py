"""What random faults, sweeps and `stress` cost in the simulator."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import dremnet
from benchmarks.cost import cost
from benchmarks.measuring import Figure, medians, ratio
from benchmarks.product import DREMNET, RING, ring

_LMS = {"kind": "lms", "step": {"gain": 0.005, "power": 0}}
_BY_CHANCE: dict[str, tuple[dict[str, Any], float]] = {  # each with its target
    "a graph for each trial": ({"topology": {"kind": "random"}}, 5),
    "churn": ({"faults": [{"kind": "churn", "mtbf": 100, "mttr": 10}]}, 2.5),
    "sleep": ({"faults": [{"kind": "sleep", "probability": 0.3}]}, 2.5),
}
_SAMPLED_CASES = 6  # of every so many, one is simulated alone


class _Coin(dremnet.Channel, kind="benchmark-coin"):
    def arrives(self, links: dremnet.Links) -> Any:
        return links.uniform("coin") >= 0.3


def figures(repeats: int) -> Iterator[Figure]:
    base = dremnet.load_scenario(RING, theta=np.linspace(-2, 3, 5), rounds=400, estimator=_LMS)

    def simulation(trials: int, changes: dict[str, Any]) -> Callable[[], float]:
        return partial(_cpu, dremnet.simulate, dremnet.load_scenario(base, changes), trials)

    measures = {name: simulation(100, changes) for name, (changes, _) in _BY_CHANCE.items()}
    taken = medians(measures | {"ring": simulation(100, {})}, repeats)
    for name, (_, most) in _BY_CHANCE.items():
        yield ratio(f"{name}: CPU / a fixed ring's", taken[name], taken["ring"], "s", at_most=most)

    lossy = {"faults": [{"kind": "loss", "probability": 0.3}]}
    rates = {"faults.0.probability": np.linspace(0.05, 0.95, 10).tolist()}
    sweep = partial(_cpu, dremnet.compare, dremnet.load_scenario(base, lossy), (), rates)
    taken = medians({"ten": sweep, "one": simulation(20, lossy)}, repeats)
    yield ratio("ten loss rates: CPU / that of one", taken["ten"], taken["one"], "s", at_most=6)

    for trials in (1, 100):
        coin = simulation(trials, {"faults": [{"kind": "benchmark-coin"}]})
        taken = medians({"coin": coin, "loss": simulation(trials, lossy)}, repeats)
        what = f"a Channel that tosses a coin: CPU / loss's, {trials} trials"
        yield ratio(what, taken["coin"], taken["loss"], "s", at_most=1.5)

    base = dremnet.load_scenario(base, {"topology.reach": 2})
    cases = dremnet.stress(base).cases
    alone = [simulation(20, {"faults": case.faults}) for case in cases[::_SAMPLED_CASES]]
    measures = {
        "stress": partial(_cpu, dremnet.stress, base),
        "alone": lambda: len(cases) * float(np.mean([simulate() for simulate in alone])),
    }
    taken = medians(measures, repeats)
    what = f"stress: CPU / that of its {len(cases)} cases one by one"
    yield ratio(what, taken["stress"], taken["alone"], "s", at_most=0.5)

    short, long = (_megabytes_under_churn(rounds) for rounds in (5000, 50_000))
    yield ratio("churn, 50,000 rounds / 5,000: peak memory", long, short, "MB", at_most=1.1)


def _cpu(function: Callable[..., object], *arguments: object) -> float:
    began = time.process_time()
    function(*arguments)
    return time.process_time() - began


def _megabytes_under_churn(rounds: int) -> float:
    faults = 'faults=[{kind="churn", mtbf=100, mttr=10}, {kind="sleep", probability=0.3}]'
    flags = "--trials", 4, "--record-every", rounds // 1000, "--set", faults
    with TemporaryDirectory() as folder:
        return cost(*DREMNET, "simulate", *ring(30, rounds, *flags), "--out", folder).megabytes
