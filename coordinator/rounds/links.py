"""The links between sensors: tried before round 1, dropped when dead, and used again when back."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dremnet.coordinator.membership.attendance import Attendance
from dremnet.coordinator.planning.planner import Link, RoundPlan
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.rounds.failure_detector import (
    SWEEPS_PER_DEADLINE,
    FailureDetector,
)
from dremnet.node.common.errors import RunError
from dremnet.node.common.output import list_some
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.transport.addresses import Endpoint
from dremnet.topologies import Topology
from dremnet.topologies.schedule import while_down
from dremnet.topologies.weights import weigh

_TESTED_ROUNDS = 200
_TESTED_LINKS = 10_000  # past this, further links are first dialled in their round
_LONGEST_REDIAL = 8  # in deadlines, as is the hold-down below
_LONGEST_HOLD_DOWN = 64
LINK_REMEDY = (
    "Open the receiver's port in its firewall, or give it --bind or --advertise. "
    "If nothing can dial it, as behind NAT, start it with --outbound-only."
)


def link_test(topology: Topology, rounds: int | None) -> RoundPlan:
    """Round 0, in which each link of the first rounds carries an empty message."""
    links: set[tuple[int, ...]] = set()
    for k in range(1, min(topology.period or _TESTED_ROUNDS, rounds or 1 << 62, 20_000) + 1):
        graph = topology.graph(k)
        links.update(map(tuple, graph.pairs(graph.is_link)))
        if len(links) > _TESTED_LINKS:
            break
    return RoundPlan(0, weigh(topology.sensors, list(links), directed=True, rule="uniform"))


@dataclass
class _DeadLink:
    usable_from: float
    redial_at: float
    redial_wait: float


class DeadLinks:
    """Links that rounds do without, until a message gets through again."""

    def __init__(self, deadline: float) -> None:
        self._deadline = deadline
        self.links: dict[Link, _DeadLink] = {}
        # For each link: for how many deadlines it was last kept out of use, and when that ended.
        self._hold_down: dict[Link, tuple[int, float]] = {}

    def add(self, link: Link, now: float) -> None:
        # A link slower than the deadline would cost a deadline every few rounds. So each time a
        # link fails again soon after its return, it stays out twice as long.
        hold_down, ended = self._hold_down.get(link, (0, -float("inf")))
        relapsed = now - ended < 4 * self._deadline
        hold_down = min(max(2 * hold_down, 2), _LONGEST_HOLD_DOWN) if relapsed else 0
        self._hold_down[link] = (hold_down, now)
        self.links[link] = _DeadLink(now + hold_down * self._deadline, now, self._deadline)

    def revive(self, link: Link, now: float) -> bool:
        """A message got through. True if that puts the link back in use."""
        dead = self.links.get(link)
        if dead is None:
            return False
        dead.redial_at = now + dead.redial_wait
        if now < dead.usable_from:
            return False
        del self.links[link]
        self._hold_down[link] = (self._hold_down[link][0], now)
        return True

    def due_for_redial(self, now: float) -> list[Link]:
        """The links to dial anew. TCP retries ever more rarely, so a new connection is quicker."""
        due = [link for link, dead in self.links.items() if now >= dead.redial_at]
        for dead in (self.links[link] for link in due):
            dead.redial_wait = min(2 * dead.redial_wait, _LONGEST_REDIAL * self._deadline)
            dead.redial_at = now + dead.redial_wait
        return due


class LinkMonitor:
    def __init__(
        self, recorder: Recorder, attendance: Attendance, detector: FailureDetector, service: bool
    ) -> None:
        self._recorder, self._attendance, self._detector = recorder, attendance, detector
        self._network, self._service = recorder.scenario.network, service
        self._dead = DeadLinks(self._network.deadline)

    def test_round(self, topology: Topology) -> RoundPlan:
        """Round 0, for the links between those who are present."""
        absent = self._attendance.absent()
        with wrap_errors("The topology"):
            plan = link_test(while_down(topology, absent), self._recorder.scenario.rounds)
        if not absent:
            return plan
        graph = plan.graph
        is_absent = np.isin(np.arange(graph.size) + 1, list(absent))[:, None]
        usable = graph.is_link & ~graph.touching(is_absent)[:, 0]
        return RoundPlan(0, weigh(graph.size, graph.pairs(usable), directed=True, rule="uniform"))

    def test_is_given_up(self, now: float) -> bool:
        """Whether a service should start without the stuck links. Any other run fails instead."""
        limit, waiting = self._network.link_timeout, self._attendance.waiting
        here = self._attendance.present.keys()  # a quorum may remain when one of a link's ends goes
        stuck = [link for link in self._detector.stuck_links(1) if here >= set(link)]
        if not (waiting.has_expired("links", limit, now, lambda: self._name(stuck)) and stuck):
            return False
        text = f"Gave up after {limit:g} s on {self._name(stuck)}. {LINK_REMEDY}"
        if not self._service:
            raise RunError(f"{text} --link-timeout sets this limit.")
        self._recorder.observer.notice(text)
        return True

    def out_of_use(self, now: float) -> tuple[Link, ...]:
        """The dead links, for the next grant. Those that are due are marked to be dialled anew."""
        for sender, receiver in self._dead.due_for_redial(now):
            if member := self._attendance.present.get(sender):
                member.forget_peer(receiver)
        return tuple(self._dead.links)

    def unheard_by(self, receiver: int) -> list[int]:
        """The senders whose links to this sensor are dead."""
        return sorted(sender for sender, each in self._dead.links if each == receiver)

    def drop_dead(self, now: float) -> bool:
        """True if a link was found dead, so that the present grant cannot be completed."""
        k, stuck = self._recorder.ledger.round + 1, self._detector.stuck_links(SWEEPS_PER_DEADLINE)
        for link in stuck:
            reason = f"nothing came through for {self._network.deadline:g} s ({self._name([link])})"
            self._recorder.event("link_lost", k, link=link, reason=reason, remedy=LINK_REMEDY)
            self._dead.add(link, now)
        return bool(stuck)

    def revive(self, senders: Iterable[int], receiver: int, k: int, now: float) -> None:
        for sender in senders:
            if self._dead.revive((sender, receiver), now):
                self._recorder.event("link_restored", k, link=[sender, receiver])

    def _name(self, links: Iterable[Link]) -> str:
        names = []
        for sender, receiver in links:
            address = self._attendance.present[receiver].address
            assert address
            where = Endpoint(address.host or "the coordinator's machine", address.port)
            way = f"at {where}" if address.port else "through the coordinator"
            names.append(f"the link from sensor {sender} to sensor {receiver} {way}")
        return list_some(names, "; ")
