"""Decides which messages count in a round, for the coordinator and for the simulator alike."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from dremnet.coordinator.planning.fault_plan import FaultPlan, LinkFaults
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.plugins import wrap_errors
from dremnet.topologies import Graph
from dremnet.topologies.schedule import while_down

Link = tuple[int, int]  # sender id, receiver id
SCRIPTED_CRASH = "scripted crash"


@dataclass(frozen=True)
class RoundPlan:
    """One round as it happens: its graph, and every way in which it departs from it."""

    round: int
    graph: Graph
    link_faults: LinkFaults | None = None  # None if every message arrives on time, once
    down: dict[int, str] = field(default_factory=dict)  # sensor id → reason
    state_reset: Collection[int] = ()  # these start the round with an estimate and no other memory
    broken: Collection[Link] = ()  # links found dead
    # sensor id → the first round of the earlier rows that it takes in now
    backlog: dict[int, int] = field(default_factory=dict)
    # sensor id → how many rows of its live feed it had read before it lost its state
    feed_reset: dict[int, int | None] = field(default_factory=dict)

    def weights(self) -> Floats:
        """Shaped [slot, trial]. A lost message's weight is its receiver's, or pushing sender's."""
        graph = self.graph
        scheduled = graph.weights[:, None]
        if self.link_faults is None:
            return scheduled
        weights = np.where(self.link_faults.lost, 0, scheduled)
        if graph.pushed:
            np.add.at(weights, np.flatnonzero(~graph.is_link)[graph.senders], scheduled - weights)
            return weights
        # A running sum is rounded alike for one trial and for many.
        for receivers, slots in graph.by_in_degree:
            own = np.flatnonzero(~graph.is_link)[receivers]
            weights[own] += np.cumsum(scheduled[slots] - weights[slots], axis=0)[-1]
        return weights

    def out_degrees(self) -> Ints:
        """As scheduled: a sender cannot know which of its messages will be lost."""
        return _out_degrees(self.graph)

    def is_down(self) -> Mask:
        """By sensor, counting from 0."""
        mask = np.zeros(self.graph.size, dtype=bool)
        mask[[sensor - 1 for sensor in self.down]] = True
        return mask


class Planner:
    def __init__(self, scenario: Scenario, trials: range = range(1)) -> None:
        self.topology = scenario.make_topology(trials.start)
        self.faults = FaultPlan(scenario, trials)

    def plan(
        self,
        rounds: range,
        up_since: Ints,
        down: dict[int, str],
        state_reset: Collection[int],
        broken: Collection[Link] = (),
    ) -> Iterator[RoundPlan]:
        """Rounds with the same members. `up_since` is when each began its unbroken presence."""
        with wrap_errors("The topology"):
            topology = while_down(self.topology, down)
            graphs = [topology.graph(k) for k in rounds]
        for k, graph in zip(rounds, graphs, strict=True):
            link_faults = self.faults.link_faults(k, graph)
            if down or broken:
                link_faults = link_faults or self.faults.clean(graph)
            plan = RoundPlan(
                k, graph, link_faults, down, state_reset if k == rounds[0] else (), broken
            )
            if link_faults:
                lost = link_faults.lost
                if down:
                    lost[touching(graph, plan.is_down())] = True
                if broken:
                    lost[graph.among(list(broken))] = True
                if graph.pushed:
                    # Its sender has kept the weight by the time that a late message comes.
                    lost |= link_faults.ages > 0
                elif link_faults.ages.any():
                    # A delayed message exists only if its sender has been up since it was due.
                    lost |= (link_faults.ages > 0) & (
                        k - link_faults.ages < up_since[graph.senders, None]
                    )
            yield plan


@lru_cache(maxsize=64)
def _out_degrees(graph: Graph) -> Ints:
    return np.bincount(graph.senders, minlength=graph.size) - 1


def touching(graph: Graph, sensors: Mask) -> Mask:
    """The links with one of these sensors at either end."""
    return graph.is_link & (sensors[graph.senders] | sensors[graph.receivers])
