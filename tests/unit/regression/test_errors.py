"""Standard errors against statsmodels', for the same clusters and dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import dremnet
from dremnet.regression.standard_errors import t_quantile

from support.fits import quick_fit


def sites(rows=(256, 200, 37)):
    rng, frames = np.random.default_rng(0), []
    for site, count in enumerate(rows):
        a, b = rng.normal(site, size=(2, count))
        y = site + (1 + site) * a - b + np.cumsum(rng.normal(size=count)) / 9
        frames.append(pd.DataFrame({"a": a, "b": b, "y": y, "site": site}))
        frames[-1]["stretch"] = 16 * np.arange(count) // count
    return frames


def reference(frames, own, errors, terms=("a", "b")):
    """With a column for each common term, and then for each own term at each site."""
    rows = pd.concat(frames, ignore_index=True).assign(intercept=1.0).dropna()
    x = [rows[term] for term in ("intercept", *terms) if term not in own]
    x += [rows[term] * (rows.site == site) for term in own for site in range(len(frames))]
    kinds = {"classical": "nonrobust", "robust": "HC1", "correlated": "cluster"}
    clusters = {"groups": rows.stretch} if errors == "correlated" else None
    return sm.OLS(rows.y, np.column_stack(x)).fit(
        cov_type=kinds[errors], cov_kwds=clusters, use_t=True
    )


def assert_equal(fit, expected, rel=1e-9):
    found = np.array([row[2:] for row in fit.table])
    wanted = np.column_stack([expected.params, expected.bse, expected.conf_int()])
    assert found == pytest.approx(wanted, rel=rel)


@pytest.mark.parametrize("errors", ["classical", "robust", "correlated"])
@pytest.mark.parametrize("own", [[], ["intercept"], ["a"], ["intercept", "a", "b"]])
def test_every_kind_of_error_with_any_terms_for_each_site(tmp_path, errors, own):
    frames = sites((256, 200, 70))
    frames[1].loc[5, "a"] = np.nan
    fit = quick_fit(tmp_path, frames, "y", ["a", "b"], errors=errors, per_site=own)
    assert_equal(fit, expected := reference(frames, own, errors))
    assert fit.r_squared == pytest.approx(expected.rsquared)
    assert fit.intervals == pytest.approx(expected.conf_int()[: 3 - len(own)].to_numpy())
    assert fit.predict(frames[2], site=2) == pytest.approx(expected.fittedvalues[-70:].to_numpy())


def test_stretches_follow_the_clock_at_sites_that_start_apart_and_in_any_order(tmp_path):
    frames = sites((2048, 1024, 1024))
    for frame, start in zip(frames, (0, 0, 1024), strict=True):
        frame["t"] = start + np.arange(len(frame))
        frame["stretch"] = frame.t // 128
    frames[1], frames[2] = frames[1][::-1], frames[2].sample(frac=1, random_state=0)
    fit = quick_fit(tmp_path, frames, "y", ["a", "b"], errors="correlated", time="t")
    assert_equal(fit, reference(frames, [], "correlated"))


@pytest.mark.parametrize("errors", ["classical", "correlated"])
@pytest.mark.parametrize("own", [[], ["intercept"], ["intercept", "a"]])
def test_a_column_far_from_zero_is_centred_and_reported_as_it_is(tmp_path, errors, own):
    frames = sites((256, 200, 70))
    far = [frame.assign(a=frame.a + 1e7) for frame in frames]
    fit = quick_fit(tmp_path, far, "y", ["a", "b"], errors=errors, per_site=own)
    expected = reference(frames, own, errors)
    places = {(row.term, row.site): place for place, row in enumerate(fit.table)}
    change = np.eye(len(places))
    for (term, site), place in places.items():
        if term == "intercept":
            change[place, places.get(("a", site), places.get(("a", "")))] = -1e7
    wanted = expected.t_test(change)
    found = np.array([row[2:4] for row in fit.table])
    assert found == pytest.approx(np.column_stack([wanted.effect, wanted.sd]), rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*rank")
def test_a_site_that_cannot_tell_its_own_terms_apart_is_named(tmp_path):
    frames = sites()
    frames[2]["a"] = 3.0
    fit = quick_fit(
        tmp_path, frames, "y", ["a", "b"], per_site=["intercept", "a"], errors="classical"
    )
    expected = reference(frames, ["intercept", "a"], "classical")
    assert [*fit.coefficients, *fit.standard_errors] == pytest.approx(
        [expected.params.iloc[0], expected.bse.iloc[0]]
    )
    assert np.isnan([*fit.sites[2].coefficients.values()]).all()
    assert "frame-3.npy do not determine" in fit.caveats[0]


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (["a", "site"], {"per_site": "intercept"}, "within each site, site cannot be told"),
        (["a"], {"per_site": "intercpt"}, "Did you mean 'intercept'"),
        (["a"], {"range": "a=5"}, "COLUMN=LOW:HIGH"),
        (["a"], {"where": "site>=1"}, "COLUMN=VALUE"),
        (["a"], {"time": "when"}, "no column 'when'"),
        (["a"], {"errors": "hac"}, "source.errors: must be"),
    ],
)
def test_what_cannot_be_done_is_refused(tmp_path, x, options, message):
    with pytest.raises(dremnet.InputError, match=message):
        quick_fit(tmp_path, sites(), "y", x, **options)


def test_too_few_stretches_give_no_errors(tmp_path):
    fit = quick_fit(tmp_path, sites([8]), "y", ["a"], errors="correlated")
    assert np.isnan(fit.intervals).all() and "four stretches" in fit.caveats[0]


def test_a_fit_pickles(tmp_path):
    fit = quick_fit(tmp_path, sites(), "y", ["a"], per_site="intercept")
    assert pickle.loads(pickle.dumps(fit)).sites == fit.sites


def test_students_t():
    freedoms = [*range(1, 40), 999, 1000, 1001, 10**6]
    assert list(map(t_quantile, freedoms)) == pytest.approx(stats.t.ppf(0.975, freedoms), rel=1e-9)


def test_a_refusal_names_the_row_that_made_the_regressors_collinear(tmp_path):
    frames = sites()
    frames[0].loc[9, ["a", "b"]] = 1e30
    with pytest.raises(dremnet.InputError, match=r"absurd.* row 10 \(a 1e\+30"):
        quick_fit(tmp_path, frames, "y", ["a", "b"])


def hourly():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": 3600 * np.arange(60), "b": rng.uniform(1, 5, 60), "p": "o3"})
    return frame.assign(y=1 + 2 * frame.b.shift(1) + rng.normal(size=60))


def test_predictions_keep_the_fits_step_range_and_where(tmp_path):
    frame, options = hourly(), {"time": "t", "range": {"b": [0, 9]}, "where": {"p": "o3"}}
    fit = quick_fit(tmp_path, [frame], "y", ["lag(b,1)"], **options)
    expected = (fit.coefficients[0] + fit.coefficients[1] * frame.b.shift(1)).to_numpy()
    assert fit.units == ["A lag counts steps of 3600 in 't'."]
    assert np.isnan(fit.predict(frame[::5])).all()
    long = pd.concat([frame, frame.assign(p="no2", b=8.0)]).sort_values("t", kind="stable")
    np.testing.assert_allclose(fit.predict(long)[::2], expected)
    assert np.isnan(fit.predict(long)[1::2]).all()
    assert np.isnan(fit.predict({"t": [0, 3600], "b": [99, 1]})).all()


def test_sites_whose_lags_span_other_times_are_refused(tmp_path):
    def fit(factor, **options):
        frames = [hourly(), hourly()[5:].assign(t=lambda frame: frame.t / factor)]
        return quick_fit(tmp_path, frames, "y", ["lag(b,1)"], **options)

    with pytest.raises(dremnet.InputError, match=r"steps of 600 in .* --accept mixed"):
        fit(6)
    assert fit(6, accept="mixed").coefficients == pytest.approx(fit(1.01).coefficients)


def test_the_default_errors_are_the_larger_of_correlated_and_classical_ones(tmp_path):
    frames = sites((256, 200, 70))
    fit = quick_fit(tmp_path, frames, "y", ["a", "b"], per_site="intercept")
    both = [reference(frames, ["intercept"], kind).bse for kind in ("classical", "correlated")]
    assert [row.standard_error for row in fit.table] == pytest.approx(np.max(both, axis=0))
    assert (fit.errors, fit.degrees_of_freedom) == ("correlated", 15)
    assert quick_fit(tmp_path, sites([47]), "y", ["a"]).errors == "classical"


def test_a_number_that_is_one_sites_index_and_anothers_name_is_refused(tmp_path):
    frame = hourly().assign(p=[1, 2] * 30)
    fit = quick_fit(tmp_path, [frame], "y", ["b"], by="p", per_site=["intercept"])
    assert fit.predict({"b": [0]}, site="1") == [fit.sites[0].coefficients["intercept"]]
    with pytest.raises(dremnet.InputError, match="Give `site`"):
        fit.predict({"b": [0]}, site=1)


def sites_in_one_weather():
    """Their rows are 16 seconds apart from a round Unix time, so that stretches are whole cells."""
    rng, unix = np.random.default_rng(1), 13 * 2**27 + 16 * np.arange(1024)
    weather, noise = np.cumsum(rng.normal(size=(2, len(unix))), axis=1)
    frames = []
    for site in range(4):
        a, own = weather + rng.normal(size=len(unix)), rng.normal(size=len(unix))
        frames.append(pd.DataFrame({"time": pd.to_datetime(unix, unit="s"), "a": a, "site": site}))
        frames[-1] = frames[-1].assign(y=2 * a + noise + own, stretch=np.arange(len(unix)) // 64)
    return frames


CLOCKS = {
    "dates": lambda time: {"time": time},
    "zone": lambda time: {"time": time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")},
    "two columns": lambda time: {"date": time.dt.date, "time": time.dt.time},
    "seconds": lambda time: {"timestamp": time.astype("M8[s]").astype(int)},
    "milliseconds": lambda time: {"timestamp": time.astype("M8[ms]").astype(int)},
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("layout", ["newest first", "shuffled", "stacked"])
def test_stretches_follow_a_clock_that_is_not_named(tmp_path, clock, layout):
    frames = sites_in_one_weather()
    tables = {
        "newest first": [frames[0], frames[1][::-1], frames[2], frames[3][::-1]],
        "shuffled": [frame.sample(frac=1, random_state=i) for i, frame in enumerate(frames)],
        "stacked": [pd.concat(frames, ignore_index=True)],
    }[layout]
    paths = [tmp_path / f"site-{i}.csv" for i in range(len(tables))]
    for path, table, kind in zip(paths, tables, [clock, "dates", clock, clock], strict=False):
        table[["a", "y"]].assign(**CLOCKS[kind](table.time)).to_csv(path, index=False)
    fit = quick_fit(tmp_path / "run", paths, "y", ["a"], errors="correlated")
    assert_equal(fit, reference(frames, [], "correlated", ["a"]))


def test_the_clock_of_stacked_frames_and_of_lags_makes_the_stretches_too(tmp_path):
    frames = sites_in_one_weather()
    fit = quick_fit(tmp_path, pd.concat(frames), "y", ["a"], errors="correlated")
    assert_equal(fit, reference(frames, [], "correlated", ["a"]))

    late = [frames[0], frames[1][512:]]
    found, named = (
        quick_fit(tmp_path, late, "y", ["lag(a,1)"], **time) for time in ({}, {"time": "time"})
    )
    assert found.standard_errors == pytest.approx(named.standard_errors, rel=0.05)


def test_beside_a_site_without_a_clock_stretches_are_shares_of_the_rows(tmp_path):
    frames = sites_in_one_weather()
    tables = [frames[0].drop(columns="time"), *frames[1:]]
    fit = quick_fit(tmp_path, tables, "y", ["a"], errors="correlated")
    assert_equal(fit, reference(frames, [], "correlated", ["a"]))


def test_a_clock_that_is_not_named_costs_no_row(tmp_path):
    frame = sites_in_one_weather()[0].astype({"time": str})
    frame.loc[[0, 300, 700], "time"] = ["", "clock lost", "2025-13-45 00:00:00"]
    frame.to_csv(tmp_path / "site.csv", index=False)
    fit = quick_fit(tmp_path / "run", [tmp_path / "site.csv"], "y", ["a"], errors="correlated")
    assert_equal(fit, reference([frame], [], "correlated", ["a"]))


def test_a_site_that_measured_briefly_has_rows_in_every_stretch(tmp_path):
    long, brief, *_ = sites_in_one_weather()
    frames = [long, brief[:48].assign(stretch=np.arange(48) // 3)]  # A sensor sends sums of three.
    fit = quick_fit(tmp_path, frames, "y", ["a"], errors="correlated")
    assert_equal(fit, reference(frames, [], "correlated", ["a"]))
