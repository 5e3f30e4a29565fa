"""What the scripted faults do in each round. The same seed gives the same faults everywhere."""

from typing import NamedTuple

import numpy as np

from dremnet.coordinator.scenario import Scenario, faults
from dremnet.node.common.arrays import Ints, Mask
from dremnet.node.common.random_streams import StreamKeys, stream_keys, uniform
from dremnet.topologies import Graph

_LOOK_BACK = 16  # rounds examined at once to find a bursty link's state


class LinkFaults(NamedTuple):
    """What happens to each message, shaped [slot, trial]."""

    lost: Mask
    ages: Ints
    doubled: Mask


class FaultPlan:
    def __init__(self, scenario: Scenario, trials: range = range(1)) -> None:
        self._seed, self._trials = scenario.seed, np.array(trials)
        self._crashes = [fault for fault in scenario.faults if isinstance(fault, faults.Crash)]
        self._slow = [fault for fault in scenario.faults if isinstance(fault, faults.Slow)]
        self._on_links = [
            (index, fault, fault.span)
            for index, fault in enumerate(scenario.faults)
            if not isinstance(fault, faults.SensorFault)
        ]
        self._streams: dict[int, tuple[Graph, Mask, StreamKeys]] = {}
        self._bursts: dict[int, tuple[Graph, int, Mask]] = {}

    def crashed(self, k: int) -> set[int]:
        return {crash.node for crash in self._crashes if k in crash.span}

    def returning(self, k: int) -> set[int]:
        return self.crashed(k - 1) - self.crashed(k)

    def same_crashes_until(self, k: int, last: int) -> int:
        """The last round up to `last` in which the same sensors are crashed as in round k."""
        edges = [edge for crash in self._crashes for edge in (crash.span.start, crash.span.stop)]
        return min([last, *(edge - 1 for edge in edges if edge > k)])

    def slowness(self, rounds: range) -> dict[int, float]:
        """The extra seconds that slow sensors take over these rounds."""
        seconds: dict[int, float] = {}
        for slow in self._slow:
            overlap = range(max(rounds.start, slow.span.start), min(rounds.stop, slow.span.stop))
            if overlap:
                seconds[slow.node] = seconds.get(slow.node, 0) + len(overlap) * slow.seconds
        return seconds

    def clean(self, graph: Graph) -> LinkFaults:
        shape = (len(graph.senders), len(self._trials))
        return LinkFaults(np.zeros(shape, bool), np.zeros(shape, np.int64), np.zeros(shape, bool))

    def link_faults(self, k: int, graph: Graph) -> LinkFaults | None:
        """None in a round without a link fault."""
        active = [(index, fault) for index, fault, span in self._on_links if k in span]
        if not active:
            return None
        lost, ages, doubled = link_faults = self.clean(graph)
        for index, fault in active:
            hit, keys = self._links_of(index, fault, graph)
            if isinstance(fault, faults.Loss | faults.Delay | faults.Duplicate):
                hit = hit & (uniform(keys, 2 * k) < fault.probability)
            elif isinstance(fault, faults.Burst):
                bad = self._in_burst(index, fault, k, graph, keys)
                chance = np.where(bad, fault.probability, fault.good_probability)
                hit = hit & (uniform(keys, 2 * k) < chance)
            if isinstance(fault, faults.Delay):
                np.maximum(ages, fault.by * hit, out=ages)
            elif isinstance(fault, faults.Duplicate):
                doubled |= hit
            else:
                lost |= hit
        return link_faults

    def _links_of(self, index: int, fault: faults.Fault, graph: Graph) -> tuple[Mask, StreamKeys]:
        """Which slots the fault can touch, and a random stream for each slot and trial."""
        if index in self._streams and self._streams[index][0] is graph:
            return self._streams[index][1:]
        touched = graph.is_link
        if isinstance(fault, faults.Partition):
            group_of = np.zeros(graph.size + 1, dtype=np.int64)  # the unlisted stay together
            for number, group in enumerate(fault.groups, 1):
                group_of[group] = number
            touched = group_of[graph.senders + 1] != group_of[graph.receivers + 1]
        elif isinstance(fault, faults.LinkFault) and fault.links:
            back = [] if fault.one_way else [link[::-1] for link in fault.links]
            touched = graph.among(fault.links + back)
        ends = graph.receivers[:, None], graph.senders[:, None]
        keys = stream_keys(self._seed, f"fault {index}", self._trials, *ends)
        self._streams[index] = (graph, touched[:, None], keys)
        return touched[:, None], keys

    def _in_burst(
        self, index: int, fault: faults.Burst, k: int, graph: Graph, keys: StreamKeys
    ) -> Mask:
        """Which links are in the bad state. Each starts in the good one.

        A round's draw u makes a good link bad if u < enter, and leaves a bad one bad if
        u < 1 - leave. Where both agree the past is forgotten, so looking back to such a round gives
        the state of any link in any round, even of one that the graph has not held before.
        """
        known_round, known = fault.span.start - 1, np.zeros(keys.shape, bool)
        if (last := self._bursts.get(index)) and last[0] is graph and last[1] < k:
            known_round, known = last[1:]
        bad, undecided = np.zeros(keys.shape, bool), np.ones(keys.shape, bool)
        flips = fault.enter > 1 - fault.leave
        t = k
        while t > known_round and undecided.any():
            rounds = np.arange(t, max(t - _LOOK_BACK, known_round), -1)
            u = uniform(keys[undecided][:, None], 2 * rounds + 1)
            forgets = (u < fault.enter) == (u < 1 - fault.leave)
            latest = forgets.argmax(axis=1)
            state = u[np.arange(len(u)), latest] < fault.enter
            bad[undecided] = state ^ (flips & ((k - rounds[latest]) % 2 == 1))
            undecided[undecided] = ~forgets.any(axis=1)
            t -= _LOOK_BACK
        bad[undecided] = known[undecided] ^ (flips and (k - known_round) % 2 == 1)
        self._bursts[index] = (graph, k, bad)
        return bad
