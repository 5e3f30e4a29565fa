"""What each sensor has reported of its rounds by the clock, and the record's round made of that."""

from collections import deque
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from dremnet.coordinator.planning.planner import Link, Planner, RoundPlan
from dremnet.coordinator.record.schema import Contact
from dremnet.coordinator.scenario.fault_effects import Given, SensorFaults
from dremnet.node.protocol.codec import decode_as
from dremnet.node.protocol.messages import Done
from dremnet.node.protocol.numbers import Doubles

FELL_BEHIND = "it had fallen too far behind the clock"


class DeadLinkFinder:
    """Tells a link that is dead from one that lost a message or two."""

    def __init__(self, rounds: int) -> None:
        """A link is dead when nothing has come through for so many rounds."""
        self._rounds = rounds
        self._missed_since: dict[Link, int] = {}
        self.dead: set[Link] = set()

    def note_missed(self, link: Link, k: int) -> bool:
        """True if that shows the link to be dead."""
        is_news = (
            k - self._missed_since.setdefault(link, k) >= self._rounds and link not in self.dead
        )
        if is_news:
            self.dead.add(link)
        return is_news

    def note_used(self, link: Link) -> bool:
        """True if the link had been dead."""
        was_dead = self._missed_since.pop(link, None) is not None and link in self.dead
        self.dead.discard(link)
        return was_dead

    def forget(self, sensors: Collection[int]) -> None:
        """These are down, which says nothing about their links."""
        for link in [link for link in self._missed_since if set(link).intersection(sensors)]:
            self.note_used(link)


@dataclass
class Account:
    """One sensor's rounds, from the record's last one to the last that the sensor has reported."""

    settled: int  # up to this round it is known whether the sensor took part
    last_round: int  # the last that it took part in, and its estimate after that
    estimate: bytes
    contact: Contact = "out of touch"
    is_given_up: bool = False  # the record no longer waits for it
    lost_at: float = 0.0  # when it was last in touch
    has_hung_up: bool = False  # its connection closed, as when its process ends
    heard_at: float = 0.0  # when a neighbour last told of a message in a round after `settled`
    reasons: dict[int, str] = field(default_factory=dict)  # why it was down, by the first round
    _waiting: deque[tuple[int, bytes]] = field(default_factory=deque)  # packed, to save memory

    def add(self, k: int, frame: bytes) -> None:
        self._waiting.append((k, frame))
        self.settled = k

    def take(self, k: int) -> Done | None:
        """Its entry for the round that is being recorded, if it has one."""
        self.settled = max(self.settled, k)
        if self._waiting and self._waiting[0][0] == k:
            return decode_as(Done, self._waiting.popleft()[1])
        return None


class Historian:
    """Puts the sensors' entries of a round together into the plan that they really followed."""

    def __init__(self, planner: Planner, numbers: Doubles | None, floats: int) -> None:
        """`numbers` reads the messages in the logs. It is None if they have none."""
        self._planner, self._numbers, self._floats = planner, numbers, floats
        self._links = DeadLinkFinder(rounds=2)

    def round_as_done(
        self, k: int, up: Mapping[int, Done], reasons: Mapping[int, str]
    ) -> RoundPlan:
        """`up` has the entries of those that took part, and `reasons` tells of the others."""
        planner, script = self._planner, self._planner.scripted_round(k)
        sensors = SensorFaults(planner.faults.shape)
        sensors.mark("down", reasons)
        sensors.mark("asleep", [s for s, done in up.items() if done.was_asleep])
        sensors.mark("reset", [s for s, done in up.items() if done.was_fresh])
        is_usual = planner.is_usual(k) and not (
            script.link_faults and script.link_faults.has("noise")
        )
        unplanned = [] if is_usual else [s for s, done in up.items() if not done.was_planned]
        graph = planner.graph_with_usual(k, script.graph, unplanned)
        ages = {(each.sender, s): each.age for s, done in up.items() for each in done.used}
        links = planner.faults.clean(graph)
        links.lost[:, 0] = graph.is_link & ~graph.among(list(ages))
        for age in set(ages.values()) - {0}:
            links.ages[graph.among([link for link, of in ages.items() if of == age])] = age
        planned, unexplained = script.link_faults, links.lost[:, 0].copy()
        if planned and graph is script.graph:
            unexplained &= ~planned.lost[:, 0]
            if planned.has("doubled"):
                links.doubled = planned.doubled
        if (away := sensors.away) is not None:
            unexplained &= ~graph.touching(away)[:, 0]
        overdue = self._find_overdue(k, graph.pairs(unexplained), ages, reasons)
        for link, values in self._unreported(up):
            links.given[graph.among(link)] = Given(values)
        faults, dead = (
            sensors if away is not None or sensors.has("reset") else None,
            self._links.dead,
        )
        return RoundPlan(
            k, graph, links, faults, reasons, tuple(dead), overdue=overdue, unplanned=unplanned
        )

    def _find_overdue(
        self, k: int, missed: list[list[int]], used: Collection[Link], down: Collection[int]
    ) -> list[Link]:
        """The links that lost a message and are not dead. Only dead ones count as outages."""
        self._links.forget(down)
        for link in used:
            self._links.note_used(link)
        for sender, receiver in missed:
            self._links.note_missed((sender, receiver), k)
        return [(j, i) for j, i in missed if (j, i) not in self._links.dead]

    def _unreported(self, up: Mapping[int, Done]) -> Iterator[tuple[Link, list[float] | None]]:
        """The messages that were used, though their senders' logs do not account for them."""
        for receiver, done in up.items():
            for sender, tag, _, values in done.used:
                if sender not in up or up[sender].tag != tag:
                    yield (sender, receiver), self._read(values)

    def _read(self, values: bytes) -> list[float] | None:
        if self._numbers is None:
            return None
        return np.ravel(self._numbers.unpack(values, (1, self._floats))).tolist() if values else []
