"""A state file of each format still carries its run on."""

import gzip
import json
import shutil
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dremnet

from support import records
from support.feeds import rotate
from support.places import STORED
from support.processes import wait_until
from support.scenarios import save
from support.sites import as_csv, make_rows, pooled


def unpacked(name, shell):
    stored = shutil.copytree(STORED / name, shell.folder / "stored")
    for packed in stored.rglob("*.state.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
    return stored


def test_format_1_gives_back_a_feeds_rows_and_a_files_place(shell):
    stored = unpacked("state-format-1", shell)
    run = stored / "run"
    scenario = shell.folder / "longer.toml"
    shutil.copy(run / "scenario.toml", scenario)
    flags = "--bind", "127.0.0.1:0", "--out", run, "--resume", "--rounds", 9, "--period", 0.01
    coordinator = shell.start("coordinator", scenario, *flags)
    address = records.wait_for_event(run, "listening", count=2)["address"]
    # Sensor 1 is fed nothing: all its rows are in its state, 8 taken and 4 waiting.
    sensors = [
        shell.start("node", "--id", s, "--coordinator", address, "--data", data, "--state", stored)
        for s, data in ((1, "-"), (2, stored / "site2.csv"))
    ]
    assert not any("Warning" in process.finish() for process in (coordinator, *sensors))
    assert not any("fresh" in entry for entry in records.read_lines(run / "rounds.jsonl"))
    tables = [np.loadtxt(stored / f"site{s}.csv", delimiter=",", skiprows=1) for s in (1, 2)]
    fit = dremnet.load_run(run).fit
    assert_allclose([fit.coefficients, fit.standard_errors], pooled(tables), rtol=1e-9)
    assert [site.rows_used for site in fit.sites] == [12, 12]


@pytest.mark.parametrize("is_rotated", [False, True])
def test_a_service_on_rotated_logs_goes_on_with_all_its_rows(shell, is_rotated):
    stored = unpacked("dd3f604/service", shell)
    files = [path for path in stored.glob("site*/*") if path != stored / "site3/log.csv.1"]
    tables = [np.loadtxt(path, delimiter=",", skiprows=1) for path in files]
    for site in (1, 2, 3):
        tables.append(make_rows(7, site))
        with (stored / f"site{site}/log.csv").open("a") as log:
            log.write(as_csv(tables[-1], header=""))
        if is_rotated:  # during the upgrade
            rotate(log := stored / f"site{site}/log.csv", packing=".xz")
            log.write_text("a,b,y\n")
    run = stored / "run"
    flags = "--service", "--bind", "127.0.0.1:0", "--out", run, "--rounds", 30, "--period", 0.05
    coordinator = shell.start("coordinator", stored / "service.toml", *flags)
    address = records.wait_for_event(run, "listening", count=2)["address"]
    flags = "--coordinator", address, "--follow", "--state", stored / "state"
    sensors = [
        shell.start("node", "--id", s, "--data", stored / f"site{s}/log.csv", *flags)
        for s in (1, 2, 3)
    ]
    for process in (coordinator, *sensors):
        assert "Warning" not in process.finish()
    fit = dremnet.load_run(run).fit
    assert [site.rows_used for site in fit.sites] == [67, 48, 227]
    assert_allclose([fit.coefficients, fit.standard_errors], pooled(tables), rtol=1e-9)
    assert fit.caveats == []


def test_a_service_that_took_one_row_a_round_goes_on_with_all_its_rows(shell):
    stored = unpacked("d8a28d1/service", shell)
    logs, run = [stored / f"site{s}/log.csv" for s in (1, 2, 3)], stored / "run"
    for log in logs:
        with log.open("a") as file:
            file.write("2024-04-01 00:00:00,0.5,-1.0,2.4\n")
    tables = [np.loadtxt(log, delimiter=",", skiprows=1, usecols=(1, 2, 3)) for log in logs]
    with logs[2].open("a") as file:  # Its new rows get today's screening.
        file.write("2024-04-01 01:00:00,0.5,-1.0,-9999\n")
    flags = "--service", "--bind", "127.0.0.1:0", "--out", run, "--rounds", 100, "--period", 0.02
    coordinator = shell.start("coordinator", stored / "service.toml", *flags)
    address = records.wait_for_event(run, "listening", count=2)["address"]
    flags = "--coordinator", address, "--follow", "--state", stored / "state"
    sensors = [shell.start("node", "--id", s, "--data", logs[s - 1], *flags) for s in (1, 2, 3)]
    coordinator.finish()
    assert not any("Warning" in sensor.finish() for sensor in sensors[:2])
    assert "-9999 for 'y', and is set aside" in sensors[2].finish()
    fit = dremnet.load_run(run).fit
    assert [site.rows_used for site in fit.sites] == [6, 5, 61]
    assert_allclose(fit.coefficients, pooled(tables)[0], rtol=1e-9)


def test_a_service_by_the_clock_goes_on_with_all_its_rows(shell):
    stored = unpacked("7fc2dc1/service", shell)
    logs, run = [stored / f"site{s}/log.csv" for s in (1, 2)], stored / "run"
    for log in logs:
        with log.open("a") as file:
            file.write("2024-04-01 00:00:00,0.5,-1.0,2.4\n")
    tables = [np.loadtxt(log, delimiter=",", skiprows=1, usecols=(1, 2, 3)) for log in logs]
    flags = "--service", "--bind", "127.0.0.1:0", "--out", run, "--period", 0.05
    shell.start("coordinator", stored / "service.toml", *flags)
    address = records.wait_for_event(run, "listening", count=2)["address"]
    flags = "--coordinator", address, "--follow", "--state", stored / "state"
    for s in (1, 2):
        shell.start("node", "--id", s, "--data", logs[s - 1], *flags)

    def fit_of_all_rows():
        fit = json.loads(shell.run("status", run, "--json"))["fit"]
        return fit and fit["rows"] >= 100 and fit

    fit = wait_until(fit_of_all_rows, "the fit of all rows")
    assert fit["rows"] == sum(map(len, tables)) == 100
    assert_allclose(fit["coefficients"], pooled(tables)[0], rtol=1e-9)


def test_a_sensor_forces_its_new_state_folders_into_their_parents(shell, tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n0,1\n1,3\n2,5\n")
    source = {"kind": "files", "y": "y", "regressors": ["x"]}
    scenario = {"sensors": 1, "estimator": {"kind": "pooled"}, "topology": {"kind": "ring"}}
    given = save(tmp_path, scenario | {"source": source})
    shell.start("coordinator", given, "--bind", "127.0.0.1:0", "--out", "run")
    address = records.wait_for_event(tmp_path / "run", "listening")["address"]
    watched = (
        "import os, dremnet.cli; "
        "os.fsync = lambda fd: print('Forced', os.fstat(fd).st_ino, flush=True); dremnet.cli.main()"
    )
    flags = ["--id", 1, "--coordinator", address, "--data", "a.csv", "--state", "new/state"]
    output = shell.spawn(sys.executable, "-c", watched, "node", *flags).finish()
    for parent in (tmp_path, tmp_path / "new"):
        assert f"Forced {parent.stat().st_ino}\n" in output
