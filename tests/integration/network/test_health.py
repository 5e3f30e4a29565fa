"""What a live run shows of a network in parts, and of a coordinator that was away."""

import json
import re
import shlex
import signal

import pytest

import dremnet

from support import records
from support.network import Cluster
from support.pictures import View
from support.processes import wait_until
from support.scenarios import small


def start(shell, sync):
    cluster = Cluster(shell, small(4, 10**6, period=0.1, network={"sync": sync, "deadline": 2}))
    cluster.start_coordinator()
    for sensor in (1, 2, 3, 4):
        cluster.start_node(sensor)
    records.wait_for_rounds(cluster.folder, 3)
    return cluster


def await_status(folder, holds):
    return wait_until(
        lambda: holds(now := dremnet.status(folder)) and now,
        lambda: str(dremnet.status(folder).to_dict()),
    )


@pytest.mark.parametrize(("sync", "contact"), [("barrier", "down"), ("clock", "out of touch")])
def test_the_parts_are_named_until_they_meet_again(shell, sync, contact):
    cluster = start(shell, sync)
    folder, view = cluster.folder, View(shell, cluster.folder)
    dremnet.fault(folder, "cut", links=[[3, 4]])
    assert await_status(folder, lambda now: now.status == "running").parts == [[1, 2, 3, 4]]

    cluster.nodes[2].send(signal.SIGSTOP)
    parts = [[1, 4], [3]] if sync == "barrier" else [[1, 4], [2], [3]]
    now = await_status(folder, lambda s: s.parts == parts and s.sites[1]["contact"] == contact)
    assert now.failures[0]["text"] == f"sensor 2 {contact}"
    said = " ".join(shell.run("status", folder).split())
    assert f"is in {len(parts)} parts: sensors 1, 4 |" in said
    assert f"2 {contact}" in said
    code, body = view.request("/healthz")
    assert (code, json.loads(body)["status"], json.loads(body)["parts"]) == (503, "split", parts)
    metrics = view.request("/metrics")[1].decode()
    assert f"dremnet_parts {len(parts)}.0" in metrics
    assert f'dremnet_site_out_of_touch{{node="2"}} {sync == "clock":.1f}' in metrics
    await_status(folder, lambda later: later.round > now.round + 5)  # even if the record waits
    totals = [entry["sent"] for entry in records.read_lines(folder / "rounds.jsonl")]
    assert view.ask("/frame/999999999")["sent"] >= totals[-1] > totals[0]

    cluster.nodes[2].send(signal.SIGCONT)
    await_status(folder, lambda now: now.status == "running" and not now.failures)


@pytest.mark.parametrize("sync", ["barrier", "clock"])
def test_the_status_of_a_synthetic_run_has_estimates_in_place_of_rows(shell, sync):
    flags = "--rounds", 10, "--period", 0.1, "--sync", sync
    shell.run("run", "example1", *flags, "--out", "run")
    said = " ".join(shell.run("status", "run").split())
    for sensor, estimate in enumerate(dremnet.load_run(shell.folder / "run").final, 1):
        assert re.search(rf" {sensor} [a-z]+ 10 {estimate[0]:.6g} {estimate[1]:.6g}", said), said
    assert "bad lines" not in said


@pytest.mark.parametrize("sync", ["barrier", "clock"])
def test_the_command_that_is_given_resumes_the_run_and_the_report_shows_the_gap(shell, sync):
    cluster = start(shell, sync)
    cluster.coordinator.kill()
    where = "--bind", f"127.0.0.1:{cluster.port}", "--out", cluster.folder
    refusal = shell.run("coordinator", cluster.scenario, *where, status=2)
    command = shlex.split(refusal.rpartition("To resume the run: ")[2])
    assert command[0] == "dremnet"
    resumed = shell.start(*command[1:])
    away = records.wait_for_event(cluster.folder, "resumed")
    records.wait_for_rounds(cluster.folder, 5)
    resumed.send(signal.SIGINT)
    assert f"To resume the run: {shlex.join(command)}" in resumed.finish(1)
    assert "--resume" in shell.run("status", cluster.folder)

    page = dremnet.report(cluster.folder).read_text()
    table = page[page.index("When the coordinator was away") :]
    assert f">{away['seconds']:.1f}<" in table
    assert ("as the sensors waited" in table) == (sync == "barrier")
