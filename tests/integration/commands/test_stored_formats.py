"""What a release has stored opens, whole, in every later one."""

import json
import shutil

import pytest
import zmq
from numpy.testing import assert_allclose

import dremnet

from support import records
from support.places import STORED
from support.scenarios import small

FORMAT_1 = STORED / "format-1"


@pytest.mark.parametrize("name", ["run", "comparison/1-drem", "comparison/2-least-squares"])
def test_a_stored_run_loads_and_replays_and_its_scenario_repeats_it(name):
    folder = FORMAT_1 / name
    run = dremnet.load_run(folder)
    assert (run.summary, run.events) == (records.summary(folder), records.events(folder))
    assert_allclose(run.estimates, records.estimates(folder), rtol=0)
    assert dremnet.replay(folder).problem is None
    again = dremnet.simulate(folder / "scenario.toml", run.summary.get("trials", 1))
    # Least squares has been corrected for the rounds before it has full rank.
    first = 3 if "least-squares" in name else 0
    assert_allclose(again.estimates[first:], run.estimates[first:], atol=1e-9)


def test_a_stored_comparison_loads():
    comparison = dremnet.load_comparison(FORMAT_1 / "comparison")
    assert list(comparison.runs) == ["drem", "least-squares"]
    assert [row["mse"] for row in comparison.table] == [r.mse[-1] for r in comparison.runs.values()]


def test_keys_of_format_1_still_serve(tmp_path):
    pairs = [[half.decode() for half in zmq.curve_keypair()] for _ in range(3)]
    for member, name in enumerate(["coordinator", "sensor-1", "sensor-2"]):
        content = dict(zip(("public", "secret"), pairs[member], strict=True))
        content |= {"format": 1, "member": member, "coordinator": pairs[0][0]}
        content["sensors"] = [] if member else [public for public, _ in pairs[1:]]
        (tmp_path / f"{name}.key").write_text(json.dumps(content))
    assert dremnet.run(small(2, 5), out=tmp_path / "run", keys=tmp_path).status == "completed"


def test_a_run_of_a_later_format_asks_for_an_upgrade(tmp_path):
    folder = shutil.copytree(FORMAT_1 / "run", tmp_path / "run")
    (folder / "summary.json").write_text(json.dumps(records.summary(folder) | {"format": 2}))
    with pytest.raises(dremnet.InputError, match="written by a newer dremnet"):
        dremnet.load_run(folder)
