"""The kinds of [[faults]]. Each is one class, with its keys and its effect.

A new kind subclasses `LinkFault` or `OfSensors`, names its `kind` and gives `affect`. That serves
real processes, the simulator, the record and the report alike. A kind that a sensor acts out
itself, such as an `Attack`, has only its keys here.
"""

from collections import Counter
from collections.abc import Sequence
from copy import deepcopy
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field, SerializeAsAny, field_validator

from dremnet.coordinator.scenario.fault_effects import (
    Given,
    LinkFaults,
    LinkTargets,
    SensorFaults,
    Targets,
)
from dremnet.coordinator.scenario.section import (
    MAX_ROUNDS,
    MAX_SECONDS,
    MAX_SENSORS,
    Link,
    NonNegative,
    Positive,
    Probability,
    Seconds,
    Section,
    SensorId,
    either,
    is_list,
    of_kind,
    one_or_each,
    require_length,
    require_sensors,
)
from dremnet.node.channel.attacks import ATTACKS
from dremnet.node.channel.channels import CHANNELS, Channel, Links, LinkSet
from dremnet.node.channel.checks import CheckedChannel
from dremnet.node.common.arrays import Floats, Mask
from dremnet.node.common.errors import suggest
from dremnet.node.common.output import name_sensors
from dremnet.node.common.plugins import find_kind, is_built_in, wrap_errors
from dremnet.node.common.random_streams import chance
from dremnet.topologies import Graph

MAX_DELAY = 1000
FAULT_SECTIONS: dict[str, type[Section]] = {}
SensorIds = Annotated[list[SensorId], Field(min_length=1)]
Probabilities = Annotated[float | list[float], one_or_each(Probability)]


class FaultSection(Section):
    kind: str
    rounds: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1, max_length=2)] = [1]
    withdrawn: bool | None = None  # A live run healed it before its first round was on record.
    concerns_sensors: ClassVar[bool] = False  # All sensors need it in their settings.
    falsifies: ClassVar[bool] = False  # Its sensors keep working, but with wrong numbers.
    words: ClassVar[str] = "{kind}"  # the template that `what` fills in with the fault's keys

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        if kind:
            FAULT_SECTIONS[kind] = cls

    @field_validator("rounds")
    @classmethod
    def _require_ordered(cls, rounds: list[int]) -> list[int]:
        if rounds[0] > rounds[-1]:
            raise ValueError("the first round comes after the last. Write [first, last].")
        return rounds

    @property
    def span(self) -> range:
        """The rounds in which the fault acts. [first] alone means until the end."""
        first, last = [*self.rounds, MAX_ROUNDS][:2]
        return range(first, first if self.withdrawn else last + 1)

    @property
    def label(self) -> str:
        """A few words for a figure or a list."""
        return self.what

    @property
    def what(self) -> str:
        """The label, without the fault's list of sensors or links."""
        return self.words.format_map(vars(self))

    @property
    def longest_delay(self) -> int:
        """The most rounds by which it makes a message late."""
        return 0

    @property
    def named_sensors(self) -> Sequence[int]:
        """The ids of the sensors that it is limited to, if any."""
        return ()

    @property
    def wrong_sensors(self) -> Sequence[int]:
        """The ids of the sensors that this fault gives wrong numbers. The MSE leaves them out."""
        return self.named_sensors if self.falsifies else ()

    def for_sensors(self, sensor: int | None) -> dict[str, Any] | None:
        """The table for a sensor's `OwnFaults`, if it concerns `sensor`. None means any sensor."""
        is_wrong = self.wrong_sensors and sensor in (None, *self.wrong_sensors)
        if not (self.concerns_sensors or is_wrong):
            return None
        return {key: value for key, value in self if value is not None}

    def check(self, where: str, sensors: int) -> None:
        """Raise ValueError if the fault does not fit the rest of the scenario."""


class MessageFault(FaultSection):
    """A fault that acts on the messages of some links."""

    def links_in(self, graph: Graph) -> Mask:
        """A mask of the graph's slots (links and self-loops) that it can affect."""
        raise NotImplementedError

    def affect(self, k: int, targets: LinkTargets, effects: LinkFaults) -> None:
        """Add to `effects` what it does in round k."""
        effects.lost[targets.at] = True

    def blocked_in(self, graph: Graph) -> Mask:
        """The slots on which no message at all gets through."""
        return np.zeros_like(graph.is_link)

    @property
    def unbalances(self) -> bool:
        """Whether it can make symmetric weights stop being doubly stochastic."""
        return False


