"""A run's folder may be on a file server, whose clock is not this machine's."""

import json
import os
import time

import pytest

import dremnet
from dremnet.coordinator.record import requests

from support import records
from support.scenarios import save, small


def test_a_request_is_taken_though_the_files_seem_an_hour_old(tmp_path, monkeypatch):
    ahead = time.time() + 3600
    monkeypatch.setattr(time, "time", lambda: ahead)
    for name in ("new", "abandoned"):
        (tmp_path / f".request-{name}").write_text("{}")
    os.utime(tmp_path / ".request-abandoned", (ahead - 7200, ahead - 7200))
    assert list(requests.take_requests(tmp_path)) == [("new", {})]


@pytest.mark.parametrize(("logs_lag", "status"), [(0, "running"), (600, "silent")])
def test_status_sets_the_files_times_against_each_other(shell, monkeypatch, logs_lag, status):
    run = shell.start("run", save(shell.folder, small(rounds=10**6, period=0.05)), "--out", "out")
    records.wait_for_rounds(folder := shell.folder / "out", 30)
    run.kill()
    written = json.loads((folder / "sites.json").read_text())["time"]
    monkeypatch.setattr(time, "time", lambda: written + 1)
    for path in folder.iterdir():
        then = time.time() - 3600 - logs_lag * (path.name != "sites.json")
        os.utime(path, (then, then))
    assert dremnet.status(folder).status == status
