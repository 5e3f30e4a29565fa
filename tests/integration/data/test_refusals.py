"""What would give a wrong fit is refused, and each remedy works when it is pasted."""

import csv
import gzip
import re
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dremnet
from dremnet.cli.fit import fit

from support.places import STORED
from support.scenarios import save
from support.sites import make_rows, on_files, pooled, write_sites

CASES = STORED / "cases"
FLAG = r"--(?:missing|range|accept|where|sheet|skip|time) (?:'[^']*'|\S*[^\s.,])"


@pytest.fixture
def fitted(tmp_path, monkeypatch):
    """The coefficients of a command line. All of a test's commands have the same --out."""
    monkeypatch.chdir(shutil.copytree(CASES, tmp_path / "cases"))

    def fitted(line):
        result = CliRunner().invoke(fit, [*shlex.split(line), "--out", "o"], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        table = csv.DictReader((tmp_path / "cases/o/fit.csv").read_text().splitlines())
        shutil.rmtree("o")
        return [float(row["coefficient"]) for row in table]

    return fitted


def remedies(fitted, line):
    with pytest.raises(dremnet.InputError) as refusal:
        fitted(line)
    return re.findall(rf"give ((?:{FLAG} ?)+)", str(refusal.value))


@pytest.mark.filterwarnings("error::dremnet.DremnetWarning")
@pytest.mark.parametrize(
    ("line", "mended", "as_it_is"),
    [
        ("one-9999.csv --y y --x x", 2.00, 47.9),
        ("marker-masked.csv --y pm25 --x temperature", -0.205, 12.3),
        ("absurd-cell.csv --y strain --x load", 1.999, 2e-199),
        ("total.csv --y y --x x", 1.999, 2.224),
        ("midnight.csv --y level --x time --time-unit hour", 0.499, -0.09),
    ],
)
def test_a_refusal_is_settled_either_way(fitted, line, mended, as_it_is):
    mend, accept = remedies(fitted, line)
    assert fitted(f"{line} {mend}")[1] == pytest.approx(mended, rel=0.003)
    assert fitted(f"{line} {accept}")[1] == pytest.approx(as_it_is, rel=0.15, abs=0)


@pytest.mark.parametrize(
    ("line", "count"),
    [
        ("unit-north.csv unit-south.csv --y ozone --x Temperature", 1),
        ("order-north.csv order-south.csv --y 3 --x 1", 1),
        ("long.csv --y value --x time", 2),
        ("two-tables.json --y ozone --x temperature", 2),
        ("months.xlsx --y y --x x", 1),
        ("new-column.csv --y y --x x", 1),
        ("date-clock.csv --y y --x lag(y,1) --time date", 1),
    ],
)
def test_unlike_quantities_and_unread_parts_are_refused(fitted, line, count):
    found = remedies(fitted, line)
    assert len(found) == count
    for remedy in found:
        assert np.isfinite(fitted(f"{line} {remedy}")).all()


def test_a_file_under_two_names_is_refused(fitted, tmp_path):
    (tmp_path / "cases/copy.gz").write_bytes(gzip.compress((CASES / "twice.csv").read_bytes()))
    line = "twice.csv copy.gz --y y --x x"
    (accept,) = remedies(fitted, line)
    assert fitted(f"{line} {accept}")[1] == pytest.approx(2, abs=0.01)


def test_copies_of_rows_whose_times_are_coarse_are_refused(fitted):
    rows = pd.DataFrame(make_rows(40, 0), columns=list("aby"))
    rows.insert(0, "day", np.repeat(["2031-05-01", "2031-05-02"], 20))
    pd.concat([rows, rows[:10]]).to_csv("coarse.csv", index=False)
    once, twice = remedies(fitted, line := "coarse.csv --y y --x a")
    assert fitted(f"{line} {once}") == pytest.approx(np.polyfit(rows.a, rows.y, 1)[::-1])
    assert fitted(f"{line} {twice}") != pytest.approx(np.polyfit(rows.a, rows.y, 1)[::-1])


@pytest.mark.parametrize("start", [dremnet.run, dremnet.simulate])
@pytest.mark.parametrize("estimator", [{}, {"kind": "nlms"}])
def test_a_scenario_is_refused_as_a_fit_is(tmp_path, start, estimator):
    tables = [make_rows(30, seed) for seed in range(2)]
    for rows in tables:
        rows[:, 1] = 3 * rows[:, 0]
    scenario = on_files(write_sites(tmp_path, tables), estimator=estimator)
    with pytest.raises(dremnet.InputError, match="collinear: each of a, b"):
        start(scenario, out=tmp_path / "collinear")
    tables = [make_rows(900, seed) for seed in range(2)]
    tables[1][20, 2] = -9999
    write_sites(tmp_path, tables)
    with pytest.raises(dremnet.InputError, match=r"site2.csv: .* --missing -9999"):
        start(scenario | {"rounds": 40}, out=tmp_path / "marker")


@pytest.mark.parametrize("command", ["run", "simulate"])
def test_forgetting_while_the_input_stands_still_is_refused(shell, command):
    output = shell.run(command, CASES / "steady.toml", status=2)
    assert "only the latest rows count" in " ".join(output.split())


def test_the_defaults_of_a_scenario_follow_its_changes(tmp_path):
    scenario = on_files(write_sites(tmp_path, [make_rows(9, 0)]))
    del scenario["estimator"], scenario["source"]["rows_per_round"]
    loaded = dremnet.load_scenario(scenario)
    for changes, expected in [
        ({}, ("pooled", 5000)),
        ({"estimator.kind": "drem"}, ("drem", 1)),
        ({"estimator.extension": "kreisselmeier"}, ("drem", 1)),
        ({"estimator.forgetting": 0.9}, ("pooled", 1)),
        ({"estimator.bits": 32}, ("least-squares", 5000)),
    ]:
        changed = dremnet.load_scenario(loaded, changes)
        assert (changed.estimator.kind, changed.source.rows_per_round) == expected


def test_a_remedy_can_be_pasted_after_a_scenario(shell):
    scenario = save(shell.folder, on_files([str(CASES / "one-9999.csv")], {"regressors": ["x"]}))
    (mend, _) = re.findall(FLAG, shell.run("simulate", scenario, status=2))
    shell.run("simulate", scenario, *shlex.split(mend), "--out", "out")
    assert dremnet.load_run(shell.folder / "out").final[0, 1] == pytest.approx(2, abs=0.01)


def test_compared_estimators_get_the_same_rows_in_a_round(tmp_path):
    scenario = on_files(write_sites(tmp_path, [make_rows(90, 0)]), rounds=10)
    del scenario["source"]["rows_per_round"]
    runs = dremnet.compare(scenario, ["nlms", "pooled"], trials=1).runs
    assert runs["pooled"].final[0] == pytest.approx(pooled([make_rows(90, 0)[:10]])[0])


def test_an_estimator_that_has_not_converged_on_the_files_says_so(tmp_path):
    slow = {"kind": "lms", "step": {"gain": 1e-6}}
    scenario = on_files(write_sites(tmp_path, [make_rows(30, 0)]), estimator=slow)
    with pytest.warns(dremnet.DremnetWarning, match="has not converged"):
        dremnet.run(scenario, out=tmp_path / "out")


@pytest.mark.parametrize("word", ["ERR", "<0.1", "--x", "low, off"])
def test_the_remedy_for_a_word_among_numbers_can_be_pasted(fitted, word):
    rows = pd.DataFrame({"x": range(9), "y": [1, 3, 5, 7, word, 11, 13, 15, 17]})
    rows.to_csv("word.csv", index=False)
    (mend,) = remedies(fitted, "word.csv --y y --x x")
    assert fitted(f"word.csv --y y --x x {mend}") == pytest.approx([1, 2])
