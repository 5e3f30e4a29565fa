"""The links between sensors: tried before round 1, dropped when dead, and used again when back.

A link is dead if its receiver waits for a whole deadline for a message that its sender says it
sent. As with a silent sensor, that time is counted in the roster's sweeps.
"""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from dremnet.coordinator.membership.attendance import Attendance
from dremnet.coordinator.membership.roster import SWEEPS_PER_DEADLINE
from dremnet.coordinator.planning.planner import Link, RoundPlan
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.rounds.grant import Grant
from dremnet.node.common.errors import RunError
from dremnet.node.common.output import list_some
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.transport.addresses import Endpoint
from dremnet.topologies import Topology
from dremnet.topologies.schedule import while_down
from dremnet.topologies.weights import weigh

_TESTED_ROUNDS = 200  # of a topology that does not repeat
_LONGEST_TESTED_CYCLE = 20_000
_TESTED_LINKS = 10_000  # past this, further links are first dialled in their round
_LONGEST_REDIAL = 8  # in deadlines, as is the hold-down below
_LONGEST_HOLD_DOWN = 64
LINK_REMEDY = (
    "Open the receiver's port in its firewall, or give it --bind or --advertise. "
    "If nothing can dial it, as behind NAT, start it with --outbound-only."
)


def link_test(topology: Topology, rounds: int | None, absent: Collection[int] = ()) -> RoundPlan:
    """Round 0, in which each link of the first rounds carries an empty message."""
    links: set[tuple[int, ...]] = set()
    cycle = min(topology.period or _TESTED_ROUNDS, _LONGEST_TESTED_CYCLE)
    for k in range(1, min(cycle, rounds or cycle) + 1):
        graph = topology.graph(k)
        links.update(map(tuple, graph.pairs(graph.is_link)))
        if len(links) > _TESTED_LINKS:
            break
    usable = [(j, i) for j, i in links if j not in absent and i not in absent]
    return RoundPlan(0, weigh(topology.sensors, usable, directed=True, rule="uniform"))


@dataclass
class _DeadLink:
    """A link that rounds do without, until a message gets through again."""

    usable_from: float
    redial_at: float
    redial_wait: float


class LinkMonitor:
    def __init__(self, recorder: Recorder, attendance: Attendance, service: bool) -> None:
        self._recorder, self._attendance, self._service = recorder, attendance, service
        self._deadline = recorder.scenario.network.deadline
        # For how many sweeps each receiver has waited, keyed by the link, the grant and the round.
        self._stuck: dict[tuple[Link, int, int], int] = {}
        self._dead: dict[Link, _DeadLink] = {}
        # For each link: for how many deadlines it was last kept out of use, and when that ended.
        self._hold_down: dict[Link, tuple[int, float]] = {}

    def test_round(self, topology: Topology) -> RoundPlan:
        """Round 0, for the links between those who are present."""
        absent = self._attendance.absent()
        with wrap_errors("The topology"):
            return link_test(while_down(topology, absent), self._recorder.scenario.rounds, absent)

    def test_is_given_up(self, now: float) -> bool:
        """Whether a service should start without the stuck links. Any other run fails instead."""
        limit, waiting = self._recorder.scenario.network.link_timeout, self._attendance.waiting
        here = self._attendance.present.keys()  # a quorum may remain when one of a link's ends goes
        stuck = [link for link in self._stuck_for(1) if here >= set(link)]
        if not (waiting.has_expired("links", limit, now, lambda: self._name(stuck)) and stuck):
            return False
        text = f"Gave up after {limit:g} s on {self._name(stuck)}. {LINK_REMEDY}"
        if not self._service:
            raise RunError(f"{text} --link-timeout sets this limit.")
        self._recorder.observer.notice(text)
        return True

    def count_stuck(self, grant: Grant | None, now: float, progressed: bool) -> None:
        """Count the sweeps that each receiver has waited. A sweep after a report is not counted."""
        before, self._stuck = self._stuck, {}
        if grant and now >= grant.opened_at + grant.link_seconds:
            for link, k in grant.waits():
                key = link, grant.serial, k
                self._stuck[key] = before.get(key, 0) + (not progressed)

    def drop_dead(self, now: float) -> bool:
        """True if a link was found dead, so that the present grant cannot be completed."""
        k, stuck = self._recorder.ledger.round + 1, self._stuck_for(SWEEPS_PER_DEADLINE)
        for link in stuck:
            reason = f"nothing came through for {self._deadline:g} s ({self._name([link])})"
            self._recorder.event("link_lost", k, link=link, reason=reason, remedy=LINK_REMEDY)
            # A link slower than the deadline would cost a deadline every few rounds. So each time a
            # link fails again soon after its return, it stays out twice as long.
            hold_down, ended = self._hold_down.get(link, (0, -math.inf))
            relapsed = now - ended < 4 * self._deadline
            hold_down = min(max(2 * hold_down, 2), _LONGEST_HOLD_DOWN) if relapsed else 0
            self._hold_down[link] = (hold_down, now)
            self._dead[link] = _DeadLink(now + hold_down * self._deadline, now, self._deadline)
        return bool(stuck)

    def out_of_use(self, now: float) -> tuple[Link, ...]:
        """The dead links, for the next grant. Those that are due are marked to be dialled anew.

        TCP retries ever more rarely, so a new connection finds a mended link sooner.
        """
        for (sender, receiver), dead in self._dead.items():
            if now >= dead.redial_at:
                dead.redial_wait = min(2 * dead.redial_wait, _LONGEST_REDIAL * self._deadline)
                dead.redial_at = now + dead.redial_wait
                if member := self._attendance.present.get(sender):
                    member.knows.discard(receiver)
        return tuple(self._dead)

    def unheard_by(self, receiver: int) -> list[int]:
        """The senders whose links to this sensor are dead."""
        return sorted(sender for sender, each in self._dead if each == receiver)

    def revive(self, link: Link, k: int, now: float) -> None:
        """A message got through, so use the link from round k on, if `usable_from` has passed."""
        if dead := self._dead.get(link):
            dead.redial_at = now + dead.redial_wait
            if now >= dead.usable_from:
                del self._dead[link]
                self._hold_down[link] = (self._hold_down[link][0], now)
                self._recorder.event("link_restored", k, link=list(link))

    def _stuck_for(self, sweeps: int) -> list[Link]:
        return sorted(link for (link, _, _), count in self._stuck.items() if count >= sweeps)

    def _name(self, links: Iterable[Link]) -> str:
        names = []
        for sender, receiver in links:
            address = self._attendance.present[receiver].address
            assert address
            where = Endpoint(address.host or "the coordinator's machine", address.port)
            way = f"at {where}" if address.port else "through the coordinator"
            names.append(f"the link from sensor {sender} to sensor {receiver} {way}")
        return list_some(names, "; ")
