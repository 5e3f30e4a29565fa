"""Each estimator, and each plug-in written for the first release, gives what it gave then."""

import pytest
from numpy.testing import assert_allclose

import dremnet
from dremnet.node.common.plugins import load_plugins

from support.places import STORED
from support.records import read_lines

RESULTS = {case["name"]: case for case in read_lines(STORED / "format-1" / "results.jsonl")}


@pytest.fixture(autouse=True)
def _old_plug_ins():
    load_plugins([STORED / "format-1" / "plugins.py"])


@pytest.mark.parametrize("name", RESULTS)
def test_the_simulator_gives_the_released_estimates(name):
    run = dremnet.simulate(RESULTS[name]["scenario"])
    assert_allclose(run.estimates[1:], RESULTS[name]["estimates"], rtol=1e-10)


@pytest.mark.parametrize("name", [n for n in RESULTS if n.startswith("old") and "faults" in n])
def test_a_released_plug_in_gives_them_on_real_processes(name, tmp_path):
    run = dremnet.run(RESULTS[name]["scenario"], out=tmp_path / "run")
    assert_allclose(run.estimates[1:], RESULTS[name]["estimates"], rtol=1e-10)
    assert dremnet.replay(run.folder).ok
