"""Least squares short of full rank: today's rule, and the first release's in its own folders."""

import json
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dremnet

from support import records
from support.network import Cluster
from support.places import STORED

PHI = np.array([1.0, 100.0, 0.01])
THETA = np.array([2.0, 0.01, -1.0])
ONE_DIRECTION = {
    "sensors": 2,
    "rounds": 6,
    "theta": THETA.tolist(),
    "source": {"kind": "periodic", "regressors": [[PHI.tolist()]] * 2, "noise_variance": 0},
    "topology": {"kind": "complete"},
    "estimator": {"kind": "least-squares", "initial": [1, 1, 1]},
}


@pytest.mark.parametrize("trials", [1, 100])
@pytest.mark.parametrize("forgetting", [1, 0.9])
def test_directions_that_no_row_has_reached_stay_put(trials, forgetting):
    scenario = dremnet.load_scenario(ONE_DIRECTION, {"estimator.forgetting": forgetting})
    projected = 1 + PHI * (PHI @ (THETA - 1)) / (PHI @ PHI)
    every = dremnet.simulate(scenario, trials)
    assert_allclose(every.estimates[1:], np.broadcast_to(projected, (6, 2, 3)), rtol=1e-9)
    thinned = dremnet.simulate(dremnet.load_scenario(scenario, {"record_every": 3}), trials)
    assert_array_equal(thinned.estimates, every.estimates[::3])


def test_a_run_replays_by_the_rule_of_its_release_even_without_a_summary(tmp_path):
    old = shutil.copytree(STORED / "first-release-least-squares", tmp_path / "old")
    new = dremnet.run(old / "scenario.toml", out=tmp_path / "new").folder
    assert np.abs(records.estimates(old) - records.estimates(new)).max() > 0.1
    for folder in (old, new):
        (folder / "summary.json").unlink()
        assert dremnet.replay(folder).problem is None
    events = [event | {"corrected_from": 1} for event in records.events(old)]
    (old / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    assert "Round 1" in dremnet.replay(old).problem


def test_a_resumed_run_of_the_first_release_replays(shell):
    stored = STORED / "first-release-least-squares"
    cluster = Cluster(
        shell, dremnet.load_scenario(stored / "scenario.toml").resolved | {"rounds": 8}
    )
    shutil.copytree(stored, cluster.folder)
    coordinator = cluster.start_coordinator("--resume")
    for sensor in (1, 2):
        cluster.start_node(sensor)
    assert "Resuming after round 2." in coordinator.finish()
    replay = dremnet.replay(cluster.folder)
    assert (replay.rounds, replay.problem) == (8, None)
