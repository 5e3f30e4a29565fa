"""A state file of each format still carries its run on."""

import gzip
import shutil

import numpy as np
from numpy.testing import assert_allclose

import dremnet

from support import records
from support.places import STORED
from support.sites import pooled


def test_format_1_gives_back_a_feeds_rows_and_a_files_place(shell):
    stored = shutil.copytree(STORED / "state-format-1", shell.folder / "stored")
    for packed in stored.glob("*.state.gz"):
        packed.with_suffix("").write_bytes(gzip.decompress(packed.read_bytes()))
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
