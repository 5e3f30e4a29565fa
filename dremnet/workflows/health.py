"""The state of a live run's network: the parts that it has fallen into, and its real failures."""

from collections.abc import Collection, Iterator, Sequence
from typing import Literal, NamedTuple, TypedDict

import numpy as np

from dremnet.coordinator.planning.fault_plan import FaultPlan
from dremnet.coordinator.planning.planner import SCRIPTED_CRASH, SCRIPTED_PAUSE, Link
from dremnet.coordinator.record.history import History
from dremnet.coordinator.record.schema import SiteStatus
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.faults import MessageFault
from dremnet.node.common.output import list_some, name_sensors
from dremnet.topologies import Graph, Topology
from dremnet.topologies.checks import parts_of
from dremnet.topologies.schedule import while_down

# A schedule that never repeats is judged by this many rounds together, and a long one by more.
_WINDOW, _LONGEST_PERIOD = 100, 2000


class Failure(TypedDict):
    """Something that is wrong now, and that no script or `dremnet fault` asked for."""

    kind: Literal["down", "out of touch", "link"]
    text: str
    round: int  # the first round that it is known to have affected


class NetworkHealth(NamedTuple):
    parts: list[list[int]]
    is_split: bool  # faults or failures have parted sensors that the topology connects
    failures: list[Failure]

    def warnings(self) -> Iterator[str]:
        if self.is_split:
            named = list_some([name_sensors(part) for part in self.parts], " | ")
            yield f"The network is in {len(self.parts)} parts: {named}."
        for failure in self.failures:
            if failure["kind"] == "out of touch":
                yield (
                    f"Since round {failure['round']:,}: {failure['text']}, and perhaps still at "
                    "work. The record waits for the missing rounds."
                )


class NetworkWatch:
    """Tells the network's health at any time, and keeps its parts while nothing changes."""

    def __init__(self, scenario: Scenario, history: History) -> None:
        self._scenario, self._history = scenario, history
        self._topology, self._faults = scenario.make_topology(), FaultPlan([scenario])
        self._latest: tuple[object, list[list[int]], bool] | None = None

    def health(self, sites: Sequence[SiteStatus], k: int) -> NetworkHealth:
        """The network's health in round k, which is the one that the sensors are working on."""
        scenario, topology, faults = self._scenario, self._topology, self._faults
        down = {site["node"] for site in sites if site["contact"] == "down"} | faults.ids(k, "down")
        dead = [(sender, site["node"]) for site in sites for sender in site["unheard"]]
        dead = [link for link in dead if down.isdisjoint(link)]
        cuts = [f for f in scenario.faults if isinstance(f, MessageFault) and k in f.span]
        rounds = _rounds_to_judge(topology, k)
        if not self._latest or self._latest[0] != (down, dead, cuts, rounds):
            parts = _parts(while_down(topology, down), rounds, down, dead, cuts)
            is_split = len(parts) > 1 and _is_split(parts, _parts(topology, rounds, (), [], []))
            self._latest = (down, dead, cuts, rounds), parts, is_split
        return NetworkHealth(*self._latest[1:], self._failures(sites, dead, k))

    def _failures(self, sites: Sequence[SiteStatus], dead: list[Link], k: int) -> list[Failure]:
        failures = []
        if unheard := {s["node"]: s["round"] + 1 for s in sites if s["contact"] == "out of touch"}:
            text = f"{name_sensors(unheard)} out of touch"
            failures.append(Failure(kind="out of touch", text=text, round=min(unheard.values())))
        if lost := {
            sensor: event["round"]
            for sensor, event in self._history.losses.items()
            if event["reason"] not in (SCRIPTED_CRASH, SCRIPTED_PAUSE) and sensor not in unheard
        }:
            text = f"{name_sensors(lost)} down"
            failures.append(Failure(kind="down", text=text, round=min(lost.values())))
        if dead:
            names = list_some([f"{sender} → {receiver}" for sender, receiver in dead], ", ")
            first = min(self._history.link_lost_in.get(link, k) for link in dead)
            text = f"link{'s' * (len(dead) > 1)} {names} dead"
            failures.append(Failure(kind="link", text=text, round=first))
        return failures


def _rounds_to_judge(topology: Topology, k: int) -> range:
    """The rounds whose graphs are judged together, as each alone may be in pieces."""
    if topology.period and topology.period <= _LONGEST_PERIOD:
        return range(1, topology.period + 1)
    first = max(k - k % _WINDOW - _WINDOW, 0) + 1
    return range(first, first + _WINDOW)


def _parts(
    topology: Topology,
    rounds: range,
    down: Collection[int],
    dead: list[Link],
    cuts: list[MessageFault],
) -> list[list[int]]:
    """The ids of each group whose sensors can all reach each other."""
    graph = Graph.union(topology.sensors, map(topology.graph, rounds))
    is_up = ~np.isin(np.arange(graph.size) + 1, list(down))
    works = graph.is_link & is_up[graph.senders] & is_up[graph.receivers] & ~graph.among(dead)
    for fault in cuts:
        works &= ~fault.blocked_in(graph)
    parts = parts_of(np.flatnonzero(is_up), graph.senders[works], graph.receivers[works])
    return [(part + 1).tolist() for part in parts]


def _is_split(parts: list[list[int]], scheduled: list[list[int]]) -> bool:
    """Whether two of the parts lie within one part of the topology itself."""
    home = {sensor: number for number, part in enumerate(scheduled) for sensor in part}
    homes = [home[part[0]] for part in parts]
    return len(set(homes)) < len(homes)
