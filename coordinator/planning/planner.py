"""Decides which messages count in a round, for the coordinator and for the simulator alike.

The coordinator plans one trial, with the sensors that are really there. The simulator plans a batch
of trials, in which the script alone decides.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import count

import numpy as np

from dremnet.coordinator.planning.fault_plan import FaultPlan
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.fault_effects import LinkFaults, SensorFaults
from dremnet.coordinator.scenario.model import topology_draws
from dremnet.node.common.arrays import Floats, Ints, Mask
from dremnet.node.common.plugins import wrap_errors
from dremnet.topologies import Graph, Topology
from dremnet.topologies.kinds import Drawn
from dremnet.topologies.schedule import while_down

Link = tuple[int, int]  # sender id, receiver id
SCRIPTED_CRASH, SCRIPTED_PAUSE = "scripted crash", "scripted pause"
# Under the clock, a sensor that has run out of plans repeats a cycle of at most so many rounds.
_LONGEST_CYCLE, _CYCLE_WITHOUT_PERIOD = 4096, 256


@dataclass(frozen=True)
class RoundPlan:
    """One round as it happens: its graph, and every way in which it departs from it."""

    round: int
    graph: Graph
    link_faults: LinkFaults | None = None  # None if every message arrives at once, as it is
    sensor_faults: SensorFaults | None = None
    reasons: Mapping[int, str] = field(default_factory=dict)  # why sensors are really down
    broken: Collection[Link] = ()  # links found dead
    # sensor id → the first round of the earlier rows that it takes in now
    backlog: dict[int, int] = field(default_factory=dict)
    # sensor id → how many rows of its live feed it had read before it lost its state
    feed_reset: dict[int, int | None] = field(default_factory=dict)
    # By the clock: links that really lost this round's message, though they are not dead
    overdue: Collection[Link] = ()
    unplanned: Collection[int] = ()  # By the clock: sensors that got no plan, and repeated `cycle`

    @property
    def is_plain(self) -> bool:
        """Whether the round goes just as the topology says."""
        return not (self.link_faults or self.sensor_faults or self.backlog)

    @property
    def down(self) -> dict[int, str]:
        """The reason for each sensor that is down in the first trial, by its id."""
        if not (faults := self.sensor_faults):
            return {}
        killed = faults.ids("killed")
        return {
            sensor: self.reasons.get(sensor, SCRIPTED_CRASH if sensor in killed else SCRIPTED_PAUSE)
            for sensor in faults.ids("down")
        }

    @property
    def state_reset(self) -> list[int]:
        """The sensors that begin the first trial's round with no memory but their estimate."""
        return self.sensor_faults.ids("reset") if self.sensor_faults else []

    @property
    def away(self) -> Mask | None:
        """Those that are down or asleep, as [sensor, trial]; or None if there are none."""
        return self.sensor_faults.away if self.sensor_faults else None

    def of_trial(self, index: int) -> "RoundPlan":
        """The plan of the one trial that has this index on the trial axis."""
        graph, links, sensors = self.graph, self.link_faults, self.sensor_faults
        if graph.layers == 1 and not (links or sensors):
            return self
        sensors = sensors and sensors.part(slice(None), index)
        if graph.layers == 1:
            return RoundPlan(self.round, graph, links and links.part(slice(None), index), sensors)
        graph, slots = graph.layer(index)
        return RoundPlan(self.round, graph, links and links.part(slots, 0), sensors)

    def weights(self) -> Floats:
        """The weights [slot, trial].

        A lost message's weight goes to its receiver, or to its sender if the weights are pushed.
        """
        graph = self.graph
        scheduled = graph.weights[:, None]
        if not (self.link_faults and self.link_faults.has("lost")):
            return scheduled
        unused = scheduled * self.link_faults.lost
        weights = scheduled - unused
        if graph.pushed:
            np.add.at(weights, graph.own_slots[graph.senders], unused)
            return weights
        # Python's `sum` adds in order, so one trial and many give the same bits.
        for receivers, slots in graph.by_in_degree:
            weights[graph.own_slots[receivers]] += sum(unused[slots])
        return weights

    def seconds(self, speaks: Mask | None = None) -> Floats | float:
        """The seconds until each trial's slowest message arrives. `speaks` marks who sends."""
        graph, links, sensors = self.graph, self.link_faults, self.sensor_faults
        late = sensors.late * ~sensors.down if sensors and sensors.has("late") else None
        if not (links and links.has("seconds")):
            return 0.0 if late is None else late.max(axis=0)
        seconds = links.seconds * ~links.lost
        if speaks is not None:
            seconds = seconds * graph.by_node(speaks)[graph.senders]
        if late is not None:
            seconds = seconds + graph.by_node(late)[graph.senders]
        by_node = np.maximum.reduceat(seconds, graph.starts[:-1])
        return by_node.reshape(graph.sensors, -1).max(axis=0)


