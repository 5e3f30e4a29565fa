"""`fit`: the pooled answer from a process per file, or a reason why there is none."""

import gzip
import os
import re
import threading
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dremnet
from dremnet.coordinator.record.events import Observer
from dremnet.regression.fitting import read_fit
from dremnet.regression.scenario import fit_scenario
from dremnet.workflows.running import Launch, run_network
from dremnet.workflows.sample import write_sample

from support.records import events
from support.sites import as_csv, make_rows, pooled, write_sites


@pytest.fixture
def fit(tmp_path):
    def fit(tables, changes=None):
        source = {"y": "y", "regressors": ["a", "b"], "errors": "classical"}
        scenario = fit_scenario(write_sites(tmp_path, tables), source, changes or {})
        return read_fit(
            scenario, run_network(scenario, tmp_path / "out", Observer(), Launch()), tmp_path
        )

    return fit


def test_sites_saved_in_different_ways_give_the_pooled_answer(tmp_path):
    tables = [make_rows(count, seed) for seed, count in enumerate([2500, 40, 1, 1000])]
    paths = list(map(Path, write_sites(tmp_path, tables)))
    german = as_csv(tables[1], "Messung Köln\n\n A , B , Y \n") + "1,-200,3\n,,\n"
    paths[1].write_bytes(german.replace(",", ";").replace(".", ",").encode("utf-16"))
    paths[2].write_text(as_csv(tables[2][:, ::-1], "y,b,a\n") + "NA,1,2\n1,,2\n")
    paths[3].write_bytes(gzip.compress(as_csv(tables[3]).replace(",", "\t").encode()))

    found = dremnet.fit(
        paths, "y", ["a", "b"], missing=-200, errors="classical", out=tmp_path / "out"
    )

    coefficients, errors = pooled(tables)
    assert (found.names, found.caveats) == (["intercept", "a", "b"], [])
    assert found.standard_errors == pytest.approx(errors, rel=1e-10)
    assert [astuple(s)[1:3] for s in found.sites] == [(2500, 0), (40, 1), (1, 2), (1000, 0)]
    for site, rows in zip(found.sites, tables, strict=True):
        residuals = rows[:, 2] - coefficients[0] - rows[:, :2] @ coefficients[1:]
        assert site.rmse == pytest.approx(np.sqrt(np.mean(residuals**2)), rel=1e-8)
    run = dremnet.load_run(found.folder)
    assert run.final == pytest.approx(np.tile(coefficients, (4, 1)), rel=1e-12)
    assert run.fit.sites == found.sites
    assert len({event["pid"] for event in events(found.folder, "joined")} - {os.getpid()}) == 4
    assert dremnet.replay(found.folder).ok


def test_the_sample_gives_back_its_model_and_its_noisy_site_stands_out(shell):
    assert "synthetic" in shell.run("sample", "sites")
    files = sorted((shell.folder / "sites").iterdir())
    assert all(path.read_text().startswith("# Synthetic") for path in files)
    output = shell.run("fit", *files, "--y", "ozone", "--x", "temperature,wind")
    for name, truth in {"intercept": 12, "temperature": 1.8, "wind": -3.5}.items():
        value, error = map(float, re.search(rf"^{name} +(\S+) +(\S+)", output, re.M).groups())
        assert abs(value - truth) < 2 * error < 0.1 * abs(truth)
    assert re.findall(r"^(\S+).*stands out", output, re.M) == ["roadside.csv"]
    assert re.search(r"^all +1745 +31 ", output, re.M)


def test_the_sample_replaces_nothing_but_itself(tmp_path):
    first, *others = write_sample(tmp_path)
    assert write_sample(tmp_path) == [first, *others]
    first.write_text("mine")
    with pytest.raises(dremnet.InputError, match="is not the sample"):
        write_sample(tmp_path)
    assert first.read_text() == "mine"


