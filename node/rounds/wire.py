"""What becomes of a message on its way: lies, rounding, noise on a link, and silence."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.errors import DivergenceError
from dremnet.node.common.random_streams import normal, stream_keys
from dremnet.node.estimators import Algorithm, Inbox, Step
from dremnet.node.estimators.inbox import InLinks
from dremnet.node.protocol.numbers import FULL_BITS, number_format
from dremnet.node.protocol.settings import Settings


class Held(NamedTuple):
    """The last message that came from each sender. Like an inbox, it is [sender, ..., width]."""

    messages: Floats
    rounds: Ints  # in which each was composed, or 0 if none has come


class Wire:
    def __init__(
        self, settings: Settings, algorithm: Algorithm[Any, Any], may_be_silent: bool
    ) -> None:
        self.numbers = number_format(algorithm.settings.bits)
        self._seed, self._lies = settings.seed, settings.faults_of("lie")
        self._rounds = self.numbers.bits < FULL_BITS
        # What was never sent has lost nothing by rounding.
        self._algorithm, self._keeps_remainder = algorithm, self._rounds and not may_be_silent
        self.is_faithful = not (self._lies or self._rounds)

    def out_of_range(self, message: Floats, k: int) -> tuple[Mask, DivergenceError] | None:
        numbers = self.numbers
        if not (
            self._rounds and (beyond := np.abs(numbers.round(message)) > numbers.largest).any()
        ):
            return None
        return beyond, DivergenceError(
            f"A message of round {k} holds {np.abs(message).max():.3g}, but "
            f"{numbers.bits} bits reach only {numbers.largest:.5g}. Raise estimator.bits, "
            "choose larger units, or use a smaller step if the estimate diverges."
        )

    def transmit(self, message: Floats, step: Step, trials: Ints) -> Floats:
        """What the others get of `message`: a sensor's own [float], or [sensor, trial, float]."""
        numbers = self.numbers
        if self._lies:
            message = np.clip(
                self._falsify(message, step, trials), -numbers.largest, numbers.largest
            )
        return numbers.round(message)

    def restore_own(self, inbox: Inbox[Any], step: Step) -> Inbox[Any]:
        """A sensor knows its own message, whatever the others got."""

        def own(message: Floats, weights: Floats) -> Floats:
            if not self._keeps_remainder:
                return message
            return self._algorithm.keep_own(message, self.numbers.round(message), weights)

        return inbox.replace_own(step.sensor, own)

    def add_noise(
        self, k: int, packed: Floats, links: InLinks, variances: Floats, ids: Ints, trials: Ints
    ) -> Floats:
        """To the messages [sender, ..., float] that arrived at sensors `ids` in `trials`."""
        keys, width = (
            stream_keys(self._seed, "link noise", trials, ids, links.senders),
            packed.shape[-1],
        )
        deviations = np.sqrt(variances) * links.arrived
        return packed + deviations * normal(keys, k * width + np.arange(width))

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


def fill_silence(
    k: int, packed: Floats, links: InLinks, is_silent: Mask, held: Held, ids: Ints
) -> tuple[Floats, InLinks, Held]:
    """The inbox of sensors `ids` with held messages for silent senders, and what they hold now.

    A link that is lost carries no silence either, so it stays lost.
    """
    heard = links.arrived & ~is_silent
    messages = np.where(heard, packed, held.messages)
    rounds = np.where(heard, k - links.ages, held.rounds)
    arrived = links.arrived & (rounds > 0)
    unused = links.weights * (links.arrived & ~arrived)
    weights = links.weights - unused + (links.senders == ids) * sum(unused)
    filled = InLinks(links.senders, weights, arrived, (k - rounds) * arrived)
    return messages * arrived, filled, Held(messages, rounds)
