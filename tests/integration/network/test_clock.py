"""Rounds by the clock between real processes on loopback."""

import json
import os
import signal

import pytest
from numpy.testing import assert_allclose

import dremnet

from support import records
from support.network import Cluster, assert_converged_and_replays, sensor_pids
from support.processes import wait_until
from support.scenarios import save, small
from support.sites import make_rows, on_files, pooled, write_sites

CLOCK = {"period": 0.2, "network": {"sync": "clock"}}
# The wall clock of the process that loads it goes back an hour, then on by two, and so on.
STEPPING_CLOCK = """
import time
real = time.time
time.time = lambda: real() + 3600 * (-1) ** int(time.monotonic())
"""


def test_a_killed_sensor_costs_the_others_no_round(shell):
    folder = shell.folder / "run"
    run = shell.start("run", save(shell.folder, small(rounds=45, **CLOCK)), "--out", folder)
    pid = sensor_pids(folder)[2]
    records.wait_for_rounds(folder, 10)
    os.kill(pid, signal.SIGKILL)
    assert "lost sensor 2: its process was killed by signal 9" in run.finish()
    outages = assert_converged_and_replays(folder, survivors=(1, 3, 4)).summary["outages"]
    assert [outage["node"] for outage in outages if "node" in outage] == [2]


def test_steps_of_the_wall_clock_change_nothing(shell):
    (shell.folder / "sitecustomize.py").write_text(STEPPING_CLOCK)
    scenario, folder = save(shell.folder, small(rounds=25, **CLOCK)), shell.folder / "run"
    shell.run("run", scenario, "--out", folder, env=os.environ | {"PYTHONPATH": str(shell.folder)})
    summary = records.summary(folder)
    assert summary["messages"]["delivered"] > 0.9 * 25 * 8
    assert not any("node" in outage for outage in summary["outages"])
    assert abs(records.events(folder, "started")[0]["time"] - scenario.stat().st_mtime) > 3000


def test_sites_keep_their_estimates_up_to_date_while_the_coordinator_is_stopped(shell):
    """Sensor 3 cannot be dialled, so it hears its neighbours only through the coordinator."""
    tables = [make_rows(40, seed, noise=1.0) for seed in range(3)]
    table = on_files(None, sensors=3, estimator={"kind": "pooled"}, **CLOCK)
    cluster, shown = Cluster(shell, table), shell.folder / "estimate.json"
    cluster.start_coordinator()
    flags = {1: ["--estimate-file", shown], 2: [], 3: ["--outbound-only"]}
    for sensor, path in enumerate(write_sites(shell.folder, tables), 1):
        cluster.start_node(
            sensor, "--data", path, "--state", shell.folder / "state", *flags[sensor]
        )
    records.wait_for_rounds(cluster.folder, 3)
    cluster.coordinator.send(signal.SIGTERM)
    assert "The sensors go on" in cluster.coordinator.finish(1)
    wait_until(lambda: json.loads(shown.read_text())["round"] > 45, "rounds without a coordinator")
    assert_allclose(json.loads(shown.read_text())["estimate"], pooled(tables)[0], rtol=1e-9)
    cluster.start_coordinator("--resume").finish()
    for node in cluster.nodes.values():
        node.finish()
    run = dremnet.load_run(cluster.folder)
    assert_allclose(run.final, [pooled(tables)[0]] * 3, rtol=1e-9)
    assert [site.rows_used for site in run.fit.sites] == [40] * 3 and not run.summary["caveats"]
    assert records.events(cluster.folder, "collected")


def test_a_period_that_no_machine_keeps_is_said_to_be_too_short(shell):
    scenario = save(shell.folder, small(rounds=3000))
    output = shell.run("run", scenario, "--sync", "clock", "--period", 1e-4, "--out", "run")
    assert "the period is too short" in output and "would do" in output
    assert dremnet.replay(shell.folder / "run").problem is None


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"period": 0}, "period: rounds by the clock need a length"),
        ({"network.cutoff": 0.3}, "cannot be more than 0.2 seconds"),
        (
            {"topology.weights": "push", "estimator.kind": "least-squares"},
            "cannot know of the loss",
        ),
        ({"topology.among": "present"}, "must agree on who is down"),
    ],
)
def test_what_cannot_be_right_without_the_barrier_is_refused(changes, reason):
    with pytest.raises(dremnet.InputError, match=reason):
        dremnet.load_scenario(small(**CLOCK), changes)


def test_given_messages_are_only_for_the_simulator(tmp_path):
    given = {"kind": "given", "link": [1, 2], "rounds": [2, 2], "values": [[1.0]]}
    with pytest.raises(dremnet.InputError, match="only `dremnet simulate` takes it"):
        dremnet.run(small(faults=[given]), out=tmp_path)
    with pytest.raises(dremnet.InputError, match="must have 2 numbers"):
        dremnet.simulate(small(faults=[given]))


@pytest.mark.parametrize("excluded", [([], [3]), ([3], [])], ids=["left out", "let in"])
def test_a_changed_exclusion_reaches_sensors_that_went_on_without_the_coordinator(shell, excluded):
    before, after = excluded
    tables = [make_rows(20, site, (site, 2, -0.5)) for site in (1, 2, 3)]
    table = on_files(None, {"exclude": before}, sensors=3, estimator={"kind": "pooled"}, **CLOCK)
    cluster = Cluster(shell, table)
    cluster.start_coordinator()
    for sensor, path in enumerate(write_sites(shell.folder, tables), 1):
        cluster.start_node(sensor, "--data", path)
    records.wait_for_rounds(cluster.folder, 3)
    cluster.coordinator.kill()
    cluster.start_coordinator("--resume", "--set", f"source.exclude={after}").finish()
    run, counted = dremnet.load_run(cluster.folder), tables[:2] if after else tables
    assert_allclose(run.final, [pooled(counted)[0]] * 3, rtol=1e-9)
    assert_allclose(run.fit.standard_errors, pooled(counted)[1], rtol=1e-9)
    assert [site.rows_used for site in run.fit.sites] == [20, 20, 0 if after else 20]
