"""Many trials: their statistics, and spreading them over cores and a cluster."""

import os
import signal

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dremnet
from dremnet.simulator.batch import TrialBatch, run_batch

from support import records
from support.processes import is_alive, wait_until
from support.scenarios import small

LOSSY = small(rounds=20, faults=[{"kind": "loss", "probability": 0.3}])


def test_trials_together_give_the_statistics_of_trials_one_by_one():
    scenario = dremnet.load_scenario(LOSSY)
    singly = np.array([run_batch([scenario], TrialBatch([t]))[0].estimates for t in range(12)])
    errors = ((singly - scenario.theta) ** 2).sum(axis=3).mean(axis=2)
    together = dremnet.simulate(scenario, 12)
    assert len(set(errors[:, -1])) == 12
    assert_array_equal(singly[0], dremnet.simulate(scenario).estimates)
    assert_allclose(together.estimates, singly.mean(axis=0), atol=1e-12)
    assert_allclose(together.mse, errors.mean(axis=0))
    assert_allclose(together.trial_mse, errors[:, -1])
    assert_allclose(together.mse_by_sensor, ((singly - scenario.theta) ** 2).sum(axis=3).mean(0))
    margin = 2.201 * (1 + 5 / 12) * errors.std(axis=0, ddof=1) / np.sqrt(12)  # Student's, widened
    high = together.mse + margin + margin**2 / together.mse
    assert_allclose(together.mse_high, high, rtol=1e-4)


def test_jobs_change_no_bit():
    alone, shared = (dremnet.simulate(LOSSY, 2100, jobs=jobs) for jobs in (1, 2))
    assert_array_equal(shared.estimates, alone.estimates)
    assert_array_equal(shared.mse_high, alone.mse_high)


def test_jobs_need_neither_psutil_nor_pgrep_and_a_dead_worker_costs_no_finished_trial(shell):
    (shell.folder / "psutil.py").write_text("raise ImportError")
    bare = os.environ | {"PATH": "", "PYTHONPATH": str(shell.folder)}
    flags = ["loss", "--rounds", 20, "--trials", 10**8, "--jobs", 2, "--out", "out"]
    process = shell.start("simulate", *flags, env=bare)
    process.wait_for("round ")
    psutil.Process(process.pid).children()[-1].kill()
    assert "A worker process died" in process.finish(1)
    summary = records.summary(shell.folder / "out")
    assert (summary["status"], summary["rounds"]) == ("failed", 20)
    done = dremnet.simulate(shell.folder / "out" / "scenario.toml", summary["trials"])
    assert summary["mse"] == pytest.approx(done.mse[-1])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_a_simulation_that_is_stopped(shell, tmp_path, number):
    process = shell.start("simulate", "loss", "--trials", 10**7, "--jobs", 2, "--out", "out")
    process.wait_for("round ")
    workers = [child.pid for child in psutil.Process(process.pid).children(recursive=True)]
    assert len(workers) >= 2
    process.send(number)
    wait_until(lambda: not any(map(is_alive, workers)), "the end of every worker")
    if number == signal.SIGINT:
        assert "Interrupted after" in process.finish(1)
        assert records.summary(tmp_path / "out")["status"] == "interrupted"


@pytest.mark.lengthy
def test_a_hundred_thousand_sensors_fit():
    simulation = dremnet.simulate(small(100_000, 10, topology={"kind": "random"}, record_every=10))
    assert simulation.final.shape == (100_000, 2)
    assert simulation.mse[-1] < simulation.mse[0] / 20
