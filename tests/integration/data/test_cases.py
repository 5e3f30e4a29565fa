"""Ordinary files that mislead a plain fit: each is read rightly. `test_refusals` has the rest."""

import re

import numpy as np
import pandas as pd
import pytest

import dremnet

from support.places import STORED

CASES = STORED / "cases"  # made-up numbers
LAGS = ["lag(y,1)", "lag(u,1)"]
NO_INTERCEPT = {"intercept": False}


@pytest.fixture
def fit(tmp_path):
    def fit(files, y, x, **options):
        paths = [CASES / name for name in files.split()]
        return dremnet.fit(paths, y, x, out=tmp_path / "out", overwrite=True, **options)

    return fit


@pytest.mark.parametrize(
    ("files", "y", "x", "options", "coefficients", "rows"),
    [
        ("duration-us.parquet duration-ns.parquet", "y", "t", {}, [1, 48], None),
        ("long-note.parquet", "y", "x", {}, [1, 2], None),
        ("merged.xlsx", "y", "lag(y,1)", {"by": "station", **NO_INTERCEPT}, [0.9], [9, 9, 9]),
        ("hidden-sheet.xlsx", "y", "x", {}, [1, 2], None),
        ("new-errors.csv", "y", "x", {}, [1, 2], [8]),
        ("footer.csv", "ozone", "temperature", {}, [12.203310, 1.792909], [40]),
        ("float32.parquet", "ozone", "temperature", {"missing": 99.9}, [12.171199, 1.785136], None),
    ],
)
def test_read_rightly_with_no_warning(fit, files, y, x, options, coefficients, rows):
    found = fit(files, y, x, **options)
    assert (found.coefficients, found.caveats) == (pytest.approx(coefficients, abs=1e-6), [])
    assert rows in (None, [site.rows_used for site in found.sites])


@pytest.mark.parametrize(
    ("name", "coefficients"),
    [
        ("newest-first.csv", [0.804682, 0.500742]),
        ("gaps.csv", [0.800985, 0.500481]),
        ("newest-t.csv", pytest.approx([0.8, 0.5], abs=0.01)),
        ("date-clock.csv", pytest.approx([0.8, 0.5], abs=0.01)),
    ],
)
def test_lags_follow_the_clock_unless_they_are_to_count_rows(fit, name, coefficients):
    found, frame = fit(name, "y", LAGS, **NO_INTERCEPT), pd.read_csv(CASES / name)
    assert (found.coefficients.round(6).tolist(), found.caveats) == (coefficients, [])
    assert np.nanstd(found.predict(frame) - frame.y) == pytest.approx(found.rmse, rel=0.05)
    by_row = np.linalg.lstsq(frame[["y", "u"]][:-1], frame.y[1:])[0]
    assert fit(name, "y", LAGS, time="row", **NO_INTERCEPT).coefficients == pytest.approx(by_row)


def test_a_data_frame_keeps_its_clock(tmp_path):
    frame = pd.read_csv(CASES / "gaps.csv", index_col="time", parse_dates=True)
    found = dremnet.fit(frame, "y", LAGS, out=tmp_path, **NO_INTERCEPT)
    assert found.coefficients == pytest.approx([0.800985, 0.500481], abs=1e-6)
    assert found.units == ["A lag counts steps of 3600 seconds in 'time'."]


@pytest.mark.parametrize(
    ("name", "y", "x", "options", "slope", "rows"),
    [
        ("twice.csv", "y", "x", {"time": "time"}, 2, 100),
        ("twice.csv", "y", "x", {}, 2, 100),
        ("firmware.csv", "y", "x", {"where": "firmware=1.1"}, 2, 60),
        ("treatment.csv", "y", "x", {"where": "treatment=None"}, 2, 30),
        ("trailing-word.txt", "tmax", "tmin", {}, 1.5, 24),
    ],
)
def test_the_right_rows_count_once(fit, name, y, x, options, slope, rows):
    found = fit(name, y, x, **options)
    assert found.coefficients[1] == pytest.approx(slope, abs=0.01)
    assert (found.sites[0].rows_used, found.caveats) == (rows, [])


def test_columns_are_printed_by_their_own_names(fit):
    names = fit("prefix.csv", "y", ["temp", "rh", "temp*rh"]).names
    assert names == ["intercept", "temp_max", "rh_flag", "temp_max*rh_flag"]
    both = "../tables/serial-in-name-a.csv ../tables/serial-in-name-b.csv"
    serials = fit(both, "Strain", "Load", accept="repeat")
    assert (serials.names, serials.caveats) == (["intercept", "Load"], [])


def test_a_sheet_without_the_columns_is_only_named(fit):
    found = fit("stray-cell.xlsx", "y", "x")
    assert found.coefficients == pytest.approx([1, 2]) and "Only the sheet" in found.caveats[0]


def test_correlated_noise(fit):
    for time in (None, "time"):
        found = fit("correlated.csv", "ozone", "temperature", time=time)
        assert (found.errors, found.caveats) == ("correlated", [])
        assert found.standard_errors == pytest.approx([1.4, 0.115], rel=0.1)
    found = fit("correlated.csv", "ozone", "temperature", errors="classical")
    assert (found.errors, found.standard_errors[1]) == ("classical", pytest.approx(0.026, abs=1e-3))
    assert re.search(r"factor of up to 4\.\d .* Without --errors", found.caveats[0])


def test_offsets_of_sites(fit):
    caveats = fit("offsets.csv", "reference", "raw", by="station").caveats
    assert re.search("raw from 0.5 to -1.11. --per-site intercept", " ".join(caveats))
    found = fit(
        "offsets.csv", "reference", "raw", by="station", per_site="intercept", errors="classical"
    )
    assert (found.names, found.caveats) == (["raw"], [])
    both = [*found.coefficients, *found.standard_errors]
    assert both == pytest.approx([0.499751, 0.034583], abs=1e-6)
    first = found.sites[0]
    assert (first.name, first.coefficients) == ("s1", {"intercept": pytest.approx(39.783833)})


@pytest.mark.parametrize(
    ("name", "coefficients", "tolerance"),
    [
        ("hour-24.csv", [3, 0.5], 0.01),
        ("zone-names.csv", [2.5, 0.5], 0.01),
        ("unix-time.csv", [3 - 19_353_600, 0.01], 1e-9),
    ],
)
def test_times(fit, name, coefficients, tolerance):
    found = fit(name, "level", "time")
    assert (found.coefficients, found.caveats) == (pytest.approx(coefficients, rel=tolerance), [])
    assert np.isfinite(found.intervals).all()


def test_a_trace_with_a_counter_asks_for_its_columns():
    topology = {"kind": "contacts", "file": str(CASES / "contacts-counter.txt")}
    with pytest.raises(dremnet.InputError, match=r"columns = \[1, 4, 5\]"):
        dremnet.load_scenario("example1", {"topology": topology})
