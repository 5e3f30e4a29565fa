"""The socket-free logic under thousands of hostile schedules.

The simulator recomputes each record without any messages. It can agree only if every sensor used,
in every round, exactly the messages that the record says.
"""

from collections import Counter
from contextlib import closing

import pytest

import dremnet
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.scenario.faults import FAULT_SECTIONS
from dremnet.workflows.exporting import export_run
from dremnet.workflows.replaying import replay_folder

from support.in_memory import INJECTED, InjectedNetwork, Network
from support.scenarios import small

SCRIPT = [
    {"kind": "loss", "probability": 0.2},
    {"kind": "delay", "by": 2, "probability": 0.4},
    {"kind": "duplicate", "probability": 0.3},
    {"kind": "slow", "node": 1, "seconds": 0.1, "rounds": [2, 6]},
    {"kind": "crash", "node": 3, "rounds": [3, 4]},
]
BY_CHANCE = [
    {"kind": "sleep", "probability": 0.2},
    {"kind": "churn", "mtbf": 8, "mttr": 2, "nodes": [2]},
    {"kind": "noise", "variance": 0.01},
    {"kind": "equivocate", "nodes": [1], "offset": 0.5, "rounds": [2, 5]},
    {"kind": "delay", "by": [0, 2]},
    {"kind": "latency", "seconds": 0.1, "jitter": 0.1},
]
TRIGGER = {"kind": "nlms", "trigger": {"threshold": 0.6}}
TURNING = [[[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]], [[0.5, 0, 0.5], [0, 1, 0], [0.5, 0, 0.5]]]
SETTINGS = {
    "ring": {},
    "switching": {
        "topology": {"kind": "matrices", "matrices": TURNING},
        "estimator": {"order": "atc"},
    },
    "lookahead": {"network": {"lookahead": 3}},
    "scripted": {"faults": SCRIPT},
    "scripted, lookahead": {"faults": SCRIPT, "network": {"lookahead": 2}},
    "by chance": {"faults": BY_CHANCE, "network": {"cutoff": 0.18}},
    "silence": {"faults": SCRIPT + BY_CHANCE, "estimator": TRIGGER, "network": {"lookahead": 2}},
    "thinned, with memory": {"record_every": 3, "estimator": {"kind": "least-squares"}},
}


class EventCounter(Observer):
    def __init__(self):
        self.seen = Counter()

    def event(self, event):
        self.seen[event["event"]] += 1


ENOUGH = {"scripted": 350, "by chance": 120}  # where few messages are sent, links seldom die


@pytest.mark.parametrize(
    ("name", "schedules"),
    [(name, ENOUGH.get(name, 100)) for name in SETTINGS]
    + [pytest.param(name, 500, marks=pytest.mark.lengthy) for name in SETTINGS],
)
def test_no_schedule_deadlocks_or_mixes_rounds(tmp_path, name, schedules):
    scenario = dremnet.load_scenario(small(sensors=3, rounds=7, **SETTINGS[name]))
    events = EventCounter()
    for seed in range(schedules):
        with closing(Recorder(tmp_path, scenario, events, durable=False)) as recorder:
            Network(recorder, seed, mishaps=seed % 8).run()
            recorder.flush_last_round()
        replay = replay_folder(tmp_path, scenario, Observer())
        assert (replay.problem, replay.rounds) == (None, 7), f"seed {seed}"
        if seed % 10 == 7:
            export_run(tmp_path, scenario, tmp_path / "again.toml")
            again = dremnet.simulate(tmp_path / "again.toml").final
            assert again == pytest.approx(dremnet.load_run(tmp_path).final, abs=1e-9)
    for event in ("lost", "rejoined", "link_lost", "link_restored"):
        assert events.seen[event] >= 5, events.seen


@pytest.mark.parametrize("schedules", [30, pytest.param(300, marks=pytest.mark.lengthy)])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_fault_may_be_added_or_healed_at_any_moment(tmp_path, name, schedules):
    """Even when a sensor has just done the round that the fault then keeps it out of."""
    scenario = dremnet.load_scenario(small(sensors=3, rounds=9, **SETTINGS[name]))
    events = EventCounter()
    for seed in range(schedules):
        with closing(Recorder(tmp_path, scenario, events, durable=False)) as recorder:
            InjectedNetwork(recorder, seed, mishaps=1 + seed % 8).run()
            recorder.flush_last_round()
        replay = dremnet.replay(tmp_path)
        assert (replay.problem, replay.rounds) == (None, 9), f"seed {seed}"
    assert events.seen["fault_added"] > schedules


def test_the_schedules_inject_every_kind_of_fault():
    assert {fault["kind"] for fault in INJECTED} == set(FAULT_SECTIONS)
