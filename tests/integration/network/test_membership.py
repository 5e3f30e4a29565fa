"""Runs without everyone: late sites, absent ones, slow ones and paused ones."""

import signal

import numpy as np
import pytest

import dremnet

from support import records
from support.network import Cluster, sensor_pids
from support.processes import reserved_port
from support.scenarios import small
from support.sites import make_rows, on_files, pooled, write_sites

AMONG_PRESENT = {"kind": "ring", "among": "present"}


@pytest.mark.parametrize("kind", ["pooled", "least-squares"])
def test_a_quorum_starts_the_run_and_late_sites_bring_all_their_rows(shell, kind):
    tables = [make_rows(10 + 5 * seed, seed) for seed in range(4)]
    files = write_sites(shell.folder, tables)
    keys = {"estimator": {"kind": kind}, "topology": AMONG_PRESENT, "network": {"quorum": 2}}
    cluster = Cluster(shell, on_files(files, **keys))
    coordinator, here = cluster.start_coordinator("--service"), []

    def join(*sensors):
        for sensor in sensors:
            cluster.start_node(sensor, "--data", files[sensor - 1])
            here.append(sensor - 1)

    def assert_fit_of_those_here():
        fit = pooled([tables[index] for index in here])[0]
        final = records.estimates(cluster.folder)[-1, here]
        np.testing.assert_allclose(final, [fit] * len(here), rtol=1e-9)

    join(1, 3)  # which are no neighbours in the whole ring
    rested = records.wait_for_event(cluster.folder, "resting")["round"]
    assert records.events(cluster.folder, "started")[0]["absent"] == [2, 4]
    assert_fit_of_those_here()
    join(4)
    records.wait_for_event(cluster.folder, "resting", 2)
    assert_fit_of_those_here()
    join(2)
    for process in (coordinator, *cluster.nodes.values()):
        process.finish()
    assert_fit_of_those_here()
    assert "The run starts without sensors 2, 4" in coordinator.output
    assert f"Round {rested + 1}: sensor 4 joined." in coordinator.output
    assert records.summary(cluster.folder)["caveats"] == []
    assert dremnet.replay(cluster.folder).ok


def test_a_spare_id_is_left_out_of_the_agreement(shell):
    files = write_sites(shell.folder, [make_rows(10, seed) for seed in range(3)])
    keys = {"estimator": {"kind": "pooled"}, "network": {"quorum": 2}}
    cluster = Cluster(shell, on_files(files, **keys))
    coordinator = cluster.start_coordinator()
    for sensor in (1, 2):
        cluster.start_node(sensor, "--data", files[sensor - 1])
    assert float(coordinator.finish().split("that are up agree to ")[1].split()[0]) < 1e-9


def test_a_quorum_cannot_be_more_than_everyone():
    with pytest.raises(dremnet.InputError, match=r"network\.quorum: there are only 4 sensors"):
        dremnet.load_scenario(small(network={"quorum": 5}))


def test_two_crashes_do_not_cut_a_ring_that_is_laid_among_the_present(tmp_path):
    tables = [make_rows(12, seed) for seed in range(6)]
    crashes = [{"kind": "crash", "node": node, "rounds": [1, 120]} for node in (2, 5)]
    scenario = on_files(write_sites(tmp_path, tables), faults=crashes, rounds=120)
    up = [0, 2, 3, 5]
    fit = pooled([tables[index] for index in up])[0]
    assert np.abs(dremnet.simulate(scenario).final[up] - fit).max() > 1e-3

    run = dremnet.run(scenario | {"topology": AMONG_PRESENT}, out=tmp_path / "out")
    np.testing.assert_allclose(run.final[up], [fit] * 4, rtol=1e-9)
    np.testing.assert_allclose(run.estimates, dremnet.simulate(run.scenario).estimates, atol=1e-9)
    messages = records.summary(run.folder)["messages"]
    assert (messages["sent"], messages["dropped"]) == (8 * 120, 0)
    assert dremnet.replay(run.folder).ok


def test_a_straggler_is_named_with_the_remedy_and_its_neighbours_are_not(shell):
    slow = {"kind": "slow", "node": 3, "seconds": 0.6, "rounds": [3, 9]}
    cluster = Cluster(shell, small(rounds=10_000, period=0.1, faults=[slow]))
    run = shell.start("run", cluster.scenario, "--out", cluster.folder)
    assert records.wait_for_event(cluster.folder, "kept_pace")["node"] == 3
    (event,) = records.events(cluster.folder, "straggler")
    assert event["node"] == 3
    assert event["seconds"] >= 0.5
    run.wait_for("rounds a second instead of 10. Mend its machine or its line, or stop it")


def test_a_sensor_that_was_paused_when_the_run_ended_learns_that_it_is_over(shell):
    cluster = Cluster(shell, small(sensors=3, rounds=60, period=0.02))
    coordinator = cluster.start_coordinator("--deadline", 0.5)
    paused, *_ = (cluster.start_node(sensor, "--wait", 30) for sensor in (1, 2, 3))
    sensor_pids(cluster.folder)
    paused.send(signal.SIGSTOP)
    assert "lost sensor 1" in coordinator.finish()
    paused.send(signal.SIGCONT)
    assert "The run ended after round 60: completed." in paused.finish()
    assert "Waiting" not in paused.output


def test_a_quorum_starts_when_the_sensor_that_nobody_reached_has_gone(shell):
    cluster = Cluster(shell, small(sensors=3, network={"quorum": 2, "deadline": 2.0}))
    coordinator = cluster.start_coordinator()
    with reserved_port() as closed:
        cluster.start_node(1)
        unreached = cluster.start_node(
            2, "--bind", "127.0.0.2", "--advertise", f"127.0.0.1:{closed}"
        )
        coordinator.wait_for("Waiting for the link from sensor 1 to sensor 2")
        cluster.start_node(3)
        records.wait_for_event(cluster.folder, "joined", node=3)
        unreached.send(signal.SIGTERM)
        assert "The run starts without sensor 2" in coordinator.finish()
