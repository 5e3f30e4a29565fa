"""`kalman` and the Kalman bound, against a central filter and Riccati's equation in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dremnet
from dremnet.coordinator.metrics.bound import cramer_rao

from support.central import kalman_filter, stacked

COMPLETE = {"topology.kind": "complete"}
LOSS = {"kind": "loss", "probability": 0.3}


def target(changes=(), steps=200, exchanges=1):
    timing = {"exchanges": exchanges, "record_every": exchanges, "rounds": steps * exchanges}
    return dremnet.load_scenario("moving-target", timing | dict(changes))


def steady_riccati(scenario):
    """The trace of the solution, from the stable subspace of the symplectic matrix."""
    f, q = np.array(scenario.drift.transition), np.array(scenario.drift.covariance)
    h, variances = stacked(scenario)
    g, inverse = h.T @ (h / variances[:, None]), np.linalg.inv(f)
    symplectic = np.block([[f.T + g @ inverse @ q, -g @ inverse], [-inverse @ q, inverse]])
    values, vectors = np.linalg.eig(symplectic)
    top, bottom = np.split(vectors[:, np.abs(values) < 1], 2)
    return np.trace(np.linalg.inv(np.linalg.inv((bottom @ np.linalg.inv(top)).real) + g))


def ratio(scenario, trials=100):
    run = dremnet.simulate(scenario, trials)
    return run.mse[len(run.mse) // 3 :].mean() / steady_riccati(scenario)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"source.noise_variance": np.linspace(0.1, 3, 12)},
        {"drift.covariance": np.zeros((4, 4))},
        {"drift.transition": np.eye(4, k=2)},
        {"drift.transition": np.diag([1, 1, 0.5, 0.5])},
    ],
    ids=["plain", "unequal-noise", "no-process-noise", "singular", "unobserved-but-stable"],
)
def test_on_a_complete_graph_it_is_the_central_filter_and_that_is_the_bound(changes):
    scenario = target(COMPLETE | changes)
    run, (means, traces) = dremnet.simulate(scenario), kalman_filter(scenario)
    assert_allclose(run.estimates[1:], np.repeat(means[:, None], 12, axis=1), atol=1e-6)
    assert_allclose(run.cramer_rao[30:], traces[29:], rtol=1e-5)


def test_the_bound_is_withheld_until_theta_is_observed_and_settles_at_riccatis_solution():
    scenario = target(steps=10**7)
    bound = cramer_rao(scenario, np.array([0, 1, 2, 10**7]))
    assert np.isnan(bound[:2]).all()
    # Two positions of variance 1/6 give the second, and a velocity of variance 2/6 / 0.1².
    assert bound[2] == pytest.approx(2 * (1 / 6 + 100 / 3 + 0.01 / 3), rel=1e-5)
    assert bound[3] == pytest.approx(steady_riccati(scenario))
    blind = target({"source.matrices": [[[1, 0, 0, 0]]] * 12})
    assert np.isnan(dremnet.simulate(blind).cramer_rao).all()
    assert "only 2 of the 4 directions" in str(dremnet.check(blind))


@pytest.mark.parametrize(
    ("changes", "exchanges", "least", "most"),
    [
        (COMPLETE, 1, 0.95, 1.05),
        ({}, 1, 1.5, 1.8),
        ({}, 5, 1, 1.2),
        ({"faults": [LOSS]}, 5, 1.15, 1.5),
    ],
    ids=["complete", "ring", "five-exchanges", "and-loss"],
)
def test_its_mse_is_near_the_central_filters(changes, exchanges, least, most):
    assert least < ratio(target(changes, 240, exchanges), 150) < most


@pytest.mark.parametrize(
    ("changes", "most"),
    [
        ({"topology.kind": "ring-edge"}, 20),
        ({"topology": {"kind": "random-directed"}, "faults": [LOSS]}, 4),
        ({"faults": [{"kind": "delay", "by": [0, 4]}]}, 4),
        ({"faults": [{"kind": "crash", "node": 3, "rounds": [20, 150]}]}, 2.5),
    ],
    ids=["one-link-a-round", "directed-and-lossy", "late", "outage"],
)
def test_it_stays_stable_and_a_fast_target_biases_nothing(changes, most):
    assert ratio(target(changes | {"theta": [0, 0, 100, -50]}, 600), 10) < most


def test_its_default_prior_biases_nothing_in_large_units():
    source = {"kind": "matrix", "matrices": [[[1e-3, 0]], [[0, 1e-3]]] * 6}
    still = {"theta": [4e6, -1e6], "drift": None, "source": source}
    run = dremnet.simulate(target(COMPLETE | still, 20), 300)
    assert run.mse[-1] == pytest.approx(2e6 / (6 * 20), rel=0.2)
    assert ratio(target({"theta": [5e5, 5e6, 1, 0]}), 30) < 2


def test_it_follows_a_walk():
    source = {"kind": "matrix", "matrices": [[[1, 0]], [[0, 1]]] * 6}
    walk = {"theta": [1, 2], "drift": {"kind": "walk", "variance": 0.01}, "source": source}
    run = dremnet.simulate(target(COMPLETE | walk), 100)
    assert run.mse[50:].mean() == pytest.approx(run.cramer_rao[-1], rel=0.05)


def test_check_tells_who_can_track_and_gives_no_rate():
    found = dremnet.check(target())
    assert found.ok
    assert (found.rho, found.decay_exponent) == (None, None)
    assert "estimator.kind=kalman" in str(dremnet.check(target({"estimator.kind": "lms"})))
