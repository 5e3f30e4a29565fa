"""Studies that once crashed, or gave a wrong number without a sign."""

import csv
import itertools
import json
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner

import dremnet
from dremnet.cli.compare import compare

from support.places import STORED

CASES = STORED / "cases" / "studies"
SMALL = CASES / "small.toml"


def cells(path):
    with path.open(encoding="utf-8", newline="") as file:
        return [cell for row in csv.reader(file) for cell in row]


@pytest.mark.parametrize("db", [False, True])
def test_a_curve_that_is_all_zero_is_left_out_of_the_report(tmp_path, db):
    scenario = dremnet.load_scenario(SMALL, {"topology.kind": "complete"})
    comparison = dremnet.compare(scenario, ["drem", "lms"], trials=2, out=tmp_path)
    assert not comparison.runs["lms"].v2.any()
    dremnet.report(tmp_path, db=db)
    assert (tmp_path / "figure-error-split.png").stat().st_size > 1000


def test_times_do_not_depend_on_the_thinning(tmp_path):
    def times(every):
        flags = f"--vary faults.1.probability=0,0.3,0.6 --steady 50 --record-every {every}"
        arguments = [str(CASES / "timed.toml"), *flags.split(), "--out", f"{tmp_path}/{every}"]
        lines = CliRunner().invoke(compare, arguments, catch_exceptions=False).stdout.splitlines()
        return [line.split()[-1] for line in lines if line.startswith("faults.1")]

    assert times(10) == times(1) == times(1000)
    assert "19.25" in times(7)


@pytest.mark.parametrize(
    "arguments",
    [
        {"vary": {"estimator.step.gain": [0.01, 0.3], "estimator.step": [{"gain": 0.1}]}},
        {"vary": {"theta": [[1, 2]], "theta[0]": [3, 4]}},
        {"vary": {"estimator.kind": ["lms"]}, "estimators": ["lms", "nlms"]},
        {"vary": {"estimator.extension": ["window"]}, "estimators": ["drem", "kreisselmeier"]},
        {"vary": {"seed": [1, 2]}, "variants": {"a": {"seed": 5}, "b": {"seed": 6}}},
        {"estimators": ["drem", "nlms"], "variants": {"a": {"estimator": {"kind": "lms"}}}},
    ],
)
def test_settings_that_cancel_are_refused(arguments):
    with pytest.raises(dremnet.InputError, match=r"sets it too|undoes|set twice"):
        dremnet.compare(SMALL, trials=1, **arguments)


def test_a_table_and_a_key_in_it_both_apply():
    vary = {"estimator.step.gain": [0.01, 0.3], "estimator.step": [{"power": 0}]}
    steps = [row["settings"]["step"] for row in dremnet.compare(SMALL, vary=vary, trials=1).table]
    assert [(step["gain"], step["power"]) for step in steps] == [(0.01, 0), (0.3, 0)]


@pytest.mark.timeout(20)
@pytest.mark.parametrize("values", [range(1, 10**12), itertools.count(1)])
def test_a_range_past_the_limit_is_refused_at_once(values):
    with pytest.raises(dremnet.InputError, match="at most 1,000 variants"):
        dremnet.compare(SMALL, vary={"seed": values})


