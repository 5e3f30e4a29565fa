"""Faults that nobody announced, done to real processes."""

import os
import resource
import signal
import sys

import numpy as np
import psutil
import pytest

import dremnet

from support import records
from support.network import Cluster, assert_converged_and_replays, sensor_pids
from support.processes import is_alive, wait_until
from support.scenarios import save, small


def start_run(shell, rounds=250, **keys):
    """Sensor 1 is slow, which paces a run even when it has lookahead."""
    pace = [{"kind": "slow", "node": 1, "seconds": 0.02}]
    table = small(rounds=rounds, faults=pace, **{"network": {"deadline": 1.0}} | keys)
    folder = shell.folder / "run"
    process = shell.start("run", save(shell.folder, table), "--out", folder)
    pids = sensor_pids(folder)
    records.wait_for_rounds(folder, 10)
    return process, folder, pids


@pytest.mark.parametrize("lookahead", [1, 10])
def test_the_run_goes_on_without_a_killed_sensor(shell, lookahead):
    process, folder, pids = start_run(shell, 200, network={"lookahead": lookahead})
    os.kill(pids[3], signal.SIGKILL)
    assert "lost sensor 3: " in process.finish()
    run = assert_converged_and_replays(folder, survivors=[1, 2, 4])
    (outage,) = run.summary["outages"]
    assert (outage["node"], outage["last_round"]) == (3, 200)
    assert run.summary["messages"]["dropped"] == 2 * (201 - outage["first_round"])


@pytest.mark.parametrize("kind", ["drem", "least-squares"])
def test_a_paused_sensor_is_lost_once_and_used_again_when_it_wakes(shell, kind):
    process, folder, pids = start_run(shell, estimator=small()["estimator"] | {"kind": kind})
    os.kill(pids[2], signal.SIGSTOP)
    assert records.wait_for_event(folder, "lost", node=2)["reason"] == "no answer for 1 s"
    records.wait_for_rounds(folder, 20)
    os.kill(pids[2], signal.SIGCONT)
    assert records.wait_for_event(folder, "rejoined", node=2)["pid"] == pids[2]
    process.finish()
    assert_converged_and_replays(folder, survivors=[1, 2, 3, 4])
    assert len(records.events(folder, "lost", node=2)) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a run uses TCP throughout")
@pytest.mark.lengthy
def test_a_run_uses_tcp_only_to_reach_a_sensor_that_was_started_by_hand(shell):
    def tcp_ports(sensor):
        connections = psutil.Process(pids[sensor]).net_connections("tcp")
        return [each.raddr.port for each in connections if each.raddr]

    process, folder, pids = start_run(shell, 400, network={"deadline": 2.0})
    assert not any(map(tcp_ports, pids))
    os.kill(pids[3], signal.SIGKILL)
    address = records.wait_for_event(folder, "listening")["address"]
    records.wait_for_event(folder, "lost", node=3)
    by_hand = shell.start("node", "--id", 3, "--coordinator", address)
    port = records.wait_for_event(folder, "rejoined", node=3)["port"]
    wait_until(lambda: port in tcp_ports(2), "its neighbour dialled it")
    assert tcp_ports(1) == []
    process.finish()
    by_hand.finish()
    assert_converged_and_replays(folder, survivors=[1, 2, 3, 4])
    assert not records.events(folder, "link_lost")


def test_a_sensor_that_stays_paused_does_not_outlive_the_run(shell):
    process, folder, pids = start_run(shell, 100)
    os.kill(pids[2], signal.SIGSTOP)
    process.finish()
    assert not any(map(is_alive, pids.values()))
    assert records.summary(folder)["status"] == "completed"


