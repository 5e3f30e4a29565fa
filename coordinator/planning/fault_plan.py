"""What the scripted faults do in each round. The same seed gives the same faults everywhere."""

import math
from bisect import bisect
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.fault_effects import (
    FaultDraws,
    LinkChains,
    LinkFaults,
    SensorFaults,
)
from dremnet.coordinator.scenario.faults import ChannelFault, FaultSection, MessageFault, OfSensors
from dremnet.coordinator.scenario.model import locator
from dremnet.node.channel.channels import Channel, Links, LinkSet
from dremnet.node.common.random_streams import stream_keys
from dremnet.node.protocol.faults import fault_stream
from dremnet.topologies import Graph

Kind = TypeVar("Kind", bound=FaultSection)
Effects = TypeVar("Effects", LinkFaults, SensorFaults)
_Effect = Callable[[int, LinkFaults], None]  # marks what one fault does in a round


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
        """The scenarios differ in their faults alone."""
        first, self._scenarios, self._trials = scenarios[0], scenarios, np.array(trials)
        self._seed, self.shape = first.seed, (first.sensors, len(scenarios) * len(trials))
        self._on_links = list(self._scripted(MessageFault))
        self._on_sensors = list(self._scripted(OfSensors))
        self._sensor_draws = [
            FaultDraws(partial(stream_keys, self._seed, each.stream, trials, first.ids[:, None]))
            for each in self._on_sensors
        ]
        self._link_times = _Timetable([each.span for each in self._on_links])
        self._sensor_times = _Timetable([each.span for each in self._on_sensors])
        self._chains = [LinkChains(first.sensors, len(trials)) for _ in self._on_links]
        self._kinds = {fault.kind for scenario in scenarios for fault in scenario.faults}
        self._graph: Graph | None = None
        self._effects: dict[int, _Effect] = {}  # on that graph, for each of `_on_links`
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
            self._graph, self._effects = graph, {}
        effects = None
        for number in self._link_times.acting(k):
            effects = effects or self.clean(graph)
            if number not in self._effects:
                self._effects[number] = self._effect(number, graph)
            self._effects[number](k, self._part(effects, self._on_links[number].columns))
        return effects

    def _sensor_faults(self, k: int) -> SensorFaults | None:
        """The sensors' faults in round k, or None if no sensor has one or is back from one."""
        before, effects = self._marked(k - 1), self._marked(k)  # Chains run fastest forwards.
        if before and before.has("killed"):
            effects = effects or SensorFaults(self.shape)
            effects.reset |= before.killed & ~effects.killed
        if effects and effects.has("killed"):
            effects.down |= effects.killed
        return effects

    def _mark_sensors(self, k: int) -> SensorFaults | None:
        effects = None
        for number in self._sensor_times.acting(k):
            fault, _, _, columns = self._on_sensors[number]
            effects = effects or SensorFaults(self.shape)
            fault.affect(k, self._sensor_draws[number], self._part(effects, columns))
        return effects

    def _effect(self, number: int, graph: Graph) -> _Effect:
        fault, _, stream, _ = self._on_links[number]
        (senders, receivers), chosen = graph.ends, fault.links_in(graph)
        trials = self._trials[graph.layer_of_slots, None] if graph.layers > 1 else self._trials
        if not isinstance(fault, ChannelFault):
            indices = trials, receivers[:, None], senders[:, None]
            layers = graph.layer_of_slots[:, None] if graph.layers > 1 else np.arange(len(trials))
            keys = partial(stream_keys, self._seed, stream, *indices)
            draws = FaultDraws(keys, self._chains[number], (*indices[1:], layers))
            return lambda k, effects: fault.affect(k, chosen[:, None], draws, effects)
        if number not in self._channels:
            self._channels[number] = fault.make_channel(graph.sensors)
        channel, slots = self._channels[number], np.flatnonzero(chosen)
        ids = senders[slots, None] + 1, receivers[slots, None] + 1
        trials = trials[slots] if graph.layers > 1 else trials
        links = LinkSet(*ids, trials, self._seed, stream, self._locate)

        def lose(k: int, effects: LinkFaults) -> None:
            if len(slots):
                effects.lost[slots] |= ~channel.arrives(Links(k, links))

        return lose

    def _part(self, effects: Effects, columns: slice) -> Effects:
        return effects.part((slice(None), columns)) if len(self._scenarios) > 1 else effects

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
