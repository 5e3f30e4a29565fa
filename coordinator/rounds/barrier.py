"""The coordinator's round logic. It has no sockets, and is told the time.

The barrier grants the next round (or several) to the sensors that are present, saying exactly which
messages count. When all have reported, the rounds are recorded and the next are granted. If a
sensor or a link is lost first, the grant is dropped, and the same rounds are granted again without
it. Sensors keep the state to do so. Every recorded round is therefore precisely as planned, which
is what makes a run with real faults replayable.
"""

from dremnet.coordinator.membership.attendance import Attendance
from dremnet.coordinator.membership.failure_detector import FailureDetector
from dremnet.coordinator.membership.member import ConnectionId, Member, Stage
from dremnet.coordinator.membership.roster import Roster
from dremnet.coordinator.planning.planner import Planner, RoundPlan
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.rounds.agenda import Agenda
from dremnet.coordinator.rounds.context import BarrierContext
from dremnet.coordinator.rounds.grant import Grant, PendingTick
from dremnet.coordinator.rounds.links import LinkWatch
from dremnet.coordinator.rounds.reception import Reception, sensor_error
from dremnet.coordinator.rounds.relay import forward
from dremnet.coordinator.rounds.stragglers import Stragglers
from dremnet.node.common.output import printable
from dremnet.node.protocol import messages
from dremnet.node.protocol.codec import MalformedError, are_floats
from dremnet.node.protocol.messages import Message, Ready, Report, Welcome


class Barrier:
    def __init__(self, recorder: Recorder, context: BarrierContext) -> None:
        self._recorder, self._context = recorder, context
        self._scenario, self._ledger = recorder.scenario, recorder.ledger
        self._planner, service = Planner(self._scenario), context.service
        self._agenda = Agenda(recorder, self._planner, service)
        self._reception = Reception(recorder, context)
        self.last_reports = self._agenda.last_reports
        self.note_refusal = self._reception.note_refusal
        self.roster = Roster(
            self._scenario.sensors, context.send, self._welcome, self._note_loss, self.note_refusal
        )
        self._attendance = Attendance(
            recorder, self.roster, self._planner.faults, context.processes, service
        )
        self._detector = FailureDetector(self.roster, self._scenario.network.deadline)
        self._links = LinkWatch(recorder, self._attendance, self._detector, service)
        self._stragglers = Stragglers(recorder)
        self._grant: Grant | None = None
        self._recorded: Grant | None = None
        self._serial = context.first_grant
        self.started = self._ledger.round > 0

    @property
    def is_over(self) -> bool:
        return self._ledger.round >= self._agenda.last_round

    def answer_times(self) -> dict[int, float]:
        """The seconds that each sensor took over the last recorded grant."""
        return self._recorded.answer_times() if self._recorded else {}

    def next_wake(self, now: float) -> float:
        """When `wake` has something to do, short of a limit running out."""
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
        """Raises MalformedError, having changed nothing, for a message that makes no sense."""
        member = self.roster.member_at(connection, key_owner)
        if isinstance(message, Report) and member:
            self._take_report(member, message, now)
        elif isinstance(message, messages.Hello):
            self.roster.greet(connection, key_owner, message)
        elif member is None:
            self._context.send(connection, messages.Rejoin())
        else:
            self._hear(member, message, now)
        if self._grant is None:
            self._advance(now)

    def _hear(self, member: Member, message: Message, now: float) -> None:
        grant = self._grant
        if isinstance(message, messages.Relay):
            forward(message, member, grant, self.roster, self._ledger)
        elif isinstance(message, messages.Status):
            self.roster.answered(member, message)
            if grant is None or grant.explains(member, message):
                member.note_status(message)
        elif isinstance(message, messages.Heard):
            k = grant.rounds.stop if grant else self._ledger.round + 1
            self._links.revive(message.senders, member.sensor, k, now)
        elif isinstance(message, Ready) and member.stage is Stage.JOINING:
            self._take_ready(member, message)
        elif isinstance(message, messages.Leaving):
            if message.exit_status and self._context.processes:
                raise sensor_error(member.sensor, printable(message.reason), message.exit_status)
            self.roster.lose(member, printable(message.reason))
        else:
            raise MalformedError("not a message for the coordinator")

    def _welcome(self, sensor: int) -> Welcome:
        return self._reception.welcome(sensor, self._serial, self._agenda.last_round)

    def _take_ready(self, member: Member, ready: Ready) -> None:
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
            elif now >= agenda.due and attendance.call(self._ledger.round + 1, now):
                self._open(agenda.plan(attendance, self._links.out_of_use(now), now), now)
            else:
                return

    def _open(self, plans: list[RoundPlan], now: float) -> None:
        self._serial += 1
        floats = len(plans) * self._scenario.dimension if self.started else 0
        members = dict(self._attendance.present)
        self._grant = grant = Grant(self._serial, plans, floats, members, now)
        slowness = self._planner.faults.slowness(grant.rounds)
        for pending in grant.ticks(self._recorder.durable_round):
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
        else:
            self.started = True
            self._attendance.announce_start()
