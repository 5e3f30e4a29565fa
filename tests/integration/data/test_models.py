"""Terms, lags, dates, groups and robust errors in a whole fit, against statsmodels."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dremnet

from support.tables import SAMPLES

STRAIN = [1.08, 1.977142857]


def printed(output):
    """The coefficients in the first table."""
    return [
        float(cell) for cell in re.findall(r"^\S+ +(\S+) +\S+ *$", output.split("site")[0], re.M)
    ]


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
    advice = [bool(re.search("all.csv: c .*--errors robust", caveat)) for caveat in fit.caveats]
    assert advice == [True] * (errors == "classical")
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


@pytest.mark.parametrize(
    ("files", "flags", "coefficients", "words"),
    [
        (
            ["serial-in-name-a.csv", "serial-in-name-b.csv"],
            "--y Strain --x Load",
            STRAIN,
            "all +12",
        ),
        (["category.csv"], "--y strain --x load --by station", STRAIN, "south +3 .*north +3 "),
        (["numeric-first-line.txt"], "--y 4 --x 3 --skip 1", None, "1.97714285"),
        (["sentinel-99.txt"], "--y strain --x load", None, r"--missing\s+strain=99\."),
        (["quadratic.csv"], "--y y --x x,lag(x^2,1)", [0.5, 2, 0.5], r"lag\(x\^2,1\) +0.5 "),
        (
            ["marker-per-column.txt"],
            "--y height --x bearing --missing height=99,bearing=999",
            [0.66947581, 0.00861498],
            "all +5 ",
        ),
        (
            ["timestamp.csv"],
            "--y strain --x time --time-unit minute",
            STRAIN,
            "'time' is in minutes since 2031-05-01",
        ),
    ],
)
def test_the_samples_from_the_command_line(shell, files, flags, coefficients, words):
    output = shell.run("fit", *(SAMPLES / name for name in files), *flags.split())
    assert re.search(words, output, re.S)
    if coefficients:
        assert printed(output) == pytest.approx(coefficients, rel=1e-6)


def test_a_column_of_dates_at_one_site_and_numbers_at_another_is_refused(tmp_path):
    (tmp_path / "b.csv").write_text("time,strain\n1,2\n2,5\n")
    with pytest.raises(dremnet.InputError, match="alike at every site"):
        files = [SAMPLES / "timestamp.csv", tmp_path / "b.csv"]
        dremnet.fit(files, "strain", ["time"], out=tmp_path / "out")
