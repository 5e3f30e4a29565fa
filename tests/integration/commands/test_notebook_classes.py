"""Classes that have no file to load, as in a notebook or in the running script."""

import sys
import threading

import pytest

import dremnet

from support.scenarios import small

# Each round adds GAIN times the regressor to the estimate, so the answer is known.
SCRIPT = """
from typing import NamedTuple
import numpy as np
import dremnet
from neighbour import ONE

class State(NamedTuple):
    theta: np.ndarray

class Adding(dremnet.Algorithm, kind="mine"):
    def start(self, theta): return State(theta)
    def send(self, state, step): return state, state
    def update(self, state, step, inbox): return State(inbox.mean().theta + GAIN * step.phi)
    def estimate(self, state): return state.theta

class Steady(dremnet.Source, kind="steady"):
    def regressors(self, rounds): return np.full((1, 1, 2), ONE)

class Pair(dremnet.Topology, kind="pair"):
    def edges(self, k): return [(1, 2)]

scenario = {"sensors": 2, "rounds": 10, "theta": [0, 0], "estimator": {"kind": "mine"},
            "source": {"kind": "steady"}, "topology": {"kind": "pair"}}

def expect(value):
    assert np.allclose(RUN.final, value), (value, RUN.final)

GAIN = 1
exec(GO); expect(10)
GAIN = 2
exec(GO); expect(20)

class Edited(dremnet.Estimator, kind="mine"):
    def adapt(self, theta, phi, y, alpha): return theta - GAIN * phi

exec(GO); expect(-20)
print("as expected")
"""
DASK = """
from distributed import LocalCluster
cluster = LocalCluster(1, host="127.0.0.1", dashboard_address=None, processes={})
"""
WAYS = {
    "processes": ("", "dremnet.run(scenario)"),
    "jobs": ("", "dremnet.simulate(scenario, 4, jobs=2)"),
    "dask": (DASK.format(True), "dremnet.simulate(scenario, scheduler=cluster.scheduler_address)"),
}


@pytest.mark.parametrize(
    "way", ["processes", "jobs", pytest.param("dask", marks=pytest.mark.lengthy)]
)
def test_other_processes_get_each_class_as_it_is_now(shell, way):
    before, call = WAYS[way]
    (shell.folder / "neighbour.py").write_text("ONE = 1.0")
    script = f"{before}\nGO = 'RUN = {call}'\n{SCRIPT}\n{'cluster.close()' if before else ''}"
    assert "as expected" in shell.spawn(sys.executable, "-c", script).finish()


def test_what_cannot_be_copied_is_named(plug_in, tmp_path):
    class Locked(dremnet.Estimator, kind="locked"):
        __module__, lock = "__main__", threading.Lock()

        def adapt(self, theta, phi, y, alpha):
            return theta + 1

    scenario = small(sensors=1, estimator={"kind": "locked"})
    assert dremnet.simulate(scenario).final.tolist() == [[40, 40]]
    with pytest.raises(dremnet.InputError, match=r"Locked cannot be copied.*lock.*file of its own"):
        dremnet.run(scenario, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
