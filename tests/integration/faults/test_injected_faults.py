"""Faults that are added to a live run, and the scenario that is exported from what happened."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dremnet

from support import records
from support.network import Cluster
from support.scenarios import save, small
from support.sites import make_rows, on_files, write_sites

ENDLESS = small(rounds=1_000_000, period=0.01, network={"deadline": 1})


def start_run(shell, table=ENDLESS):
    running = shell.start("run", save(shell.folder, table), "--out", "demo")
    records.wait_for_rounds(shell.folder / "demo", 3)
    return running, shell.folder / "demo"


def stop(process, folder):
    records.wait_for_rounds(folder, 3)
    process.send(signal.SIGINT)
    assert "Interrupted" in process.finish(1)


def assert_export_reproduces(shell, folder):
    assert "Verified" in shell.run("replay", folder, "--export", "again.toml")
    again = dremnet.simulate(shell.folder / "again.toml")
    assert_allclose(again.estimates, records.estimates(folder), rtol=0, atol=1e-9)
    return again.scenario.resolved["faults"]


def test_the_command_adds_lists_and_heals_and_a_bad_fault_changes_nothing(shell):
    running, folder = start_run(shell)
    said = shell.run("fault", "demo", "partition", "groups=[[1,2]]")
    first = records.wait_for_event(folder, "fault_added")["round"]
    assert f"Fault 1 is in force from round {first:,}" in said
    assert "probability" in shell.run("fault", "demo", "loss", "probability=2", status=2)
    assert "9" in shell.run("fault", "demo", "crash", "node=9", status=2)
    assert shell.run("fault", "demo").startswith("1. partition")
    shell.run("fault", "demo", "--heal", 1)
    idle = shell.run("fault", "demo", "cut", "links=[[1,3]]", "--for", 1)
    assert "no effect: the topology has no such link" in " ".join(idle.split())
    assert shell.run("fault", "demo") == "No fault is in force.\n"
    stop(running, folder)
    assert "is over" in shell.run("fault", "demo", "cut", "links=[[1,2]]", status=1)

    run, healed = dremnet.load_run(folder), records.wait_for_event(folder, "fault_healed")["round"]
    script = [{"kind": "partition", "groups": [[1, 2]], "rounds": [first, healed - 1]}]
    scripted = dremnet.simulate(ENDLESS | {"rounds": int(run.rounds[-1]), "faults": script})
    assert_allclose(run.estimates, scripted.estimates, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "keys", [{}, {"period": 0, "network": {"lookahead": 8}}], ids=["paced", "ahead"]
)
def test_each_kind_can_be_injected(shell, keys):
    running, folder = start_run(shell, ENDLESS | keys)
    for kind, values in {
        "loss": {"probability": 0.3},
        "delay": {"by": [0, 3]},
        "noise": {"variance": 0.01},
        "sleep": {"probability": 0.3},
        "lie": {"node": 1, "value": 3},
        "misread": {"node": 2, "offset": 1},
        "latency": {"seconds": 0.005},
        "crash": {"node": 3},
        "churn": {"mtbf": 20, "mttr": 3},
    }.items():
        added = dremnet.fault(folder, kind, duration=12, **values)
        assert added.last_round == added.first_round + 11
    records.wait_for_rounds(folder, 14)
    assert dremnet.faults(folder) == []
    stop(running, folder)
    assert len(assert_export_reproduces(shell, folder)) == 9


@pytest.mark.parametrize(("kind", "keys"), [("latency", {}), ("slow", {"node": 2})])
def test_a_heal_does_not_wait_for_the_fault_that_it_ends(shell, kind, keys):
    running, folder = start_run(shell)
    added = dremnet.fault(folder, kind, seconds=10_000, **keys)
    (healed,) = dremnet.heal(folder)
    assert healed.last_round == added.first_round - 1
    stop(running, folder)
    assert_export_reproduces(shell, folder)
    assert "report.html" in shell.run("report", folder)


def test_a_healed_reset_does_not_act_in_the_round_that_was_open(shell):
    slow = {"kind": "slow", "node": 1, "seconds": 0.1}  # so that a round is nearly always open
    running, folder = start_run(shell, ENDLESS | {"faults": [slow]})
    added = dremnet.fault(folder, "reset", node=3)
    records.wait_for_rounds(folder, 2)
    (healed,) = dremnet.heal(folder, added.number)
    stop(running, folder)
    lines = map(json.loads, (folder / "rounds.jsonl").read_text().splitlines())
    reset_in = [line["round"] for line in lines if line.get("fresh")]
    assert reset_in == list(range(added.first_round, healed.last_round + 1))


def test_a_second_delay_waits_until_the_sensors_have_kept_enough_messages(shell):
    running, folder = start_run(shell, ENDLESS | {"period": 0.03})
    records.wait_for_rounds(folder, 30)
    with ThreadPoolExecutor() as pool:
        first = pool.submit(dremnet.fault, folder, "delay", by=40, links=[[1, 2]])
        records.wait_for_event(folder, "fault_added")
        second = dremnet.fault(folder, "delay", by=30, links=[[3, 4]])
        assert second.first_round >= first.result().first_round - 10
    stop(running, folder)
    assert [fault["kind"] for fault in assert_export_reproduces(shell, folder)] == ["delay"] * 2


def test_a_hundred_calls_at_once_each_add_their_own_fault(shell):
    running, folder = start_run(shell)
    with ThreadPoolExecutor(100) as pool:
        added = list(pool.map(lambda v: dremnet.fault(folder, "lie", node=1, value=v), range(100)))
    assert [fault.keys["value"] for fault in added] == list(range(100))
    assert len(dremnet.faults(folder)) == 100
    stop(running, folder)


def test_injected_faults_a_pause_a_kill_and_a_resume_replay_and_are_exported(shell):
    cluster = Cluster(shell, ENDLESS | {"estimator": {"extension": "kreisselmeier"}})
    cluster.start_coordinator()
    for sensor in (1, 2, 3, 4):
        cluster.start_node(sensor)
    folder = cluster.folder
    records.wait_for_rounds(folder, 5)
    loss = dremnet.fault(folder, "loss", probability=0.3)

    cluster.nodes[2].send(signal.SIGSTOP)
    records.wait_for_event(folder, "lost", node=2)
    records.wait_for_rounds(folder, 3)
    cluster.nodes[2].send(signal.SIGCONT)
    records.wait_for_event(folder, "rejoined", node=2)
    cluster.nodes[3].kill()
    records.wait_for_event(folder, "lost", node=3)
    records.wait_for_rounds(folder, 3)
    cluster.start_node(3)
    records.wait_for_event(folder, "rejoined", node=3)

    cluster.coordinator.kill()
    cluster.start_coordinator("--resume")
    records.wait_for_event(folder, "resumed")
    records.wait_for_rounds(folder, 5)
    assert dremnet.faults(folder) == [loss]
    assert [each.number for each in dremnet.heal(folder)] == [1]
    stop(cluster.coordinator, folder)
    faults = assert_export_reproduces(shell, folder)
    assert {(1, "loss"), (2, "pause")} <= {(f.get("node", 1), f["kind"]) for f in faults}
    assert any(fault.get("node") == 3 for fault in faults)


def test_a_sensor_forgets_the_round_that_an_injected_pause_cancels(shell):
    """Sensor 3 does not hear the slow one, so it has nearly always done the round that is open."""
    slow = {"kind": "slow", "node": 1, "seconds": 0.3}
    cluster, shown = Cluster(shell, ENDLESS | {"faults": [slow]}), shell.folder / "estimate.json"
    cluster.start_coordinator()
    for sensor in (1, 2, 3, 4):
        cluster.start_node(sensor, *(["--estimate-file", shown] if sensor == 3 else []))
    records.wait_for_rounds(cluster.folder, 2)
    dremnet.fault(cluster.folder, "pause", node=3, duration=1)
    records.wait_for_rounds(cluster.folder, 2)
    to_the_end = dremnet.fault(cluster.folder, "pause", node=3)
    stop(cluster.coordinator, cluster.folder)
    cluster.nodes[3].finish()

    assert dremnet.replay(cluster.folder).problem is None
    last = json.loads(shown.read_text())
    assert last["round"] == to_the_end.first_round - 1
    assert last["estimate"] == dremnet.load_run(cluster.folder).final[2].tolist()


@pytest.mark.parametrize("flags", [[], ["--allow-faults"]])
def test_a_service_takes_faults_only_if_allowed(shell, flags):
    cluster = Cluster(shell, small(1, period=0.05, rounds=1_000_000))
    cluster.start_coordinator("--service", *flags)
    cluster.start_node(1)
    records.wait_for_event(cluster.folder, "joined")
    said = shell.run("fault", cluster.folder, "sleep", "probability=0.5", status=0 if flags else 2)
    assert ("is in force" if flags else "--allow-faults") in said


def test_a_run_on_rows_that_stayed_at_the_sites_says_why_it_has_no_export(tmp_path):
    files = write_sites(tmp_path, [make_rows(20, seed) for seed in range(3)])
    run = dremnet.simulate(on_files(files), out=tmp_path / "run")
    dremnet.replay(run.folder, export=tmp_path / "again.toml")
    assert np.array_equal(dremnet.simulate(tmp_path / "again.toml").final, run.final)
    with pytest.raises(dremnet.InputError, match="exists already"):
        dremnet.replay(run.folder, export=tmp_path / "again.toml")
    save(run.folder, on_files(sensors=3)).replace(run.folder / "scenario.toml")
    with pytest.raises(dremnet.InputError, match="rows stayed at the sites"):
        dremnet.replay(run.folder, export=tmp_path / "other.toml")
