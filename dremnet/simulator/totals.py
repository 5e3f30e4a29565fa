"""What is kept of many trials: sums for each recorded round, and each trial's last MSE."""

from array import array
from dataclasses import dataclass

import numpy as np

from dremnet.coordinator.metrics.accuracy import error_sums, mean_curves, squared_errors
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.schema import Entry
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.sources.drift import Truth

_BUFFER_FLOATS = 1 << 16
_BUFFER_ROUNDS = 1024


@dataclass
class Totals:
    """Sums over trials, for each recorded round."""

    trials: int
    rounds: Ints
    estimates: Floats  # [round, sensor, d]
    errors: Floats  # [round, 3]: see `error_sums`
    sensor_errors: Floats  # [round, sensor], squared
    trial_mse: "array[float]"  # of each trial in the last round
    ledger: Ledger  # of the first trial, like the entries
    entries: list[Entry]

    @np.errstate(all="ignore")  # the errors of a diverging estimator overflow before it does
    def add(self, other: "Totals") -> None:
        """`other` holds the trials that come next."""
        self.trials += other.trials
        self.estimates += other.estimates
        self.errors += other.errors
        self.sensor_errors += other.sensor_errors
        self.trial_mse += other.trial_mse

    def curves(self) -> dict[str, Floats]:
        return mean_curves(self.errors.T, self.trials)


class Sampler:
    """Takes the estimates of one batch's recorded rounds, and reduces many rounds at once."""

    def __init__(self, scenario: Scenario, trials: range) -> None:
        setup = scenario.setup(trials)
        self._truth, self._sound = Truth(setup.settings, setup.trials), scenario.sound
        shape = scenario.dimension, scenario.sensors, len(trials)
        length = np.clip(_BUFFER_FLOATS // np.prod(shape), 1, _BUFFER_ROUNDS)
        self._buffer = np.empty((length, *shape))
        self._waiting: list[int] = []
        self._reduced: list[tuple[Ints, Floats, Floats, Floats]] = []
        self._last_mse = np.zeros(0)

    def add(self, k: int, estimates: Floats) -> None:
        """`estimates` are [sensor, trial, d]."""
        if len(self._waiting) == len(self._buffer):
            self._reduce()
        self._buffer[len(self._waiting)] = estimates.transpose(2, 0, 1)
        self._waiting.append(k)

    def totals(self, ledger: Ledger, entries: list[Entry]) -> Totals:
        self._reduce()
        rounds, estimates, errors, by_sensor = map(np.concatenate, zip(*self._reduced, strict=True))
        last = array("d", self._last_mse.tobytes())
        return Totals(len(last), rounds, estimates, errors, by_sensor, last, ledger, entries)

    @np.errstate(all="ignore")
    def _reduce(self) -> None:
        rounds, held = np.array(self._waiting), self._buffer[: len(self._waiting)]
        errors = squared_errors(held, self._truth.at(rounds).swapaxes(1, 2), self._sound)
        sums = held.sum(axis=-1).swapaxes(1, 2)
        self._reduced.append((rounds, sums, error_sums(errors), errors.by_sensor))
        self._waiting, self._last_mse = [], errors.v1[-1] + errors.v2[-1]
