"""What a release has stored opens, whole, in every later one."""

import json
import shutil

import numpy as np
import pytest
import zmq
from numpy.testing import assert_allclose

import dremnet
from dremnet.coordinator.record.folder import as_resumed
from dremnet.coordinator.record.resume import require_same_run

from support import records
from support.places import STORED
from support.scenarios import small
from support.sites import pooled

FORMAT_1, DD3F604, D8A28D1 = STORED / "format-1", STORED / "dd3f604", STORED / "d8a28d1"
RUNS = [f"format-1/{name}" for name in ("run", "comparison/1-drem", "comparison/2-least-squares")]
RUNS += [f"dd3f604/{n}" for n in ("run", "simulated", "comparison/1-drem", "comparison/2-pooled")]
RUNS += [f"d8a28d1/{n}" for n in ("run", "simulated", "comparison/1-drem", "comparison/2-lms")]
RUNS += ["7fc2dc1/tracked"]


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_loads_and_replays_and_its_scenario_repeats_it(name):
    folder = STORED / name
    run = dremnet.load_run(folder)
    assert (run.summary, run.events) == (records.summary(folder), records.events(folder))
    assert_allclose(run.estimates, records.estimates(folder), rtol=0)
    assert dremnet.replay(folder).problem is None
    again = dremnet.simulate(folder / "scenario.toml", run.summary.get("trials", 1))
    # Least squares has been corrected for the rounds before it has full rank.
    first = 3 if "least-squares" in name else 0
    assert_allclose(again.estimates[first:], run.estimates[first:], atol=1e-9)


@pytest.mark.parametrize(
    ("release", "other"), [(FORMAT_1, "least-squares"), (DD3F604, "pooled"), (D8A28D1, "lms")]
)
def test_a_stored_comparison_loads(release, other):
    comparison = dremnet.load_comparison(release / "comparison")
    assert list(comparison.runs) == ["drem", other]
    assert [row["mse"] for row in comparison.table] == [r.mse[-1] for r in comparison.runs.values()]


def test_a_stored_fit_loads_and_replays():
    fit = dremnet.load_run(DD3F604 / "fit").fit
    tables = [np.loadtxt(DD3F604 / f"site{s}.csv", delimiter=",", skiprows=1) for s in (1, 2)]
    assert_allclose([fit.coefficients, fit.standard_errors], pooled(tables), rtol=1e-9)
    assert fit.names == ["intercept", "a", "b"]
    assert [site.rows_used for site in fit.sites] == [15, 15]
    assert_allclose(fit.predict({"a": [1.0], "b": [2.0]}), [fit.coefficients @ [1, 1, 2]])
    assert dremnet.replay(DD3F604 / "fit").problem is None


def test_a_stored_fit_keeps_the_classical_errors_that_it_ran_with():
    fit = dremnet.load_run(D8A28D1 / "fit").fit
    paths = [D8A28D1 / f"site{s}.csv" for s in (1, 2)]
    tables = [np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2, 3)) for path in paths]
    assert_allclose([fit.coefficients, fit.standard_errors], pooled(tables), rtol=1e-9)
    assert dremnet.replay(D8A28D1 / "fit").problem is None


def test_a_stored_fit_keeps_the_correlated_errors_that_it_printed():
    folder = STORED / "7fc2dc1"
    fit = dremnet.load_run(folder / "fit").fit
    paths = [folder / f"site{s}.csv" for s in (1, 2)]
    tables = [np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2, 3)) for path in paths]
    assert_allclose(fit.coefficients, pooled(tables)[0], rtol=1e-9)
    printed = np.loadtxt(folder / "fit" / "fit.csv", delimiter=",", skiprows=1, usecols=3)
    assert_allclose(fit.standard_errors, printed, rtol=1e-9)
    assert dremnet.replay(folder / "fit").problem is None


def test_a_stored_run_by_the_clock_replays_with_the_sensor_that_was_killed():
    folder = STORED / "7fc2dc1" / "clocked"
    assert_allclose(dremnet.load_run(folder).estimates, records.estimates(folder), rtol=0)
    replayed = dremnet.replay(folder)
    assert (replayed.problem, replayed.rounds) == (None, 25)


def test_a_stored_run_on_files_keeps_the_estimator_that_was_the_default():
    run = dremnet.load_run(D8A28D1 / "files")
    assert run.scenario.estimator.kind == "drem"
    assert dremnet.replay(D8A28D1 / "files").problem is None


def test_a_stored_study_repeats_with_the_graphs_that_its_trials_shared():
    stored = dremnet.load_run(D8A28D1 / "simulated")
    assert_allclose(dremnet.simulate(stored.scenario, 3).mse, stored.mse, rtol=1e-9)


def test_a_stored_run_keeps_its_rounded_and_noisy_integers_and_its_shared_streams(plug_in):
    folder, scenario = D8A28D1 / "integers", D8A28D1 / "integers.toml"
    assert dremnet.load_run(folder).scenario.estimator.integers_as_floats  # without its plug-ins
    plug_in((D8A28D1 / "tally.py").read_text())
    assert dremnet.replay(folder).problem is None
    stored = records.estimates(folder)
    assert_allclose(dremnet.simulate(folder / "scenario.toml").estimates, stored, atol=1e-12)
    assert not np.allclose(dremnet.simulate(scenario).estimates, stored)
    resumed = as_resumed(folder, dremnet.load_scenario(scenario))
    require_same_run(folder, resumed)
    assert_allclose(dremnet.simulate(resumed).estimates, stored, atol=1e-12)


@pytest.mark.parametrize("release", [DD3F604, D8A28D1])
def test_a_stored_scenario_and_keys_give_the_stored_run_again(release, tmp_path):
    keys = shutil.copytree(release / "keys", tmp_path / "keys")
    for key in keys.iterdir():
        key.chmod(0o600)  # git does not keep this
    run = dremnet.run(release / "faulty.toml", out=tmp_path / "run", keys=keys)
    assert_allclose(run.estimates, records.estimates(release / "run"), atol=1e-12)


@pytest.mark.parametrize("release", [DD3F604, D8A28D1])
def test_check_still_prints_every_stored_key(release, shell):
    stored = json.loads((release / "check.json").read_text(encoding="utf-8"))
    found = json.loads(shell.run("check", release / "faulty.toml", "--json"))
    assert found.keys() >= stored.keys()
    assert all(type(found[key]) is type(old) for key, old in stored.items() if old is not None)
    assert all(each.keys() >= stored["findings"][0].keys() for each in found["findings"])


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


def test_a_scenario_beside_a_users_own_estimates_has_the_present_defaults(tmp_path):
    shutil.copy(D8A28D1 / "faulty.toml", tmp_path / "scenario.toml")
    (tmp_path / "estimates.csv").write_text("site,slope\n")
    assert "topology" in dremnet.load_scenario(tmp_path / "scenario.toml").independent
