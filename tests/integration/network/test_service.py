"""`coordinator --service`: one command for every boot, and waits that do not end."""

import re
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest

import dremnet
from dremnet.coordinator.membership.attendance import Waiting
from dremnet.coordinator.record.resume import is_to_resume

from support import records
from support.network import Cluster
from support.processes import DREMNET, reserved_port, wait_until
from support.scenarios import small
from support.sites import as_csv, make_rows, on_files, pooled

NO_TIME = ("--join-timeout", 0.01, "--rejoin-timeout", 0.01)
DOCS = Path(__file__).parents[3] / "docs"


@pytest.fixture
def port():
    with reserved_port() as reserved:
        yield reserved


def stop(process):
    process.send(signal.SIGTERM)
    return process.finish()


def test_the_same_command_starts_resumes_and_knows_a_finished_run(shell, port):
    scenario = small(sensors=2, rounds=150, period=0.01)
    cluster = Cluster(shell, scenario, port)
    coordinator = cluster.start_coordinator("--service", "--join-timeout", 0.01)
    first = cluster.start_node(1)
    coordinator.wait_for("Waiting for sensor 2 to join (no limit).")
    assert "The sensors wait" in stop(coordinator)
    first.wait_for("It will keep trying.")

    coordinator, second = cluster.start_coordinator("--service"), cluster.start_node(2)
    records.wait_for_rounds(cluster.folder, 5)
    stop(coordinator)
    assert records.summary(cluster.folder)["status"] == "interrupted"
    for process in (cluster.start_coordinator("--service"), first, second):
        process.finish()
    expected = dremnet.simulate(scenario).estimates
    np.testing.assert_allclose(records.estimates(cluster.folder), expected, rtol=0, atol=1e-9)
    assert len(records.events(cluster.folder, "resumed")) == 2

    def contents():
        return {path: path.read_bytes() for path in cluster.folder.iterdir()}

    before, again = contents(), ("coordinator", cluster.scenario, "--service")
    assert "is complete" in shell.run(*again, "--out", cluster.folder)
    assert "'seed' differs" in shell.run(*again, "--out", cluster.folder, "--seed", 8, status=2)
    assert contents() == before
    cluster.start_coordinator("--service", "--rounds", 151).wait_for("Resuming after round 150.")


def test_it_outlasts_its_feeds_and_its_sensors_and_they_come_back_one_by_one(shell, port):
    keys = {"sensors": 2, "period": 0.01, "estimator": {"kind": "pooled"}}
    cluster, tables = Cluster(shell, on_files(**keys), port), []

    def start_feed(sensor, *flags):
        tables.append(make_rows(7, len(tables)))
        node = cluster.start_node(sensor, "--data", "-", *flags, stdin=subprocess.PIPE)
        with node.popen.stdin as pipe:
            pipe.write(as_csv(tables[-1]).encode())
        return node

    def assert_all_rows_count(rests, sensors):
        records.wait_for_event(cluster.folder, "resting", rests)
        final = records.estimates(cluster.folder)[-1, :sensors]
        np.testing.assert_allclose(final, [pooled(tables)[0]] * sensors, rtol=1e-9)

    coordinator = cluster.start_coordinator("--service", *NO_TIME)
    nodes = [start_feed(1), start_feed(2)]
    assert_all_rows_count(1, sensors=2)
    for process in (coordinator, *nodes):
        process.kill()

    # A new process knows from its state folder that it belongs to a service.
    assert "Gave up on the coordinator" in start_feed(2, "--wait", 0.1).finish(1)
    tables.pop()
    early = start_feed(1)
    early.wait_for("It will keep trying.")
    cluster.start_coordinator("--service", *NO_TIME)
    assert_all_rows_count(2, sensors=1)
    assert records.events(cluster.folder, "lost", node=2)[-1]["reason"] == "it did not come back"
    start_feed(2)
    assert_all_rows_count(3, sensors=2)


