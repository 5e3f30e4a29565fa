"""Each model on real processes, with faults, in studies and in reports; and the worked examples."""

import runpy
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dremnet

from support.central import weighted_least_squares
from support.places import CHECKOUT, NO_PUBLIC_DATA, PUBLIC_DATA
from support.scenarios import save, small

EXAMPLES = CHECKOUT / "examples"
GRID = PUBLIC_DATA / "pglib_ieee14" / "pglib_opf_case14_ieee.m"
MATRICES = [[[1, 0], [1, 1]], [[0, 1]], [[2, 1], [1, 0], [1, -1]], [[1, 3]]]
MATRIX = {"kind": "matrix", "matrices": MATRICES, "noise_variance": [0.1, 0.4, 0.2, 1.0]}
LINEAR = {"kind": "linear", "transition": [[1, 0.1], [0, 1]], "covariance": [[0, 0], [0, 0.01]]}
FAULTS = [
    {"kind": "loss", "probability": 0.2},
    {"kind": "delay", "by": [0, 2]},
    {"kind": "crash", "node": 2, "rounds": [10, 17]},
    {"kind": "misread", "node": 3, "offset": 0.5, "rounds": [20, 22]},
    {"kind": "sleep", "probability": 0.1},
]
MODELS = {
    "vector": small(source=MATRIX),
    "own-truths": small(theta=[[1, 0], [1, 0], [-2, 3], [-2, 3]], estimator={"kind": "nlms"}),
    "tracking": small(source=MATRIX, drift=LINEAR, estimator={"kind": "kalman"}, exchanges=2),
}


@pytest.fixture
def example(plug_in):
    """The names that an example's file defines. `plug_in` forgets its kinds afterwards."""
    return lambda name: runpy.run_path(str(EXAMPLES / f"{name}.py"))


@pytest.mark.parametrize("name", MODELS)
def test_a_real_run_with_faults_is_the_first_trial_and_replays_and_reports(name, tmp_path):
    table = MODELS[name] | {"faults": FAULTS}
    real, simulated = dremnet.run(table, out=tmp_path / "run"), dremnet.simulate(table)
    assert_allclose(real.estimates, simulated.estimates, rtol=1e-12, atol=1e-12)
    assert_allclose(real.mse, simulated.mse)
    assert dremnet.simulate(table, 3).trial_mse[0] == pytest.approx(real.mse[-1])
    assert dremnet.replay(real.folder).ok
    assert dremnet.report(real.folder).exists()


@pytest.mark.parametrize("name", MODELS)
def test_stress_measures_what_simulate_does(name):
    found = dremnet.stress(MODELS[name], trials=4)
    assert found.mse == pytest.approx(dremnet.simulate(MODELS[name], 4).mse[-1])
    assert np.isfinite([case.mse for case in found.cases]).all()


def test_compare_tries_kalman_on_a_moving_target_and_it_wins():
    table = dremnet.compare(dremnet.load_scenario("moving-target", rounds=60), trials=3).table
    assert min(table, key=lambda row: row["mse"])["label"] == "kalman"


def test_compare_ranks_by_each_sensors_own_truth(shell):
    path = save(shell.folder, MODELS["own-truths"])
    said = " ".join(shell.run("simulate", path, "--out", "one").split())
    assert "truth of sensors 3, 4 -2 3" in said
    assert "No bound is given, as each sensor has a θ of its own." in said
    vary = {"topology.kind": ["complete", "isolated"]}
    together, alone = dremnet.compare(path, vary=vary, trials=4, out=shell.folder / "both").table
    assert alone["mse"] < 0.1 < 1 < together["mse"]
    assert dremnet.report(shell.folder / "both").exists()
    found = dremnet.check(path)
    assert (found.rho, found.decay_exponent) == (None, None)
    assert "topology.kind=isolated" in str(found)


@pytest.mark.skipif(not GRID.exists(), reason=NO_PUBLIC_DATA)
def test_the_14_bus_grid_gives_weighted_least_squares(example):
    grid = example("grid_state")
    table = grid["make_scenario"](*grid["read_case"](GRID))
    assert (table["sensors"], sum(map(len, table["source"]["matrices"]))) == (14, 14 + 2 * 20)
    changes = {"source.noise_variance": np.linspace(1e-4, 4e-4, 14), "rounds": 20}
    for kind in ("least-squares", "pooled"):
        exact = {
            "estimator": {"kind": kind, "weighting": "known"},
            "topology": {"kind": "complete"},
        }
        scenario = dremnet.load_scenario(table, changes | exact)
        run, (theta, covariance) = dremnet.simulate(scenario), weighted_least_squares(scenario)
        assert_allclose(run.final, np.tile(theta, (14, 1)), rtol=1e-9)
        assert run.cramer_rao[-1] == pytest.approx(np.trace(covariance))
    theta, covariance = weighted_least_squares(scenario := dremnet.load_scenario(table))
    gaps = np.square(dremnet.simulate(scenario).final - theta).sum(axis=1)
    assert gaps.mean() < 2 * np.trace(covariance)


def test_the_extended_kalman_filter_beats_a_single_range_and_has_no_bound(example):
    run = dremnet.simulate(example("range_tracking")["SCENARIO"])
    assert np.square(run.estimates - run.truth[:, None])[150:, :, :2].sum(axis=-1).mean() < 0.25 / 3
    assert np.isnan(run.cramer_rao).all()


def test_cooperating_with_everyone_settles_between_the_clusters(example):
    clusters = example("two_clusters")
    everyone, alone, within = (
        dremnet.simulate(clusters["SCENARIO"] | {"topology": topology}, 20).mse[200:].mean()
        for topology in clusters["TOPOLOGIES"].values()
    )
    assert everyone == pytest.approx(0.2**2 + 0.25**2, rel=0.05)
    assert alone == pytest.approx(0.05 * 0.1 * 2 / (2 - 0.05 * 4), rel=0.15)
    assert within < alone / 3


@pytest.mark.parametrize(
    "name",
    [
        "range_tracking",
        *(pytest.param(n, marks=pytest.mark.lengthy) for n in ("grid_state", "two_clusters")),
    ],
)
def test_an_example_runs_on_real_processes_and_draws_its_figure(name, shell):
    assert "Warning" not in shell.spawn(sys.executable, EXAMPLES / f"{name}.py").finish()
    assert (shell.folder / f"{name}.png").stat().st_size > 10_000
