"""The 95% band, against the mean of very many trials."""

import numpy as np
import pytest

import dremnet
from dremnet.coordinator.metrics.band import band, has_heavy_tails

from support.rings import falling, ring

FAMILIES = {
    "example1": "example1",
    "drem-d2": ring({}, rounds=200),
    "drem-d5": ring(falling(10), rounds=200, theta=[1] * 5),
    "kreisselmeier": ring({"extension": "kreisselmeier"}, rounds=200),
    "least-squares": ring({"kind": "least-squares"}, rounds=200),
}


def studies_of_twenty(scenario, trials):
    """Samples of 20 from many trials, and whether the band of each holds the mean of all."""
    population = dremnet.simulate(dremnet.load_scenario(scenario, record_every=1000), trials)
    samples = np.random.default_rng(0).choice(population.trial_mse, (5000, 20))
    low, high = band(samples.mean(axis=1), np.square(samples).mean(axis=1), 20)
    return samples, (low <= population.mse[-1]) & (population.mse[-1] <= high)


@pytest.mark.parametrize(
    ("rounds", "trials"),
    [(40, 1000), pytest.param(None, 10_000, marks=pytest.mark.lengthy)],
    ids=["brief", "whole"],
)
@pytest.mark.parametrize("family", FAMILIES)
def test_twenty_trials_cover_the_truth(family, rounds, trials):
    scenario = dremnet.load_scenario(FAMILIES[family], {"rounds": rounds} if rounds else {})
    samples, covered = studies_of_twenty(scenario, trials)
    print(f"{family}: {covered.mean():.1%}")
    assert 0.93 <= covered.mean() <= 0.99  # a band that always holds is too wide to be of use
    assert np.mean([has_heavy_tails(sample) for sample in samples]) < 0.02


def test_tails_that_no_band_can_follow_are_noticed():
    rare = {"kind": "gaussian", "noise": {"kind": "outliers", "probability": 0.001, "scale": 300}}
    scenario = ring({"kind": "least-squares"}, rounds=30, source=rare)
    samples, covered = studies_of_twenty(scenario, 2000)
    assert covered.mean() < 0.8
    assert np.mean([has_heavy_tails(sample) for sample in samples]) > 0.85


@pytest.mark.parametrize("trials", [2, 3, 20, 1000])
def test_a_band_is_never_negative(trials):
    one_large = np.append(np.zeros(trials - 1), 1e6)
    low, high = band(one_large.mean(), np.square(one_large).mean(), trials)
    assert 0 < low < one_large.mean() < high < np.inf
    assert band(np.zeros(1), np.zeros(1), trials) == (0, 0)