def test_a_variant_past_a_limit_is_refused_before_any_is_simulated(tmp_path):
    with pytest.raises(dremnet.InputError, match="The record would hold"):
        dremnet.compare(SMALL, vary={"rounds": [10, 10**9]}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_stress_leaves_out_the_sensors_that_churn_has_taken_down():
    result = dremnet.stress(CASES / "long-outage.toml", trials=20)
    assert result.mse == pytest.approx(0.0077, abs=0.0002)
    # In one trial, the record tells who is down.
    run = dremnet.simulate(CASES / "long-outage.toml")
    assert [(o["node"], o["last_round"]) for o in run.summary["outages"]][-1] == (2, 100)
    errors = np.square(np.delete(run.final, 1, axis=0) - [2.5, -1]).sum(axis=1)
    assert dremnet.stress(CASES / "long-outage.toml", trials=1).mse == pytest.approx(errors.mean())


@pytest.mark.parametrize(("failures", "budget"), [(6, 1), (7, 2), (11, 3)])
def test_a_search_with_a_tiny_budget_finds_a_case(failures, budget):
    scenario = dremnet.load_scenario("loss", rounds=10)
    cases = dremnet.stress(scenario, failures=failures, budget=budget, trials=2).cases
    assert 1 <= len(cases) <= budget and len(cases[0].faults) == failures


@pytest.mark.parametrize(
    ("loss", "is_warned"),
    [({"probability": 0.7, "links": [[1, 2]]}, True), ({"probability": 0.3}, False)],
)
def test_check_warns_of_push_weights_where_they_do_harm(loss, is_warned):
    changes = {"faults": [{"kind": "loss"} | loss], "topology.weights": "push", "rounds": 600}
    scenario = dremnet.load_scenario(CASES / "one-bad-link.toml", changes)
    findings = dremnet.check(scenario).findings
    assert any("give away" in finding.message for finding in findings) == is_warned
    push, pooled = dremnet.compare(
        scenario, ["least-squares", "pooled"], trials=40, steady=300
    ).table
    assert (push["ratio"] > 3) == is_warned
    assert pooled["ratio"] < 1.4


@pytest.mark.parametrize("kind", ["ring", "random"])
def test_a_partition_that_parts_nothing_says_so(kind):
    with pytest.warns(dremnet.DremnetWarning, match=r"faults\[0\], partition .* has no effect"):
        scenario = dremnet.load_scenario(CASES / "idle-partition.toml", {"topology.kind": kind})
        dremnet.simulate(scenario)


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    labels = ["=1+1", "@SUM(A1)", "+cmd|x", "-2+3", "\t=1"]
    variants = {label: {"seed": seed} for seed, label in enumerate(labels)}
    dremnet.compare(SMALL, vary={"theta.0": [-1, 2]}, variants=variants, trials=2, out=tmp_path)
    dremnet.report(tmp_path)
    assert set(cells(tmp_path / "figure-sweep.csv")) >= {"-1.0", *(f"'{each}" for each in labels)}
    for path in tmp_path.rglob("*.csv"):
        assert not [cell for cell in cells(path) if cell.startswith(tuple(labels))]


def test_a_columns_name_stays_text_in_a_fits_table(tmp_path):
    for site in "ab":
        rows = np.random.default_rng(ord(site)).normal(size=(30, 2))
        np.savetxt(tmp_path / f"={site}.csv", rows, "%.4f", ",", header="y,@x", comments="")
    dremnet.fit(sorted(tmp_path.glob("*.csv")), "y", ["@x"], out=tmp_path / "out")
    assert "'@x" in cells(tmp_path / "out" / "fit.csv")


@pytest.mark.parametrize("vary", ["seed=1,2,3,4,5,6", "faults.1.probability=0,0.1,0.2,0.3,0.4,0.5"])
def test_a_full_disk_keeps_the_variants_that_were_finished(tmp_path, vary):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=600k", "none", tmp_path]).returncode:
        pytest.skip("only root can make a small disk")
    try:
        arguments = [str(CASES / "timed.toml"), "--vary", vary, "--out", str(tmp_path / "out")]
        error = CliRunner().invoke(compare, arguments).exception
        index = json.loads((tmp_path / "out" / "comparison.json").read_text())
        assert isinstance(error, dremnet.DremnetError) and "No space left" in str(error)
        assert f"has the {len(index['runs'])} of 6 variants" in str(error)
        assert (index["status"], 0 < len(index["runs"]) < 6) == ("failed", True)
        assert all(
            len(run.mse) == 201 for run in dremnet.load_comparison(tmp_path / "out").runs.values()
        )
    finally:
        subprocess.run(["umount", tmp_path], check=True)