def test_a_restarted_sensor_rejoins_from_a_new_port_with_its_last_estimate(shell):
    table = small(sensors=3, rounds=100_000, period=0.01)
    table["source"] = {
        "kind": "periodic",
        "regressors": [[[1, 0], [0, 1]], [[1, 0]], [[0, 1]]],
        "noise_variance": 0.001,
    }
    cluster = Cluster(shell, table)
    folder, coordinator = cluster.folder, cluster.start_coordinator()
    for sensor in (1, 2, 3):
        cluster.start_node(sensor)
    records.wait_for_rounds(folder, 150)
    cluster.nodes[2].kill()
    records.wait_for_event(folder, "lost", node=2)
    cluster.start_node(2)
    rejoined = records.wait_for_event(folder, "rejoined", node=2)
    records.wait_for_rounds(folder, 10)
    coordinator.send(signal.SIGINT)
    coordinator.finish(1)

    assert rejoined["pid"] == cluster.nodes[2].pid
    # Sensor 2 cannot learn alone, so starting it from zero would drag everyone back.
    assert np.abs(records.estimates(folder)[150:] - [2.5, -1]).max() < 0.1
    assert dremnet.replay(folder).problem is None
    assert all("interrupted" in node.finish() for node in cluster.nodes.values())


def test_losing_every_sensor_ends_the_run_with_readable_files(shell):
    process, folder, pids = start_run(shell, 100_000)
    for pid in pids.values():
        os.kill(pid, signal.SIGKILL)
    assert "Every sensor was lost" in process.finish(1)
    assert dremnet.load_run(folder).status == "failed"
    assert dremnet.replay(folder).problem is None


def test_a_full_disk_ends_the_run_with_readable_files(shell, tmp_path):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))

    output = shell.run("run", "example1", "--out", "full", status=1, preexec_fn=limit_file_size)
    run = dremnet.load_run(tmp_path / "full")
    assert run.status == "failed"
    assert 100 < run.rounds[-1] == run.summary["rounds"] < 1000
    assert f"File too large. It holds the rounds up to {run.rounds[-1]}." in output
    assert dremnet.replay(tmp_path / "full").problem is None


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_is_readable_and_marked_interrupted(shell, number):
    process, folder, pids = start_run(shell, 100_000)
    process.send(number)
    assert "Interrupted after round" in process.finish(1)
    assert not any(map(is_alive, pids.values()))
    run = dremnet.load_run(folder)
    assert (run.status, run.summary["rounds"]) == ("interrupted", run.rounds[-1])
    assert dremnet.replay(folder).problem is None


def test_no_sensor_outlives_kill_9_of_the_run(shell):
    process, folder, pids = start_run(shell, 100_000)
    os.kill(pids[4], signal.SIGSTOP)
    process.kill()
    wait_until(lambda: not any(map(is_alive, pids.values())), "the end of every sensor")
    assert dremnet.load_run(folder).status == "unfinished"


def test_a_hundred_sensors_lose_nothing_under_the_defaults_and_few_open_files(shell, tmp_path):
    def lower_soft_limit():
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, hard))

    scenario = save(tmp_path, small(sensors=100, rounds=50))
    shell.run("run", scenario, "--out", "busy", preexec_fn=lower_soft_limit)
    summary = records.summary(tmp_path / "busy")
    assert (summary["messages"]["delivered"], summary["outages"]) == (50 * 200, [])


def test_a_sensor_that_is_busy_for_many_deadlines_is_not_taken_for_lost(shell, tmp_path):
    (tmp_path / "sluggish.py").write_text(
        "import time, dremnet\n"
        "class Sluggish(dremnet.Estimator, kind='sluggish'):\n"
        "    def adapt(self, theta, phi, y, alpha):\n"
        "        time.sleep(0.03)\n"
        "        return theta\n"
    )
    table = small(2, 100, estimator={"kind": "sluggish"}, topology={"kind": "isolated"})
    flags = ["--plugin", "sluggish.py", "--lookahead", 100, "--deadline", 1, "--out", "run"]
    shell.run("run", save(tmp_path, table), *flags)
    assert records.events(tmp_path / "run", "lost") == []