class LinkFault(MessageFault):
    links: Annotated[list[Link], Field(min_length=1)] | None = None  # absent for every link
    one_way: bool = False

    @property
    def directed_links(self) -> list[list[int]]:
        """The pairs of `links`, and then their reverses unless it is `one_way`."""
        links = self.links or []
        return links + [link[::-1] for link in links] * (not self.one_way)

    def links_in(self, graph: Graph) -> Mask:
        return graph.among(self.directed_links) if self.links else graph.is_link

    @property
    def label(self) -> str:
        if not self.links:
            return self.what
        (j, i), *more = self.links
        where = f"{len(self.links)} links" if more else f"{j} {'→' if self.one_way else '↔'} {i}"
        return f"{self.what}, {where}"

    def check(self, where: str, sensors: int) -> None:
        for link in self.links or ():
            require_sensors(f"{where}.links", link, sensors)
            if link[0] == link[1]:
                raise ValueError(f"{where}.links: {link} joins a sensor to itself.")


def _how_often(probability: float | list[float], what: str) -> str:
    if isinstance(probability, list):
        least, most = min(probability), max(probability)
        if least < most:
            return f"{100 * least:.3g}% to {100 * most:.3g}% {what}"
        probability = least
    return f"{100 * probability:.3g}% {what}" if probability < 1 else what


class Cut(LinkFault, kind="cut"):
    links: Annotated[list[Link], Field(min_length=1)]

    def blocked_in(self, graph: Graph) -> Mask:
        return self.links_in(graph)

    @property
    def unbalances(self) -> bool:
        return self.one_way


class Loss(LinkFault, kind="loss"):
    probability: Probabilities  # a list has one for each of `links`
    symmetric: bool | None = None  # both directions of a link have one draw

    def affect(self, k: int, targets: LinkTargets, effects: LinkFaults) -> None:
        if isinstance(self.probability, list) and targets.by_link is None:
            targets.by_link = self._probabilities(targets.links)
        probability: Any = self.probability if targets.by_link is None else targets.by_link
        if self.symmetric:
            effects.lost[targets.at] |= chance(targets.links.keys("", True), k, probability)
        else:
            effects.lost[targets.at] |= targets.draws.chance(k, probability)

    def _probabilities(self, links: LinkSet) -> Floats:
        """The listed probability for each of these `links`, as [link, 1]."""
        codes = np.array(self.directed_links) @ [MAX_SENSORS, 1]
        order = np.argsort(codes)
        places = np.searchsorted(codes[order], links.senders * MAX_SENSORS + links.receivers)
        return np.resize(self.probability, len(codes))[order[places]]

    @property
    def what(self) -> str:
        return _how_often(self.probability, "symmetric loss" if self.symmetric else "loss")

    def blocked_in(self, graph: Graph) -> Mask:
        if not isinstance(self.probability, list):
            return self.links_in(graph) & (self.probability == 1)
        pairs = np.array(self.directed_links)
        return graph.among(pairs[np.resize(self.probability, len(pairs)) == 1])

    @property
    def unbalances(self) -> bool:
        return bool(np.any(self.probability)) and (self.one_way or not self.symmetric)

    def check(self, where: str, sensors: int) -> None:
        super().check(where, sensors)
        if not isinstance(self.probability, list):
            return
        if not self.links:
            raise ValueError(f"{where}.probability: a list needs `links`, with a pair for each.")
        require_length(f"{where}.probability", self.probability, len(self.links), "link")
        ((link, count),) = Counter(map(tuple, self.directed_links)).most_common(1)
        if count > 1:
            hint = " A pair means both directions, unless one_way = true." * (not self.one_way)
            raise ValueError(f"{where}.links: {list(link)} is given two probabilities.{hint}")


