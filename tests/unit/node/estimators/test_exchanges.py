"""`exchanges`: several rounds of messages for each measurement."""

from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dremnet

from support.scenarios import small

L = 3
RING = np.array([np.roll([1, 1, 0, 0, 0, 1], shift) / 3 for shift in range(6)])
MOVING = {"kind": "linear", "transition": [[1, 0.1], [0, 1]], "covariance": [[0, 0], [0, 0.01]]}


def on(matrix, steps, exchanges=1, **keys):
    topology = {"kind": "matrices", "matrices": [matrix.tolist()]}
    return small(6, steps * exchanges, exchanges=exchanges, topology=topology) | keys


@pytest.mark.parametrize(
    "estimator",
    [
        {"kind": "drem", "order": "atc"},
        {"kind": "drem", "order": "atc", "extension": "kreisselmeier", "forgetting": 0.9},
        {"kind": "lms", "step": {"gain": 0.3, "power": 0.5}, "compensation": 0.1},
        {"kind": "nlms"},
        {"kind": "least-squares", "forgetting": 0.9},
        {"kind": "least-squares", "huber": 1.345},
    ],
)
@pytest.mark.parametrize("drift", [None, MOVING])
def test_they_equal_one_round_with_that_power_of_the_weights(estimator, drift):
    keys = {"estimator": estimator, "drift": drift}
    several = dremnet.simulate(on(RING, 30, L, **keys), 3)
    one = dremnet.simulate(on(np.linalg.matrix_power(RING, L), 30, **keys), 3)
    for name in ("estimates", "mse", "truth", "cramer_rao"):
        assert_allclose(getattr(several, name)[::L], getattr(one, name), rtol=1e-6, atol=1e-9)
    assert_allclose(several.truth[1::L], several.truth[L::L])
    assert_allclose(several.cramer_rao[1::L], several.cramer_rao[L::L])
    assert several.messages_sent[-1] == 12 * 30 * L


@pytest.mark.parametrize("kind", ["drem", "lms", "least-squares", "local-pe", "pooled"])
def test_without_links_they_change_nothing(kind):
    """So no estimator takes a measurement twice, in either order."""
    estimator = {"kind": kind} | ({} if kind in ("local-pe", "pooled") else {"order": "cta"})
    one, several = (dremnet.simulate(on(np.eye(6), 20, n, estimator=estimator)) for n in (1, L))
    assert_allclose(several.estimates[::L], one.estimates, atol=1e-9)


@pytest.mark.parametrize(
    "estimator", [{"kind": "least-squares", "message": "row"}, {"kind": "pooled"}]
)
def test_enough_of_them_give_the_central_estimate(estimator):
    central = dremnet.simulate(on(np.full((6, 6), 1 / 6), 3, estimator={"kind": "least-squares"}))
    run = dremnet.simulate(on(RING, 3, 150, estimator=estimator))
    assert_allclose(run.estimates[::150], central.estimates, atol=1e-6)


def test_a_plug_in_is_told_which_round_measures_and_faults_go_by_round(plug_in):
    seen = {}

    class Theta(NamedTuple):
        theta: np.ndarray

    class Watch(dremnet.Algorithm, kind="watch"):
        def start(self, theta):
            return Theta(theta)

        def send(self, state, step):
            if step.y.shape == (6, 1, 1):  # and so not in the made-up rounds that try it out
                first = step.y[0, 0, 0], step.present[0, 0, 0], step.alpha[0, 0, 0]
                seen[step.round] = step.time, step.exchange, step.measures, *first
            return state, state

        def update(self, state, step, inbox):
            return state

        def estimate(self, state):
            return state.theta

    table = on(RING, 5, 2, theta=[1.0], estimator={"kind": "watch", "step": {"gain": 60}})
    table["source"] = {"kind": "periodic", "regressors": [[[1.0]]] * 6, "noise_variance": 0.0}
    table["drift"] = {"kind": "jumps", "rounds": [2, 9], "theta": [[2.0], [3.0]]}
    table["faults"] = [
        {"kind": "misread", "node": 1, "offset": 0.5, "rounds": [4, 6]},
        {"kind": "dropout", "probability": 1.0, "rounds": [7, 8]},
    ]
    assert dremnet.simulate(table).truth[:, 0].tolist() == [1, 1, 1, 2, 2, 2, 2, 2, 2, 3, 3]
    for time, y in enumerate([1, 2, 2.5, 0, 3], 1):
        assert seen[2 * time - 1] == (time, 0, True, y, y > 0, 60 / time)
        assert seen[2 * time] == (time, 1, False, 0, False, 60 / time)


def test_sensors_move_once_in_a_time_step():
    table = small(motion={"kind": "jump", "mobile": 4, "area": 4.0})
    table["topology"] = {"kind": "radius", "radius": 2.0}
    one, several = (dremnet.load_scenario(table, exchanges=n).make_topology() for n in (1, L))
    for k in range(1, 20):
        assert np.array_equal(several.graph(k).senders, one.graph(-(-k // L)).senders)


def test_data_is_refused():
    table = small(exchanges=2, theta=None, source={"kind": "files", "y": "y", "regressors": ["x"]})
    with pytest.raises(dremnet.InputError, match="exchanges: is for synthetic"):
        dremnet.load_scenario(table)
