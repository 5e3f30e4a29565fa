"""The estimators beyond the paper's own, against their equations and where DREM stalls."""

import numpy as np
import pytest

import dremnet

from support import plain_estimators as plain
from support.reference import reference
from support.scenarios import SWITCHING, small
from support.sites import make_rows, on_files, pooled, write_sites

KREISSELMEIER = {"extension": "kreisselmeier"}
LEAST_SQUARES = {"kind": "least-squares"}
FAULTS = [
    {"kind": "loss", "probability": 0.3},
    {"kind": "burst", "enter": 0.1, "leave": 0.5},
    {"kind": "delay", "by": 2, "probability": 0.3},
    {"kind": "duplicate", "probability": 0.3},
    {"kind": "cut", "links": [[1, 2]], "rounds": [3, 30]},
    {"kind": "partition", "groups": [[1, 4]], "rounds": [20, 35]},
    {"kind": "slow", "node": 1, "seconds": 0.01, "rounds": [5, 6]},
    {"kind": "crash", "node": 3, "rounds": [10, 25]},
]


def switching(estimator):
    topology = {"kind": "matrices", "matrices": SWITCHING}
    estimator = {"initial": "random"} | estimator
    return dremnet.load_scenario(small(dimension=3, topology=topology, estimator=estimator))


def one_direction_each(estimator, rounds=100):
    regressors = [[row] for row in (np.eye(4) + 0.5).tolist()]
    source = {"kind": "periodic", "regressors": regressors, "noise_variance": 0.01}
    return small(rounds=rounds, dimension=4, source=source, estimator=estimator)


@pytest.mark.parametrize("order", ["cta", "atc"])
@pytest.mark.parametrize(
    ("equations", "estimator"),
    [
        (plain.lms, {"kind": "lms"}),
        (plain.lms, {"kind": "lms", "compensation": 0.2, "step": {"gain": 2.0, "offset": 9}}),
        (plain.nlms, {"kind": "nlms"}),
        (plain.local_pe, {"kind": "local-pe", "mu": 0.3}),
        (plain.kreisselmeier, KREISSELMEIER),
        (plain.kreisselmeier, KREISSELMEIER | {"forgetting": 0.8, "mu": 2.0}),
        (plain.least_squares, LEAST_SQUARES),
        (plain.least_squares, LEAST_SQUARES | {"forgetting": 0.8}),
    ],
)
def test_each_estimator_follows_its_equations(equations, estimator, order):
    scenario = switching(estimator | ({} if equations is plain.local_pe else {"order": order}))
    expected, found = equations(scenario), dremnet.simulate(scenario).estimates
    known = ~np.isnan(expected)
    assert known[6:].all()
    np.testing.assert_allclose(found[known], expected[known], rtol=1e-8, atol=1e-9)


def test_matveev_is_the_papers_algorithm_with_a_step_of_one():
    scenario = switching({"mu": 0.3, "initial": [1.0, 2.0, 3.0]})
    found = dremnet.compare(scenario, ["matveev"], trials=1).runs["matveev"].estimates
    constant = dremnet.load_scenario(scenario, {"estimator.step": {"gain": 1, "power": 0}})
    expected = reference(constant, lambda k: SWITCHING[(k - 1) % 3])
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


def test_least_squares_learns_where_no_sensor_alone_has_full_rank():
    names = ["drem", "kreisselmeier", "least-squares"]
    runs = dremnet.compare(one_direction_each({}), names, trials=200).runs
    assert not runs["drem"].final.any()
    assert not runs["kreisselmeier"].final.any()
    best = runs["least-squares"]
    assert best.mse[-1] == pytest.approx(best.cramer_rao[-1], rel=0.2)


def test_least_squares_keeps_the_initial_estimate_in_a_direction_that_nobody_sees():
    source = {"kind": "periodic", "regressors": [[[1, 0]]] * 4, "noise_variance": 0.0}
    scenario = small(source=source, estimator=LEAST_SQUARES | {"initial": [9.0, 7.0]})
    np.testing.assert_allclose(dremnet.simulate(scenario).final, [[2.5, 7]] * 4)


@pytest.mark.parametrize("estimator", [LEAST_SQUARES, KREISSELMEIER])
def test_forgetting_follows_a_parameter_that_changes(tmp_path, estimator):
    after = (-3.0, 0.5, 2.0)
    tables = [np.vstack([make_rows(150, s), make_rows(150, s + 9, after)]) for s in range(3)]
    scenario = on_files(write_sites(tmp_path, tables), rounds=300, estimator=estimator)
    runs = dremnet.compare(scenario, vary={"estimator.forgetting": [0.9, 1]}, trials=1).runs
    forgetful, faithful = (np.abs(run.final - after).max() for run in runs.values())
    assert forgetful < 0.05
    assert faithful > 1


def test_least_squares_ends_at_the_pooled_fit_of_files(tmp_path):
    tables = [make_rows(count, count) for count in (2, 30, 50)]
    run = dremnet.simulate(on_files(write_sites(tmp_path, tables)))
    np.testing.assert_allclose(run.final, [pooled(tables)[0]] * 3, rtol=1e-9)


@pytest.mark.parametrize("estimator", [LEAST_SQUARES, KREISSELMEIER])
@pytest.mark.parametrize("units", [(1e-9, 1, 1e9), (1e-40,) * 3, (1e40,) * 3])
def test_defaults_give_the_same_estimates_in_any_units(estimator, units):
    regressors = np.random.default_rng(1).normal(size=(4, 7, 3))

    def final(scale):
        table = small(dimension=3, estimator=estimator)
        source = {"kind": "periodic", "regressors": regressors * scale, "noise_variance": 0.01}
        table |= {"source": source, "theta": np.divide(table["theta"], scale)}
        return dremnet.simulate(table).final * scale

    np.testing.assert_allclose(final(np.ones(3)), [[2.5, -1, 0.5]] * 4, atol=0.05)
    np.testing.assert_allclose(final(np.array(units)), final(np.ones(3)), rtol=1e-9)


@pytest.mark.parametrize(
    "table",
    [
        one_direction_each(LEAST_SQUARES),
        one_direction_each(LEAST_SQUARES | {"forgetting": 0.95}),
        small(rounds=100, estimator=KREISSELMEIER),
        small(rounds=100, estimator={"kind": "lms"}),
        small(rounds=100, estimator={"kind": "nlms"}),
        small(rounds=100, estimator={"kind": "local-pe", "step": {"gain": 20.0, "offset": 20}}),
    ],
    ids=["least-squares", "forgetting", "kreisselmeier", "lms", "nlms", "local-pe"],
)
def test_real_processes_survive_every_fault_and_replay(tmp_path, table):
    scenario = table | {"faults": FAULTS}
    run = dremnet.run(scenario, out=tmp_path / "run")
    assert run.summary["messages"]["dropped"] > 100
    assert run.mse[-1] < 0.02
    np.testing.assert_allclose(run.estimates, dremnet.simulate(scenario).estimates, atol=1e-12)
    assert dremnet.replay(run.folder).ok
