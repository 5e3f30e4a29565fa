"""The links between sensors: tried before round 1, dropped when dead, and used again when back."""

from collections.abc import Iterable

from dremnet.coordinator.membership.attendance import Attendance
from dremnet.coordinator.membership.failure_detector import (
    SWEEPS_PER_DEADLINE,
    DeadLinks,
    FailureDetector,
)
from dremnet.coordinator.planning.planner import Link, RoundPlan, touching
from dremnet.coordinator.record.observer import list_some
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.rounds.ticks import link_test
from dremnet.node.common.errors import RunError
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.transport.addresses import Endpoint
from dremnet.topologies import Topology
from dremnet.topologies.present import while_down
from dremnet.topologies.weights import weigh

_REMEDY = (
    "Open the receiver's port in its firewall, or give it --bind or --advertise. "
    "If nothing can dial it, as behind NAT, start it with --outbound-only."
)


class LinkWatch:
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
        usable = graph.is_link & ~touching(graph, RoundPlan(0, graph, down=absent).is_down())
        return RoundPlan(0, weigh(graph.size, graph.pairs(usable), directed=True, rule="uniform"))

    def test_is_given_up(self, now: float) -> bool:
        """A service then starts without the links that are missing. Any other run fails."""
        limit, waiting = self._network.link_timeout, self._attendance.waiting
        here = self._attendance.present.keys()  # a quorum may remain when one of a link's ends goes
        stuck = [link for link in self._detector.stuck_links(1) if here >= set(link)]
        if not (waiting.has_expired("links", limit, now, lambda: self._name(stuck)) and stuck):
            return False
        text = f"Gave up after {limit:g} s on {self._name(stuck)}. {_REMEDY}"
        if not self._service:
            raise RunError(f"{text} --link-timeout sets this limit.")
        self._recorder.observer.notice(text)
        return True

    def out_of_use(self, now: float) -> tuple[Link, ...]:
        """For the next grant, in which some of them are dialled anew."""
        for sender, receiver in self._dead.due_for_redial(now):
            if member := self._attendance.present.get(sender):
                member.forget_peer(receiver)
        return tuple(self._dead.links)

    def drop_dead(self, now: float) -> bool:
        """True if a link was found dead, so that the present grant cannot be completed."""
        k, stuck = self._recorder.ledger.round + 1, self._detector.stuck_links(SWEEPS_PER_DEADLINE)
        for link in stuck:
            reason = f"nothing came through for {self._network.deadline:g} s ({self._name([link])})"
            self._recorder.event("link_lost", k, link=link, reason=reason, remedy=_REMEDY)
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
