"""Public data sets, against their published or pooled answers."""

import io
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dremnet

from support.sites import pooled

BEIJING = ["PM10", "SO2", "NO2", "CO", "O3", "TEMP", "PRES", "DEWP", "WSPM"]
beijing = pytest.mark.xdist_group("beijing")


@cache
def complete_rows(path):
    """Read by NumPy, so that the answer owes nothing to the reader under test."""
    header, _, body = path.read_text().replace('"', "").partition("\n")
    columns = [header.split(",").index(name) for name in [*BEIJING, "PM2.5"]]
    rows = np.loadtxt(io.StringIO(body.replace("NA", "nan")), delimiter=",", usecols=columns)
    return rows[np.isfinite(rows).all(axis=1)]


@pytest.fixture
def stations(public_data):
    return sorted((public_data / "beijing").glob("*.csv"))


def certified(path, count):
    """NIST's coefficients and their standard deviations."""
    return np.loadtxt(path, skiprows=30, max_rows=count, usecols=(1, 2), ndmin=2).T


@beijing
def test_every_beijing_station_gets_the_pooled_answer(stations, tmp_path):
    found = dremnet.fit(stations, "PM2.5", BEIJING, errors="classical", out=tmp_path)
    coefficients, errors = pooled(list(map(complete_rows, stations)))
    final = dremnet.load_run(tmp_path).final
    assert final == pytest.approx(np.tile(coefficients, (12, 1)), rel=1e-6)
    assert found.standard_errors == pytest.approx(errors, rel=1e-6)
    assert sum(site.rows_used for site in found.sites) == 383_589
    assert found.rmse == pytest.approx(30.4934, abs=5e-5)
    assert [re.search(r"--\S+", each)[0] for each in found.caveats] == ["--errors", "--per-site"]


@beijing
def test_a_scenario_that_names_no_estimator_gives_the_same(stations, tmp_path):
    source = {"kind": "files", "files": stations, "y": "PM2.5", "regressors": BEIJING}
    run = dremnet.run({"source": source, "topology": {"kind": "ring"}}, out=tmp_path)
    assert len({event["pid"] for event in run.events if event["event"] == "joined"}) == 12
    assert (run.fit.rmse, run.fit.errors) == (pytest.approx(30.4934, abs=5e-5), "correlated")


