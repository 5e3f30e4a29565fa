"""`dremnet check` on generated scenarios, against simulations with other noise and faults."""

from typing import NamedTuple

import numpy as np
import pytest

import dremnet
from dremnet.diagnosis import _USUAL
from dremnet.node.common.errors import DivergenceError

from support.advice import advised_changes
from support.random_scenarios import PLUG_INS, random_scenario

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # of ignored keys and of weights


class Outcome(NamedTuple):
    seed: int
    is_wrong: bool
    miss: float | None  # the factor between the prediction and the simulation
    gains: list[float]  # for each remedy, the MSE with it over the MSE without it


def has_network_of_its_seed(table):
    is_drawn = "motion" in table or table["topology"]["kind"].startswith("random")
    return is_drawn and table.get("independent") == []


def final_mse(table, changes=None, trials=100):
    """With another seed. Where that would make another network, with trials beyond `check`'s."""
    other, seen = {"seed": table["seed"] + 10**6}, 0
    if has_network_of_its_seed(table):
        other, seen = {}, _USUAL.trials
    scenario = dremnet.load_scenario(table, other | (changes or {}), record_every=table["rounds"])
    try:
        with np.errstate(over="ignore"):
            mse = dremnet.simulate(scenario, seen + trials).trial_mse[seen:].mean()
    except DivergenceError:
        return np.inf
    return np.inf if np.isnan(mse) else float(mse)


def examine(seed):
    table = random_scenario(seed)
    diagnosis, mse = dremnet.check(table), final_mse(table, trials=300)
    # The estimates start at 0. If they stayed there, their error would be |θ|².
    walked = table.get("drift", {}).get("variance", 0) * table["rounds"]
    share = mse / np.sum(np.square(table["theta"]) + walked)
    (rate,) = (finding.severity for finding in diagnosis.findings if finding.topic == "rate")
    # The lines are at 0.5, 0.1 and 0.01, and next to one either verdict is right.
    is_wrong = (diagnosis.ok and share > 0.5 * 1.5) or (rate == "ok" and share > 0.1 * 1.5)
    is_wrong |= (rate == "error" and share < 0.5 / 1.5) or (not diagnosis.ok and share < 0.01 / 1.5)
    miss = None
    if predicted := diagnosis.predicted_mse:
        miss = max(predicted / mse, mse / predicted)
    gains = [final_mse(table, changes) / mse for changes, _ in advised_changes(diagnosis)]
    outcome = Outcome(seed, bool(is_wrong), miss, gains)
    print(f"{outcome}: {rate}, with {share:.3g} of the error left", flush=True)
    return outcome


@pytest.mark.timeout(3600)
@pytest.mark.parametrize(
    "seeds", [range(5), pytest.param(range(200), marks=pytest.mark.lengthy)], ids=["few", "many"]
)
def test_verdicts_predictions_and_remedies_hold(seeds, plug_in):
    plug_in(PLUG_INS)
    outcomes = [examine(seed) for seed in seeds]
    misses = np.array([outcome.miss for outcome in outcomes if outcome.miss])
    gains = [gain for outcome in outcomes for gain in outcome.gains]
    print(
        f"{np.sum(misses <= 2)} of {len(misses)} predictions are within a factor of two. "
        f"The worst of {len(gains)} remedies leaves {max(gains):.2g} of the error."
    )
    assert [outcome.seed for outcome in outcomes if outcome.is_wrong] == []
    assert [o.seed for o in outcomes if not all(gain < 1 for gain in o.gains)] == []
    assert len(misses) >= 0.75 * len(seeds)
    assert np.mean(misses <= 2) >= 0.95