class PluginChannel(LinkFault):
    options: dict[str, Any] = Field(default_factory=dict)

    def make_channel(self, sensors: int) -> Channel:
        kind = find_kind(CHANNELS, "channel", self.kind)
        with wrap_errors(kind.__name__):
            return CheckedChannel(kind(sensors, deepcopy(self.options)))

    def affect(self, k: int, targets: LinkTargets, effects: LinkFaults) -> None:
        if targets.channel and len(targets.links.senders):
            effects.lost[targets.at] |= ~targets.channel.arrives(Links(k, targets.links))

    @property
    def unbalances(self) -> bool:
        return True


class Burst(LinkFault, kind="burst"):
    """Gilbert and Elliott's model: each link switches between a good state and a bad one."""

    enter: Annotated[float, Field(gt=0, le=1)]
    leave: Annotated[float, Field(gt=0, le=1)]
    probability: Probability = 1.0
    good_probability: Probability = 0.0

    def affect(self, k: int, targets: LinkTargets, effects: LinkFaults) -> None:
        bad = targets.draws.markov_chain(k, self.span.start, self.enter, self.leave)
        probability = np.where(bad, self.probability, self.good_probability)
        effects.lost[targets.at] |= targets.draws.chance(k, probability)

    def blocked_in(self, graph: Graph) -> Mask:
        return self.links_in(graph) & (self.probability == self.good_probability == 1)

    @property
    def unbalances(self) -> bool:
        return self.probability + self.good_probability > 0


_Lateness = Annotated[int, Field(ge=1, le=MAX_DELAY)]
_LatenessRange = Annotated[
    list[Annotated[int, Field(ge=0, le=MAX_DELAY)]], Field(min_length=2, max_length=2)
]


class Delay(LinkFault, kind="delay"):
    """`by` is a number of rounds, or [least, most] for a uniform draw for each link and round."""

    by: Annotated[int | list[int], either(is_list, _LatenessRange, _Lateness)] = 1
    probability: Probability = 1.0

    def affect(self, k: int, targets: LinkTargets, effects: LinkFaults) -> None:
        ages: Any = self.by
        if isinstance(self.by, list):
            least, most = self.by
            ages = least + ((most - least + 1) * targets.draws.uniform(k)).astype(np.int64)
        ages = ages * targets.draws.chance(k, self.probability)
        effects.ages[targets.at] = np.maximum(effects.ages[targets.at], ages)

    @property
    def longest_delay(self) -> int:
        return self.by[1] if isinstance(self.by, list) else self.by

    @property
    def what(self) -> str:
        by = "{} to {}".format(*self.by) if isinstance(self.by, list) else self.by
        return _how_often(self.probability, f"delay by {by}")

    @property
    def unbalances(self) -> bool:
        return self.probability * self.longest_delay > 0

    def check(self, where: str, sensors: int) -> None:
        super().check(where, sensors)
        if isinstance(self.by, list) and self.by[0] > self.by[1]:
            raise ValueError(f"{where}.by: {self.by} is out of order. Write [least, most].")


class Duplicate(LinkFault, kind="duplicate"):
    probability: Probability = 1.0

    def affect(self, k: int, targets: LinkTargets, effects: LinkFaults) -> None:
        effects.doubled[targets.at] |= targets.draws.chance(k, self.probability)

    @property
    def what(self) -> str:
        return _how_often(self.probability, "duplicate")


class LinkNoise(LinkFault, kind="noise"):
    """Each receiver gets each number with normal noise of its own."""

    variance: NonNegative
    words = "link noise of variance {variance:g}"
    concerns_sensors = True

    def affect(self, k: int, targets: LinkTargets, effects: LinkFaults) -> None:
        effects.noise[targets.at] += self.variance


class Latency(LinkFault, kind="latency"):
    seconds: Annotated[float, Field(ge=0, le=MAX_SECONDS)]
    jitter: Annotated[float, Field(ge=0, le=MAX_SECONDS)] = 0.0

    def affect(self, k: int, targets: LinkTargets, effects: LinkFaults) -> None:
        spread = self.jitter and self.jitter * (2 * targets.draws.uniform(k) - 1)
        effects.seconds[targets.at] += np.maximum(self.seconds + spread, 0)

    @property
    def what(self) -> str:
        return f"latency of {self.seconds:g}{f' ± {self.jitter:g}' * bool(self.jitter)} s"


class Bandwidth(LinkFault, kind="bandwidth"):
    bytes_per_second: Annotated[float, Field(ge=0.001)]
    words = "{bytes_per_second:,.12g} bytes a second"

    def affect(self, k: int, targets: LinkTargets, effects: LinkFaults) -> None:
        effects.seconds_per_byte[targets.at] += 1 / self.bytes_per_second