@beijing
@pytest.mark.parametrize("errors", ["robust", "correlated"])
def test_beijing_errors_with_an_intercept_for_each_station(stations, tmp_path, errors):
    found = dremnet.fit(
        stations, "PM2.5", BEIJING, errors=errors, per_site="intercept", out=tmp_path
    )
    rows = pd.concat(map(pd.read_csv, stations)).dropna(subset=[*BEIJING, "PM2.5"])
    # A stretch is made of whole cells, each of 256 of a station's 35,064 rows.
    stretches = np.minimum(16 * (rows.index // 256 * 256 + 127.5) // 35_064, 15).astype(int)
    model = sm.OLS(rows["PM2.5"].to_numpy(), np.c_[rows[BEIJING], pd.get_dummies(rows.station)])
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": stretches.to_numpy()}}
    expected = model.fit(**kind if errors == "correlated" else {"cov_type": "HC1"})
    table = np.array([row[2:4] for row in found.table])
    assert table == pytest.approx(np.c_[expected.params, expected.bse], rel=1e-9)


@beijing
@pytest.mark.timeout(300)
@pytest.mark.lengthy
def test_kreisselmeier_drem_comes_within_five_percent_of_the_pooled_rmse(stations):
    source = {"kind": "files", "files": stations, "y": "PM2.5", "regressors": BEIJING}
    scenario = {"source": source, "topology": {"kind": "ring"}, "record_every": 10_000}
    final = dremnet.simulate(scenario | {"estimator": {"extension": "kreisselmeier"}}).final
    rows = np.vstack(list(map(complete_rows, stations)))
    residuals = rows[:, -1:] - final[:, 0] - rows[:, :-1] @ final[:, 1:].T
    assert np.sqrt(np.mean(residuals**2, axis=0)).max() < 1.05 * 30.4934


def test_the_uci_file_gives_its_listed_answer_unedited(public_data, tmp_path):
    path = public_data / "airquality_uci" / "AirQualityUCI.csv"
    x = ["PT08.S1(CO)", "PT08.S2(NMHC)", "PT08.S3(NOx)", "PT08.S4(NO2)", "PT08.S5(O3)", "T", "RH"]
    with pytest.raises(dremnet.InputError, match=r"give --missing -200\.") as refusal:
        dremnet.fit(path, "CO(GT)", x, out=tmp_path / "refused")
    assert str(refusal.value).count("--missing") == 1
    found = dremnet.fit(path, "CO(GT)", x, missing=[-200], out=tmp_path)
    listed = "-4.09862 0.00170607 0.00505612 0.00072932 -0.000457673 -0.000138616 -0.0182969"
    assert [f"{value:.6g}" for value in found.coefficients] == [*listed.split(), "0.00147514"]
    assert (found.sites[0].rows_used, round(found.r_squared, 3)) == (7344, 0.887)


def test_longley_over_four_sensors_matches_the_certified_values(public_data, tmp_path):
    path = public_data / "nist_strd" / "Longley.dat"
    lines, files = path.read_text().splitlines()[60:76], [tmp_path / name for name in "abcd"]
    for index, file in enumerate(files):
        file.write_text("\n".join(lines[4 * index : 4 * index + 4]))
    found = dremnet.fit(files, 1, range(2, 8), out=tmp_path)
    coefficients, deviations = certified(path, 7)
    final = dremnet.load_run(tmp_path).final
    assert final == pytest.approx(np.tile(coefficients, (4, 1)), rel=1e-8)
    assert found.standard_errors == pytest.approx(deviations, rel=1e-8)


@pytest.mark.parametrize(("name", "terms"), [("NoInt1", 1), ("Norris", 2)])
def test_a_certified_regression(public_data, tmp_path, name, terms):
    path = public_data / "nist_strd" / f"{name}.dat"
    found = dremnet.fit(path, "y", "x", intercept=terms == 2, out=tmp_path)
    values = np.array([found.coefficients, found.standard_errors])
    assert values == pytest.approx(certified(path, terms), rel=1e-11)


def test_filip_is_refused_as_ill_conditioned(public_data, tmp_path):
    y, x = np.loadtxt(public_data / "nist_strd" / "Filip.dat", skiprows=60).T
    np.savetxt(tmp_path / "filip", np.column_stack([y, x[:, None] ** np.arange(1, 11)]))
    with pytest.raises(dremnet.InputError, match=r"ill-conditioned \(condition \de\+09\)"):
        dremnet.fit(tmp_path / "filip", 1, range(2, 12), out=tmp_path)


@pytest.mark.parametrize(
    ("file", "keys", "sensors"),
    [
        (
            "sociopatterns_hospital/detailed_list_of_contacts_Hospital.dat",
            {"kind": "contacts", "slot": 3600},
            75,
        ),
        ("intel_lab/mote_locs.txt", {"kind": "radius", "radius": 6}, 54),
    ],
)
def test_a_recorded_topology_carries_the_answer_to_blind_sensors(public_data, file, keys, sensors):
    # Only every third sensor is excited, so the others learn through the links or not at all.
    cycles = [[[1, 0], [0, 1]] if index % 3 == 0 else [[1, 1]] for index in range(sensors)]
    scenario = {
        "rounds": 2000,
        "theta": [2.5, -1.0],
        "estimator": {"step": {"gain": 100, "offset": 100}},
        "source": {"kind": "periodic", "regressors": cycles, "noise_variance": 0.01},
        "topology": {"file": public_data / file, **keys},
    }
    run = dremnet.simulate(scenario)
    assert run.final == pytest.approx(np.tile([2.5, -1.0], (sensors, 1)), abs=0.1)
    assert run.mse[-1] < 1e-3
