"""The simulated verdict and the tried remedies, on scenarios that formulas get wrong."""

import time

import numpy as np
import pytest

import dremnet
from dremnet import diagnosis as package
from dremnet.diagnosis import serious_findings

from support.advice import advised_changes
from support.rings import constant, falling, ring
from support.scenarios import small

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # of ignored keys and of weights

BOTH, FIRST = [[1, 0], [0, 1]], [[1, 0]]
ONE_EXCITED = {"kind": "periodic", "regressors": [BOTH] + [FIRST] * 5, "noise_variance": 0.1}
ONE_WEAK = ONE_EXCITED | {"regressors": [BOTH] * 5 + [[[1, 0], [1, 1e-4]]]}
HUB = np.eye(10) / 2
HUB[:, 0], HUB[0] = 0.5, [0.99] + [0.01 / 9] * 9
KREISSELMEIER = {"extension": "kreisselmeier"}


# Each with the severity and words of its verdict, and the MSE that `simulate` gives
CASES = {
    "lms-d50": (
        ring(constant(0.005, kind="lms"), theta=[1] * 50, rounds=300),
        "warning",
        "still falling",
        2.7,
    ),
    "ls-regnoise-d20": (
        ring(
            {"kind": "least-squares"},
            theta=[1] * 20,
            rounds=300,
            source={"kind": "gaussian", "scale": 3, "regressor_noise_variance": 0.25},
        ),
        "warning",
        "floor",
        0.021,
    ),
    "lms-slowdiv": (
        ring(constant(0.18, kind="lms"), theta=[1] * 10, rounds=300, topology={"kind": "isolated"}),
        "error",
        "goes from 10 to",
        None,
    ),
    "lms-div": (
        ring({"kind": "lms"}, source={"kind": "gaussian", "scale": 10}),
        "error",
        "unstable",
        None,
    ),
    "kreis-weak": (ring(KREISSELMEIER, source=ONE_WEAK), "error", "diverged in round", 2300),
    "drem-delay50": (
        ring(falling(30), source=ONE_EXCITED, faults=[{"kind": "delay", "by": 50}]),
        "error",
        "barely falls",
        4.0,
    ),
    "drem-crash-early": (
        ring(
            falling(12),
            source=ONE_EXCITED,
            faults=[{"kind": "crash", "node": 1, "rounds": [2, 400]}],
        ),
        "error",
        "barely falls",
        4.0,
    ),
    "drem-hub": (
        ring(falling(10), sensors=10, topology={"kind": "matrices", "matrices": [HUB]}),
        "ok",
        "",
        0.024,
    ),
    "drem-d10": (ring(falling(5), theta=[1] * 10), "error", "barely falls", 7.5),
    "drem-const": (ring(constant(0.05)), "warning", "settles at a floor of about 0.0", 0.0085),
    "kreis-track": (
        ring(constant(0.5, forgetting=0.95, **KREISSELMEIER)),
        "warning",
        "settles at a floor of about 0.02",
        0.023,
    ),
}


def verdict(diagnosis):
    (finding,) = (finding for finding in diagnosis.findings if finding.topic == "rate")
    return finding


def within(monkeypatch, **budget):
    monkeypatch.setattr(package, "_USUAL", package._USUAL._replace(**budget))


def final_mse(table, changes=None, trials=30):
    other = {"seed": 99, "record_every": table["rounds"]} | (changes or {})
    return dremnet.simulate(dremnet.load_scenario(table, other), trials).mse[-1]


@pytest.mark.parametrize(("table", "severity", "words", "mse"), CASES.values(), ids=CASES)
def test_the_verdict_and_the_prediction_are_the_simulated_ones(
    monkeypatch, table, severity, words, mse
):
    within(monkeypatch, remedies=0)
    diagnosis = dremnet.check(table)
    assert (diagnosis.ok, verdict(diagnosis).severity) == (severity != "error", severity)
    assert words in verdict(diagnosis).message
    if mse:
        assert mse / 2 < diagnosis.predicted_mse < mse * 2


@pytest.mark.parametrize(
    "name",
    ["lms-d50", "ls-regnoise-d20", pytest.param("drem-crash-early", marks=pytest.mark.lengthy)],
)
def test_advice_is_never_harmful(name):
    table, *_, mse = CASES[name]
    advice = [changes for changes, _ in advised_changes(dremnet.check(table))]
    assert bool(advice) == (name != "ls-regnoise-d20")  # compensated LMS does no better there
    trials = 60 // len(table["theta"])  # many parameters average one another
    assert all(final_mse(table, changes, trials) < mse / 2 for changes in advice)


