"""A row that a sensor has taken counts exactly once, on real processes."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import dremnet

from support import records
from support.processes import reserved_port, wait_until
from support.sites import as_csv, drop_last_rounds, make_rows, pooled, write_sites
from support.three_sites import Operator

PACED = ("--period", 0.03)


def lengthy(*values):
    return pytest.param(*values, marks=pytest.mark.lengthy)


@pytest.fixture
def operate(shell):
    with reserved_port() as port:
        yield lambda *given, **keys: Operator(shell, port, *given, **keys)


def stopped_at_round_30(sites, *flags):
    sites.start_sensors(*flags)
    sites.start_coordinator("--rounds", 30).finish()
    return [node.finish() for node in sites.nodes.values()]


@pytest.mark.parametrize(
    ("kind", "how", "flags"),
    [
        ("least-squares", "--rounds", []),
        ("least-squares", "Ctrl-C", ["--no-state"]),
        ("least-squares", "kill", []),
        ("pooled", "Ctrl-C", []),
        ("pooled", "kill", ["--no-state"]),
        lengthy("pooled", "--rounds", []),
        lengthy("pooled", "kill", []),
    ],
)
def test_files_that_are_stopped_and_resumed(operate, kind, how, flags):
    sites = operate(kind)
    if how == "--rounds":
        stopped_at_round_30(sites, *flags)
    else:
        sites.start_sensors(*flags)
        sites.start_coordinator(*PACED, "--rounds", 10_000)
        sites.reach(20)
        if how == "Ctrl-C":
            sites.coordinator.send(signal.SIGINT)
            sites.coordinator.finish(1)
        sites.kill_everything()
    assert (sites.state_file(1) is None) == bool(flags)
    sites.start_sensors(*flags)
    sites.start_coordinator("--resume")
    sites.assert_exact()
    anew = any("fresh" in entry for entry in records.read_lines(sites.folder / "rounds.jsonl"))
    assert anew == bool(flags)


@pytest.mark.parametrize(
    "estimator",
    [{"huber": 1.345}, lengthy({"forgetting": 0.97}), lengthy({"message": "row"})],
    ids=str,
)
@pytest.mark.lengthy
def test_rows_that_are_taken_in_again_keep_their_weights(operate, estimator):
    sites = operate("least-squares", estimator=estimator)
    stopped_at_round_30(sites, "--no-state")
    sites.start_sensors("--no-state")
    assert "Warning" not in sites.start_coordinator("--resume").finish()
    unbroken = dremnet.simulate(sites.table)
    assert_allclose(dremnet.load_run(sites.folder).final, unbroken.final, rtol=1e-9)
    assert dremnet.replay(sites.folder).problem is None


def test_a_state_that_no_backlog_can_make_up_is_named_when_it_is_lost(operate):
    sites = operate("local-pe", source={"rows_per_round": 1})
    stopped_at_round_30(sites)
    sites.state_file(2).unlink()
    sites.start_sensors()
    sites.start_coordinator("--resume").finish()
    (caveat,) = records.summary(sites.folder)["caveats"]
    assert caveat.startswith("Sensor 2 came back in round 31 without its saved state")


@pytest.mark.parametrize("how", ["Ctrl-C", lengthy("--rounds")])
def test_pipes_that_are_stopped_and_resumed(operate, how):
    sites = operate("pooled", live=True)
    sites.start_sensors()
    sites.start_coordinator(*PACED, "--rounds", 30 if how == "--rounds" else 10_000)
    sites.feed(slice(170))
    if how == "Ctrl-C":
        records.wait_for_rounds(sites.folder, 10)
        sites.coordinator.send(signal.SIGINT)
    sites.coordinator.finish(int(how == "Ctrl-C"))
    sites.kill_everything()
    sites.start_sensors()
    sites.start_coordinator("--resume")
    sites.feed(slice(170, None))
    sites.end_feeds()
    sites.assert_exact()


@pytest.mark.parametrize(
    ("kind", "live"),
    [
        ("least-squares", False),
        ("pooled", True),
        lengthy("least-squares", True),
        lengthy("pooled", False),
    ],
)
def test_a_coordinator_that_loses_its_last_rounds_costs_the_sensors_no_more(operate, kind, live):
    sites = operate(kind, live)
    sites.start_sensors()
    sites.start_coordinator(*PACED, "--rounds", 10_000)
    if live:
        sites.feed(slice(None))
    records.wait_for_rounds(sites.folder, 15)
    sites.coordinator.kill()
    drop_last_rounds(sites.folder, 3)
    sites.start_coordinator("--resume")
    sites.end_feeds()
    sites.assert_exact()
    assert not any("fresh" in entry for entry in records.read_lines(sites.folder / "rounds.jsonl"))


def test_a_feed_with_flags_of_its_own_outlasts_its_coordinator(operate):
    sites = operate("pooled", live=True)
    sites.start_sensors("--missing", "ERR")
    sites.start_coordinator(*PACED, "--rounds", 10_000)
    sites.feed(slice(None))
    records.wait_for_rounds(sites.folder, 5)
    sites.coordinator.kill()
    sites.start_coordinator("--resume")
    sites.end_feeds()
    sites.assert_exact()


def test_live_rows_outlast_the_death_of_everything_even_those_that_wait(operate):
    sites = operate("pooled", live=True)
    sites.start_sensors()
    sites.start_coordinator("--period", 1)
    sites.feed(slice(190))
    records.wait_for_rounds(sites.folder, 2)
    sites.kill_everything()
    sites.start_sensors()
    sites.start_coordinator("--resume")
    sites.feed(slice(190, None))
    sites.end_feeds()
    sites.assert_exact()


DEAF = {"faults": [{"kind": "cut", "links": [[1, 2], [3, 2]], "one_way": True, "rounds": [10, 69]}]}
STORMY = {
    "topology": {
        "kind": "edges",
        "edges": [[1, 2], [2, 3], [3, 1], [1, 3]],
        "directed": True,
        "weights": "uniform",
    },
    "faults": [
        {"kind": "loss", "probability": 0.3},
        {"kind": "delay", "by": 3, "probability": 0.5},
        {"kind": "partition", "groups": [[1]], "rounds": [10, 69]},
    ],
}


@pytest.mark.parametrize(
    ("network", "live"),
    [(DEAF, False), (STORMY, True), lengthy(DEAF, True), lengthy(STORMY, False)],
    ids=["deaf-files", "stormy-pipes", "deaf-pipes", "stormy-files"],
)
def test_rows_that_were_measured_while_links_failed_count_after_the_healing(operate, network, live):
    sites = operate("pooled", live, period=0.01, **network)
    sites.start_sensors()
    sites.start_coordinator()
    if live:
        sites.feed(slice(None))
        sites.end_feeds()
    sites.assert_exact()
    assert records.summary(sites.folder)["messages"]["dropped"] >= 120


@pytest.mark.parametrize("kind", [lengthy("pooled"), "least-squares"])
def test_a_site_on_a_file_that_loses_its_disk_reads_its_rows_again(operate, kind):
    sites = operate(kind)
    stopped_at_round_30(sites)
    sites.state_file(2).unlink()
    sites.start_sensors()
    sites.start_coordinator("--resume")
    sites.assert_exact()
    assert "has no state of this run, so the sensor begins anew" in sites.nodes[2].finish()


@pytest.mark.parametrize("kind", ["pooled", "least-squares"])
def test_a_live_site_that_loses_its_disk(operate, kind):
    sites = operate(kind, live=True)
    sites.start_sensors()
    sites.start_coordinator("--period", 0.01)
    sites.feed(slice(100))
    records.wait_for_rounds(sites.folder, 24)
    sites.nodes[2].kill()
    sites.state_file(2).write_bytes(sites.state_file(2).read_bytes()[:5000])
    sites.start_sensors(sensors=[2])
    sites.nodes[2].wait_for("The saved state is damaged")
    sites.feed(slice(100, None))
    sites.coordinator.wait_for("sensor 2 came back without its saved state")
    sites.end_feeds()
    if kind == "pooled":
        sites.assert_exact()
        return
    caveat = "without its saved state, so the 100 rows that it had read before count in part"
    assert caveat in sites.coordinator.finish()
    run = dremnet.load_run(sites.folder)
    assert all(caveat in " ".join(said) for said in (run.summary["caveats"], run.fit.caveats))
    assert [site.rows_used for site in run.fit.sites] == [200, 100, 200]


def test_a_disk_that_is_lost_along_with_the_coordinator_leaves_a_doubt(operate):
    sites = operate("pooled", live=True)
    sites.start_sensors()
    sites.start_coordinator("--period", 0.3)
    sites.feed(slice(None))
    records.wait_for_rounds(sites.folder, 3)
    sites.kill_everything()
    sites.state_file(2).unlink()
    sites.start_sensors()
    sites.start_coordinator("--resume")
    sites.end_feeds()
    output = sites.coordinator.finish()
    used = [site.rows_used for site in dremnet.load_run(sites.folder).fit.sites]
    assert 0 < used[1] < used[0] == used[2] == 200
    assert f"got {used[1]} rows back from its neighbours. If it had read more" in output


def test_a_state_from_another_file_or_sensor_is_not_used_in_silence(operate):
    sites = operate("least-squares")
    assert all("Its state stays in" in output for output in stopped_at_round_30(sites))
    assert sites.state_file(1).stat().st_mode & 0o777 == 0o600
    sites.start_coordinator("--resume")
    wrong = sites.start_node(1, "--data", sites.paths[1])
    assert "is not the file whose first 150 rows this sensor has taken" in wrong.finish(2)
    sites.state_file(2).write_bytes(sites.state_file(3).read_bytes())
    sites.start_sensors()
    sites.assert_exact()
    assert "The saved state is that of another run or sensor" in sites.nodes[2].finish()


@pytest.mark.lengthy
def test_the_state_file_does_not_grow_with_the_run(operate):
    sites, sizes = operate("pooled"), []
    for flags in (["--rounds", 5], ["--rounds", 1500, "--resume"]):
        sites.start_sensors()
        sites.start_coordinator(*flags, "--lookahead", 10).finish()
        sizes.append(sites.state_file(1).stat().st_size)
    assert sizes[0] == sizes[1]


def test_a_sensor_on_a_file_does_without_the_default_folder_but_not_without_a_named_one(
    operate, monkeypatch
):
    sites = operate("pooled")
    monkeypatch.setenv("XDG_STATE_HOME", sites.paths[0])
    sites.start_coordinator()
    named = sites.start_node(1, "--data", sites.paths[0], "--state", Path(sites.paths[0], "state"))
    assert "Cannot save this sensor's state" in named.finish(1)
    sites.start_sensors()
    sites.assert_exact()
    assert "Its state stays" not in sites.nodes[1].finish()


def test_a_full_disk_is_reported_and_loses_nothing_that_was_saved(operate, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=400k", "none", disk]).returncode:
        pytest.skip("only root can make a small disk")
    try:
        sites = operate("pooled", live=True)
        sites.start_sensors(sensors=[2, 3])
        sites.start_sensors("--state", disk, sensors=[1])
        sites.start_coordinator("--period", 0.002)
        sites.feed(slice(None), sensors=[2, 3])
        sites.nodes[1].popen.stdin.write(as_csv(sites.tables[0]).encode())
        sites.nodes[1].popen.stdin.flush()
        assert "the disk is full. What was saved before is kept" in sites.nodes[1].finish(1)
        assert "the disk is full" in records.wait_for_event(sites.folder, "lost", node=1)["reason"]
        subprocess.run(["mount", "-o", "remount,size=4m", disk], check=True)
        sites.nodes[1].kill()
        sites.start_sensors("--state", disk, sensors=[1])
        records.wait_for_event(sites.folder, "rejoined", node=1)
        sites.end_feeds()
        sites.assert_exact()
        assert "Warning" not in sites.nodes[1].finish()
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("kind", ["pooled", "least-squares"])
def test_fit_starts_a_killed_sensor_again(shell, kind):
    tables = [make_rows(600, seed, (seed, 2, -0.5), noise=1) for seed in range(3)]
    slowly = ["--set", "period=0.05", "--set", "source.rows_per_round=10"]
    columns = ["--y", "y", "--x", "a,b", "--errors", "classical", "--set", f"estimator.kind={kind}"]
    fitting = shell.start(
        "fit", *write_sites(shell.folder, tables), *columns, *slowly, "--out", "out"
    )
    wait_until(lambda: records.last_round(shell.folder / "out") > 3, lambda: fitting.output)
    os.kill(records.events(shell.folder / "out", "joined", node=2)[0]["pid"], signal.SIGKILL)
    assert "sensor 2 rejoined" in fitting.finish()
    fit = dremnet.load_run(shell.folder / "out").fit
    assert_allclose([fit.coefficients, fit.standard_errors], pooled(tables), rtol=1e-9)
    assert ([site.rows_used for site in fit.sites], fit.caveats) == ([600] * 3, [])
    assert dremnet.replay(shell.folder / "out").ok


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere fit cannot hold a pipe open")
@pytest.mark.parametrize("rows_before", [100, 200], ids=["writer goes on", "writer has gone"])
def test_fit_starts_a_killed_sensor_on_a_pipe_again(shell, rows_before):
    tables, out = [make_rows(200, seed, noise=1) for seed in range(2)], shell.folder / "out"
    os.mkfifo(pipe := shell.folder / "pipe")
    slowly = ["--set", "period=0.03", "--set", "source.rows_per_round=4"]
    files = [pipe, *write_sites(shell.folder, tables[1:])]
    model = "--y", "y", "--x", "a,b", "--errors", "classical"
    fitting = shell.start("fit", *files, *model, *slowly, "--out", out)
    with pipe.open("wb", buffering=0) as writer:
        writer.write(as_csv(tables[0][:rows_before]).encode())
        if rows_before == 200:
            writer.close()
        wait_until(lambda: records.last_round(out) > 10, lambda: fitting.output)
        os.kill(records.events(out, "joined", node=1)[0]["pid"], signal.SIGKILL)
        records.wait_for_event(out, "lost", node=1)
        if not writer.closed:
            writer.write(as_csv(tables[0][rows_before:], header="").encode())
    assert "sensor 1 rejoined" in fitting.finish()
    fit = dremnet.load_run(out).fit
    assert_allclose([fit.coefficients, fit.standard_errors], pooled(tables), rtol=1e-9)
    assert ([site.rows_used for site in fit.sites], fit.caveats) == ([200, 200], [])
