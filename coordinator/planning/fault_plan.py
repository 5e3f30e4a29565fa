"""What the scripted faults do in each round. The same seed gives the same faults everywhere."""

import math
from bisect import bisect
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.fault_effects import (
    FaultDraws,
    LinkChains,
    LinkFaults,
    LinkTargets,
    SensorFaults,
    Targets,
)
from dremnet.coordinator.scenario.faults import FaultSection, MessageFault, OfSensors, PluginChannel
from dremnet.coordinator.scenario.model import locator
from dremnet.node.channel.channels import Channel, LinkSet
from dremnet.node.common.random_streams import stream_keys
from dremnet.node.protocol.faults import fault_stream
from dremnet.topologies import Graph

Kind = TypeVar("Kind", bound=FaultSection)


class _Scripted(NamedTuple, Generic[Kind]):
    fault: Kind
    span: range
    stream: str
    columns: slice  # its scenario's part of the trial axis


class _Timetable:
    """Finds the faults that act in a round. An exported scenario may have one for every round."""

    def __init__(self, spans: Sequence[range]) -> None:
        self._starts, self._stops = np.reshape([(s.start, s.stop) for s in spans], (-1, 2)).T
        self._edges = sorted({-math.inf, *self._starts.tolist(), *self._stops.tolist(), math.inf})
        self._from = self._until = 0.0  # the rounds for which `_acting` holds
        self._acting: list[int] = []

    def acting(self, k: int) -> list[int]:
        """The indices of the spans that contain round k, in order."""
        if not self._from <= k < self._until:
            place = bisect(self._edges, k)
            self._from, self._until = self._edges[place - 1 : place + 1]
            self._acting = np.flatnonzero((self._starts <= k) & (k < self._stops)).tolist()
        return self._acting


class FaultPlan:
    """The faults of some scenarios. The trial axis has all `trials` of each scenario in turn."""

    def __init__(self, scenarios: Sequence[Scenario], trials: Sequence[int] = range(1)) -> None:
        """The scenarios must differ in nothing but their faults."""
        first, self._scenarios, self._trials = scenarios[0], scenarios, np.array(trials)
        self._seed, self.shape = first.seed, (first.sensors, len(scenarios) * len(trials))
        self._on_links = list(self._scripted(MessageFault))
        self._on_sensors = list(self._scripted(OfSensors))
        self._sensor_targets = list(map(self._targets_among_sensors, self._on_sensors))
        self._link_times = _Timetable([each.span for each in self._on_links])
        self._sensor_times = _Timetable([each.span for each in self._on_sensors])
        self._chains = [LinkChains(first.sensors, len(trials)) for _ in self._on_links]
        self._kinds = {fault.kind for scenario in scenarios for fault in scenario.faults}
        self._graph: Graph | None = None
        self._link_targets: dict[int, LinkTargets] = {}  # on that graph, for each of `_on_links`
        self._channels: dict[int, Channel] = {}
        self._locate = locator(first, self._trials) if self._on_links else None
        self.longest_delay = max(scenario.longest_delay for scenario in scenarios)
        # The caches hold a grant that is planned again, and the rounds of late messages.
        kept = first.network.lookahead * (self.shape[1] == 1) + self.longest_delay + 2
        self.sensor_faults = lru_cache(kept)(self._sensor_faults)
        self._marked = lru_cache(kept)(self._mark_sensors)

    def has(self, kind: str) -> bool:
        return kind in self._kinds

    def ids(self, k: int, effect: str) -> set[int]:
        """The sensors that are "down", "killed" or "reset" in round k of the first trial."""
        faults = self._on_sensors and self.sensor_faults(k)
        return set(faults.ids(effect)) if faults else set()

    def same_members_until(self, k: int, last: int) -> int:
        """The last round up to `last` before a sensor goes, comes or is reset."""
        members = self.ids(k, "down"), self.ids(k, "killed")
        for t in range(k + 1, last + 1) if self._on_sensors else ():
            if (self.ids(t, "down"), self.ids(t, "killed")) != members or self.ids(t, "reset"):
                return t - 1
        return last

    def clean(self, graph: Graph) -> LinkFaults:
        return LinkFaults((len(graph.senders), self.shape[1] // graph.layers))

    def link_faults(self, k: int, graph: Graph) -> LinkFaults | None:
        """What happens to the messages of round k, or None if no link fault acts in it."""
        if graph is not self._graph:
            self._graph, self._link_targets = graph, {}
        effects = None
        for number in self._link_times.acting(k):
            effects = effects or self.clean(graph)
            if number not in self._link_targets:
                self._link_targets[number] = self._targets_in(graph, number)
            self._on_links[number].fault.affect(k, self._link_targets[number], effects)
        return effects

    def _sensor_faults(self, k: int) -> SensorFaults | None:
        """The sensors' faults in round k, or None if no sensor has one or is back from one."""
        # Round k - 1 comes first, as the faults' Markov chains are quickest to step forwards.
        before, effects = self._marked(k - 1), self._marked(k)
        if before and before.has("killed"):
            effects = effects or SensorFaults(self.shape)
            effects.reset |= before.killed & ~effects.killed
        if effects and effects.has("killed"):
            effects.down |= effects.killed
        return effects

    def _mark_sensors(self, k: int) -> SensorFaults | None:
        effects = None
        for number in self._sensor_times.acting(k):
            effects = effects or SensorFaults(self.shape)
            self._on_sensors[number].fault.affect(k, self._sensor_targets[number], effects)
        return effects

    def _targets_among_sensors(self, scripted: _Scripted[OfSensors]) -> Targets:
        nodes = scripted.fault.named_sensors
        ids = np.array(nodes) if nodes else self._scenarios[0].ids
        keys = partial(stream_keys, self._seed, scripted.stream, self._trials, ids[:, None])
        return Targets((ids - 1 if nodes else slice(None), scripted.columns), FaultDraws(keys))

    def _targets_in(self, graph: Graph, number: int) -> LinkTargets:
        fault, _, stream, columns = self._on_links[number]
        if isinstance(fault, PluginChannel) and number not in self._channels:
            self._channels[number] = fault.make_channel(graph.sensors)
        (slots,) = fault.links_in(graph).nonzero()
        senders, receivers = graph.ends[0][slots][:, None], graph.ends[1][slots][:, None]
        trials, places = self._trials, np.arange(len(self._trials))
        if graph.layers > 1:  # Each trial has a layer, so a link belongs to one trial.
            places = graph.layer_of_slots[slots, None]
            trials = trials[places]
        keys = partial(stream_keys, self._seed, stream, trials, receivers, senders)
        return LinkTargets(
            (slots, columns),
            FaultDraws(keys, self._chains[number], (receivers, senders, places)),
            lambda: LinkSet(senders + 1, receivers + 1, trials, self._seed, stream, self._locate),
            self._channels.get(number),
        )

    def _scripted(self, kind: type[Kind]) -> Iterator[_Scripted[Kind]]:
        width = len(self._trials)
        for place, scenario in enumerate(self._scenarios):
            columns = slice(place * width, (place + 1) * width)
            for index, fault in enumerate(scenario.faults):
                if isinstance(fault, kind):
                    yield _Scripted(fault, fault.span, fault_stream(index), columns)
            if isinstance(measured := scenario.measured_loss, kind):
                # This stream is named, not numbered, so adding a fault changes none of its draws.
                yield _Scripted(measured, measured.span, "delivery", columns)