def misses_cutoff(seconds: Floats, cutoff: float) -> Mask:
    """Which messages are too late. It allows for rounding, so 0.1 + 0.05 s is within 0.15 s."""
    return seconds > cutoff * (1 + 1e-12)


class Planner:
    def __init__(
        self, scenario: Scenario, trials: Sequence[int] = range(1), others: Sequence[Scenario] = ()
    ) -> None:
        """The `others`, which differ only in their faults, are planned as further trials."""
        self._scenario, self._trials = scenario, np.array(trials)
        self._draws_used: set[str] = set()
        self.topology = scenario.make_topology(trials[0], self._draws_used.add)
        self.faults = FaultPlan([scenario, *others], trials)
        self._draws_own_graphs = len(trials) > 1 and scenario.graphs_differ_by_trial
        self._closes_gaps = self.topology.settings.among == "present"

    def change_faults(self, scenario: Scenario) -> None:
        self._scenario, self.faults = scenario, FaultPlan([scenario])

    def plan(
        self,
        rounds: range,
        up_since: Ints,
        down: dict[int, str],
        state_reset: Collection[int],
        broken: Collection[Link] = (),
    ) -> Iterator[RoundPlan]:
        """Plan rounds with fixed members. `up_since` has the round since which each is up."""
        for k in rounds:
            scripted, sensors = self.faults.sensor_faults(k), None
            if scripted or down or state_reset:
                sensors = SensorFaults(self.faults.shape)
                sensors.mark("down", down)
                sensors.mark("reset", state_reset if k == rounds[0] else ())
                for name in filter(scripted.has, ("asleep", "late")) if scripted else ():
                    setattr(sensors, name, getattr(scripted, name))
            plan = self._plan(k, sensors, up_since[:, None], broken)
            yield replace(plan, reasons=down, broken=broken) if down or broken else plan

    def scripted(self) -> Iterator[RoundPlan]:
        """Every round from the first, if nothing happens but what is scripted."""
        up_since = np.ones(self.faults.shape, dtype=np.int64)
        for k in count(1):
            sensors = self.faults.sensor_faults(k)
            if sensors and self.faults.longest_delay:
                up_since[sensors.reset], up_since[sensors.down] = k, k + 1
            yield self._plan(k, sensors, up_since)

    def scripted_round(self, k: int) -> RoundPlan:
        """Any one of the rounds that `scripted` gives."""
        up_since = np.ones(self.faults.shape, dtype=np.int64)
        for t in range(max(k - self.faults.longest_delay, 1), k + 1):
            if sensors := self.faults.sensor_faults(t):
                up_since[sensors.reset], up_since[sensors.down] = t, t + 1
        return self._plan(k, self.faults.sensor_faults(k), up_since)

    @property
    def cycle(self) -> int:
        """How many of the first graphs a sensor repeats by the clock, when it has no other plan."""
        return min(self.topology.period or _CYCLE_WITHOUT_PERIOD, _LONGEST_CYCLE)

    def is_usual(self, k: int) -> bool:
        """Whether repeating the cycle gives the topology's graphs up to round k."""
        return k <= self.cycle or self.cycle == self.topology.period

    def graph_with_usual(self, k: int, graph: Graph, unplanned: Collection[int]) -> Graph:
        """Round k's `graph`, in which the `unplanned` sensors get their links from the cycle."""
        if not unplanned or self.is_usual(k):
            return graph
        usual = self.topology.graph((k - 1) % self.cycle + 1)
        return graph.with_receivers_of(usual, np.isin(self._scenario.ids, list(unplanned)))

    def graph(self, k: int, sensors: SensorFaults | None) -> Graph:
        """Round k's graph. It has a layer for each trial if their graphs may differ."""
        down = sensors.down if self._closes_gaps and sensors and sensors.has("down") else None
        if down is None and not self._draws_own_graphs:
            return self.topology.graph(k)
        if down is None and isinstance(self.topology, Drawn):
            draws = partial(topology_draws, self._scenario, self._trials, k)
            return self.topology.layered(len(self._trials), draws)
        if down is None and self._draws_used.isdisjoint(self._scenario.independent):
            # Until a plug-in's topology draws something, it gives all trials the same graph.
            graph = self.topology.graph(k)
            if self._draws_used.isdisjoint(self._scenario.independent):
                return graph
        down = np.zeros(self.faults.shape, bool) if down is None else down
        graphs = (
            while_down(topology, (np.flatnonzero(column) + 1).tolist()).graph(k)
            for topology, column in zip(self._topologies, down.T, strict=False)
        )
        is_shared = not self._draws_own_graphs and (down == down[:, :1]).all()
        return next(graphs) if is_shared else Graph.stack(list(graphs))

    @cached_property
    def _topologies(self) -> list[Topology]:
        if not self._draws_own_graphs:
            return [self.topology] * len(self._trials)
        return [self._scenario.make_topology(trial) for trial in self._trials.tolist()]

    @cached_property
    def _payload_bytes(self) -> int:
        return self._scenario.round_step().payload_bytes

    def _plan(
        self, k: int, sensors: SensorFaults | None, up_since: Ints, broken: Collection[Link] = ()
    ) -> RoundPlan:
        with wrap_errors("The topology"):
            graph = self.graph(k, sensors)
        links, away = self.faults.link_faults(k, graph), sensors.away if sensors else None
        is_late = self._scenario.is_clocked and sensors and sensors.has("late")
        if away is not None or broken or is_late:
            links = links or self.faults.clean(graph)
        if not links:
            return RoundPlan(k, graph, None, sensors)
        if away is not None:
            links.lost |= graph.touching(away)
        if broken:
            links.lost[graph.among(list(broken))] = True
        if links.has("seconds_per_byte"):
            links.seconds += self._payload_bytes * links.seconds_per_byte
        if is_late and sensors:
            # No round by the clock waits for a slow sensor, so it is its messages that are late.
            links.seconds += graph.by_node(sensors.late)[graph.senders] * graph.is_link[:, None]
            sensors = copy(sensors)
            del sensors.late
        if (cutoff := self._scenario.cutoff) and links.has("seconds"):
            links.lost |= misses_cutoff(links.seconds, cutoff)
        if links.has("ages"):
            links.lost |= self._cannot_come_late(k, graph, links.ages, up_since)
        if links.has("given"):
            links.lost &= links.given == 0
        return RoundPlan(k, graph, links, sensors)

    def _cannot_come_late(self, k: int, graph: Graph, ages: Ints, up_since: Ints) -> Mask:
        if graph.pushed:
            return ages > 0  # the sender of a late pushed message keeps its weight instead
        # A late message exists only if its sender was awake to send it, and has been up since.
        missing = k - ages < graph.by_node(up_since)[graph.senders]
        for age in np.unique(ages).tolist() if self.faults.has("sleep") else ():
            if (then := self.faults.sensor_faults(k - age)) and then.has("asleep"):
                missing |= (ages == age) & graph.by_node(then.asleep)[graph.senders]
        return missing & (ages > 0)