def test_an_mse_that_a_few_trials_make_up_is_not_predicted(monkeypatch):
    within(monkeypatch, remedies=0)
    rare = {"kind": "gaussian", "noise": {"kind": "outliers", "probability": 1e-4, "scale": 300}}
    diagnosis = dremnet.check(ring({"kind": "least-squares"}, rounds=30, source=rare))
    assert (diagnosis.heavy_tails, diagnosis.predicted_mse) == (True, None)
    assert verdict(diagnosis).severity == "warning"
    assert "The median trial has" in verdict(diagnosis).message


LEAST_SQUARES = {"kind": "least-squares"}


@pytest.mark.parametrize(
    ("key", "keys"),
    [
        ("forgetting", {"estimator": LEAST_SQUARES, "drift": {"kind": "walk", "variance": 1e-3}}),
        (
            "trim",
            {
                "topology": {"kind": "complete"},
                "faults": [{"kind": "lie", "node": 2, "value": 100}],
            },
        ),
        (
            "weighting",
            {
                "estimator": LEAST_SQUARES,
                "source": {"kind": "gaussian", "noise_variance": [0.01] * 5 + [100]},
            },
        ),
        (
            "huber",
            {
                "estimator": LEAST_SQUARES,
                "source": {"kind": "gaussian", "noise": {"kind": "outliers"}},
            },
        ),
        ("compensation", {"source": {"kind": "gaussian", "regressor_noise_variance": 0.3}}),
    ],
)
def test_remedies_cover_the_keys_and_reach_what_they_claim(key, keys):
    table = small(6, rounds=100, **keys)
    advice = advised_changes(dremnet.check(table))
    changes, claimed = next(each for each in advice if f"estimator.{key}" in each[0])
    reached = final_mse(table, changes)
    assert claimed / 2 < reached < min(claimed * 2, final_mse(table) / 2)


def test_too_many_rounds_are_extrapolated_and_it_says_so(monkeypatch):
    within(monkeypatch, simulation=4e5, remedies=0)
    diagnosis = dremnet.check(ring(LEAST_SQUARES, rounds=10**6))
    assert diagnosis.extrapolated
    assert "Extrapolated" in verdict(diagnosis).message
    assert diagnosis.predicted_mse == pytest.approx(2 / 6e6, rel=0.5)  # d σ² / (n k)
    assert (diagnosis.rounds[-1], diagnosis.predicted[-1]) == (10**6, diagnosis.predicted_mse)


@pytest.mark.parametrize(
    "table",
    [
        ring(constant(1e-4), rounds=10**6),  # flat at first, yet it gets there
        ring({}, rounds=10**6, faults=[{"kind": "lie", "node": 1, "value": 9, "rounds": [10**5]}]),
    ],
)
def test_no_number_is_given_where_the_first_rounds_do_not_tell(monkeypatch, table):
    within(monkeypatch, simulation=2e5, remedies=0)
    diagnosis = dremnet.check(table)
    assert (diagnosis.predicted_mse, verdict(diagnosis).severity) == (None, "warning")


def test_an_error_that_grows_again_or_from_nothing_is_not_ok(monkeypatch):
    within(monkeypatch, remedies=0)
    late = [{"kind": "misread", "node": 1, "gain": 1.5, "rounds": [80]}]
    assert "grows again" in verdict(dremnet.check(small(rounds=100, faults=late))).message
    at_theta = dremnet.check(small(estimator={"initial": [2.5, -1.0]}))
    assert (at_theta.ok, verdict(at_theta).severity) == (True, "warning")


@pytest.mark.usefixtures("plug_in")
def test_a_plug_in_is_judged_by_what_it_does():
    class Gradient(dremnet.Estimator, kind="check-gradient"):
        def adapt(self, theta, phi, y, alpha):
            return theta + alpha * phi * (y - np.sum(phi * theta, axis=-1, keepdims=True))

    # DREM would have δ = 0 here, as each sensor sees one direction.
    blind = {"kind": "periodic", "regressors": [[[1, 0]], [[0, 1]]] * 2, "noise_variance": 0.01}
    table = small(rounds=100, source=blind, estimator=constant(0.5, kind="check-gradient"))
    diagnosis = dremnet.check(table)
    assert (diagnosis.ok, diagnosis.cooperative_pe) == (True, None)
    assert diagnosis.predicted_mse == pytest.approx(final_mse(table), rel=0.5)
    unstable = dremnet.load_scenario(table, {"estimator.step.gain": 9})
    assert not dremnet.check(unstable).ok
    assert [finding.topic for finding in serious_findings(unstable)] == ["rate"]


def test_a_slow_machine_gets_the_same_diagnosis(monkeypatch):
    within(monkeypatch, simulation=1e5, remedies=1e5)
    table = ring(falling(0.5), rounds=10**4)
    usual, hours = dremnet.check(table).as_dict(), iter(range(0, 10**12, 3600))
    for clock in ("perf_counter", "monotonic", "process_time", "time"):
        monkeypatch.setattr(time, clock, lambda: float(next(hours)))
    slow = dremnet.check(table).as_dict()
    monkeypatch.undo()
    assert slow == usual
