"""Rows that are no measurements, in the forms that spreadsheets and loggers give them."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from dremnet.node.common.errors import InputError
from dremnet.node.data.rows.reader import RowReader
from dremnet.node.protocol.data_settings import Request


def clean(rows=100):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, rows).round(2)
    return pd.DataFrame({"x": x, "y": (1 + 2 * x + rng.normal(size=rows)).round(2)})


@pytest.fixture
def read(tmp_path):
    def read(table, **options):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (path := tmp_path / "a.csv").write_text(text)
        rows = RowReader(str(path), Request.read({"y": "y", "regressors": ["x"], **options})).take(
            10**6
        )
        return rows[~np.isnan(rows[:, 0])].tolist()

    return read


def with_row(table, statistic):
    return pd.concat([table, table.agg([statistic])])


SPOILT = {
    "total on top": lambda t: pd.concat([t.agg(["sum"]), t]),
    "subtotals": lambda t: pd.concat(with_row(t[i : i + 20], "sum") for i in range(0, 100, 20)),
    "four codes": lambda t: pd.concat([t, t[:40].assign(y=[-999, -998, -997, -996] * 10)]),
    "absurd at both ends": lambda t: pd.concat([t, t[:6].assign(x=[*1e9 * np.r_[-3:0, 1:4]])]),
    "a lost decimal point": lambda t: pd.concat([t, t[:1].assign(y=1457)]),
}


@pytest.mark.parametrize("form", SPOILT)
def test_the_remedy_leaves_just_the_measurements(read, form):
    with pytest.raises(InputError) as refusal:
        read(table := SPOILT[form](clean()))
    flags = {"missing": [], "range": [], "accept": []}
    for flag, value in re.findall(r"--(missing|range|accept) (\S*[^\s.])", str(refusal.value)):
        flags[flag].append(value)
    accepted = flags.pop("accept")
    assert read(table, **flags) == clean().to_numpy().tolist()
    assert len(read(table, accept=accepted)) == len(table)


def test_a_total_is_found_above_a_mean(read):
    with pytest.raises(InputError, match="sums of other rows: line 102"):
        read(pd.concat([clean(), clean().agg(["sum", "mean"])]))


@pytest.mark.parametrize("levels", [[0, 1, 10, 100, 1000], [0, 50, 99], [-1, 0, 1]])
def test_the_levels_of_an_experiment_are_no_markers(read, levels):
    x = np.resize(levels, 100)
    assert len(read(pd.DataFrame({"x": x, "y": x + clean().y}))) == 100


def test_rain_whose_tail_is_longer_than_the_rows_that_are_held_is_not_refused(read):
    rng = np.random.default_rng(0)
    rain = (rng.lognormal(sigma=1.5, size=30_000) * (rng.random(30_000) < 0.04)).round(1)
    assert len(read(clean(30_000).assign(y=rain))) == 30_000


def test_small_whole_numbers_are_no_totals(read):
    for seed in range(50):
        cells = np.random.default_rng(seed).integers(-3, 4, (20, 2))
        assert len(read(pd.DataFrame(cells, columns=["x", "y"]))) == 20


def test_a_table_that_loses_a_column_is_refused(read):
    text = clean().assign(z=1).to_csv(index=False) + clean(30).to_csv(index=False)
    with pytest.raises(InputError, match="--skip 101"):
        read(text)
    assert len(read(text, skip=101)) == 30


@pytest.mark.parametrize("wrap", [lambda rows: rows, lambda rows: [{"rows": rows}]])
def test_further_rows_in_json_are_refused_wherever_they_are(read, wrap):
    more = clean(20).assign(z=1).to_dict("records")
    text = json.dumps({"more": wrap(more), "main": clean(30).to_dict("records")})
    with pytest.raises(InputError, match=r"30 of their 50 rows.* --sheet main"):
        read(text)
    assert len(read(text, sheet="main")) == 30


def test_a_run_of_copies_is_found_wherever_it_lies(read, monkeypatch):
    monkeypatch.setattr("dremnet.node.data.tables.lines._PIECE_CHARS", 100)
    table = clean(200).rename_axis("sample").reset_index()
    for at in range(140, 170):
        with pytest.raises(InputError, match="8 rows are the same"):
            read(pd.concat([table[:at], table[at - 8 :]]))
