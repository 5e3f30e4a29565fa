"""A user's own channel and attack, on real processes."""

import signal

import pytest
from numpy.testing import assert_allclose

import dremnet

from support import records
from support.scenarios import save, small

PLUGINS = """
import numpy as np
import dremnet

class Fading(dremnet.Channel, kind="fading"):
    def arrives(self, links):
        return links.uniform("fade") < 1 / abs(links.senders - links.receivers)

class TwoFaced(dremnet.Attack, kind="two-faced"):
    def forge(self, message, receiver, step):
        return message + np.where(receiver % 2, 5.0, -5.0) + receiver * step.normal("lie", 2)

class Unseeded(dremnet.Attack, kind="unseeded"):
    def forge(self, message, receiver, step):
        return np.random.random(message.shape)
"""
SPARSE = """
from typing import NamedTuple
import numpy as np
import dremnet

class Theta(NamedTuple):
    theta: np.ndarray

class Entry(NamedTuple):
    index: np.ndarray
    value: np.ndarray

class Sparse(dremnet.Algorithm, kind="sparse"):
    def start(self, theta):
        return Theta(theta)

    def send(self, state, step):
        return state, Entry((step.round + step.sensor) % self.dimension, 1 + step.y**2 % 1)

    def update(self, state, step, inbox):
        index, value = inbox.messages
        return Theta(state.theta + np.sum((index == np.arange(self.dimension)) * value, axis=0))

    def estimate(self, state):
        return state.theta
"""
FAULTS = [
    {"kind": "fading", "rounds": [5, 30]},
    {"kind": "two-faced", "nodes": [3], "rounds": [10, 25]},
    {"kind": "loss", "links": [[1, 2], [2, 3]], "probability": [0.1, 0.6], "symmetric": True},
    {"kind": "dropout", "probability": [0.1, 0.5, 0.3, 0.0]},
]
LATE_AND_ROUNDED = {
    "faults": [*FAULTS, {"kind": "delay", "by": [0, 2]}],
    "topology": {"kind": "random", "probability": 0.6},
    "exchanges": 3,
    "estimator": {"kind": "nlms", "bits": 16, "trigger": {"threshold": 0.05}},
}


@pytest.mark.parametrize("keys", [{}, LATE_AND_ROUNDED])
def test_a_run_equals_the_simulation_replays_and_opens_without_the_plug_ins(shell, plug_in, keys):
    plug_in(PLUGINS)
    table = small(faults=FAULTS, topology={"kind": "complete"}) | keys
    said = shell.run("run", save(shell.folder, table), "--plugin", "mine.py", "--out", "out")
    assert "leaves out the faulty sensor 3" in said
    simulated = dremnet.simulate(table).estimates
    assert_allclose(records.estimates(shell.folder / "out"), simulated, rtol=0, atol=1e-12)
    assert dremnet.replay(shell.folder / "out").ok
    if not keys:
        assert "--plugin" in shell.run("replay", "out", status=2)
        shell.run("report", "out")


def test_by_the_clock_and_with_exchanges_a_run_replays_and_is_exported(shell, plug_in):
    plug_in(PLUGINS)
    table = small(faults=FAULTS, topology={"kind": "complete"}, exchanges=2, period=0.1)
    table["network"] = {"sync": "clock"}
    shell.run("run", save(shell.folder, table), "--plugin", "mine.py", "--out", "out")
    shell.run("replay", "out", "--plugin", "mine.py", "--export", "again.toml")
    again = dremnet.simulate(shell.folder / "again.toml")
    assert_allclose(again.estimates, records.estimates(shell.folder / "out"), rtol=0, atol=1e-9)
    # A busy machine may lose further messages, but never delivers one that the script loses.
    real = dremnet.load_run(shell.folder / "out").summary["messages"]["delivered"]
    assert 0 < real <= dremnet.simulate(table).summary["messages"]["delivered"]


def test_an_index_arrives_whole_beside_rounded_floats(shell, plug_in):
    plug_in(SPARSE)
    table = small(dimension=20, rounds=30, estimator={"kind": "sparse", "bits": 8})
    shell.run("run", save(shell.folder, table), "--plugin", "mine.py", "--out", "out")
    run = dremnet.load_run(shell.folder / "out")
    assert run.final.all()  # 8 bits have no 9, 11, 13, 15 or 17 to 19
    assert_allclose(run.estimates, dremnet.simulate(table).estimates, rtol=0, atol=1e-12)
    assert run.summary["bytes_per_message"] == 8 + 1


def test_workers_get_the_plug_ins_of_every_variant(plug_in):
    plug_in(PLUGINS)
    vary = {"faults": [[], FAULTS[:1], FAULTS[1:2]]}
    here, there = (dremnet.compare(small(), vary=vary, trials=4, jobs=jobs) for jobs in (1, 2))
    assert [row["mse"] for row in here.table] == [row["mse"] for row in there.table]
    assert len({row["mse"] for row in here.table}) == 3


def test_they_are_added_to_a_live_run_and_exported(shell, plug_in):
    plug_in(PLUGINS)
    table = small(rounds=1_000_000, period=0.01, topology={"kind": "complete"})
    running = shell.start("run", save(shell.folder, table), "--plugin", "mine.py", "--out", "out")
    folder = shell.folder / "out"
    records.wait_for_rounds(folder, 3)
    assert "unseeded random" in shell.run("fault", "out", "unseeded", "nodes=[1]", status=2)
    assert "Fault 1 is in force" in shell.run("fault", "out", "two-faced", "nodes=[3]")
    dremnet.fault(folder, "fading")
    records.wait_for_rounds(folder, 5)
    running.send(signal.SIGINT)
    running.finish(1)
    shell.run("replay", "out", "--plugin", "mine.py", "--export", "again.toml")
    again = dremnet.simulate(shell.folder / "again.toml")
    assert [fault.kind for fault in again.scenario.faults] == ["two-faced", "fading"]
    assert_allclose(again.estimates, records.estimates(folder), rtol=0, atol=1e-9)
