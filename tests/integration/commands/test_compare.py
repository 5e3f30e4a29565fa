import csv
import json
import signal

import numpy as np
import pytest

import dremnet
from dremnet.workflows.variants import make_variants, parse_variation

from support.processes import wait_until
from support.scenarios import save, small
from support.sites import make_rows, on_files, pooled, write_sites

LOSSY = small(faults=[{"kind": "loss", "probability": 0.0}])


def read_csv(folder):
    with (folder / "comparison.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_command_gives_a_table_a_csv_and_a_run_for_each_variant(shell):
    flags = "--estimators", "drem,least-squares", "--vary", "faults.0.probability=0,0.5"
    output = shell.run("compare", save(shell.folder, LOSSY), *flags, "--trials", 5, "--out", "c")
    comparison, rows = dremnet.load_comparison(shell.folder / "c"), read_csv(shell.folder / "c")
    assert list(comparison.runs) == [
        f"{name}, faults.0.probability={chance}"
        for name in ("drem", "least-squares")
        for chance in (0, 0.5)
    ]
    for (label, run), last in zip(comparison.runs.items(), comparison.table, strict=True):
        alone = dremnet.simulate(run.scenario, 5)
        own = [row for row in rows if row["label"] == label]
        for name in ("mse", "mse_low", "mse_high", "v1", "v2", "cramer_rao"):
            written = [float(row[name] or "nan") for row in own]
            np.testing.assert_array_equal(written, getattr(alone, name))
        assert float(own[-1]["ratio"]) == last["ratio"] == alone.mse[-1] / alone.cramer_rao[-1]
        per_round = 8 * (2 if label.startswith("drem") else 5)
        assert [int(row["floats_sent"]) for row in own] == [per_round * k for k in range(41)]
        line = next(line for line in output.splitlines() if line.startswith(f"{label} "))
        assert f" {alone.mse[-1]:.3g} " in line
        assert line.split()[-2:] == [f"{per_round * 40:,}", f"{8 * per_round * 40:,}"]


def test_variants_meet_the_same_noise():
    # Without neighbours the order of the steps cannot matter, so only other noise could.
    scenario = small(topology={"kind": "isolated"})
    cta, atc = dremnet.compare(scenario, vary={"estimator.order": ["cta", "atc"]}).runs.values()
    np.testing.assert_array_equal(cta.mse, atc.mse)
    assert cta.mse_low[-1] < cta.mse[-1] < cta.mse_high[-1]


def test_jobs_change_nothing(tmp_path):
    for jobs in (1, 2):
        names = ["drem", "nlms", "local-pe"]
        dremnet.compare(small(rounds=20), names, trials=260, jobs=jobs, out=tmp_path / str(jobs))
    for name in ("comparison.csv", "comparison.json"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()


def test_tuning_stays_within_an_estimators_family_unless_it_is_set(shell):
    def settings(*flags):
        shell.run("compare", "example1", "--rounds", 3, "--out", "c", "--overwrite", *flags)
        runs = dremnet.load_comparison(shell.folder / "c").runs
        return {label: run.scenario.estimator for label, run in runs.items()}

    found = settings("--set", "estimator.order=atc")
    assert {label: table.step.gain for label, table in found.items()} == {
        "drem": 1.8,
        "kreisselmeier": 20,
        "least-squares": 1.8,
        "lms": 0.05,
        "nlms": 0.5,
        "matveev": 1,
        "local-pe": 1.8,
    }
    assert found["matveev"].mu == found["local-pe"].mu == [0.1, 0.2, 0.3, 0.4]
    assert {table.order for table in found.values()} == {"atc"}
    found = settings("--estimators", "lms,matveev", "--set", "estimator.step.gain=0.01")
    assert [table.step.gain for table in found.values()] == [0.01, 1]
    assert len(list((shell.folder / "c").glob("*-*"))) == 2


@pytest.mark.parametrize("rounds", [60, 400], ids=["squares overflow", "estimates overflow"])
def test_a_variant_that_diverges_leaves_the_others_whole(tmp_path, rounds):
    scenario = small(rounds=rounds, source={"kind": "gaussian", "scale": 200.0})
    comparison = dremnet.compare(scenario, ["lms", "nlms"], trials=2, out=tmp_path)
    for found in (comparison, dremnet.load_comparison(tmp_path)):
        assert list(found.runs) == ["nlms"]
        assert "overflowed" in found.failures["lms"]


def test_real_data_is_compared_by_the_worst_sensors_rmse(tmp_path):
    tables = [make_rows(300, seed) for seed in range(3)]
    scenario = on_files(write_sites(tmp_path, tables))
    drem, best = dremnet.compare(scenario, ["drem", "least-squares"], trials=1).table
    rows, theta = np.vstack(tables), pooled(tables)[0]
    residuals = rows[:, -1] - theta[0] - rows[:, :-1] @ theta[1:]
    assert best["mse"] is None
    assert best["worst_rmse"] == pytest.approx(np.sqrt(np.mean(residuals**2)))
    assert drem["worst_rmse"] > best["worst_rmse"]


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_interrupt_keeps_the_variants_that_are_done(shell, jobs):
    flags = "--vary", "rounds=5,50000000,50000001", "--record-every", 100000, "--jobs", jobs
    process = shell.start("compare", "example1", *flags, "--out", "c")
    process.wait_for("(2 of 3)")
    wait_until(lambda: list(shell.folder.glob("c/2-*")), "the second variant's folder")
    process.send(signal.SIGINT)
    assert "Interrupted after 1 of 3" in process.finish(status=1)
    assert list(dremnet.load_comparison(shell.folder / "c").runs) == ["rounds=5"]
    assert json.loads((shell.folder / "c/comparison.json").read_text())["status"] == "interrupted"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("k=1,3.5,true", [1, 3.5, True]),
        ("k=cta, atc", ["cta", "atc"]),
        ("k=[1,2],[3,[4,5]]", [[1, 2], [3, [4, 5]]]),
        ('k={gain=1,power=0},"a,b"', [{"gain": 1, "power": 0}, "a,b"]),
    ],
)
def test_values_to_vary_may_hold_commas(text, values):
    assert parse_variation(text) == ("k", values)


