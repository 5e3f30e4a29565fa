"""Drift, shapes of noise, covariances, misreadings and draws that are new in each trial."""

import numpy as np
import pytest

import dremnet
from dremnet.coordinator.scenario.writing import settings_toml
from dremnet.node.model import Setup, make_source
from dremnet.node.model.truth import Truth
from dremnet.node.protocol.settings import Settings

WALK = {"kind": "walk", "variance": 0.01}
JUMPS = {"kind": "jumps", "rounds": [3, 6], "theta": [[0, 1], [5, 5]]}
MISREAD = {"kind": "misread", "node": 2, "gain": 2.0, "offset": 1.0, "rounds": [4, 6]}


class OwnObserve(dremnet.Source, kind="own-observe"):
    def observe(self, theta, rounds):
        phi = self.normal("phi", rounds, self.dimension)
        return dremnet.Observation(phi[..., None, :], np.sum(phi * theta, -1, keepdims=True))


def scenario(source=None, **keys):
    table = {"sensors": 3, "rounds": 10, "theta": [1.0, -2.0], "topology": {"kind": "ring"}}
    return dremnet.load_scenario(table | {"source": {"kind": "gaussian", **(source or {})}} | keys)


def measure(of, rounds=range(10), trials=range(1)):
    return make_source(of.setup(trials)).measure(rounds)


def test_a_walk_has_independent_steps_of_the_given_variance():
    rounds = np.array([0, 1, 2, 63, 64, 65, 127, 128, 500, 4096, 10**6, 10**9])
    walk = Truth(scenario(drift=WALK).setup(range(3000))).at(rounds)
    assert (walk[0] == [1, -2]).all()
    steps = np.diff(walk, axis=0).reshape(len(rounds) - 1, -1)
    steps /= np.sqrt(0.01 * np.diff(rounds))[:, None]
    assert np.cov(steps) == pytest.approx(np.eye(len(steps)), abs=0.07)


@pytest.mark.parametrize("kind", ["gaussian", "own-observe", "arx"])
def test_measurements_follow_the_truth_of_their_round(kind):
    first, second, third = [0.5, -2], [0, 1], [0.25, 5]
    jumps = JUMPS | {"theta": [second, third]}
    phi, y, _ = measure(scenario({"kind": kind, "noise_variance": 0}, drift=jumps, theta=first))
    truth = np.array([first] * 3 + [second] * 3 + [third] * 4)
    assert y == pytest.approx(np.einsum("kstd,kd->kst", phi, truth))


@pytest.mark.parametrize(
    ("noise", "beyond_two"),
    [
        ({"kind": "gaussian"}, 0.0455),
        ({"kind": "uniform"}, 0),
        ({"kind": "laplace"}, np.exp(-2 * np.sqrt(2))),
        ({"kind": "student-t", "dof": 8}, 0.0497),  # P(|t| > 2.309) with 8 degrees of freedom
    ],
)
def test_noise_has_its_shape_and_the_given_variance(noise, beyond_two):
    phi, y, _ = measure(scenario({"noise": noise, "noise_variance": 4.0}), range(40_000))
    w = (y - phi @ [1, -2]) / 2
    assert (w.mean(), w.var()) == pytest.approx((0, 1), abs=0.02)
    assert np.mean(np.abs(w) > 2) == pytest.approx(beyond_two, abs=0.002)


def test_outliers_enlarge_some_draws_and_leave_the_rest():
    outliers = {"kind": "outliers", "probability": 0.05, "scale": 30}
    phi, y, _ = measure(scenario({"noise": outliers}), range(10_000))
    ratio = (y - phi @ [1, -2]) / (measure(scenario(), range(10_000)).y - phi @ [1, -2])
    assert set(ratio.round(4).flat) == {1, 30}
    assert np.mean(ratio > 2) == pytest.approx(0.05, abs=0.005)


def test_each_sensor_has_its_covariance_even_a_singular_one():
    each = [[[1, 0.5], [0.5, 1]], [[1, -1], [-1, 1]], [[0, 0], [0, 1]]]
    phi = measure(scenario({"covariance": each, "scale": 2.0}), range(20_000)).phi[:, :, 0]
    found = np.einsum("ksi,ksj->sij", phi, phi) / len(phi)
    assert found == pytest.approx(4 * np.array(each), abs=0.15)


def test_a_misread_changes_one_sensor_in_its_rounds():
    expected = measure(scenario()).y.copy()
    expected[4:7, 1] = 2 * expected[4:7, 1] + 1
    assert (measure(scenario(faults=[MISREAD])).y == expected).all()


def test_a_sensor_that_starts_late_draws_what_the_simulator_does():
    source = {"covariance": [[[i, 0.5], [0.5, 1]] for i in (1, 2, 3)], "noise": {"kind": "laplace"}}
    whole = scenario(source, drift=WALK, faults=[MISREAD | {"rounds": [150]}])
    own = Setup(Settings.from_toml(settings_toml(whole, 2)), np.array([2]), np.array([0]))
    alone = make_source(own).measure(range(130, 200))
    assert (alone.y[:, 0, 0] == measure(whole, range(200), range(5)).y[130:, 1, 0]).all()


def test_independent_draws_differ_by_trial_and_leave_the_first_alone():
    field = {"kind": "field", "targets": [[1, 1], [9, 9]]}
    keys = {
        "sensors": 8,
        "motion": {"kind": "walk", "mobile": 2},
        "estimator": {"initial": "random"},
        "topology": {"kind": "radius", "radius": 9},
    }
    shared, anew = scenario(field, **keys, independent=[]), scenario(field, **keys)
    for draw in (
        lambda of, trial: of.initial_estimates_of(range(trial, trial + 2))[:, 0],
        lambda of, trial: measure(of, trials=range(trial, trial + 2)).phi[:, :, 0],
        lambda of, trial: of.make_topology(trial).graph(5).senders,
    ):
        assert np.array_equal(draw(shared, 0), draw(shared, 1))
        assert np.array_equal(draw(shared, 0), draw(anew, 0))
        assert not np.array_equal(draw(anew, 0), draw(anew, 1))


@pytest.mark.parametrize(
    ("source", "keys", "message"),
    [
        ({"covariance": [[1, 2], [2, 1]]}, {}, "negative eigenvalue"),
        ({"covariance": [[1, 0.1], [0, 1]]}, {}, "not symmetric"),
        ({"covariance": [[[1, 0], [0, 1]]]}, {}, "one for each sensor"),
        ({"covariance": [1, 2]}, {}, r"source.covariance\[0\]"),
        ({"noise": {"kind": "student"}}, {}, "Did you mean 'student-t'"),
        ({"noise": {"kind": "student-t", "dof": 2}}, {}, "greater than 2"),
        ({}, {"drift": JUMPS | {"rounds": [6, 3]}}, "must ascend"),
        ({}, {"drift": JUMPS | {"theta": [[1], [2]]}}, r"drift.theta\[0\]"),
        ({}, {"independent": ["graph"]}, "topology"),
    ],
)
def test_bad_settings_are_named(source, keys, message):
    with pytest.raises(dremnet.InputError, match=message):
        scenario(source, **keys)
