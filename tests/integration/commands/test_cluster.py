"""Trials on a real Dask scheduler and workers, and what is said when they fail."""

import json
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import dremnet
from dremnet.coordinator.record.events import Observer
from dremnet.simulator.simulation import Study, simulate_scenario

from support import records
from support.processes import reserved_port, wait_until
from support.scenarios import save, small

LOSSY = small(rounds=20, faults=[{"kind": "loss", "probability": 0.3}])
DASK = Path(sys.executable).with_name("dask")
LOCAL = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
NO_DREMNET = ["--preload", "import sys\nsys.modules['dremnet'] = None"]
OTHER_VERSION = ["--preload", "from importlib import metadata\nmetadata.version = lambda _: '99'"]


class Cluster:
    """Its scheduler has no dremnet, and needs none."""

    def __init__(self, shell):
        self._shell, contact = shell, shell.folder / "scheduler.json"
        flags = ["--port", 0, "--scheduler-file", contact]
        self.scheduler = shell.spawn(DASK, "scheduler", *LOCAL, *NO_DREMNET, *flags)
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"), "a scheduler")
        self.address = json.loads(contact.read_text())["address"]

    def add_worker(self, *flags):
        one = ["--no-nanny", "--nthreads", 1]
        worker = self._shell.spawn(DASK, "worker", self.address, *LOCAL, *one, *flags)
        worker.wait_for("Registered to")
        return worker

    def simulate_until(self, mishap, out):
        """A simulation without end, with `mishap` called whenever a batch is done."""
        observer = Observer()
        observer.progress = lambda *_: mishap()
        study = Study(10**8, scheduler=self.address)
        simulate_scenario(dremnet.load_scenario(LOSSY), study, observer, out)


def require_finished_trials_kept(folder):
    summary = records.summary(folder)
    assert (summary["status"], summary["rounds"]) == ("failed", 20)
    assert summary["mse"] == pytest.approx(dremnet.simulate(LOSSY, summary["trials"]).mse[-1])


def test_a_cluster_changes_no_bit_and_the_death_of_its_scheduler_is_named(shell, tmp_path, caplog):
    cluster = Cluster(shell)
    cluster.add_worker()
    there, here = (dremnet.simulate(LOSSY, 2100, scheduler=at) for at in (cluster.address, None))
    assert_array_equal(there.estimates, here.estimates)
    assert_array_equal(there.mse_high, here.mse_high)
    with pytest.raises(dremnet.RunError, match="Lost the Dask scheduler"):
        cluster.simulate_until(cluster.scheduler.kill, tmp_path / "out")
    require_finished_trials_kept(tmp_path / "out")
    assert "Traceback" not in caplog.text


PLUGIN = """
import dremnet, tuning
class Mine(dremnet.Estimator, kind="mine"):
    def adapt(self, theta, phi, y, alpha):
        return theta + tuning.PULL
"""


@pytest.mark.lengthy
def test_a_worker_never_runs_a_plug_in_that_has_been_edited_since(shell):
    cluster = Cluster(shell)
    cluster.add_worker()
    (shell.folder / "mine.py").write_text(PLUGIN)
    (shell.folder / "tuning.py").write_text("PULL = 0.1")
    command = [
        "simulate",
        save(shell.folder, small(estimator={"kind": "mine"})),
        "--plugin",
        "mine.py",
    ]
    command += ["--scheduler", cluster.address, "--out", "out", "--overwrite"]
    assert "dremnet report out --plugin mine.py" in shell.run(*command)
    (shell.folder / "tuning.py").write_text("PULL = 0.25")
    assert "tuning.py has changed since a worker loaded it" in shell.run(*command, status=2)


@pytest.mark.lengthy
def test_the_death_of_the_last_worker_is_named(shell, tmp_path, monkeypatch):
    cluster = Cluster(shell)
    worker = cluster.add_worker()

    def mishap():
        monkeypatch.setattr("dremnet.simulator.cluster._PATIENCE_SECONDS", 2)
        worker.kill()

    with pytest.raises(dremnet.RunError, match="has no workers"):
        cluster.simulate_until(mishap, tmp_path / "out")
    require_finished_trials_kept(tmp_path / "out")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (NO_DREMNET, "cannot load dremnet"),
        pytest.param(OTHER_VERSION, "has dremnet 99", marks=pytest.mark.lengthy),
    ],
)
def test_a_worker_without_this_dremnet_is_named_and_left_running(shell, flags, cause):
    cluster = Cluster(shell)
    worker = cluster.add_worker(*flags)
    for _ in range(2):
        with pytest.raises(dremnet.RunError, match=f"worker at tcp://127.0.0.1:[0-9]+ {cause}"):
            dremnet.simulate(LOSSY, 10, scheduler=cluster.address)
    assert worker.popen.poll() is None


def test_an_unreachable_cluster_is_named(monkeypatch):
    monkeypatch.setattr("dremnet.simulator.cluster._PATIENCE_SECONDS", 0.2)
    with reserved_port() as port, pytest.raises(dremnet.RunError, match="Cannot reach a Dask"):
        dremnet.simulate(LOSSY, 10, scheduler=f"127.0.0.1:{port}")
