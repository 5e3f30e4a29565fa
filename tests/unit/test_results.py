"""What a result holds: spread over sensors and trials, divergence, the bound, and tables."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dremnet
from dremnet.coordinator.record.recorder import Recorder, RecordingError
from dremnet.display.viewer.follower import Follower
from dremnet.node.common.errors import DivergenceError
from dremnet.regression.fit import Site

from support import records
from support.rings import constant, ring
from support.scenarios import small

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")  # NumPy's

LEAST_SQUARES = {"kind": "least-squares"}


def test_each_sensors_mse_is_that_of_its_own_least_squares():
    variances = np.array([0.01, 1, 100])
    source = {"kind": "gaussian", "noise_variance": variances.tolist()}
    alone = small(3, estimator=LEAST_SQUARES, source=source, topology={"kind": "isolated"})
    run = dremnet.simulate(alone, 2000)
    for k in (20, 40):  # σ² d / (rows - d - 1), from the mean of an inverse Wishart matrix
        assert_allclose(run.mse_by_sensor[k], variances * 2 / (k + 1 - 3), rtol=0.1)
    assert_allclose(run.mse_by_sensor.mean(axis=1), run.mse)
    assert_allclose(list(run.summary["errors"].values()), np.sqrt(run.mse_by_sensor[-1]))


@pytest.mark.parametrize("trials", [1, 9])
def test_the_folder_keeps_each_sensor_and_each_trial(tmp_path, trials):
    run = dremnet.simulate(small(record_every=7), trials, out=tmp_path)
    assert (run.mse_by_sensor.shape, run.trial_mse.shape) == ((7, 4), (trials,))
    assert run.trial_mse.mean() == pytest.approx(run.mse[-1])
    assert run.trial_mse[0] == pytest.approx(dremnet.simulate(small()).mse[-1])
    ordered = np.sort(run.trial_mse)
    assert_allclose(run.mse_quartiles, ordered[[2, 4, 6] if trials > 1 else [0, 0, 0]])
    loaded = dremnet.load_run(tmp_path)
    assert_allclose(loaded.mse_by_sensor, run.mse_by_sensor)
    assert_array_equal(loaded.trial_mse, run.trial_mse)
    if trials > 1:
        assert records.summary(tmp_path)["mse_quartiles"]["median"] == loaded.mse_median


def test_a_run_that_replaces_another_keeps_none_of_its_files(tmp_path):
    dremnet.simulate(small(), 5, out=tmp_path)
    dremnet.simulate(small(3), out=tmp_path, overwrite=True)
    assert not list(tmp_path.glob("*_mse.csv"))


@pytest.mark.parametrize("trials", [1, 5])
def test_a_run_that_ran_away_says_since_when(tmp_path, trials):
    # Without noise, each step multiplies the error by 1 - 3, so it is 2^k times the first.
    source = {"kind": "periodic", "regressors": [[[1]]] * 4, "noise_variance": 0}
    doubling = small(dimension=1, source=source, estimator=constant(3, kind="lms"))
    run = dremnet.simulate(doubling, trials, out=tmp_path)
    assert run.diverged == records.summary(tmp_path)["diverged"] == 4
    assert "diverged in round 4" in repr(run)
    assert "diverged in round 4" in run._repr_html_()
    with pytest.raises(DivergenceError, match=r"overflowed in round 102\d") as raised:
        dremnet.simulate(doubling | {"rounds": 1100}, trials, out=tmp_path, overwrite=True)
    assert f"round {records.summary(tmp_path)['diverged']}" in str(raised.value)


@pytest.mark.parametrize(
    "keys",
    [
        {"estimator": {"kind": "lms", "step": {"gain": 8}}, "rounds": 300},  # a spike that passes
        {"estimator": {"initial": [2.5, -1.0]}},
        {"source": {"kind": "gaussian", "noise_variance": 1e6}},
        {"faults": [{"kind": "lie", "node": 1, "value": 1000}]},
    ],
)
def test_a_large_error_with_another_cause_is_no_divergence(keys):
    run = dremnet.simulate(small(**keys), 3)
    assert run.mse.max() > 100 * run.mse[0]
    assert run.diverged is None


def test_the_bound_for_random_regressors_is_that_of_all_trials():
    gaussian = [dremnet.simulate(small(seed=seed)).cramer_rao[-1] for seed in (1, 2)]
    assert_allclose(gaussian, 2 * 0.01 / (4 * 41))  # d σ² / (n rows)


@pytest.mark.usefixtures("plug_in")
def test_the_bound_for_a_plug_ins_random_regressors_does_not_follow_the_seed():
    class Cubed(dremnet.Source, kind="cubed"):
        def regressors(self, rounds):
            return self.normal("regressors", rounds, self.dimension) ** 3

    source = {"kind": "cubed", "noise_variance": 1}
    bounds = [dremnet.simulate(small(source=source, seed=s)).cramer_rao[-1] for s in (1, 2)]
    assert_allclose(bounds, 2 / (15 * 4 * 41), rtol=0.05)  # E x⁶ = 15


@pytest.mark.parametrize(
    "source",
    [
        {"kind": "arx"},
        {"kind": "gaussian", "regressor_noise_variance": 0.1},
        {"kind": "gaussian", "noise": {"kind": "laplace"}},
        {"kind": "gaussian", "noise": {"kind": "uniform"}},
    ],
)
def test_there_is_no_gaussian_bound_where_it_does_not_apply(source):
    run = dremnet.simulate(small(source=source, theta=[0.5, 1.0]))
    assert np.isnan(run.cramer_rao).all()
    assert run.summary["cramer_rao"] is None


@pytest.mark.parametrize(
    ("what", "keys"),
    [
        ("topology", {"topology": {"kind": "random"}}),
        ("initial", {"estimator": {"initial": "random"}}),
        ("motion", {"motion": {"mobile": 4}, "topology": {"kind": "radius", "radius": 10}}),
    ],
)
def test_independent_brings_a_draws_randomness_into_the_band(what, keys):
    regressors = [[[1, 0], [0, 1]]] + [[[1, 0]]] * 3
    exact = small(rounds=10, source={"kind": "periodic", "regressors": regressors}, **keys)
    exact["source"]["noise_variance"] = 0
    shared, anew = dremnet.simulate(exact | {"independent": []}, 8), dremnet.simulate(exact, 8)
    assert (shared.scenario.shared_draws, anew.scenario.shared_draws) == ([what], [])
    assert_allclose(dremnet.simulate(exact | {"independent": [what]}, 8).trial_mse, anew.trial_mse)
    assert_allclose(shared.trial_mse, anew.trial_mse[0])
    assert len(set(anew.trial_mse)) > 4
    assert anew.mse_high[-1] / anew.mse_low[-1] > 1.05 > shared.mse_high[-1] / shared.mse_low[-1]


def test_a_run_is_a_table_and_a_data_frame():
    run = dremnet.simulate(small(name="<b>ring"), 5)
    html = run._repr_html_()
    assert "&lt;b&gt;ring" in html
    assert f"<td>{np.sqrt(run.mse_by_sensor[-1, 2]):.6g}</td>" in html
    assert "from 5 trials" in html
    assert run.to_pandas().loc[40, "mse_high"] == run.mse_high[-1]
    third = run.to_pandas(by_sensor=True).loc[(10, 3)]
    assert third.tolist() == [run.mse_by_sensor[10, 2], *run.estimates[10, 2]]


def test_a_comparison_is_a_table_and_a_data_frame():
    steps = {"estimator.step.gain": [0.1, 3, 1e30]}
    comparison = dremnet.compare(ring(constant(1, kind="lms"), rounds=30), vary=steps, trials=3)
    (good, run), (wild, _) = comparison.runs.items()
    assert comparison.to_pandas().loc[good, "mse_median"] == np.median(run.trial_mse)
    html = comparison._repr_html_()
    assert f"<td>{run.mse[-1]:.6g}</td>" in html
    assert f"{wild}: The run diverged in round" in html
    assert "overflowed" in html


def test_a_fit_is_a_table_and_a_data_frame(tmp_path):
    numbers = np.array([1.5, 2.5]), np.array([0.25, np.nan]), 0.1
    site = Site("a.csv", 9, 0, 0.1, False)
    fit = dremnet.Fit(["intercept", "a<b"], *numbers, [site], ["Few rows."], tmp_path)
    assert "<td>a&lt;b</td><td>2.5</td><td></td>" in fit._repr_html_()
    assert "Few rows." in fit._repr_html_()
    assert fit.to_pandas().loc["intercept"].tolist() == [1.5, 0.25]


def test_without_pandas_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(dremnet.InputError, match="pip install pandas"):
        dremnet.simulate(small()).to_pandas()


def test_the_only_trial_that_did_not_diverge_is_read_back_against_its_own_truth(tmp_path):
    reckless = {"kind": "lms", "step": {"gain": 1e200, "power": 0}}
    table = small(1, 3, seed=8, estimator=reckless, topology={"kind": "isolated"})
    table["drift"] = {"kind": "walk", "variance": 1.0}
    table["faults"] = [{"kind": "dropout", "probability": 0.7}]
    with pytest.warns(dremnet.DremnetWarning):
        run = dremnet.simulate(table, 3, out=tmp_path, keep_going=True)
    assert run.summary["diverged_trials"] == [1, 2]
    assert_allclose(dremnet.load_run(tmp_path).mse_by_sensor[:, 0], run.mse)
    follower = Follower(tmp_path)
    follower.overview(0)
    assert_allclose(follower.frame(3)["distances"] ** 2, run.mse[-1])


@pytest.mark.parametrize("name", ["errors", "sensor_mse", "traffic", "trial_mse"])
@pytest.mark.parametrize("was_killed", [False, True])
def test_a_study_that_was_cut_short_has_the_errors_of_its_trials(
    tmp_path, monkeypatch, name, was_killed
):
    whole, write = dremnet.simulate(small(), 4), Recorder.write

    def write_until_full(recorder, file, text):
        if file == f"{name}.csv":
            raise RecordingError("The disk is full.")
        write(recorder, file, text)

    monkeypatch.setattr(Recorder, "write", write_until_full)
    with pytest.raises(RecordingError):
        dremnet.simulate(small(), 4, out=tmp_path)
    if was_killed:
        (tmp_path / "summary.json").unlink()
    run = dremnet.load_run(tmp_path)
    assert_allclose(run.mse, whole.mse[: len(run.rounds)])
    if len(run.rounds) > 1:
        assert_allclose(run.mse_by_sensor, whole.mse_by_sensor)
        assert np.isnan(run.trial_mse).all()
    assert_allclose(Follower(tmp_path).frame(10**6)["error"], run.mse[-1])
