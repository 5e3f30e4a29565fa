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

from support.in_memory import HOSTILE_SETTINGS, INJECTED, InjectedNetwork, Network
from support.scenarios import small


class EventCounter(Observer):
    def __init__(self):
        self.seen = Counter()

    def event(self, event):
        self.seen[event["event"]] += 1


# Where few messages are sent, links seldom die, so it takes more schedules to see them do so.
ENOUGH = {"scripted": 350, "by chance": 120, "silence": 250}


@pytest.mark.parametrize(
    ("name", "schedules"),
    [(name, ENOUGH.get(name, 100)) for name in HOSTILE_SETTINGS]
    + [pytest.param(name, 500, marks=pytest.mark.lengthy) for name in HOSTILE_SETTINGS],
)
def test_no_schedule_deadlocks_or_mixes_rounds(tmp_path, name, schedules):
    scenario = dremnet.load_scenario(small(sensors=3, rounds=7, **HOSTILE_SETTINGS[name]))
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
@pytest.mark.parametrize("name", HOSTILE_SETTINGS)
def test_a_fault_may_be_added_or_healed_at_any_moment(tmp_path, name, schedules):
    """Even when a sensor has just done the round that the fault then keeps it out of."""
    scenario = dremnet.load_scenario(small(sensors=3, rounds=9, **HOSTILE_SETTINGS[name]))
    events = EventCounter()
    for seed in range(schedules):
        with closing(Recorder(tmp_path, scenario, events, durable=False)) as recorder:
            InjectedNetwork(recorder, seed, mishaps=1 + seed % 8).run()
            recorder.flush_last_round()
        replay = dremnet.replay(tmp_path)
        assert (replay.problem, replay.rounds) == (None, 9), f"seed {seed}"
    assert events.seen["fault_added"] > schedules


class NoisyNetwork(InjectedNetwork):
    faults = ({"kind": "noise", "variance": 0.01},)


def test_noise_may_be_added_while_messages_of_least_squares_are_delayed(tmp_path):
    """Its messages take another form under noise, and the delayed ones still have the former."""
    faults = [{"kind": "delay", "by": [0, 2]}, {"kind": "loss", "probability": 0.3}]
    keys = {"estimator": {"kind": "least-squares"}, "faults": faults}
    scenario, events = dremnet.load_scenario(small(sensors=3, rounds=12, **keys)), EventCounter()
    for seed in range(40):
        with closing(Recorder(tmp_path, scenario, events, durable=False)) as recorder:
            NoisyNetwork(recorder, seed, mishaps=1 + seed % 8).run()
            recorder.flush_last_round()
        assert dremnet.replay(tmp_path).problem is None, f"seed {seed}"
    assert events.seen["fault_added"] > 20


def test_the_schedules_inject_every_kind_of_fault():
    assert {fault["kind"] for fault in INJECTED} == FAULT_SECTIONS.keys() - {"given"}