@pytest.mark.parametrize("text", ["k", "k=", "=1", "k=1,,2", "k=1,", "k=[1,2"])
def test_malformed_values_are_refused(text):
    with pytest.raises(dremnet.InputError):
        parse_variation(text)


@pytest.mark.parametrize(
    ("estimators", "vary", "message"),
    [
        (["kreiselmeier"], None, "Did you mean 'kreisselmeier'"),
        (["lms", "lms"], None, "listed twice"),
        ([], {"topology.radius": [1]}, "With topology.radius=1: .*no such key"),
        ([], {"rounds": [5, -1]}, "With rounds=-1"),
        ([], {"rounds": 5}, "needs a list"),
        ([], {"seed": range(40), "rounds": range(1, 41)}, "at most 1,000"),
    ],
)
def test_bad_variants_are_refused_before_any_runs(estimators, vary, message):
    with pytest.raises(dremnet.InputError, match=message):
        make_variants(dremnet.load_scenario(small()), estimators, vary)


def test_results_are_replaced_only_on_request_and_other_files_never(tmp_path):
    dremnet.compare(small(), ["lms"], out=tmp_path)
    (tmp_path / "1-lms/notes.txt").write_text("mine")
    with pytest.raises(dremnet.InputError, match="--overwrite"):
        dremnet.compare(small(), ["nlms"], out=tmp_path)
    dremnet.compare(small(), ["nlms"], out=tmp_path, overwrite=True)
    assert [path.name for path in (tmp_path / "1-lms").iterdir()] == ["notes.txt"]


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ('{"format": 2}', "newer dremnet"),
        ("[", "damaged"),
        ('{"format": 1, "runs": [{"label": "a", "folder": "../b"}]}', "damaged"),
    ],
)
def test_an_unreadable_comparison_says_why(tmp_path, index, message):
    (tmp_path / "comparison.json").write_text(index)
    with pytest.raises(dremnet.InputError, match=message):
        dremnet.load_comparison(tmp_path)


def test_remedies_pass_to_each_estimator_that_has_them_and_the_others_are_named():
    with pytest.warns(UserWarning, match="combine does not apply to least-squares, local-pe.$"):
        runs = dremnet.compare(dremnet.load_scenario("liar", rounds=2), trials=1).runs
    assert (runs["lms"].scenario.estimator.combine, runs["lms"].scenario.estimator.trim) == (
        "trimmed",
        2,
    )
    drifting = dremnet.load_scenario("tracking", rounds=2)
    (run,) = dremnet.compare(drifting, ["kreisselmeier"], trials=1).runs.values()
    assert run.scenario.estimator.forgetting == 0.99
    estimated = small(rounds=2, estimator={"kind": "pooled", "weighting": "estimated"})
    with pytest.warns(UserWarning, match="weighting does not apply to least-squares"):
        assert len(dremnet.compare(estimated, ["pooled", "least-squares"], trials=1).runs) == 2


def test_exchanges_that_cost_measurements_bring_a_warning_whose_remedy_ends_it():
    scenario, warnings = dremnet.load_scenario(small(rounds=60)), []
    make_variants(scenario, vary={"exchanges": [1, 5]}, warn=warnings.append)
    (warning,) = warnings
    assert "from 12 to 60 measurements" in warning
    assert "rounds = 60 × L" in warning
    named = {f"L = {each}": {"exchanges": each, "rounds": 60 * each} for each in (1, 5)}
    make_variants(scenario, named=named, warn=pytest.fail)
