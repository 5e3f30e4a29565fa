"""The barrier: one way to keep time. It has no sockets, and is told the time.

How a run works. Sensors exchange their messages directly. The coordinator tells them whose
messages count in each round, keeps the rounds in step, and records the estimates.

1. Joining. A sensor says Hello, gets a Welcome with its settings, and answers Ready with its
   address. The `Roster` holds the members. Once a quorum is there, round 0 tests the links.
2. Granting. `Attendance` settles who takes part, and the `Agenda` plans the next round, or up to
   `lookahead` of them, faults included. That is a `Grant`. Each member gets a Tick, which names
   exactly the messages to send and to wait for.
3. Recording. When every member has sent its Report, the rounds are recorded, and the next grant
   is opened.
4. Failing. A sensor never gives up on a peer. The `FailureDetector` probes the sensors, and finds
   a silent sensor or a dead link. The grant is then dropped, and the same rounds are granted again
   without what has failed. Sensors keep the state to go back to, and every message carries its
   grant's number, so nothing of a dropped grant can count.

So every recorded round went exactly as planned, and the plans alone replay a run with real faults.
"""

from dremnet.coordinator.membership.member import ConnectionId, Member
from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.rounds.agenda import Agenda
from dremnet.coordinator.rounds.grant import Grant, PendingTick
from dremnet.coordinator.rounds.links import LinkMonitor
from dremnet.coordinator.rounds.reception import ServerContext
from dremnet.coordinator.rounds.stragglers import Stragglers
from dremnet.coordinator.rounds.timekeeper import SensorNews, Timekeeper
from dremnet.coordinator.scenario import Scenario
from dremnet.node.protocol import messages
from dremnet.node.protocol.codec import MalformedError, are_floats
from dremnet.node.protocol.messages import Message, Ready, Report, Share, Welcome


