"""What happens to a message between `send` and `update`, in the one order that holds everywhere.

1. `transmit`: an attacker forges it, and it is rounded to the scenario's bits.
2. It is carried, and may be late or lost. The round's plan says which, and the sockets or the
   simulator's arrays do just that.
3. `receive`: noise is added, a silent sender's last message stands in for it, and the receiver
   gets its own true message back, in place of a rounded or forged copy.

A sensor process passes the arrays of one sensor, and the simulator those of many at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dremnet.node.channel.attacks import Attackers, Forged, OutLinks
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.errors import DivergenceError
from dremnet.node.common.random_streams import normal, stream_keys
from dremnet.node.estimators import Step
from dremnet.node.estimators.fields import FieldLayout
from dremnet.node.estimators.inbox import Arrivals, InLinks
from dremnet.node.protocol.numbers import FULL_BITS, number_format
from dremnet.node.protocol.settings import Settings

# keep_own(message, rounded, weights) gives the copy of a sensor's message for its own inbox.
KeepOwn = Callable[[Floats, Floats, Floats], Floats]


class LastHeard(NamedTuple):
    """The last message that came from each sender. Like an inbox, it is [sender, ..., width]."""

    messages: Floats
    rounds: Ints  # the round in which each was composed, or 0 if none has come


class Medium:
    def __init__(
        self, settings: Settings, layout: FieldLayout[Any], keep_own: KeepOwn | None
    ) -> None:
        estimator = settings.estimator
        kinds = np.full(layout.floats, "f") if estimator.integers_as_floats else layout.number_kinds
        # Any change to an index, a count or a flag alters its meaning, so these get no
        # noise. Integers are sent in full, while a flag is exact in any number of bits.
        self._gets_noise = kinds == "f"
        self.numbers = number_format(estimator.bits, np.isin(kinds, ["i", "u"]))
        self._seed = settings.seed
        self._attackers = Attackers(settings) if settings.faults.attacks else None
        self._rounds = estimator.bits < FULL_BITS
        self._keep_own = keep_own if self._rounds else None
        self.is_faithful = not (self._rounds or self._attackers)  # nothing is rounded or forged

    def out_of_range(self, message: Floats, k: int) -> tuple[Mask, DivergenceError] | None:
        """Return a mask of the numbers too large for the scenario's bits and an error, or None."""
        numbers = self.numbers
        if not (self._rounds and (beyond := abs(numbers.round(message)) > numbers.limits).any()):
            return None
        return beyond, DivergenceError(
            f"A message of round {k} holds {np.abs(message[beyond]).max():.3g}, but "
            f"{numbers.bits} bits reach only {numbers.largest:.5g}. Raise estimator.bits, "
            "choose larger units, or use a smaller step if the estimate diverges."
        )

    def transmit(
        self, message: Floats, step: Step, links: OutLinks
    ) -> tuple[Floats, Forged | None]:
        """Return the message as it is sent, and any forged ones that differ from link to link.

        The message is one sensor's [float], or all sensors' [sensor, trial, float].
        """
        numbers, rounded = self.numbers, self.numbers.round(message)
        if not (forged := self._attackers and self._attackers.forge(message, step, links)):
            return rounded, None
        false = numbers.round(forged.messages.clip(-numbers.limits, numbers.limits))
        if forged.links is not None:
            return rounded, forged._replace(messages=false)
        if message.ndim == 1:
            return false[0], None
        rounded = rounded.copy(order="K")
        rounded[forged.senders] = false
        return rounded, None

    def receive(
        self,
        k: int,
        arrivals: Arrivals,
        ids: Ints,
        trials: Ints,
        noise: Floats | None = None,
        silence: tuple[Mask, LastHeard] | None = None,
    ) -> tuple[Arrivals, LastHeard | None]:
        """Return the arrivals as sensors `ids` in `trials` see them, and what each last heard.

        `noise` is the variance for each sender. `silence` is a mask of the senders that sent
        nothing, with the last message that the receivers had from each.
        """
        (messages, links, own), held = arrivals, None
        if noise is not None:
            keys = stream_keys(self._seed, "link noise", trials, ids, links.senders)
            draws = normal(keys, k * own.shape[-1] + np.arange(own.shape[-1]))
            messages = messages + np.sqrt(noise) * links.arrived * (draws * self._gets_noise)
        if silence:
            messages, links, held = _fill_silence(k, messages, links, *silence, ids)
        if not self.is_faithful:
            keep = self._keep_own
            kept = keep(own, self.numbers.round(own), links.weights) if keep else own
            messages = np.where(links.senders == ids, kept, messages)
        return Arrivals(messages, links, own), held


def _fill_silence(
    k: int, messages: Floats, links: InLinks, is_silent: Mask, held: LastHeard, ids: Ints
) -> tuple[Floats, InLinks, LastHeard]:
    """Put each silent sender's last message in place of its silence. A lost link stays lost."""
    heard = links.arrived & ~is_silent
    messages = np.where(heard, messages, held.messages)
    rounds = np.where(heard, k - links.ages, held.rounds)
    arrived = links.arrived & (rounds > 0)
    unused = links.weights * (links.arrived & ~arrived)
    weights = links.weights - unused + (links.senders == ids) * sum(unused)
    filled = InLinks(links.senders, weights, arrived, (k - rounds) * arrived)
    return messages * arrived, filled, LastHeard(messages, rounds)
