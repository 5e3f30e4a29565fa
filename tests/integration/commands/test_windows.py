"""Commands on a system that lacks what Windows lacks. `support/as_on_windows.py` says what."""

import json
import os
import re
import shutil
import sys
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
import yaml

import dremnet
from dremnet.cli.paper import FIGURES

from support.places import CHECKOUT
from support.scenarios import small

NEEDS_UNIX = "needs Linux or macOS"


@pytest.fixture
def windows(tmp_path):
    """The keywords that start a process there."""
    (tmp_path / "site").mkdir()
    shutil.copy(CHECKOUT / "tests/support/as_on_windows.py", tmp_path / "site/sitecustomize.py")
    return {
        "env": os.environ
        | {
            "PYTHONPATH": str(tmp_path / "site"),
            "PYTHONIOENCODING": "cp1252",  # that of redirected output; it has no Greek
            "PYTHONWARNDEFAULTENCODING": "1",
            "XDG_CACHE_HOME": str(tmp_path / "cache"),
        }
    }


@pytest.mark.lengthy
def test_a_simulation_is_the_same_and_is_replayed_drawn_and_shown(shell, windows):
    command = ["simulate", "crash", "--trials", 4, "--out", "out", "--overwrite"]
    shell.run(*command, "--jobs", 2, **windows)
    expected = dremnet.simulate("crash", 4)
    assert np.array_equal(dremnet.load_run(shell.folder / "out").mse, expected.mse)
    assert "Verified" in shell.run("replay", "out", **windows)
    shell.run("report", "out", **windows)
    assert "θ" in (shell.folder / "out/report.html").read_text(encoding="utf-8")

    view = shell.start("view", "out", "--bind", "127.0.0.1:0", **windows)
    view.wait_for("Ctrl-C")
    address = re.search(r"http://\S+/", view.output)[0]
    with build_opener(ProxyHandler({})).open(f"{address}course/0") as answer:
        assert json.load(answer)["status"] == "completed"


@pytest.mark.lengthy
def test_data_files_are_checked_compared_and_given_to_containers(shell, windows):
    shell.run("sample", "sites", **windows)
    files = [f"sites/{name}.csv" for name in ("hill", "park")]
    (shell.folder / "mine.toml").write_text(
        f"""name = "θ"
        sensors = 2
        estimator = {{ kind = "least-squares" }}
        topology = {{ kind = "ring" }}
        source = {{ kind = "files", files = {files}, y = "ozone", regressors = ["wind"] }}
        """,
        encoding="utf-16",  # as PowerShell's `>` writes it
        newline="\r\n",
    )
    assert json.loads(shell.run("check", "mine.toml", "--json", **windows))["name"] == "θ"
    assert "?" not in shell.run("check", "example1", **windows)
    both = ["--estimators", "least-squares,nlms", "--trials", 1, "--out", "out"]
    shell.run("compare", "mine.toml", *both, **windows)
    assert len(dremnet.load_comparison(shell.folder / "out").runs) == 2
    services = yaml.safe_load(shell.run("compose", "mine.toml", **windows))["services"]
    assert "/data/park.csv" in services["sensor-2"]["command"]


def test_the_small_commands_work(shell, windows):
    assert "example1" in shell.run("scenarios", **windows)
    assert "Wrote" in shell.run("keys", **windows)
    few = ["--trials", 1, "--rounds", 5, "--out", "out"]
    shell.run("paper", next(iter(FIGURES)), *few, **windows)
    assert list(shell.folder.glob("out/*/comparison.json"))


@pytest.mark.parametrize("command", ["run", "fit", "coordinator", "node"])
def test_a_command_of_real_processes_says_what_it_needs(shell, windows, command):
    assert f"`dremnet {command}` {NEEDS_UNIX}" in shell.run(command, status=1, **windows)


def test_so_do_the_functions_and_every_name_loads(shell, windows):
    script = f"""
from dremnet import *
for call in (lambda: run({small()}), lambda: fit(["a.csv"], "y", ["x"])):
    try:
        call()
    except DremnetError as error:
        print(error)
"""
    assert shell.spawn(sys.executable, "-c", script, **windows).finish().count(NEEDS_UNIX) == 2
    assert not (shell.folder / "runs").exists()
