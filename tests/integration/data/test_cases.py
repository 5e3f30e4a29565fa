"""Ordinary files that mislead a plain fit: each is read rightly, or its trouble is named."""

import re

import numpy as np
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
    ("files", "y", "x", "options", "named", "remedy", "coefficients"),
    [
        ("stray-cell.xlsx", "y", "x", {}, "Only the sheet", {"sheet": "1"}, [1, 2]),
        (
            *("marker-masked.csv", "pm25", "temperature", {}),
            "7 rows .* line 54 .temperature 6.154, pm25 -997.*--range",
            {"range": "pm25=0:"},
            [20.128022, -0.204999],
        ),
        (
            *("absurd-cell.csv", "strain", "load", {}),
            r"line 42 \(load 1e\+200, strain 54.863\)",
            {"range": {"load": (0, 100)}},
            [1.018315, 1.998981],
        ),
        (
            *("long.csv", "value", "time", {}),
            r"'parameter' \(temperature, o3\).* --where",
            {"where": {"parameter": "o3"}},
            [43.905435, -1.766338],
        ),
        (
            *("newest-first.csv", "y", LAGS, NO_INTERCEPT),
            "goes back in 119 rows.* --time time",
            {"time": "time"},
            [0.804682, 0.500742],
        ),
        (
            *("gaps.csv", "y", LAGS, NO_INTERCEPT),
            "jumps ahead in 40 rows.* --time time",
            {"time": "time"},
            [0.800985, 0.500481],
        ),
    ],
)
def test_named_and_then_mended(fit, files, y, x, options, named, remedy, coefficients):
    assert re.search(named, " ".join(fit(files, y, x, **options).caveats))
    found = fit(files, y, x, **options, **remedy)
    assert (found.coefficients, found.caveats) == (pytest.approx(coefficients, abs=1e-6), [])


@pytest.mark.parametrize(
    ("files", "y", "x", "named"),
    [
        ("unit-north.csv unit-south.csv", "ozone", "Temperature", r"\(°C\)' in .*\(°F\)' in"),
        ("order-north.csv order-south.csv", 3, [1], "'temperature' in .*'humidity' in"),
        ("two-tables.json", "ozone", "temperature", "not 24 more rows"),
        ("../tables/serial-in-name-a.csv ../tables/serial-in-name-b.csv", "Strain", "Load", "^$"),
    ],
)
def test_named(fit, files, y, x, named):
    assert re.search(named, " ".join(fit(files, y, x).caveats))


def test_correlated_noise(fit):
    (caveat,) = fit("correlated.csv", "ozone", "temperature").caveats
    assert re.search(r"factor of up to 4\.\d .* --errors correlated", caveat)
    for time in (None, "time"):
        found = fit("correlated.csv", "ozone", "temperature", errors="correlated", time=time)
        assert (found.standard_errors, found.caveats) == (pytest.approx([1.4, 0.117], rel=0.1), [])


def test_offsets_of_sites(fit):
    caveats = fit("offsets.csv", "reference", "raw", by="station").caveats
    assert re.search("raw from 0.5 to -1.11. --per-site intercept", " ".join(caveats))
    found = fit("offsets.csv", "reference", "raw", by="station", per_site="intercept")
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
