"""Rows that are not in an answer are named wherever the answer is, and only then."""

import html
import re

import pytest

import dremnet

from support import records
from support.scenarios import save
from support.sites import make_rows, on_files, write_sites

CRASH = {"kind": "crash", "node": 2, "rounds": [21]}
CAVEAT = (
    "Sensor 2 was down from round 21 to the end, so any rows after its first 20 complete ones are "
    "not in this answer."
)


@pytest.mark.parametrize(
    ("faults", "caveats"),
    [([CRASH], [CAVEAT]), ([CRASH | {"rounds": [11, 20]}], [])],
    ids=["rows are missing", "exact after an outage"],
)
def test_the_terminal_the_summary_the_fit_and_the_report_agree(shell, faults, caveats):
    paths = write_sites(shell.folder, [make_rows(30, seed, noise=1.0) for seed in range(3)])
    table = on_files(paths, estimator={"kind": "pooled"}, faults=faults)
    output, folder = (
        shell.run("run", save(shell.folder, table), "--out", "out"),
        shell.folder / "out",
    )
    warnings = [line for line in output.splitlines() if line.startswith("Warning")]
    assert warnings == [f"Warning: {caveat}" for caveat in caveats]
    assert records.summary(folder)["caveats"] == dremnet.load_run(folder).fit.caveats == caveats
    shell.run("report", folder)
    (page,) = folder.rglob("*.html")
    asides = re.findall("<aside.*?>(.*?)</aside>", page.read_text())
    assert list(map(html.unescape, asides)) == caveats
