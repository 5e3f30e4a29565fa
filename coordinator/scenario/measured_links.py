"""The loss on links with measured delivery rates. It is `loss` with a chance for each link."""

from itertools import chain

import numpy as np
from pydantic import ConfigDict

from dremnet.coordinator.scenario.faults import ChannelFault
from dremnet.coordinator.scenario.topology import Edges
from dremnet.node.channel.channels import Links, RandomLoss
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.topologies import Graph
from dremnet.topologies.kinds import rounds_of


class MeasuredChannel(RandomLoss):
    """A link has its latest rate, and its first one until that was measured."""

    def __init__(self, sensors: int, topology: Edges) -> None:
        super().__init__(sensors)
        pairs, rates = np.array(topology.edges), topology.rates or []
        each = [rate if isinstance(rate, list) else [rate] for rate in rates]
        self._rates, counts = np.array(list(chain(*each))), list(map(len, each))
        times = np.array(list(chain(*topology.times))) if topology.times else 0 * self._rates
        rounds = rounds_of(times, topology.slot)
        self._firsts, self._last = np.cumsum([0, *counts[:-1]]), rounds.max()
        # All measurements lie on one ascending scale, on which each link has a stretch.
        self._scale = np.repeat(np.arange(len(pairs)), counts) * self._last + rounds
        pairs = pairs if topology.directed else np.vstack([pairs, pairs[:, ::-1]])
        self._number_of = {(i, j): n % len(each) for n, (i, j) in enumerate(pairs.tolist())}

    def probability(self, links: Links) -> Floats:
        return 1 - self._at(links.round, links._once(self._numbers))[:, None]

    def rates_in(self, graph: Graph, k: int) -> Floats:
        """For each of the graph's links, the share of messages that arrive in round k."""
        return self._at(k, self._numbers(*(end[graph.is_link] + 1 for end in graph.ends)))

    def dead_in(self, graph: Graph, since: int) -> Mask:
        """The graph's slots that deliver nothing from that round on."""
        numbers = self._numbers(*(end[graph.is_link] + 1 for end in graph.ends))
        delivering = np.append(0, np.cumsum(self._rates > 0))
        stops = np.append(self._firsts[1:], len(self._rates))[numbers]
        dead = np.zeros_like(graph.is_link)
        dead[graph.is_link] = delivering[stops] == delivering[self._latest(since, numbers)]
        return dead

    def _at(self, k: int, numbers: Ints) -> Floats:
        return self._rates[self._latest(k, numbers)]

    def _latest(self, k: int, numbers: Ints) -> Ints:
        after = np.searchsorted(self._scale, numbers * self._last + min(k, self._last), "right")
        return np.maximum(after - 1, self._firsts[numbers])

    def _numbers(self, senders: Ints, receivers: Ints) -> Ints:
        pairs = zip(senders.ravel().tolist(), receivers.ravel().tolist(), strict=True)
        return np.array([self._number_of[pair] for pair in pairs], dtype=np.int64)


class MeasuredLoss(ChannelFault):
    """It follows from the [topology] table, so it is not among the scenario's own faults."""

    model_config = ConfigDict(arbitrary_types_allowed=True)
    kind: str = "measured loss"
    channel: MeasuredChannel
    halfway: int  # A link that delivers nothing from this round on counts as cut.

    def make_channel(self, sensors: int) -> MeasuredChannel:
        return self.channel

    def blocked_in(self, graph: Graph) -> Mask:
        return self.channel.dead_in(graph, self.halfway)

    @property
    def unbalances(self) -> bool:
        return True
