"""Researchers' own code, in the simulator and as real processes."""

import numpy as np
import pytest

import dremnet

from support import records
from support.network import Cluster
from support.scenarios import save, small

ALL_THREE = """
import numpy as np
import dremnet
from neighbour import GAIN

class Sign(dremnet.Estimator, kind="sign"):
    def adapt(self, theta, phi, y, alpha):
        return theta + GAIN * alpha * phi * np.sign(y - (phi * theta).sum(-1, keepdims=True))

class Walk(dremnet.Source, kind="scaled"):
    def regressors(self, rounds):
        return self.options["size"] * self.normal("phi", rounds, self.dimension)

class Gossip(dremnet.Topology, kind="gossip"):
    def edges(self, k):
        yield 1 + (self.uniform(k, 2) * self.sensors).astype(int)
"""
USES_ALL_THREE = {
    "estimator": {"kind": "sign", "step": {"gain": 20, "offset": 20}},
    "source": {"kind": "scaled", "noise_variance": 0.01, "options": {"size": 2}},
    "topology": {"kind": "gossip"},
    "faults": [{"kind": "crash", "node": 2, "rounds": [20, 30]}],
}


def test_the_same_file_runs_as_processes_in_the_simulator_and_in_its_workers(shell, plug_in):
    (shell.folder / "neighbour.py").write_text("GAIN = 0.1")
    plug_in(ALL_THREE)
    scenario = small(rounds=300, **USES_ALL_THREE)
    shell.run("run", save(shell.folder, scenario), "--plugin", "mine.py", "--out", "out")
    real = records.estimates(shell.folder / "out")
    assert real[-1] == pytest.approx(np.tile([2.5, -1], (4, 1)), abs=0.1)
    assert real == pytest.approx(dremnet.simulate(scenario).estimates, rel=1e-12)
    assert dremnet.replay(shell.folder / "out").ok
    here, there = (dremnet.simulate(scenario, 5, jobs=jobs) for jobs in (1, 2))
    assert np.array_equal(here.mse, there.mse)


def test_a_plug_in_may_be_part_of_a_package(tmp_path, plug_in):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "__init__.py").write_text("GAIN = 0.1")
    plug_in(ALL_THREE.replace("from neighbour", "from ."), "lab/methods.py")
    scenario = small(sensors=2, **USES_ALL_THREE)
    final = dremnet.run(scenario, out=tmp_path / "out").final
    assert final == pytest.approx(dremnet.simulate(scenario).final, rel=1e-12)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = 1\nimport absent", r"ModuleNotFoundError.*mine.py, line 2"),
        ("def (", "SyntaxError.*line 1"),
        ("raise SystemExit(0)", "failed to load"),
        ("import dremnet\nclass A(dremnet.Topology, kind='ring'): pass", "is built in"),
        ("import dremnet\nclass A(dremnet.Source, kind='files'): pass", "is built in"),
        ("import dremnet\nclass A(dremnet.Estimator, kind='drem'): pass", "is built in"),
        ("import dremnet\ndremnet.run('example1')", "starts a run as it loads"),
    ],
)
def test_a_file_that_cannot_be_a_plug_in_says_why(plug_in, code, message):
    with pytest.raises(dremnet.InputError, match=message):
        plug_in(code)


@pytest.mark.parametrize(
    ("base", "method", "message"),
    [
        ("Estimator", "pass", r"defines adapt\(self"),
        ("Estimator", "def adapt(self, *_): 1 / 0", r"ZeroDivisionError.*mine.py, line 3"),
        ("Source", "def regressors(self, rounds): return [1, 2]", r"the shape \(2,\), where"),
        ("Source", "def regressors(self, rounds): return [[[1]]]", r"shape \(1, 1, 1\), where"),
        ("Topology", "def edges(self, k): return [(1, 2, 3), (2, 3, 1)]", "pairs of sensor ids"),
        ("Topology", "def edges(self, k): return [(1, 1.5)]", "pairs of sensor ids"),
        ("Topology", "def edges(self, k): pass", "pairs of sensor ids"),
        ("Topology", "def edges(self, k): return {(1, k)}", "outside 1 to 4"),
    ],
)
def test_a_faulty_plug_in_is_told_what_is_wrong(plug_in, base, method, message):
    plug_in(f"import dremnet\nclass Mine(dremnet.{base}, kind='mine'):\n    {method}")
    with pytest.raises(dremnet.InputError, match=message):
        dremnet.simulate(small(**{base.lower(): {"kind": "mine"}}))


def test_a_failure_in_a_sensor_process_names_the_line(plug_in, tmp_path):
    plug_in("import dremnet\nclass A(dremnet.Estimator, kind='a'):\n  def adapt(self, *_): 1 / 0")
    with pytest.raises(dremnet.InputError, match=r"Sensor 1: .*mine.py, line 3"):
        dremnet.run(small(sensors=1, estimator={"kind": "a"}), out=tmp_path / "out")


def test_a_sensor_with_an_older_copy_of_a_plug_in_is_refused_by_name(shell):
    for folder, gain, ending in ("hub", 0.5, "\n"), ("old", 0.4, "\n"), ("windows", 0.5, "\r\n"):
        (shell.folder / folder).mkdir()
        (shell.folder / folder / "mine.py").write_text(ALL_THREE, newline=ending)
        (shell.folder / folder / "neighbour.py").write_text(f"GAIN = {gain}\n", newline=ending)
    cluster = Cluster(shell, small(1, 5, estimator={"kind": "sign"}))
    coordinator = cluster.start_coordinator("--plugin", "hub/mine.py")
    refusal = "sensor 1 has other code than the coordinator for the plug-in estimator sign"
    assert refusal in cluster.start_node(1, "--plugin", "old/mine.py").finish(2)
    cluster.start_node(1, "--plugin", "windows/mine.py").finish()
    assert refusal in coordinator.finish()