def test_running_feeds_serve_a_run_that_was_begun_by_mistake_and_then_the_right_one(shell, port):
    keys = {"sensors": 2, "period": 0.01, "estimator": {"kind": "pooled"}}
    cluster = Cluster(shell, on_files(source={"rows_per_round": 9}, **keys), port)
    logged, log, right = make_rows(8, 0), shell.folder / "log.csv", shell.folder / "right"
    log.write_text(as_csv(logged))
    cluster.start_node(1, "--data", log, "--follow")
    piped = cluster.start_node(2, "--data", "-", stdin=subprocess.PIPE)
    parts = [make_rows(5, seed) for seed in (1, 2, 3)]

    def serve(new, *earlier, header=""):
        coordinator = cluster.start_coordinator("--service")
        records.wait_for_rounds(cluster.folder, 2)
        piped.popen.stdin.write(as_csv(new, header).encode())
        piped.popen.stdin.flush()
        fit = pooled([logged, new, *earlier])[0]

        def is_exact():
            sites = [(s["rows"], s["rows_skipped"]) for s in records.sites(cluster.folder)]
            return sites == [(8, 0), (5 + 5 * len(earlier), 0)]

        wait_until(is_exact, lambda: (records.sites(cluster.folder), piped.output))
        records.wait_for_rounds(cluster.folder, 2)
        stop(coordinator)
        np.testing.assert_allclose(records.estimates(cluster.folder)[-1], [fit] * 2, rtol=1e-9)

    serve(parts[0], header="a,b,y\n")
    cluster.folder.rename(right)  # as if its disk were not mounted
    serve(parts[1])
    assert "The former run took 5 rows from this feed that cannot be read again" in piped.output
    shutil.rmtree(cluster.folder)
    right.rename(cluster.folder)
    serve(parts[2], parts[0])
    assert "feed_resets" not in records.summary(cluster.folder)


def test_it_waits_when_every_sensor_is_gone(shell):
    cluster = Cluster(shell, small(sensors=1, rounds=10**6, period=0.01))
    coordinator = cluster.start_coordinator("--service", *NO_TIME)
    sensor = cluster.start_node(1)
    records.wait_for_rounds(cluster.folder, 2)
    sensor.kill()
    coordinator.wait_for("Waiting for any sensor at all (no limit).")
    cluster.start_node(1)
    records.wait_for_rounds(cluster.folder, 2)


def test_only_a_folder_without_rounds_is_begun_anew(tmp_path):
    scenario, other = (dremnet.load_scenario(small(seed=seed)) for seed in (1, 2))
    dremnet.simulate(scenario, out=tmp_path)
    assert is_to_resume(tmp_path, other)  # which is then refused
    (tmp_path / "summary.json").unlink()
    (tmp_path / "rounds.jsonl").write_text("")
    (tmp_path / "events.jsonl").write_text('{"event": "listen')  # the power went here
    assert not is_to_resume(tmp_path, scenario)
    (tmp_path / "events.jsonl").write_text('{"event": "listening", "round": 0}\n')
    assert is_to_resume(tmp_path, scenario)
    assert not is_to_resume(tmp_path, other)


def test_it_needs_a_folder_of_its_own(shell):
    assert "--service needs --out" in shell.run("coordinator", "example1", "--service", status=2)


def test_a_wait_without_limit_speaks_ever_more_rarely():
    said = []
    waiting = Waiting(said.append)
    for now in range(86_400):
        assert not waiting.has_expired("joining", np.inf, now, lambda: "a")
    assert 24 <= len(said) < 40


def test_a_sensor_raises_its_limit_on_open_files(shell):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    cluster = Cluster(shell, small(sensors=20))
    cluster.start_coordinator()
    sensor = cluster.start_node(
        1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (12, hard)),
    )
    sensor.wait_for("Joined")
    assert psutil.Process(sensor.pid).rlimit(resource.RLIMIT_NOFILE)[0] >= min(1100, hard)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_the_units_in_the_docs_are_sound_and_their_commands_exist(shell):
    text = (DOCS / "service.md").read_text()
    units = dict(re.findall(r"```ini\n# /etc/systemd/system/(\S+)\n(.*?)```", text, re.DOTALL))
    assert len(units) == 3
    program = str(Path(DREMNET[0]).with_name("dremnet"))
    for name, unit in units.items():
        (shell.folder / name).write_text(unit.replace("/opt/dremnet/bin/dremnet", program))
        command = re.search(r"ExecStart=\S+ (.*)", unit.replace("\\\n", ""))[1]
        usage = shell.run(command.split()[0], "--help")
        assert set(re.findall(r"--[\w-]+", command)) <= set(re.findall(r"--[\w-]+", usage))
    paths = [shell.folder / name for name in units]
    assert shell.spawn("systemd-analyze", "verify", *paths).finish() == ""
