"""`simulate example1` against the 1,000-trial means that the paper plots."""

import csv

import numpy as np
import pytest

import dremnet
from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.simulator.engine import Engine

from support.places import STORED

PAPER_TRIALS, TRIALS, ROUNDS = 1000, 10_000, 49


def plotted(network):
    with (STORED / "example1_curves.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["network"] == network]
    return np.array([[row["theta_1"], row["theta_2"]] for row in rows], float).reshape(-1, 4, 2)


def spread_over_trials(scenario):
    engine, topology = Engine(scenario, range(2000)), scenario.make_topology()
    spreads = [engine.estimates.std(axis=1)]
    for k in range(1, ROUNDS + 1):
        engine.step(RoundPlan(k, topology.graph(k)))
        spreads.append(engine.estimates.std(axis=1))
    return np.array(spreads)


def standard_errors_away(network, gain):
    changes = {"estimator.step.gain": gain}
    if network == "isolated":
        changes["topology.kind"] = "isolated"
    scenario = dremnet.load_scenario("example1", changes, rounds=ROUNDS)
    gaps = np.abs(dremnet.simulate(scenario, TRIALS).estimates - plotted(network))
    # A sensor that has heard nothing has no spread, and must then agree exactly.
    return gaps / (spread_over_trials(scenario) * np.sqrt(1 / PAPER_TRIALS + 1 / TRIALS) + 1e-12)


@pytest.mark.parametrize("network", ["switching", "isolated"])
def test_every_plotted_point_is_matched_at_gain_2_2(network):
    assert standard_errors_away(network, 2.2).max() < 3


def test_the_gain_in_the_paper_s_text_does_not_give_its_plots():
    assert standard_errors_away("switching", 1.8).max() > 6
