"""One command starts sensors on machines that have nothing but sshd and Python."""

import re
import signal
from contextlib import closing

import psutil
import pytest
from numpy.testing import assert_allclose

import dremnet

from support import records
from support.processes import wait_until
from support.scenarios import save, small
from support.sites import as_csv, make_rows, pooled
from support.ssh_hosts import HOME, SshLan

HOSTS = "alpha,beta,root@gamma"
PLUGIN = """
import numpy as np
import dremnet
from neighbour import GAIN

class Damped(dremnet.Estimator, kind="damped"):
    def adapt(self, theta, phi, y, alpha):
        return theta + GAIN * phi * (y - np.sum(phi * theta, axis=-1, keepdims=True))
"""


@pytest.fixture
def lan(shell, request):
    with closing(SshLan(shell, getattr(request, "param", 4))) as made:
        yield made


def assert_as_simulated(lan, *flags):
    lan.shell.run("simulate", "given.toml", "--out", "local", "--overwrite", *flags)
    expected = records.estimates(lan.shell.folder / "local")
    assert_allclose(records.estimates(lan.folder), expected, rtol=0, atol=1e-12)


def assert_no_process_is_left(lan):
    wait_until(lambda: not any(map(lan.pythons, (1, 2, 3))), "the end of the hosts' processes", 20)


def test_one_command_runs_a_plug_in_through_a_crash_and_the_next_copies_nothing(lan, shell):
    (shell.folder / "my 'plug-in'.py").write_text(PLUGIN)
    (shell.folder / "neighbour.py").write_text("GAIN = 0.1\n")
    crash = {"kind": "crash", "node": 3, "rounds": [10, 20]}
    given = save(shell.folder, small(5, estimator={"kind": "damped"}, faults=[crash]))
    plugin = "--plugin", "my 'plug-in'.py"
    first = lan.command("run", given, *plugin, "--hosts", HOSTS).finish()
    assert "alpha: copying numpy" in first
    assert "through the coordinator" not in first
    assert_as_simulated(lan, *plugin)
    assert "Verified 40 rounds" in shell.run("replay", lan.folder, *plugin)
    log = (lan.folder / "host-beta.log").read_text()
    assert len(re.findall(r"^\d{4}-\d\d-\d\dT\S+ Sensor 3: Joined", log, re.M)) == 2
    assert "Sensor 3: Killed" in log
    assert_no_process_is_left(lan)
    assert not list(lan.home("alpha").rglob("*.key"))

    (shell.folder / "neighbour.py").write_text("GAIN = 0.2\n")
    second = lan.command("run", given, *plugin, "--hosts", "alpha=1-4,beta=5", "--overwrite")
    assert set(re.findall(r"copying (.*)\.", second.finish())) == {"my 'plug-in'.py"}
    assert_as_simulated(lan, *plugin)
    assert sorted(path.name for path in lan.folder.glob("*.log")) == [
        "host-alpha.log",
        "host-beta.log",
    ]


@pytest.mark.lengthy
def test_a_plug_in_runs_by_the_clock_through_a_live_fault_and_replays(lan, shell):
    (shell.folder / "damped.py").write_text(PLUGIN)
    (shell.folder / "neighbour.py").write_text("GAIN = 0.1\n")
    flags = "--plugin", "damped.py", "--set", "estimator.kind=damped", "--period", 0.2
    run = lan.command("run", "playground", *flags, "--hosts", "alpha,beta")
    records.wait_for_rounds(lan.folder, 2)
    shell.run("fault", lan.folder, "partition", "groups=[[3,4]]", "--for", 5)
    records.wait_for_rounds(lan.folder, 10)
    run.send(signal.SIGINT)
    run.finish(1)
    assert records.summary(lan.folder)["messages"]["dropped"] >= 4 * 5
    assert "Verified" in shell.run("replay", lan.folder, "--plugin", "damped.py")
    assert_no_process_is_left(lan)


