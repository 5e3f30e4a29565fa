"""A coordinator dies, and another carries on."""

import pytest
from numpy.testing import assert_array_equal

import dremnet

from support import records
from support.network import Cluster
from support.processes import reserved_port
from support.scenarios import save, small


@pytest.mark.parametrize(
    "keys",
    [{}, {"record_every": 7, "estimator": {"kind": "least-squares"}}],
    ids=["plain", "thinned, with memory"],
)
def test_no_round_is_lost_or_recorded_twice_even_after_torn_writes(shell, keys):
    table = small(sensors=3, rounds=600, faults=[{"kind": "loss", "probability": 0.2}], **keys)
    with reserved_port() as port:
        cluster = Cluster(shell, table, port)
        cluster.start_coordinator("--period", 0.02)
        nodes = [cluster.start_node(sensor) for sensor in (1, 2, 3)]
        records.wait_for_rounds(cluster.folder, 20)
        cluster.coordinator.kill()
        for name, torn in (
            ("estimates.csv", "1999,1,2.4"),
            ("rounds.jsonl", '{"round": 19'),
            ("events.jsonl", '{"event": "lo'),
        ):
            with (cluster.folder / name).open("a") as file:
                file.write(torn)
        resumed = cluster.start_coordinator("--resume", "--lookahead", 50)
        assert "Resuming after round" in resumed.finish()
    assert all("completed" in node.finish() for node in nodes)
    run, unbroken = dremnet.load_run(cluster.folder), dremnet.simulate(table)
    assert_array_equal(run.rounds, unbroken.rounds)
    assert_array_equal(run.estimates, unbroken.estimates)
    assert run.summary["messages"]["dropped"] == unbroken.summary["messages"]["dropped"]
    assert dremnet.replay(cluster.folder).problem is None


def test_a_round_that_was_half_recorded_is_done_again_by_new_sensors(shell):
    table = small(sensors=2, rounds=30)
    cluster = Cluster(shell, table)
    dremnet.run(table | {"rounds": 20}, out=cluster.folder)
    estimates = cluster.folder / "estimates.csv"
    estimates.write_bytes(estimates.read_bytes()[:-10])
    coordinator = cluster.start_coordinator("--resume")
    for sensor in (1, 2):
        cluster.start_node(sensor)
    assert "Resuming after round 19." in coordinator.finish()
    assert_array_equal(records.estimates(cluster.folder), dremnet.simulate(table).estimates)
    assert dremnet.replay(cluster.folder).problem is None


def test_sensors_wait_only_so_long_for_a_dead_coordinator(shell):
    with reserved_port() as port:
        cluster = Cluster(shell, small(sensors=1, rounds=100_000, period=0.01), port)
        cluster.start_coordinator()
        node = cluster.start_node(1, "--wait", 3)
        records.wait_for_rounds(cluster.folder, 5)
        cluster.coordinator.kill()
        assert "Gave up on the coordinator" in node.finish(1)


def test_resuming_with_another_scenario_is_refused_and_changes_nothing(shell, tmp_path):
    dremnet.run(small(rounds=3), out=tmp_path / "old")
    before = {path: path.read_bytes() for path in (tmp_path / "old").iterdir()}
    flags = ["--bind", "127.0.0.1:0", "--out", "old", "--resume"]
    output = shell.run("coordinator", save(tmp_path, small(seed=8)), *flags, status=2)
    assert "its 'seed' differs" in output
    assert {path: path.read_bytes() for path in (tmp_path / "old").iterdir()} == before
