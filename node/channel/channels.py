"""Which messages arrive. Whoever plans a round asks the channel, so no sensor needs to know it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import register_kind
from dremnet.node.common.random_streams import StreamKeys, normal, stream_keys, uniform

CHANNELS: dict[str, type["Channel"]] = {}
# locate(round, ids, trials) gives the sensors' positions [..., axis]. Ids and trials broadcast.
Locate = Callable[[int, Ints, Ints], Floats]


@dataclass(frozen=True)
class LinkSet:
    """Some links of one graph, with a cache of what has been worked out for them."""

    senders: Ints  # their ids, [link, 1]
    receivers: Ints
    trials: Ints  # [trial], or [link, 1] where each trial has a graph of its own
    seed: int
    stream: str  # the name of the fault's draws
    locate: Locate | None  # if the sensors have positions
    known: dict[Any, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.senders.flags.writeable = self.receivers.flags.writeable = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.senders), self.trials.shape[-1]

    def keys(self, purpose: str, symmetric: bool) -> StreamKeys:
        if (purpose, symmetric) not in self.known:
            ends = np.stack([self.receivers, self.senders]) - 1
            ends = np.sort(ends, axis=0) if symmetric else ends
            keys = stream_keys(self.seed, self.stream + purpose, self.trials, *ends)
            self.known[purpose, symmetric] = keys
        return self.known[purpose, symmetric]


class Links:
    """The links of one round, as a `Channel` is given them. Each direction is a link of its own.

    Attributes:
        round: The round's number, from 1.
        senders, receivers: The ids at the ends of each link, [link, 1].
        distances: Between those ends in this round, [link, trial]. They need the scenario's
            `motion`, or the topology's positions.

    Example:
        def is_upward(links: dremnet.Links):
            return links.senders < links.receivers
    """

    __slots__ = ("_set", "receivers", "round", "senders")

    def __init__(self, k: int, links: LinkSet) -> None:
        self.round, self._set = k, links
        self.senders, self.receivers = links.senders, links.receivers

    @property
    def distances(self) -> Floats:
        if not (locate := self._set.locate):
            raise InputError(
                "links.distances needs to know where sensors are. Give the scenario a [motion] "
                "table, or a topology with positions."
            )
        ends = (locate(self.round, ids, self._set.trials) for ids in (self.senders, self.receivers))
        return np.linalg.norm(np.subtract(*ends), axis=-1)

    def uniform(self, purpose: str, symmetric: bool = False) -> Floats:
        """Seeded draws between 0 and 1 of this round, [link, trial].

        Args:
            purpose: A name of your choice. Draws with different names are independent.
            symmetric: Whether both directions between two sensors get the same draw.

        Example:
            def heads(links: dremnet.Links):
                return links.uniform("coin") < 0.5
        """
        return uniform(self._set.keys(f" uniform {purpose}", symmetric), self.round)

    def normal(self, purpose: str, symmetric: bool = False) -> Floats:
        """Seeded standard normal draws of this round, [link, trial].

        Args:
            purpose, symmetric: As for `uniform`.

        Example:
            def shadowing_in_decibels(links: dremnet.Links):
                return 4 * links.normal("shadow", symmetric=True)
        """
        return normal(self._set.keys(f" normal {purpose}", symmetric), self.round)


class Channel:
    """A fault that decides which messages arrive. A subclass names its `kind` and gives `arrives`.

    A round may be planned again, or before those that precede it, so keep no state on `self`.

    Attributes:
        sensors: The number of sensors in the network.
        options: The fault's `options`.

    Example:
        class Fading(dremnet.Channel, kind="fading"):
            def arrives(self, links):
                return links.uniform("fade") < 1 / abs(links.senders - links.receivers)
    """

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        register_kind(CHANNELS, "channel", kind, cls)

    def __init__(self, sensors: int, options: dict[str, Any] | None = None) -> None:
        self.sensors, self.options = sensors, options or {}

    def arrives(self, links: Links) -> Mask:
        """True for each message that arrives, as [link, trial], or [link, 1] for all trials.

        Args:
            links: Those of the round on which the fault acts.
        """
        raise NotImplementedError("a channel defines arrives(self, links)")
