"""The commands of the tutorial and the README work in order, and bear out what those pages say.

tests/system/ runs the commands that need Docker or other machines.
"""

import os
import re
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dremnet

from support import records
from support.manual import blocks, is_same_line
from support.places import CHECKOUT
from support.processes import Shell

pytestmark = [pytest.mark.xdist_group("tutorial"), pytest.mark.timeout(400), pytest.mark.lengthy]
PAGE = CHECKOUT / "docs" / "tutorial.md"
ELSEWHERE = re.compile("^make |docker |--hosts ", re.MULTILINE)
OUTAGE = 250  # rounds


def run_block(shell, body):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return shell.spawn("sh", "-ec", body, env=os.environ | {"PATH": path})


def play(shell, body):
    """The steps without Docker, with `dremnet fault` in place of the two clicks."""
    start, view = body.splitlines()
    running, demo = run_block(shell, start.removesuffix("&")), shell.folder / "runs" / "demo"
    page = run_block(shell, f"exec {view} --bind 127.0.0.1:0")
    records.wait_for_rounds(demo, 100)
    dremnet.fault(demo, "cut", links=[[2, 3], [3, 4]], duration=OUTAGE)
    page.wait_for("http://127.0.0.1")
    running.popen.wait(120)
    return running.finish()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tutorial")


@pytest.fixture(scope="module")
def quotations(folder):
    """Each block of output on the page, with what the commands before it printed."""
    found = []
    with closing(Shell(folder)) as shell:
        for language, body in blocks(PAGE):
            if language == "sh" and not ELSEWHERE.search(body):
                output = play(shell, body) if "&" in body else run_block(shell, body).finish()
            elif language == "text":
                found.append((body, output))
    return found


def test_the_commands_print_what_the_page_shows(quotations):
    assert quotations
    for quotation, output in quotations:
        printed = iter(re.sub(r"(?m)^[\d-]+T[\d:+-]+ ", "", output).splitlines())
        for line in filter(None, quotation.splitlines()):
            assert any(is_same_line(line, other) for other in printed), f"{line}\nin:\n{output}"


def test_the_files_that_the_page_names_exist(quotations, folder):
    text = PAGE.read_text(encoding="utf-8")
    pictures = [PAGE.parent / name for name in re.findall(r"images/[\w-]+\.png", text)]
    results = [folder / name for name in re.findall(r"`(runs/\S+)`", text)]
    assert pictures and results
    assert [path for path in pictures + results if not path.exists()] == []


def test_the_mixing_by_hand():
    delta, mixed = dremnet.mix([[1, 2], [1, 3]], [0.5, -0.5])
    assert_allclose([delta, *mixed], [1, 2.5, -1])


def test_what_is_said_of_the_cut_and_the_study(quotations, folder):
    demo = dremnet.load_run(folder / "runs" / "demo")
    first, last = dremnet.load_scenario(folder / "runs" / "outage.toml").faults[0].rounds
    assert np.ptp(demo.estimates[first : last + 1, 2], axis=0).max() == 0
    assert np.ptp(demo.estimates[last + 20], axis=0).max() < 0.2

    drem, kalman = dremnet.load_comparison(folder / "runs" / "study").runs.values()
    whole, cut = slice(-100, None), slice(last - 20, last)
    lead = [10 * np.log10(drem.mse[span].mean() / kalman.mse[span].mean()) for span in (whole, cut)]
    assert lead[0] == pytest.approx(15, abs=2)
    assert lead[1] < lead[0] / 2
    assert kalman.mse[whole].mean() < 1.6 * kalman.cramer_rao[whole].mean()
    assert [run.summary["floats_per_message"] for run in (drem, kalman)] == [2, 5]


def test_the_readme_studies_and_fits(shell):
    bodies = [body for _, body in blocks(CHECKOUT / "README.md") if not ELSEWHERE.search(body)]
    study, fit = (run_block(shell, body).finish() for body in bodies)
    assert "95% band" in study and "standard error" in fit
    assert (shell.folder / "sweep" / "report.html").is_file()
    assert "It cannot converge" in run_block(shell, "dremnet check example2 || true").finish()
