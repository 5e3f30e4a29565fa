"""How near the bound each remedy comes. With -s they print the figures of docs/estimators.md."""

from typing import NamedTuple

import numpy as np
import pytest

import dremnet
from dremnet.node.model import make_source

from support.scenarios import small

ROW = {"estimator": {"kind": "least-squares", "message": "row"}}
UNEQUAL = small(
    8, 1000, 3, source={"kind": "gaussian", "noise_variance": np.logspace(-2, 2, 8).tolist()}
)
OUTLIERS = {"kind": "outliers", "probability": 0.05, "scale": 30}
SPIKY = small(8, 1500, 3, source={"kind": "gaussian", "noise": OUTLIERS})
TWO_LIARS = [{"kind": "lie", "node": node, "value": 100.0} for node in (3, 8)]


class Case(NamedTuple):
    scenario: str | dict
    changes: dict
    limit: float
    trials: int
    short: tuple[int, int] | None = None  # the rounds and trials of a cheap form


CASES = {
    "example3": Case("example3", ROW, 2.5, 12),
    "known": Case(
        UNEQUAL,
        {"estimator": {"kind": "least-squares", "weighting": "known"}},
        1.2,
        400,
        (150, 200),
    ),
    "estimated": Case(
        UNEQUAL, {"estimator": {"kind": "pooled", "weighting": "estimated"}}, 1.2, 400, (150, 200)
    ),
    "liar": Case("liar", {}, 3, 200, (300, 40)),
    "two-liars": Case("liar", {"faults": TWO_LIARS}, 3, 2000),
    "huber": Case(
        SPIKY, {"estimator": {"kind": "least-squares", "huber": 1.345}}, 2.5, 100, (300, 30)
    ),
    "huber-drem": Case(
        SPIKY, {"estimator": {"extension": "kreisselmeier", "huber": 1.345}}, 2.5, 100
    ),
    "tracking": Case("tracking", {}, 1.3, 400, (400, 100)),
}


def simulate(scenario, changes, trials):
    scenario = dremnet.load_scenario(scenario, changes)
    return dremnet.simulate(dremnet.load_scenario(scenario, record_every=scenario.rounds), trials)


def ratio(errors, references):
    """That of the means over trials. It is printed with its 95% band, by the delta method."""
    mean = errors.mean() / np.mean(references)
    spread = np.std(errors - mean * references, ddof=1) / np.mean(references)
    reach = 1.96 * spread / np.sqrt(len(errors))
    print(f"{mean:.3f} ({mean - reach:.3f} to {mean + reach:.3f}), {len(errors)} trials")
    return mean


def times_the_bound(case, trials, **keys):
    run = simulate(case.scenario, case.changes | keys, trials)
    return ratio(run.trial_mse, run.cramer_rao[-1])


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.short])
def test_the_error_soon_comes_near_the_bound(name):
    rounds, trials = CASES[name].short
    assert 0.7 < times_the_bound(CASES[name], trials, rounds=rounds) <= CASES[name].limit


def test_rows_come_near_whole_factors_where_each_sensor_is_blind():
    def errors(message):
        return simulate("blind", {"rounds": 1000, "estimator.message": message}, 16).trial_mse

    assert 0.95 < ratio(errors("row"), errors("full")) < 1.3


@pytest.mark.lengthy
@pytest.mark.timeout(900)
@pytest.mark.parametrize("name", CASES)
def test_the_error_comes_near_the_bound(name):
    assert 0.85 < times_the_bound(CASES[name], CASES[name].trials) <= CASES[name].limit


@pytest.mark.lengthy
@pytest.mark.timeout(900)
@pytest.mark.parametrize(("name", "trials"), [("example2", 200), ("blind", 40)])
def test_rows_come_near_the_central_fit_of_the_same_measurements(name, trials):
    """That fit attains the bound. Sharing its noise saves nine trials in ten."""
    scenario = dremnet.load_scenario(name, ROW, rounds=6000, record_every=6000)
    deviations = np.sqrt(np.reshape(scenario.source.noise_variance, (-1, 1)))
    phi, y, _ = make_source(scenario.setup(range(trials))).measure(range(1, 6001))
    rows, outputs = (phi[:, :, 0] / deviations).reshape(-1, 5), (y / deviations).reshape(-1, trials)
    central = np.square(np.linalg.lstsq(rows, outputs)[0].T - scenario.theta).sum(axis=1)
    run = dremnet.simulate(scenario, trials)
    assert run.cramer_rao[-1] == pytest.approx(np.trace(np.linalg.inv(rows.T @ rows)))
    assert 0.95 < ratio(run.trial_mse, central) <= 1.15
