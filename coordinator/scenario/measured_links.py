"""Links with measured delivery rates: reading them from a file, and losing messages to match."""

from collections import defaultdict
from itertools import chain
from statistics import fmean
from typing import Any

import numpy as np
from pydantic import ConfigDict

from dremnet.coordinator.scenario.fault_effects import LinkFaults, LinkTargets
from dremnet.coordinator.scenario.faults import LinkFault
from dremnet.coordinator.scenario.topology import Edges
from dremnet.coordinator.scenario.topology_lines import GraphTable
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.errors import InputError
from dremnet.topologies import Graph
from dremnet.topologies.kinds import rounds_of


def inline_rates(
    topology: dict[str, Any], table: GraphTable, rates: list[float], times: list[float]
) -> None:
    """Merge a file's lines, each with its edge, rate and time, into one entry for each link."""
    for row, rate in enumerate(rates):
        if not 0 <= rate <= 1:
            raise table.error(row, f"the delivery rate {rate:g} is not a share from 0 to 1.")
    pairs = {(i, j) for i, j in topology["edges"] if i != j}
    # A file that has some link in both directions has measured each direction by itself.
    both_ways = sum((j, i) in pairs for i, j in pairs)
    if not topology.setdefault("directed", both_ways > 0) and 0 < both_ways < len(pairs):
        raise InputError(f"{table.path} has links that go one way only. Set directed = true.")
    rows_of = defaultdict[tuple[int, int], list[int]](list)
    for row, (i, j) in enumerate(topology["edges"]):
        if i != j:
            rows_of[(i, j) if topology["directed"] or i < j else (j, i)].append(row)
    topology["edges"] = list(map(list, rows_of))
    for key, values in (("rates", rates), ("edge_weights", topology.get("edge_weights"))):
        if values:
            topology[key] = [fmean([values[row] for row in rows]) for rows in rows_of.values()]
    if times:
        topology["times"], topology["rates"] = [], []
        for rows in rows_of.values():
            at = defaultdict[float, list[float]](list)
            for row in sorted(rows, key=times.__getitem__):
                at[times[row]].append(rates[row])
            topology["times"].append(list(at))
            topology["rates"].append(list(map(fmean, at.values())))


class DeliveryRates:
    """Each link delivers at its latest measured rate. Until the first is due, it uses that one."""

    def __init__(self, topology: Edges) -> None:
        each = [rate if isinstance(rate, list) else [rate] for rate in topology.rates or ()]
        self._rates, counts = np.array(list(chain(*each))), list(map(len, each))
        times = np.array(list(chain(*topology.times))) if topology.times else 0 * self._rates
        rounds = rounds_of(times, topology.slot)
        self._starts, self._last = np.cumsum([0, *counts]), rounds.max()
        # Each link's rounds are shifted to a range of their own, so one search serves all links.
        self._scale = np.repeat(np.arange(len(each)), counts) * self._last + rounds
        self._number_of = {(j, i): number for number, (i, j) in enumerate(topology.edges)}
        self._number_of |= {(i, j): number for number, (i, j) in enumerate(topology.edges)}

    def rates(self, k: int, numbers: Ints) -> Floats:
        """For the links with these `numbers`, the share of messages that arrive in round k."""
        return self._rates[self._latest(k, numbers)]

    def rates_in(self, graph: Graph, k: int) -> Floats:
        """For each of the graph's links, the share of messages that arrive in round k."""
        return self.rates(k, self.numbers(*(end[graph.is_link] + 1 for end in graph.ends)))

    def dead_in(self, graph: Graph, since: int) -> Mask:
        """A mask of the graph's slots, true for links that deliver nothing from round `since`."""
        numbers = self.numbers(*(end[graph.is_link] + 1 for end in graph.ends))
        sums, dead = np.append(0, np.cumsum(self._rates > 0)), np.zeros_like(graph.is_link)
        dead[graph.is_link] = sums[self._starts[numbers + 1]] == sums[self._latest(since, numbers)]
        return dead

    def _latest(self, k: int, numbers: Ints) -> Ints:
        after = np.searchsorted(self._scale, numbers * self._last + min(k, self._last), "right")
        return np.maximum(after - 1, self._starts[numbers])

    def numbers(self, senders: Ints, receivers: Ints) -> Ints:
        """The place in the topology's `edges` of each link between these ids."""
        pairs = zip(senders.ravel().tolist(), receivers.ravel().tolist(), strict=True)
        return np.array([self._number_of[pair] for pair in pairs], dtype=np.int64)


class MeasuredLoss(LinkFault):
    """The loss that the [topology] table's rates imply. It is not among the scenario's faults."""

    model_config = ConfigDict(arbitrary_types_allowed=True)
    kind: str = "measured loss"
    delivery: DeliveryRates
    halfway: int  # A link that delivers nothing from this round on counts as cut.

    def affect(self, k: int, targets: LinkTargets, effects: LinkFaults) -> None:
        if targets.by_link is None:
            targets.by_link = self.delivery.numbers(targets.links.senders, targets.links.receivers)
        rates = self.delivery.rates(k, targets.by_link)
        effects.lost[targets.at] |= targets.draws.chance(k, 1 - rates[:, None])

    def blocked_in(self, graph: Graph) -> Mask:
        return self.delivery.dead_in(graph, self.halfway)

    @property
    def unbalances(self) -> bool:
        return True