def test_columns_by_number_and_a_list_of_markers(shell):
    (shell.folder / "a.txt").write_text("2 1\n4 2\n-200 3\n5 -999\n8 4\n")
    flags = "--y", 1, "--x", 2, "--no-intercept", "--missing"
    output = shell.run("fit", "a.txt", *flags, "-200,-999")
    assert re.search(r"^column 2 +2 .*^a.txt +3 +2 ", output, re.M | re.S)
    assert "one marker or two" in shell.run("fit", "a.txt", *flags, "999,9999", status=2)


def test_sites_that_are_each_collinear_can_be_of_full_rank_together(fit):
    tables = [make_rows(30, seed) for seed in range(2)]
    tables[0][:, 0], tables[1][:, 1] = 1, 0
    assert fit(tables).coefficients == pytest.approx(pooled(tables)[0], rel=1e-10)


def test_a_site_without_a_complete_row_is_named(fit):
    rows = make_rows(30, 0)
    found = fit([rows, np.full((3, 3), np.nan)])
    assert found.standard_errors == pytest.approx(pooled([rows])[1], rel=1e-10)
    assert [caveat.rpartition("/")[2] for caveat in found.caveats] == [
        "site2.csv has no complete row."
    ]


def test_units_far_from_one_cost_no_digits(fit):
    tables = [make_rows(30, seed) for seed in range(2)]
    found = fit([rows * [1e-100, 1e100, 1e160] for rows in tables])
    units = np.array([1e160, 1e260, 1e60])
    assert found.coefficients / units == pytest.approx(pooled(tables)[0], rel=1e-10)
    assert found.standard_errors / units == pytest.approx(pooled(tables)[1], rel=1e-10)


@pytest.mark.parametrize(
    ("second_column", "changes", "message"),
    [
        (lambda a: 3 * a, {}, "collinear: each of a, b is"),
        (lambda a: 0 * a + 7, {}, "collinear: each of intercept, b is"),
        (lambda a: 0 * a, {}, "'b' is 0 in every complete row"),
        (lambda a: a * np.nan, {}, r"0 complete rows \(40 skipped\)"),
        (lambda a: 3 * a, {"estimator.kind": "drem"}, "collinear: each of a, b is"),
    ],
)
def test_hopeless_regressors_get_a_message_and_no_numbers(fit, second_column, changes, message):
    tables = [make_rows(20, seed) for seed in range(2)]
    for rows in tables:
        rows[:, 1] = second_column(rows[:, 0])
    with pytest.raises(dremnet.InputError, match=message):
        fit(tables, changes)


@pytest.mark.parametrize(
    ("changes", "caveat"),
    [
        ({"topology.kind": "isolated"}, "still differ"),
        ({"topology.kind": "star", "topology.weights": "uniform"}, "not doubly stochastic"),
        ({"faults": [{"kind": "loss", "probability": 0.6}]}, "Messages were lost"),
    ],
)
def test_an_answer_that_is_not_the_pooled_one_says_so(fit, changes, caveat):
    tables = [make_rows(20, seed) for seed in range(3)]
    found = fit(tables, changes | {"estimator.kind": "least-squares"})
    assert found.coefficients != pytest.approx(pooled(tables)[0], rel=1e-6)
    assert caveat in " ".join(found.caveats)


def test_a_bad_cell_deep_in_a_file_ends_the_fit_with_its_line(tmp_path):
    paths = write_sites(tmp_path, [make_rows(5, 0), make_rows(2500, 1)])
    with Path(paths[1]).open("a") as file:
        file.write("1,ERR,3\n")
    with pytest.raises(dremnet.InputError, match=r"site2.csv, line 2502: column 'b' holds 'ERR'"):
        dremnet.fit(paths, "y", ["a", "b"], out=tmp_path / "out")


