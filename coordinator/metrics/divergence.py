"""Whether a run's estimates ran away without overflowing, and since which round."""

import math
import re
from collections.abc import Callable, Iterable

import numpy as np

from dremnet.coordinator.metrics.accuracy import errors_of_one_trial, truth_of
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.source import Synthetic
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.model import make_source

History = Callable[[], Iterable[tuple[Ints, Floats]]]  # rounds and their `sizes`, piece by piece

_FAR = 10.0  # times the error of an uninformed guess, which is 100 times its MSE
_FAR_ON_DATA = 100.0
_LARGE = 1e6
_GROWTH = 1e3
_ABSURD = 1e30
_TRIED_ROUNDS = range(8)


def divergence_text(k: int) -> str:
    return f"The run diverged in round {k:,}. Its last estimates are not an answer."


def overflow_round(reason: str) -> int | None:
    """The round that an overflow's `reason` names, as a sensor's failure arrives only as text."""
    found = re.search(r"overflowed in round (\d+)", reason)
    return int(found[1]) if found else None


@np.errstate(all="ignore")
def sizes(scenario: Scenario, rounds: Ints, estimates: Floats) -> Floats:
    """For each round the root of the MSE, or without a truth the largest number estimated."""
    if not scenario.theta:
        return np.abs(estimates).max(axis=(1, 2))
    v1, v2, _ = errors_of_one_trial(scenario, rounds, estimates)
    return np.sqrt(v1 + v2)[:, 0]


@np.errstate(all="ignore")
def diverged_in(
    scenario: Scenario, last_round: int, size: float, final: Floats, history: History
) -> int | None:
    """The round from which the size stayed implausibly large, or None if the run ended sound."""
    size = math.inf if math.isnan(size) else size
    start = float(sizes(scenario, np.zeros(1, dtype=int), scenario.initial_estimates()[None])[0])
    if not last_round or size <= _FAR * start:
        return None
    limit = _limit(scenario, last_round, start, size, final, history)
    if size <= limit:
        return None
    since = None
    for rounds, values in history():
        if (within := np.flatnonzero(values <= limit)).size:
            since, rounds = None, rounds[within[-1] + 1 :]
        if since is None and len(rounds):
            since = int(rounds[0])
    return since or last_round


def _limit(
    scenario: Scenario, last_round: int, start: float, size: float, final: Floats, history: History
) -> float:
    source = scenario.source
    if not scenario.estimator.uses("step"):  # only a step size can make an estimator unstable
        return _ABSURD * max(start, 1)
    if not scenario.faulty_sensors:  # a faulty sensor could pull the others anywhere
        if isinstance(source, Synthetic):
            return _FAR * max(start, _plausible_size(scenario, source, last_round))
        if source.is_at_hand:
            guesses = [final, scenario.initial_estimates(), np.zeros((1, scenario.dimension))]
            errors = source.prediction_errors(scenario.setup(), np.vstack(guesses))
            errors = np.nan_to_num(errors, nan=np.inf)
            excess = errors[: len(final)].max() / errors[len(final) :].max() / _FAR_ON_DATA
            return min(size / excess, _ABSURD) if excess > 1 else math.inf
    # The right size is unknown here, so only strong growth counts as divergence.
    large = _LARGE * max(start, 1)
    if size <= large or size > _ABSURD:
        return large
    halfway = max(np.max(values[2 * k <= last_round], initial=0) for k, values in history())
    return large if size > _GROWTH * halfway > 0 else math.inf


def _plausible_size(scenario: Scenario, source: Synthetic, last_round: int) -> float:
    """The size of θ, or the error that the noise of a single measurement would make."""
    truth = truth_of(scenario, np.unique(np.linspace(0, last_round, 16).astype(int)))
    power = np.square(make_source(scenario.setup()).measure(_TRIED_ROUNDS).phi).mean()
    noise = np.sqrt(np.max(source.noise_variance) / power) if power else 0
    return float(max(np.linalg.norm(truth, axis=-1).max(), noise))
