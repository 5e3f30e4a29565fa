"""How many trials a band takes when sensors drop out by chance.

A sensor that is down or asleep keeps its error. If it left early, or θ has moved since, that error
can make up most of the MSE, and yet be so rare that no trial meets it. The trials then agree with
each other, and their band is narrow and wrong. But the scenario gives the probability of each
outage, and the trials give the error that a sensor had when it began. Together they give the mean
and the variance of what outages add to a trial's MSE, whether or not any trial had one.
"""

from typing import NamedTuple

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.faults import Churn, Sleep
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.model.truth import Truth

# With these three limits, bands of churn and sleep hold in over 90% of studies: see test_spread.py.
_LEAST_OUTAGES = 20  # of the kind that matters, in all trials together
_NEGLIGIBLE = 0.5  # standard errors of the MSE
_LEAST_SHARE = 0.2  # of the variance between trials
_DRIFT_TRIALS = 64
# The simulator also measures the error in these rounds, so a thin record still has the whole curve.
TELLING_ROUNDS = frozenset(round(2 ** (step / 8)) for step in range(8 * MAX_ROUNDS.bit_length()))


class OutageErrors(NamedTuple):
    """What outages add to one trial's MSE."""

    mean: Floats
    variance: Floats
    down: Floats  # the share of the sensors that are out, on average

    def explain(self, variance: Floats) -> Mask:
        """Whether outages can account for a fair share of this variance of the trials' MSEs."""
        return self.variance > _LEAST_SHARE * variance


@np.errstate(all="ignore")
def outage_errors(scenario: Scenario, rounds: Ints, mse: Floats) -> OutageErrors:
    """What outages add in each of `rounds`, which begin with 0, given the MSE in each."""
    total, counted = np.zeros((3, len(rounds))), scenario.sound.sum()
    for fault in scenario.faults:
        if isinstance(fault, Churn | Sleep):
            share = np.isin(scenario.ids[scenario.sound], fault.nodes or scenario.ids).mean()
            moved = _squared_drift(scenario, rounds)
            mean, square, down = _of_one_sensor(fault, rounds, mse, moved)
            total += share * np.array([mean, square / counted, down])
    return OutageErrors(*total)


@np.errstate(all="ignore")
def trials_for_band(added: OutageErrors, variance: Floats, trials: int) -> Floats:
    """How many trials a band needs, or 0 if `trials` will do. `variance` is that of their MSEs."""
    # The added mean is worked out from the measured MSE, so it is noisier when more are down.
    negligible = (_NEGLIGIBLE + 2 * added.down) * np.sqrt(variance / trials)
    matters = added.explain(variance) & (added.mean > negligible)
    # For an event of probability p and any size, the variance over the squared mean is 1 / p.
    needed = _LEAST_OUTAGES * added.variance / added.mean**2
    return np.where(matters & (trials < needed) & (needed < np.inf), needed, 0)


def _of_one_sensor(
    fault: Churn | Sleep, rounds: Ints, mse: Floats, moved: Floats
) -> tuple[Floats, Floats, Floats]:
    """The mean and mean square of what outages add to a sensor's error, and the chance of one."""
    if isinstance(fault, Churn):
        enter, stay = 1 / fault.mtbf, 1 - 1 / fault.mttr
    else:
        enter = stay = min(fault.probability, 1 - 1e-12)
    # For the outages that begin between two of the rounds and last until the second: how likely
    # one is, in which round it typically begins, and what error the sensor has then.
    acted = np.clip(rounds - fault.span.start + 1, 0, None)
    gaps = np.diff(acted)
    began = rounds[1:] - np.minimum((gaps + 1) / 2, 1 / (1 - stay))
    before = np.clip(began - fault.span.start + 1, 0, None).round()
    is_up = 1 - enter / (enter + 1 - stay) * (1 - (stay - enter) ** before)
    lasting = stay**gaps
    chance = is_up * enter * (1 - lasting) / (1 - stay)
    kept = np.exp(np.interp(began, rounds, np.log(mse))) - np.interp(began, rounds, moved)
    # Sum over all outages so far: their probability, and the first two moments of the error.
    fresh, sums = chance * np.array([np.ones_like(kept), kept, kept**2]), np.zeros((3, len(rounds)))
    for index, survives in enumerate(lasting):
        sums[:, index + 1] = survives * sums[:, index] + fresh[:, index]
    (down, first, second), since = sums * (rounds < fault.span.stop), moved - mse
    return first + since * down, second + 2 * since * first + since**2 * down, down


def _squared_drift(scenario: Scenario, rounds: Ints) -> Floats:
    """θ's mean squared distance from its start. For a walk, differences give it between rounds."""
    setup = scenario.setup(range(_DRIFT_TRIALS))
    truth = Truth(setup).in_rounds(rounds)
    return np.zeros(len(rounds)) + np.square(truth - truth[0]).sum(axis=-1).mean(axis=(1, 2))
