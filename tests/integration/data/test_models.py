"""Terms, lags, dates, groups and robust errors in a whole fit, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dremnet

from support.sites import Deployment, as_csv, make_rows, on_files
from support.tables import SAMPLES


def stations():
    """Three ARX systems in one table, of which the last has far more noise and input."""
    rng, frames = np.random.default_rng(3), []
    for name, rows, scale in (("a", 2500, 1), ("b", 300, 1), ("c", 100, 8)):
        u, y = scale * rng.normal(size=rows), scale * rng.normal(size=rows)
        for k in range(1, rows):
            y[k] += 0.6 * y[k - 1] + 2 * u[k - 1]
        time = pd.date_range("2031-05-01 07:00", periods=rows, freq="h")
        frames.append(pd.DataFrame({"station": name, "time": time, "u": u, "y": y}))
    frame = pd.concat(frames).sort_values("time", kind="stable", ignore_index=True)
    frame.loc[[50, 1000], "y"] = np.nan
    return frame


def test_predict_takes_no_number_for_a_date_and_no_date_for_a_number(tmp_path):
    (path := tmp_path / "days.csv").write_text(
        "day,u,y\n20240301,1,3\n20240302,0,4\n20240304,0,8\n"
    )
    fit = dremnet.fit([path], "y", ["day", "u"], date_format="%Y%m%d", out=tmp_path / "out")
    for day in (20240305, "2024-03-05"):
        assert fit.predict({"day": [day], "u": [0]}) == pytest.approx([10])
    assert fit.predict(np.array([[4, 0]])) == pytest.approx([10])
    for row in ({"day": 1709596800, "u": 0}, {"day": 20240305, "u": "2024-03-05"}):
        with pytest.raises(dremnet.InputError, match="predict, row 1: column"):
            fit.predict([row])


@pytest.mark.parametrize(("errors", "intercept"), [("robust", True), ("classical", False)])
def test_a_model_with_everything_equals_that_of_statsmodels(tmp_path, errors, intercept):
    frame = stations()
    frame.to_csv(tmp_path / "all.csv", index=False)
    terms = ["lag(y,1)", "lag(u,1)", "u^2", "time", "sin(time,1)"]
    options = {"by": "station", "errors": errors, "intercept": intercept, "out": tmp_path / "out"}

    fit = dremnet.fit(tmp_path / "all.csv", "y", terms, **options)

    days = (frame.time - pd.Timestamp("2031-05-01")) / pd.Timedelta(days=1)
    before = frame.groupby("station").shift()
    x = np.column_stack([before.y, before.u, frame.u**2, days, np.sin(2 * np.pi * days)])
    x = np.column_stack([np.ones(len(x)), x]) if intercept else x
    model = sm.OLS(frame.y, x, missing="drop")
    expected = model.fit(cov_type="HC1" if errors == "robust" else "nonrobust")
    assert fit.coefficients == pytest.approx(expected.params.to_numpy(), rel=1e-9)
    assert fit.standard_errors == pytest.approx(expected.bse.to_numpy(), rel=1e-9)
    assert fit.r_squared == pytest.approx(expected.rsquared, rel=1e-10)
    assert fit.predict(frame) == pytest.approx(expected.predict(x), rel=1e-8, nan_ok=True)
    assert [site.file.rpartition("/")[2] for site in fit.sites] == [f"all.csv: {s}" for s in "abc"]
    assert fit.units[0].startswith("'time' is in days since 2031-05-01")
    assert ["are too small" in each for each in fit.caveats] == [True] * (errors == "classical")
    assert dremnet.load_run(fit.folder).fit.r_squared == fit.r_squared
    assert dremnet.replay(fit.folder).ok


def test_predictions_from_each_form_of_rows(tmp_path):
    fit = dremnet.fit(SAMPLES / "quadratic.csv", "y", ["x", "x^2"], out=tmp_path / "out")
    assert fit.coefficients == pytest.approx([1, 1, 0.5])
    for rows in ([10, 0], [[10], [0]], {"X": ["10", "0"]}, [{"x": 10}, {"x": 0, "y": 1}]):
        assert fit.predict(rows) == pytest.approx([61, 1])
    assert np.isnan(fit.predict({"x": [None]})).all()
    for rows, cause in (({"z": [1]}, "no column 'x'"), ([[1, 2, 3]], "needs the values of x")):
        with pytest.raises(dremnet.InputError, match=cause):
            fit.predict(rows)


def test_a_column_of_dates_at_one_site_and_numbers_at_another_is_refused(tmp_path):
    (tmp_path / "b.csv").write_text("time,strain\n1,2\n2,5\n")
    with pytest.raises(dremnet.InputError, match="alike at every site"):
        files = [SAMPLES / "timestamp.csv", tmp_path / "b.csv"]
        dremnet.fit(files, "strain", ["time"], out=tmp_path / "out")


def test_operators_say_how_their_own_files_are_read(shell):
    tables = [make_rows(40, seed, noise=0.1 + seed) for seed in range(3)]
    both = [pd.DataFrame(tables[i], columns=list("aby")).assign(station="ns"[i]) for i in (0, 1)]
    with pd.ExcelWriter(shell.folder / "book.xlsx") as book:
        both[0][:3].to_excel(book, sheet_name="Trial")
        pd.concat(both).to_excel(book, sheet_name="Run")
    tables[2][0, 0] = 99  # a real value, where it is a marker in y
    (shell.folder / "log.csv").write_text(as_csv(tables[2], "a,b,y\n5,5,5\na,b,y\n1,1,99\n"))
    source = {"errors": "robust", "rows_per_round": 100}
    network = Deployment(shell, on_files(None, source, sensors=3, estimator={"kind": "pooled"}))

    settled = "--accept", "marker"
    sensors = [
        network.sensor(1, "--data", "book.xlsx", "--sheet", "Run", "--by", "station=n"),
        network.sensor(2, "--data", "book.xlsx", "--sheet", "2", "--by", "station=s"),
        network.sensor(3, "--data", "log.csv", "--skip", 2, "--missing", "y=99", *settled),
    ]

    assert "robust standard error" in network.coordinator.finish()
    assert not any("holds 99" in sensor.finish() for sensor in sensors)
    fit, rows = dremnet.load_run(network.folder).fit, np.vstack(tables)
    expected = sm.OLS(rows[:, 2], sm.add_constant(rows[:, :2])).fit(cov_type="HC1")
    assert fit.coefficients == pytest.approx(expected.params, rel=1e-9)
    assert fit.standard_errors == pytest.approx(expected.bse, rel=1e-9)
    assert fit.caveats == []


def test_the_report_of_a_fit_has_each_sites_own_terms(tmp_path):
    x = np.arange(20.0)
    frames = [{"x": x, "y": offset + 2 * x + np.sin(x)} for offset in (0, 5)]
    fit = dremnet.fit(frames, "y", ["x"], per_site=["intercept"], out=tmp_path / "fit")
    page = dremnet.report(fit.folder).read_text()
    assert all(f"{row.standard_error:.6g}" in page for row in fit.table)
    assert "intercept at frame-2.npy" in page