@pytest.mark.parametrize(
    ("files", "x", "message"),
    [
        (["site1.csv"], ["a", "c"], "no column 'c'. The columns are 'a', 'b', 'y'"),
        (["site1.csv"], ["a", "y"], "'y' is named twice"),
        (["site1.csv", "./site1.csv"], ["a"], "would count double"),
        (["absent.csv"], ["a"], "no such file"),
        ([], ["a"], "no data files"),
        (["-"], ["a"], "dremnet node --data -"),
        (["/dev/fd/63"], ["a"], "dremnet node --data -"),
    ],
)
def test_bad_input_is_found_before_a_run_begins(tmp_path, monkeypatch, files, x, message):
    write_sites(tmp_path, [make_rows(5, 0)])
    monkeypatch.chdir(tmp_path)
    with pytest.raises(dremnet.InputError, match=message):
        dremnet.fit(files, "y", x)
    assert not (tmp_path / "runs").exists()


def test_a_named_pipe_is_fitted_but_not_replayed(tmp_path):
    tables, pipe = [make_rows(1500, 0), make_rows(20, 1)], tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_text, args=(as_csv(tables[0]),), daemon=True).start()
    files = [pipe, *write_sites(tmp_path, tables[1:])]
    found = dremnet.fit(files, "y", ["a", "b"], out=tmp_path / "out")
    assert found.coefficients == pytest.approx(pooled(tables)[0], rel=1e-10)
    with pytest.raises(dremnet.InputError, match="live stream"):
        dremnet.replay(found.folder)


def test_forgetting_counts_in_rows(fit):
    rows = make_rows(60, 0, noise=1.0)
    weighted = np.insert(rows, 0, 1, axis=1) * 0.9 ** (np.arange(60)[::-1, None] / 2)
    expected = np.linalg.lstsq(weighted[:, :-1], weighted[:, -1])[0]
    assert fit([rows], {"estimator.forgetting": 0.9}).coefficients == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "warns"),
    [
        ({"rounds": 10}, True),
        ({"faults": [{"kind": "crash", "node": 1, "rounds": [5, 9]}]}, True),
        ({"rounds": 10, "source.rows_per_round": 1}, False),
        ({"faults": [{"kind": "loss", "probability": 0.1}]}, False),
    ],
)
def test_settings_that_count_in_rounds_bring_a_warning(tmp_path, changes, warns):
    paths, said = write_sites(tmp_path, [make_rows(9, 0), make_rows(9, 1)]), []
    fit_scenario(paths, {"y": "y", "regressors": ["a"]}, changes, said.append)
    assert ["has 5,000 rows" in text for text in said] == [True] * warns


def test_data_frames_with_terms_for_each_station_run_and_replay(tmp_path):
    frame = pd.DataFrame(make_rows(80, 0), columns=list("aby"))
    frame.index = pd.date_range("2031-05-01", periods=80, freq="h", tz="Europe/Berlin", name="t")
    frame["town"] = pd.Categorical(["Köln", "Bonn"] * 40)
    options = {"by": "town", "per_site": "intercept", "time": "t", "out": tmp_path}
    found = dremnet.fit(frame, "y", ["a", "lag(b,1)"], **options)
    x = np.column_stack([frame.a, frame.b.shift(2), pd.get_dummies(frame.town)])[2:].astype(float)
    expected = np.linalg.lstsq(x, frame.y[2:])[0]
    assert found.coefficients == pytest.approx(expected[:2])
    own = {site.name: site.coefficients["intercept"] for site in found.sites}
    assert own == pytest.approx({"Bonn": expected[2], "Köln": expected[3]})
    assert found.predict(frame.reset_index()[::-1])[:-2] == pytest.approx((x @ expected)[::-1])
    assert dremnet.replay(tmp_path).ok
    with pytest.raises(dremnet.InputError, match="holds a run already"):
        dremnet.fit(frame[:9], "y", ["a"], out=tmp_path)
    assert dremnet.replay(tmp_path).ok


def test_a_named_pipe_gives_the_errors_of_a_file(tmp_path):
    rows, pipe = make_rows(700, 0), tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_text, args=(as_csv(rows),), daemon=True).start()
    live, saved = (
        dremnet.fit(path, "y", ["a"], errors="correlated", rows_per_round=50, out=tmp_path / out)
        for path, out in ((pipe, "live"), (write_sites(tmp_path, [rows]), "saved"))
    )
    assert live.intervals == pytest.approx(saved.intervals, rel=1e-9)
