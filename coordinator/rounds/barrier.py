"""The barrier: the coordinator's round logic. It has no sockets, and is told the time.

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

The server calls `receive` for each message, and `wake` at the time that `next_wake` gives. The
tests do the same in memory, with a clock of their own.
"""

from itertools import zip_longest

from dremnet.coordinator.membership.attendance import Attendance
from dremnet.coordinator.membership.member import ConnectionId, Member, Stage
from dremnet.coordinator.membership.roster import Roster
from dremnet.coordinator.planning.planner import Planner, RoundPlan
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.rounds.agenda import Agenda
from dremnet.coordinator.rounds.failure_detector import FailureDetector
from dremnet.coordinator.rounds.grant import Grant, PendingTick
from dremnet.coordinator.rounds.links import LinkMonitor
from dremnet.coordinator.rounds.reception import BarrierContext, Reception, sensor_error
from dremnet.coordinator.rounds.stragglers import Stragglers
from dremnet.coordinator.rounds.surveyor import Surveyor
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.output import printable
from dremnet.node.protocol import messages
from dremnet.node.protocol.codec import MalformedError, are_floats, decode_as
from dremnet.node.protocol.messages import Message, Ready, Report, Share, Welcome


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
            recorder, self.roster, self._planner, context.processes, service
        )
        self._detector = FailureDetector(self.roster, self._scenario.network.deadline)
        self._links = LinkMonitor(recorder, self._attendance, self._detector, service)
        self._stragglers = Stragglers(recorder)
        self.surveyor = Surveyor(recorder, self.roster, self.last_reports)
        self._grant: Grant | None = None
        self._recorded: Grant | None = None
        self._serial = context.first_grant
        self.started = self._ledger.round > 0

    @property
    def is_over(self) -> bool:
        return self._ledger.round >= self._agenda.last_round

    @property
    def granted_round(self) -> int | None:
        """The last that sensors have been told to do, or None while rounds wait for sensors."""
        if not self.started or self._agenda.is_resting:
            return None
        return self._grant.rounds[-1] if self._grant else self._ledger.round

    def change_faults(self, scenario: Scenario, now: float) -> None:
        """They apply from the first round that is not on record, which is planned again."""
        self._recorder.change_faults(scenario, self._ledger.round + 1)
        self._planner.change_faults(scenario)
        self._agenda.note_changed_faults()
        for member in self.roster.members.values():
            member.note_changed_faults()
        if self.started:
            self._grant = None
            self._advance(now)

    def change_keys(self, public_keys: tuple[bytes, ...], now: float) -> None:
        before, self._reception.public_keys = self._reception.public_keys, public_keys
        for sensor, (old, new) in enumerate(zip_longest(before, public_keys), 1):
            if old and old != new:
                self._recorder.event("key_revoked", self._ledger.round, node=sensor)
                self.roster.expel(sensor)
            if new and old != new:
                self._recorder.event("key_added", self._ledger.round, node=sensor)
        for member in list(self.roster.members.values()):
            self.roster.send(member, messages.Keys(public_keys))
        self._advance(now)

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
            self._dispatch(member, message, now)
        if self._grant is None:
            self._advance(now)

    def _dispatch(self, member: Member, message: Message, now: float) -> None:
        grant = self._grant
        if isinstance(message, messages.Relay):
            self._relay(member, message)
        elif isinstance(message, messages.Status):
            self.roster.answered(member, message)
            if grant is None or grant.is_on_track(member, message):
                member.note_status(message)
        elif isinstance(message, messages.Heard):
            k = grant.rounds.stop if grant else self._ledger.round + 1
            self._links.revive(message.senders, member.sensor, k, now)
        elif isinstance(message, messages.Interim):
            self.surveyor.take(member.sensor, message, now)
        elif isinstance(message, Ready) and member.stage is Stage.JOINING:
            self._take_ready(member, message)
        elif isinstance(message, messages.Leaving):
            if message.exit_status and self._context.processes:
                raise sensor_error(member.sensor, printable(message.reason), message.exit_status)
            self.roster.lose(member, printable(message.reason))
        else:
            raise MalformedError("not a message for the coordinator")

    def _relay(self, sender: Member, relay: messages.Relay) -> None:
        """Pass a peer's message on to outbound-only sensors, which cannot check who sent it."""
        grant = self._grant
        share = decode_as(Share, relay.share)
        if share.sender != sender.sensor:
            raise MalformedError("a member spoke as another")
        if grant is None or share.grant != grant.serial:
            self._ledger.counts["late"] += len(relay.receivers)
            return
        receivers = [grant.members.get(receiver) for receiver in relay.receivers]
        outbound_only = [member for member in receivers if member and member.is_outbound_only]
        if len(outbound_only) < len(receivers):
            raise MalformedError("only messages to an outbound-only sensor are forwarded")
        for member in outbound_only:
            self.roster.send(member, share)
        if share.round:
            self._ledger.counts["relayed"] += len(outbound_only)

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
            elif now >= agenda.due and attendance.settle(self._ledger.round + 1, now):
                self._open(agenda.plan(attendance, self._links.out_of_use(now), now), now)
            else:
                return

    def _open(self, plans: list[RoundPlan], now: float) -> None:
        self._serial += 1
        floats = len(plans) * self._agenda.floats_per_round if self.started else 0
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