def test_a_fit_reads_files_that_only_their_hosts_have(lan, shell):
    tables = [make_rows(200, seed) for seed in range(4)]
    odd = "logs/it's $(hostname) *.csv"
    for host, rows in zip(("alpha", "beta", "gamma"), tables, strict=False):
        (lan.home(host) / "logs").mkdir()
        (lan.home(host) / odd).write_text(as_csv(rows))
    (shell.folder / "alpha:here.csv").write_text(as_csv(tables[3]))
    files = f"alpha:{odd}", f"root@beta:~/{odd}", f"gamma:{HOME}/{odd}", "alpha:here.csv"
    model = "--y", "y", "--x", "a,b", "--errors", "classical"
    refusal = lan.command("fit", files[0], "beta:missing.csv", *model).finish(2)
    assert re.search("beta: .*missing.csv", refusal)
    assert "hold the same rows" in lan.command("fit", files[0], "alpha:~/" + odd, *model).finish(2)
    assert not lan.folder.exists()  # The host's log has gone with the rest of the record.
    lan.command("fit", *files, *model).finish()
    fit = dremnet.load_run(lan.folder).fit
    assert_allclose([fit.coefficients, fit.standard_errors], pooled(tables), rtol=1e-9)
    assert [site.name for site in fit.sites] == list(files)
    written = "".join(path.read_text() for path in lan.folder.iterdir() if path.name[0] != ".")
    assert not any(repr(value) in written for value in tables[0].ravel().tolist())
    shell.run("report", lan.folder)
    assert "is on another machine" in shell.run("replay", lan.folder, status=2)
    assert_no_process_is_left(lan)


def test_hosts_that_nothing_can_dial_or_that_cannot_dial_take_part(lan, shell):
    lan.machines[2].drop("iifname eth0 tcp dport != 22 tcp flags syn / syn,ack")
    lan.machines[0].drop(f"ip saddr {lan.ip(3)} tcp flags syn / syn,ack")
    output = lan.command("run", save(shell.folder, small(6)), "--hosts", HOSTS).finish()
    assert "beta cannot be dialled from alpha" in output
    assert "root@gamma cannot dial this machine" in output
    assert_as_simulated(lan)


@pytest.mark.parametrize(("lan", "sync"), [(6, "barrier"), (4, "clock")], indirect=["lan"])
def test_no_process_outlives_a_launcher_that_is_killed(lan, sync, shell):
    given = save(shell.folder, small(6, rounds=10**6, period=0.2))
    launcher = lan.command("run", given, "--hosts", HOSTS, "--sync", sync)
    records.wait_for_rounds(lan.folder, 3)
    assert [len(lan.pythons(number)) for number in (1, 2, 3)] == [3, 3, 3]
    launcher.kill()
    assert_no_process_is_left(lan)


def test_by_the_clock_sensors_outlast_their_ssh_connection_but_not_their_run(lan, shell):
    given = save(shell.folder, small(3, rounds=10**6, period=0.2))
    launcher = lan.command("run", given, "--hosts", HOSTS, "--sync", "clock")
    records.wait_for_rounds(lan.folder, 3)
    (client,) = (p for p in psutil.Process(launcher.pid).children() if "beta" in p.cmdline())
    client.kill()
    launcher.wait_for("The SSH connection to beta broke")
    records.wait_for_rounds(lan.folder, 15)
    assert len(lan.pythons(2)) == 2
    assert not records.events(lan.folder, "lost")
    launcher.kill()
    assert_no_process_is_left(lan)


def test_a_fit_by_the_clock_counts_the_rows_of_a_host_whose_ssh_connection_broke(lan, shell):
    tables = [make_rows(40, seed) for seed in range(2)]
    for host, rows in zip(("alpha", "beta"), tables, strict=True):
        (lan.home(host) / "air.csv").write_text(as_csv(rows))
    flags = ["--y", "y", "--x", "a,b", "--errors", "classical"]
    for change in ("network.sync=clock", "period=0.2", "source.rows_per_round=2"):
        flags += ["--set", change]
    launcher = lan.command("fit", "alpha:air.csv", "beta:air.csv", *flags)
    records.wait_for_rounds(lan.folder, 2)
    (client,) = (p for p in psutil.Process(launcher.pid).children() if "beta" in p.cmdline())
    client.kill()
    assert "The SSH connection to beta broke" in launcher.finish()
    assert_allclose(dremnet.load_run(lan.folder).fit.coefficients, pooled(tables)[0], rtol=1e-9)
    assert_no_process_is_left(lan)


def test_each_host_that_is_of_no_use_is_named_before_the_run(lan, shell):
    lan.machines[1].do(f"mount --bind /dev/null {shell.folder}/ssh/bin/python3")
    output = lan.command("run", "example1", "--hosts", "alpha,hub").finish(2)
    assert "The host alpha has no Python 3.11 or later" in output
    assert re.search("The host hub cannot be reached: .*Connection refused", output)
    assert not lan.folder.exists()
