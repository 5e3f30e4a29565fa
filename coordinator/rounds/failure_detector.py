"""Tells a dead sensor from a dead link, and both from a busy machine.

Several times in each deadline, it asks idle and stalled sensors where they are. One that does not
answer for a whole deadline is lost. If a receiver waits that long for a message that its sender
says it sent, the link is dead. It counts its own questions and not seconds, and only while no
report arrives, so an overloaded machine slows the verdicts down along with everything else.
"""

from dremnet.coordinator.membership.member import MemberStage
from dremnet.coordinator.membership.roster import Roster
from dremnet.coordinator.planning.planner import Link
from dremnet.coordinator.rounds.grant import Grant

SWEEPS_PER_DEADLINE = 4


class FailureDetector:
    def __init__(self, roster: Roster, deadline: float) -> None:
        self._roster, self._deadline = roster, deadline
        self.next_sweep = 0.0
        self.progressed = False
        # For how many sweeps each receiver has waited, keyed by the link, the grant and the round.
        self._stuck: dict[tuple[Link, int, int], int] = {}

    def stuck_links(self, sweeps: int) -> list[Link]:
        """The links that a receiver has been waiting on for at least this many sweeps."""
        return sorted(link for (link, _, _), count in self._stuck.items() if count >= sweeps)

    def sweep(self, now: float, grant: Grant | None) -> None:
        self.next_sweep = now + self._deadline / SWEEPS_PER_DEADLINE
        is_overdue = grant and now >= grant.opened_at + grant.link_seconds
        self._stuck = self._count_stuck(grant) if grant and is_overdue else {}
        for member in list(self._roster.members.values()):
            challenged, idle = member.sensor in self._roster.claims, not member.busy
            # A member that is not ready may be reading its way up to the present round.
            overdue = member.stage is MemberStage.READY and not self.progressed
            member.note_sweep(silence_counts=challenged or overdue)
            if member.missed_probes >= SWEEPS_PER_DEADLINE:
                self._roster.lose(member, f"no answer for {self._deadline:g} s")
            elif challenged or idle:
                self._roster.probe(member)
        self.progressed = False

    def _count_stuck(self, grant: Grant) -> dict[tuple[Link, int, int], int]:
        stuck = {}
        for receiver, member in grant.members.items():
            position = member.position
            if position is None or position.grant != grant.serial or receiver in grant.reports:
                continue
            for sender in position.waiting_for:
                if sender in grant.members and grant.has_sent(
                    grant.members[sender], position.round
                ):
                    key = ((sender, receiver), grant.serial, position.round)
                    stuck[key] = self._stuck.get(key, 0) + (not self.progressed)
        return stuck
