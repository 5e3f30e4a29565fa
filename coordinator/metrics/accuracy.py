"""How far estimates are from the truth of their round."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dremnet.coordinator.metrics.band import band
from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.model.truth import Truth

_TRIALS_AT_ONCE = 256
_MOST_TRUTH_LINES = 12


class SquaredErrors(NamedTuple):
    """V1 (the error of the network mean) and V2 (the disagreement), each divided by n."""

    v1: Floats  # [round, trial]
    v2: Floats
    by_sensor: Floats  # [round, sensor], summed over the trials


def kept_trials(summary: Summary) -> Sequence[int]:
    """The indices, from 0, of the trials that did not diverge."""
    diverged = {number - 1 for number in summary.get("diverged_trials", ())}
    every = range(summary.get("trials", 1) + len(diverged))
    return [trial for trial in every if trial not in diverged] if diverged else every


def truth_of(scenario: Scenario, rounds: Ints, trials: Sequence[int] = range(1)) -> Floats:
    """θ in each of `rounds`, as a mean over `trials`. NaN without a truth.

    It is [round, d], or [round, sensor, d] if each sensor has a θ of its own.
    """
    total = np.zeros((len(rounds), 1, scenario.dimension))
    trials = trials if scenario.dynamics.is_random else range(1)
    for first in range(0, len(trials), _TRIALS_AT_ONCE):
        some = scenario.setup(trials[first : first + _TRIALS_AT_ONCE])
        total = total + Truth(some).in_rounds(rounds).sum(axis=2)
    return (total if scenario.has_theta_for_each else total[:, 0]) / len(trials)


def clusters(scenario: Scenario) -> list[list[int]]:
    """The ids of the sensors that share a truth throughout, for each different truth."""
    if not scenario.has_theta_for_each:
        return [scenario.ids.tolist()]
    truths = truth_of(scenario, np.array([0, *scenario.dynamics.rounds]))
    found: dict[bytes, list[int]] = {}
    for sensor, truth in enumerate(truths.swapaxes(0, 1), 1):
        found.setdefault(truth.tobytes(), []).append(sensor)
    return list(found.values())


def truth_lines(scenario: Scenario, truth: Floats) -> Floats:
    """The truths to draw, as [round, line, d]: one line for each of the first few clusters."""
    if not scenario.has_theta_for_each:
        return truth[:, None]
    return truth[:, [ids[0] - 1 for ids in clusters(scenario)[:_MOST_TRUTH_LINES]]]


@np.errstate(all="ignore")  # the errors of a diverging estimator overflow before it does
def squared_errors(estimates: Floats, truth: Floats, sound: Mask) -> SquaredErrors:
    """V1, V2 and each sensor's squared error, for `estimates` [round, d, sensor, trial].

    V1 and V2 cover the `sound` sensors: those that neither misread nor lie. If each sensor has a
    truth of its own, they are the mean and the spread of the sensors' errors.
    """
    errors = estimates - truth
    by_sensor = np.einsum("kdst,kdst->ks", errors, errors)
    values, centre = (estimates, truth[:, :, 0]) if truth.shape[2] == 1 else (errors, 0)
    counted = values if sound.all() else values[:, :, sound]
    mean = counted.mean(axis=2)
    gaps = np.subtract(counted, mean[:, :, None], out=errors[:, :, : counted.shape[2]])
    v1 = np.square(mean - centre).sum(axis=1)
    v2 = np.einsum("kdst,kdst->kt", gaps, gaps) / counted.shape[2]
    return SquaredErrors(v1, np.where(np.isnan(v1), np.nan, v2), by_sensor)


def errors_of_one_trial(
    scenario: Scenario, rounds: Ints, estimates: Floats, trial: int = 0
) -> SquaredErrors:
    """The squared errors of `estimates` [round, sensor, d]. They are NaN without a truth."""
    truth = truth_of(scenario, rounds, [trial]).reshape(len(rounds), -1, scenario.dimension)
    return squared_errors(estimates.mT[..., None], truth.mT[..., None], scenario.sound)


def run_curves(scenario: Scenario, rounds: Ints, estimates: Floats) -> dict[str, Floats]:
    """Each of CURVES for the `estimates` [round, sensor, d] of one trial."""
    return mean_curves(error_sums(errors_of_one_trial(scenario, rounds, estimates)).T, trials=1)


@np.errstate(all="ignore")
def error_sums(errors: SquaredErrors) -> Floats:
    """V1, V2 and the square of the MSE, summed over trials, as [round, 3]."""
    v1, v2, _ = errors
    return np.stack([v1, v2, np.square(v1 + v2)], axis=1).sum(axis=2)


@np.errstate(all="ignore")
def mean_curves(sums: Floats, trials: int) -> dict[str, Floats]:
    """The MSE with its 95% confidence band and its two parts, from `error_sums` as [3, round]."""
    v1, v2, square = sums / trials
    low, high = band(mse := v1 + v2, square, trials)
    return {"mse": mse, "mse_low": low, "mse_high": high, "v1": v1, "v2": v2}
