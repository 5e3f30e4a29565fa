"""Ten times the rounds should take ten times as long, for each pair of topology and fault."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import dremnet
from benchmarks.measuring import Figure, medians, ratio

Keys = dict[str, Any]
_SENSORS, _ROUNDS, _MOST = 12, 150, 13
_LMS = {"kind": "lms", "step": {"gain": 0.05, "power": 0}}
_RING = [[i, i % _SENSORS + 1] for i in range(1, _SENSORS + 1)]
_TOPOLOGIES: dict[str, Keys] = {
    **{
        kind: {"topology": {"kind": kind}}
        for kind in ("ring", "complete", "ring-edge", "random", "random-directed")
    },
    "contacts": {
        "topology": {"kind": "contacts", "contacts": [[t, *link] for t, link in enumerate(_RING)]}
    },
    "radius": {
        "topology": {"kind": "radius", "radius": 8},
        "motion": {"kind": "walk", "mobile": _SENSORS},
    },
    "ring among those present": {"topology": {"kind": "ring", "among": "present"}},
}


def _throughout(kind: str, **keys: Any) -> Callable[[int], Keys]:
    return lambda _: {"faults": [{"kind": kind, **keys}]}


def _each_round(kind: str, **keys: Any) -> Callable[[int], Keys]:
    """A fault for every other round, as in a scenario that `replay --export` writes."""
    return lambda rounds: {
        "faults": [{"kind": kind, "rounds": [k, k], **keys} for k in range(1, rounds + 1, 2)]
    }


# Each gives the scenario's keys for a number of rounds.
_FAULTS: dict[str, Callable[[int], Keys]] = {
    "loss": _throughout("loss", probability=0.3),
    "slow bursts": _throughout("burst", enter=1e-4, leave=1e-4),
    "delay": _throughout("delay", by=[0, 5]),
    "duplicates": _throughout("duplicate", probability=0.3),
    "link noise": _throughout("noise", variance=0.01),
    "latency": _throughout("latency", seconds=0.1, jitter=0.05),
    "bandwidth": _throughout("bandwidth", bytes_per_second=100),
    "churn": _throughout("churn", mtbf=50, mttr=10),
    "sleep": _throughout("sleep", probability=0.3),
    "a trigger": lambda _: {"estimator": _LMS | {"trigger": {"threshold": 0.1}}},
    "cuts": _each_round("cut", links=[[1, 2]]),
    "partitions": _each_round("partition", groups=[[1, 2]]),
    "crashes": _each_round("crash", node=2),
    "pauses": _each_round("pause", node=2),
    "resets": _each_round("reset", node=2),
    "slowness": _each_round("slow", node=2, seconds=0.1),
    "misreadings": _each_round("misread", node=2, offset=1),
    "lies": _each_round("lie", node=2, value=1),
}
# These pairs show their growth only in a larger network, or over more rounds.
_LARGE = (
    ("random-directed", "a trigger", 300, 100),
    ("random", "slow bursts", 30, 300),
    ("ring", "lies", 12, 1000),
)


def figures(repeats: int) -> Iterator[Figure]:
    for case in _LARGE:
        yield _growth(*case, repeats)
    pairs = list(product(_TOPOLOGIES, _FAULTS))
    once = {pair: _growth(*pair, _SENSORS, _ROUNDS, 1).value for pair in pairs}
    # The largest of so many single timings is partly luck, so the worst are measured again.
    for pair in sorted(pairs, key=once.__getitem__)[-5:]:
        yield _growth(*pair, _SENSORS, _ROUNDS, repeats)


def _growth(topology: str, fault: str, sensors: int, rounds: int, repeats: int) -> Figure:
    cpu = partial(_cpu, topology, fault, sensors)
    cpu(10)  # which loads the libraries that it needs
    taken = medians({"few": partial(cpu, rounds), "many": partial(cpu, 10 * rounds)}, repeats)
    what = f"{fault}, {topology}: CPU for 10 times the rounds"
    return ratio(what, taken["many"], taken["few"], "s", at_most=_MOST)


def _cpu(topology: str, fault: str, sensors: int, rounds: int) -> float:
    table = {"sensors": sensors, "rounds": rounds, "theta": [2.5, -1.0], "estimator": _LMS}
    table |= {"source": {"kind": "gaussian"}} | _TOPOLOGIES[topology] | _FAULTS[fault](rounds)
    began = time.process_time()
    dremnet.simulate(table, 4)
    return time.process_time() - began