class Partition(MessageFault, kind="partition"):
    groups: Annotated[list[list[SensorId]], Field(min_length=1)]

    def links_in(self, graph: Graph) -> Mask:
        group_of = np.zeros(graph.sensors + 1, dtype=np.int64)  # the unlisted stay together
        for number, group in enumerate(self.groups, 1):
            group_of[group] = number
        senders, receivers = graph.ends
        return group_of[senders + 1] != group_of[receivers + 1]

    def blocked_in(self, graph: Graph) -> Mask:
        return self.links_in(graph)

    @property
    def what(self) -> str:
        return f"partition of {' | '.join(name_sensors(group) for group in self.groups if group)}"

    def check(self, where: str, sensors: int) -> None:
        members = [sensor for group in self.groups for sensor in group]
        require_sensors(f"{where}.groups", members, sensors)
        if len(set(members)) < len(members):
            twice = next(sensor for sensor in members if members.count(sensor) > 1)
            raise ValueError(f"{where}.groups: sensor {twice} is listed twice.")


class GivenMessages(MessageFault, kind="given"):
    """A link delivers these messages, one a round, whatever else happens. Only exports need it.

    They are what the neighbour of a sensor used in rounds that the sensor itself never reported.
    """

    link: Link
    values: list[list[float]] | None = None  # each as in `Given`
    words = "unreported messages, {link[0]} → {link[1]}"

    def links_in(self, graph: Graph) -> Mask:
        return graph.among(self.link)

    def affect(self, k: int, targets: LinkTargets, effects: LinkFaults) -> None:
        values = self.values[k - self.span.start] if self.values else None
        effects.given[targets.at] = Given(values)

    def check(self, where: str, sensors: int) -> None:
        require_sensors(f"{where}.link", self.link, sensors)
        if self.values is not None and len(self.values) != len(self.span):
            raise ValueError(f"{where}.values: needs one message for each of its rounds.")


class OfSensors(FaultSection):
    """A fault that acts on sensors, through the plan of each round."""

    def affect(self, k: int, targets: Targets, effects: SensorFaults) -> None:
        """Add to `effects` what it does in round k."""
        raise NotImplementedError


class ListsSensors(FaultSection):
    nodes: SensorIds | None = None  # absent for all

    @property
    def named_sensors(self) -> Sequence[int]:
        return self.nodes or ()

    @property
    def label(self) -> str:
        return f"{self.what}, {name_sensors(set(self.nodes))}" if self.nodes else self.what

    def check(self, where: str, sensors: int) -> None:
        require_sensors(f"{where}.nodes", self.nodes or [], sensors)


class Churn(ListsSensors, OfSensors, kind="churn"):
    """Sensors crash and return by chance, after so many rounds on average."""

    mtbf: Annotated[float, Field(ge=1)]
    mttr: Annotated[float, Field(ge=1)]
    words = "churn, {mtbf:g} rounds up and {mttr:g} down"

    def affect(self, k: int, targets: Targets, effects: SensorFaults) -> None:
        failed = targets.draws.markov_chain(k, self.span.start, 1 / self.mtbf, 1 / self.mttr)
        effects.killed[targets.at] |= failed


class Sleep(ListsSensors, OfSensors, kind="sleep"):
    probability: Probability
    concerns_sensors = True  # a sleeping sensor skips its measurements

    def affect(self, k: int, targets: Targets, effects: SensorFaults) -> None:
        effects.asleep[targets.at] |= targets.draws.chance(k, self.probability)

    @property
    def what(self) -> str:
        return _how_often(self.probability, "sleep")


class Dropout(ListsSensors, kind="dropout"):
    """A sensor has no measurement by chance, but still sends and combines."""

    probability: Probabilities  # a list has one for each of `nodes`
    concerns_sensors = True

    @property
    def what(self) -> str:
        return _how_often(self.probability, "dropout")

    def check(self, where: str, sensors: int) -> None:
        super().check(where, sensors)
        nodes = self.nodes or []
        require_length(f"{where}.probability", self.probability, len(nodes) or sensors, "sensor")
        if len(set(nodes)) < len(nodes):
            raise ValueError(f"{where}.nodes: a sensor is listed twice.")


