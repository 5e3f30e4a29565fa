"""What becomes of a message on its way out: a sensor may lie, and numbers may be rounded."""

from collections import Counter
from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.errors import DivergenceError
from dremnet.node.common.random_streams import normal, stream_keys
from dremnet.node.estimators import Algorithm, Inbox, Step
from dremnet.node.protocol.numbers import FULL_BITS, number_format
from dremnet.node.protocol.settings import Settings


class Wire:
    def __init__(self, settings: Settings, algorithm: Algorithm[Any, Any]) -> None:
        self.numbers = number_format(algorithm.settings.bits)
        self._seed, self._lies = settings.seed, settings.faults_of("lie")
        self._rounds = self.numbers.bits < FULL_BITS
        self._algorithm = algorithm
        self.is_faithful = not (self._lies or self._rounds)

    def transmit(self, message: Floats, step: Step, trials: Ints) -> Floats:
        """What the others get of `message`: a sensor's own [float], or [sensor, trial, float]."""
        if self.is_faithful:
            return message
        numbers = self.numbers
        if self._rounds and np.abs(numbers.round(message)).max(initial=0) > numbers.largest:
            raise DivergenceError(
                f"A message of round {step.round} holds {np.abs(message).max():.3g}, but "
                f"{numbers.bits} bits reach only {numbers.largest:.5g}. Raise estimator.bits, "
                "choose larger units, or use a smaller step if the estimate diverges."
            )
        if self._lies:
            message = np.clip(
                self._falsify(message, step, trials), -numbers.largest, numbers.largest
            )
        return numbers.round(message)

    def restore_own(self, inbox: Inbox[Any], step: Step) -> Inbox[Any]:
        """A sensor knows its own message, whatever the others got."""

        def own(message: Floats, weights: Floats) -> Floats:
            if not self._rounds:
                return message
            return self._algorithm.keep_own(message, self.numbers.round(message), weights)

        return inbox.replace_own(step.sensor, own)

    def _falsify(self, message: Floats, step: Step, trials: Ints) -> Floats:
        k, told = step.round, Counter[int]()
        for lie in self._lies:
            liar, (first, last) = lie["node"], lie["rounds"]
            told[liar] += 1
            if not first <= k <= last:
                continue
            if "value" in lie:
                false = lie["value"]
            else:
                keys = stream_keys(self._seed, f"lie {told[liar]}", trials, liar, k)
                noise = normal(keys[:, None], np.arange(message.shape[-1]))
                false = message + lie["variance"] ** 0.5 * noise.reshape(message.shape[-2:])
            message = np.where(step.sensor == liar, false, message)
        return message