class Barrier(Timekeeper):
    def __init__(self, recorder: Recorder, context: ServerContext) -> None:
        super().__init__(recorder, context)
        self._agenda = Agenda(recorder, self._planner, self.last_reports, context.service)
        self._links = LinkMonitor(recorder, self._attendance, self._detector, context.service)
        self._stragglers = Stragglers(recorder)
        self._grant: Grant | None = None
        self._recorded: Grant | None = None
        self._serial = context.first_grant

    @property
    def is_over(self) -> bool:
        return self._ledger.round >= self._agenda.last_round

    def begun_round(self, now: float) -> int | None:
        if not self.started or self._agenda.is_resting:
            return None
        return self._grant.rounds[-1] if self._grant else self._ledger.round

    def first_open_round(self, now: float) -> int:
        return self._ledger.round + 1

    def change_faults(self, scenario: Scenario, now: float) -> None:
        """Apply new faults from the first round that is not on record, and plan it again."""
        self._recorder.change_faults(scenario, self._ledger.round + 1)
        self._planner.change_faults(scenario)
        self._agenda.note_changed_faults()
        for member in self.roster.members.values():
            member.note_changed_faults()
        if self.started:
            self._grant = None
            self._advance(now)

    def news(self) -> dict[int, SensorNews]:
        ready, times = self.roster.ready(), self._recorded.answer_times() if self._recorded else {}
        return {
            sensor: SensorNews(
                "in touch" if sensor in ready else "down",
                self._ledger.last_round_of(sensor),
                estimate,
                self._links.unheard_by(sensor),
                times.get(sensor),
            )
            for sensor, estimate in enumerate(self._recorder.estimates.tolist(), 1)
        }

    def next_wake(self, now: float) -> float:
        times = [self._detector.next_sweep]
        if self._grant:
            times += [when for when, _ in self._grant.withheld.values()]
        elif self._agenda.due > now:
            times.append(self._agenda.due)
        return min(times)

    def wake(self, now: float) -> None:
        if now >= self._detector.next_sweep:
            self._detector.sweep(now, self._grant)
            if self.started and self._grant and self._links.drop_dead(now):
                self._grant = None
        if grant := self._grant:
            for sensor, (when, pending) in list(grant.withheld.items()):
                if now >= when:
                    del grant.withheld[sensor]
                    self._send_tick(pending)
            if not self.started and self._grant and self._links.test_is_given_up(now):
                self._commit(grant, now)
        self._advance(now)

    def receive(
        self, connection: ConnectionId, key_owner: int, message: Message, now: float
    ) -> None:
        super().receive(connection, key_owner, message, now)
        if self._grant is None:
            self._advance(now)

    def _hear(self, member: Member, message: Message, now: float) -> None:
        grant = self._grant
        if isinstance(message, Report):
            self._take_report(member, message, now)
        elif isinstance(message, messages.Position):
            self.roster.answered(member, message)
            if grant is None or grant.is_on_track(member, message):
                member.note_position(message)
        elif isinstance(message, messages.Heard):
            k = grant.rounds.stop if grant else self._ledger.round + 1
            self._links.revive(message.senders, member.sensor, k, now)
        else:
            raise MalformedError("not a message for the coordinator")

    def _receivers_of(self, share: Share, sensors: tuple[int, ...]) -> list[Member]:
        grant = self._grant
        if grant is None or share.grant != grant.serial:
            self._ledger.counts["late"] += len(sensors)
            return []
        if not grant.members.keys() >= set(sensors):
            raise MalformedError("a message for a sensor that takes no part")
        return [grant.members[sensor] for sensor in sensors]

    def _welcome(self, sensor: int) -> Welcome:
        return self._reception.welcome(sensor, self._serial, self._agenda.last_round)

    def _take_ready(self, member: Member, ready: Ready, now: float) -> None:
        self._reception.take_ready(member, ready)
        for peer in self.roster.members.values():
            peer.forget_peer(member.sensor)
        self._agenda.note_newcomer()
        if not self.started:
            self._detector.progressed = True
            self._attendance.announce("joined", 0, member)

    def _note_loss(self, member: Member, reason: str) -> None:
        if self._grant and self._grant.members.get(member.sensor) is member:
            self._grant = None
        self._attendance.note_loss(member, self._ledger.round + self.started, reason)

    def _advance(self, now: float) -> None:
        """Open the next grant, if its time has come and its members are here."""
        agenda, attendance = self._agenda, self._attendance
        while self._grant is None and not (self.is_over or agenda.is_resting):
            if not self.started:
                if not attendance.has_quorum(now):
                    return
                self._open([self._links.test_round(self._planner.topology)], now)
            elif now >= agenda.due and attendance.settle(self._ledger.round + 1, now):
                self._open(agenda.plan(attendance, self._links.out_of_use(now), now), now)
            else:
                return

    def _open(self, plans: list[RoundPlan], now: float) -> None:
        self._serial += 1
        floats = len(plans) * self._agenda.report_layout.floats if self.started else 0
        members = dict(self._attendance.present)
        self._grant = grant = Grant(self._serial, plans, floats, members, now)
        slowness = grant.lateness()
        for pending in grant.ticks(self._recorder, self._reception.settings_of):
            if (sensor := pending.member.sensor) in slowness:
                grant.withheld[sensor] = (now + slowness[sensor], pending)
            else:
                self._send_tick(pending)
        if not grant.members:
            self._commit(grant, now)

    def _send_tick(self, pending: PendingTick) -> None:
        member, tick, introduced = pending
        member.note_tick(introduced)
        self.roster.send(member, tick)

    def _take_report(self, member: Member, report: Report, now: float) -> None:
        grant = self._grant
        if grant and report.grant == grant.serial and grant.members.get(member.sensor) is member:
            if member.sensor in grant.reports or not are_floats(report.estimates, grant.floats):
                raise MalformedError("not this grant's estimates")
            grant.reports[member.sensor], grant.reported_at[member.sensor] = report, now
            member.note_report()
            self._detector.progressed = True
        if report.late or report.malformed:
            self._ledger.counts["late"] += report.late
            self._ledger.counts["malformed"] += report.malformed
        if grant and len(grant.reports) == len(grant.members):
            self._commit(grant, now)

    def _commit(self, grant: Grant, now: float) -> None:
        self._grant = None
        if self.started:
            self._recorded = grant
            self._agenda.record(grant, now)
            self._stragglers.observe(grant, now)
            if self._context.surveys and not self.is_over:
                self.surveyor.ask(grant.members, now, at_once=self._agenda.is_resting)
        else:
            self.started = True
            self._attendance.announce_start()
