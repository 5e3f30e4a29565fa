"""The bound and the errors under drift and bad sensors, against plain NumPy."""

import numpy as np
import pytest

import dremnet
from dremnet.coordinator.metrics.bound import cramer_rao
from dremnet.node.model import make_source

from support.scenarios import small

VARIANCES = np.array([0.5, 1.0, 2.0, 4.0])
WALK = {"kind": "walk", "variance": 1e-3}
JUMPS = {"kind": "jumps", "rounds": [10, 25], "theta": [[0, 1], [5, 5]]}
LIE = {"kind": "lie", "node": 2, "value": 9.0, "rounds": [5, 6]}
MISREAD = {"kind": "misread", "node": 3, "offset": 1.0}
COVARIANCES = [[[i, 0.5], [0.5, 1]] for i in (1, 2, 3, 4)]
CYCLES = [[[1, 0]], [[1, 1], [2, 1]], [[0, 1], [0, 0], [1, 3]], [[1, -1]]]
SOURCES = {
    "gaussian": {"kind": "gaussian", "scale": 2.0, "covariance": COVARIANCES},
    "periodic": {"kind": "periodic", "regressors": CYCLES},
    "field": {"kind": "field", "targets": [[1, 1], [15, 9]]},
}


def gains(scenario):
    """What each round adds to the information, from the sensors that are sound."""
    weights = 1 / VARIANCES
    weights[[fault.node - 1 for fault in scenario.faults]] = 0
    rounds = range(scenario.rounds + 1)
    if scenario.source.kind == "gaussian":
        return [4 * np.tensordot(weights, COVARIANCES, 1)] * len(rounds)
    phi = make_source(scenario.setup()).measure(rounds).phi[:, :, 0]
    return np.einsum("s,ksi,ksj->kij", weights, phi, phi)


@pytest.mark.parametrize("faults", [[], [LIE, MISREAD]], ids=["sound", "faulty"])
@pytest.mark.parametrize("drift", [None, WALK, JUMPS], ids=["still", "walk", "jumps"])
@pytest.mark.parametrize("source", SOURCES)
def test_the_bound_is_the_covariance_of_a_central_kalman_filter(source, drift, faults):
    table = small(rounds=700, drift=drift, faults=faults, motion={"mobile": 4}, independent=[])
    table["source"] = SOURCES[source] | {"noise_variance": VARIANCES}
    scenario = dremnet.load_scenario(table)
    expected = []
    for k, gained in enumerate(gains(scenario)):
        if k == 0 or (drift is JUMPS and k in JUMPS["rounds"]):
            prior = np.zeros((2, 2))
        covariance = np.linalg.inv(prior + gained)
        expected.append(np.trace(covariance))
        prior = np.linalg.inv(covariance + (drift is WALK) * WALK["variance"] * np.eye(2))
    for rounds in np.arange(701), np.array([9, 10, 699]):
        assert cramer_rao(scenario, rounds) == pytest.approx(np.array(expected)[rounds], rel=1e-8)


@pytest.mark.parametrize("drift", [WALK, JUMPS], ids=["walk", "jumps"])
def test_errors_are_those_of_the_sound_sensors_from_what_was_measured(tmp_path, drift):
    table = small(drift=drift, faults=[LIE, MISREAD])
    table["source"]["noise_variance"] = 0
    scenario = dremnet.load_scenario(table)
    phi, y, _ = make_source(scenario.setup()).measure(range(41))
    truth = np.linalg.solve(phi[:, :2, 0], y[:, :2])[..., 0]
    simulated = dremnet.simulate(scenario, out=tmp_path)
    for run in simulated, dremnet.load_run(tmp_path):
        squares = np.square(run.estimates - truth[:, None]).sum(axis=2)
        assert run.truth == pytest.approx(truth)
        assert run.mse == pytest.approx(squares[:, [0, 3]].mean(axis=1))
        assert run.summary["theta"] == pytest.approx(truth[-1])
        assert [*run.summary["errors"].values()] == pytest.approx(np.sqrt(squares[-1]))