class SensorFault(FaultSection):
    node: SensorId

    @property
    def named_sensors(self) -> Sequence[int]:
        return [self.node]

    def check(self, where: str, sensors: int) -> None:
        require_sensors(f"{where}.node", [self.node], sensors)


class Pause(SensorFault, OfSensors, kind="pause"):
    """The sensor is down, and comes back with its whole state."""

    words = "sensor {node} paused"

    def affect(self, k: int, targets: Targets, effects: SensorFaults) -> None:
        effects.down[targets.at] = True


class Crash(Pause, kind="crash"):
    words = "sensor {node} down"

    def affect(self, k: int, targets: Targets, effects: SensorFaults) -> None:
        effects.killed[targets.at] = True


class Reset(SensorFault, OfSensors, kind="reset"):
    """A crash from which the sensor is back before the round begins."""

    words = "sensor {node} reset"

    def affect(self, k: int, targets: Targets, effects: SensorFaults) -> None:
        effects.reset[targets.at] = True


class Slow(SensorFault, OfSensors, kind="slow"):
    """The sensor starts each round late. No estimate changes."""

    seconds: Seconds
    words = "sensor {node} slow"

    def affect(self, k: int, targets: Targets, effects: SensorFaults) -> None:
        effects.late[targets.at] += self.seconds


class Misread(SensorFault, kind="misread"):
    """The sensor measures gain * y + offset."""

    gain: float = 1.0
    offset: float = 0.0
    words = "sensor {node} misreads"
    falsifies = True

    def check(self, where: str, sensors: int) -> None:
        super().check(where, sensors)
        if (self.gain, self.offset) == (1, 0):
            raise ValueError(f"{where}: a misread needs a 'gain' other than 1, or an 'offset'.")


class Lie(SensorFault, kind="lie"):
    """The sensor sends `value` in place of each number, or adds noise of `variance` to it."""

    value: float | None = None
    variance: Positive | None = None
    words = "sensor {node} lies"
    falsifies = True

    def check(self, where: str, sensors: int) -> None:
        super().check(where, sensors)
        if (self.value is None) == (self.variance is None):
            raise ValueError(f"{where}: a lie needs either a 'value' or a 'variance'.")


class AttackFault(ListsSensors):
    """An `Attack` of its kind forges what these sensors send."""

    nodes: SensorIds
    falsifies = True


class Equivocation(AttackFault, kind="equivocate"):
    """The attackers add `offset` to each number for the receivers in `up`, else subtract it."""

    offset: Positive
    up: list[SensorId] | None = None  # absent for the odd ids
    words = "equivocation by ±{offset:g}"

    def check(self, where: str, sensors: int) -> None:
        super().check(where, sensors)
        require_sensors(f"{where}.up", self.up or [], sensors)


class PluginAttack(AttackFault):
    options: dict[str, Any] = Field(default_factory=dict)


def _of_its_kind(table: Any) -> Any:
    """The checked table, by the model of a built-in kind or of a plug-in's."""

    def of_plugin(kind: str) -> type[Section]:
        if kind in CHANNELS or kind in ATTACKS:
            return PluginChannel if kind in CHANNELS else PluginAttack
        # A stored table always has options, and its run must open without the plug-in. Whatever
        # needs the class says that it is missing.
        if "options" in table:
            return PluginAttack if "nodes" in table else PluginChannel
        raise ValueError(
            f"unknown kind '{kind}'. {suggest(kind, {*FAULT_SECTIONS, *CHANNELS, *ATTACKS})} "
            "For a kind of your own, name its file with --plugin, or in Python import it."
        )

    fault = of_kind(table, FAULT_SECTIONS, of_plugin)
    assert isinstance(fault, FaultSection)
    own = [kinds[fault.kind] for kinds in (CHANNELS, ATTACKS) if fault.kind in kinds]
    if sum(not is_built_in(each) for each in own) + (fault.kind in FAULT_SECTIONS) > 1:
        raise ValueError(
            f"{own[-1].__name__} has the kind '{fault.kind}', which another fault has too. "
            "Choose another name."
        )
    return fault


AnyFault = Annotated[SerializeAsAny[FaultSection], BeforeValidator(_of_its_kind)]
