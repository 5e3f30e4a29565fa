"""The coordinator's round logic. It has no sockets, and is told the time.

The barrier grants the next round (or several) to the sensors that are present, saying exactly which
messages count. When all have reported, the rounds are recorded and the next are granted. If a
sensor or a link is lost first, the grant is dropped, and the same rounds are granted again without
it. Sensors keep the state to do so. Every recorded round is therefore precisely as planned, which
is what makes a run with real faults replayable.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from dremnet.coordinator.membership.attendance import Attendance, Processes
from dremnet.coordinator.membership.failure_detector import (
    SWEEPS_PER_DEADLINE,
    DeadLinks,
    FailureDetector,
)
from dremnet.coordinator.membership.member import ConnectionId, Member, Stage
from dremnet.coordinator.membership.roster import Roster, Send
from dremnet.coordinator.planning.planner import Link, Planner, RoundPlan
from dremnet.coordinator.planning.stop_rule import StopRule
from dremnet.coordinator.record.observer import list_some
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.rounds.backlog import Backlog
from dremnet.coordinator.rounds.grant import Grant, PendingTick
from dremnet.coordinator.rounds.ticks import link_test
from dremnet.coordinator.scenario.writing import settings_toml
from dremnet.node.common.errors import DremnetError, InputError, RunError
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.common.text import printable
from dremnet.node.protocol.codec import are_floats, pack_floats
from dremnet.node.protocol.messages import (
    Address,
    Heard,
    Hello,
    Leaving,
    Message,
    Ready,
    Rejoin,
    Report,
    Status,
    Welcome,
)
from dremnet.node.protocol.schema import MalformedError
from dremnet.node.transport.addresses import Endpoint, is_ip


@dataclass(frozen=True)
class BarrierContext:
    """What the barrier needs to know of the place where it runs."""

    send: Send
    first_grant: int  # far from any other coordinator's, so that their frames cannot be mistaken
    public_keys: tuple[bytes, ...] = ()
    wildcard: str = ""
    processes: Processes | None = None


class Barrier:
    def __init__(self, recorder: Recorder, context: BarrierContext) -> None:
        self._recorder, self._context = recorder, context
        self._scenario, self._ledger = recorder.scenario, recorder.ledger
        network = self._scenario.network
        self._planner = Planner(self._scenario)
        self._stop_rule = StopRule(
            self._scenario, self._planner.topology.period, self._ledger.round
        )
        takes_backlog = self._scenario.round_step().algorithm.takes_backlog
        on_files = self._scenario.source.kind == "files"
        self._backlog = (
            Backlog(self._scenario.sensors, self._ledger) if takes_backlog and on_files else None
        )
        self.last_reports: dict[int, Report] = {}  # each sensor's, of those that are on record
        self.roster = Roster(
            self._scenario.sensors, context.send, self._welcome, self._note_loss, self.note_refusal
        )
        self._attendance = Attendance(
            recorder, self.roster, self._planner.faults, context.processes
        )
        self._detector = FailureDetector(self.roster, network.deadline)
        self._dead_links = DeadLinks(network.deadline)
        self._grant: Grant | None = None
        self._serial = context.first_grant
        self.started = self._ledger.round > 0
        self._clock_origin: float | None = None
        self._due = 0.0
        self._refusals: set[str] = set()

    @property
    def is_over(self) -> bool:
        return self._ledger.round >= self._stop_rule.last_round

    def next_wake(self, now: float) -> float:
        """When `wake` has something to do, short of a limit running out."""
        times = [self._detector.next_sweep]
        if self._grant:
            times += [when for when, _ in self._grant.withheld.values()]
        elif self._due > now:
            times.append(self._due)
        return min(times)

    def wake(self, now: float) -> None:
        if now >= self._detector.next_sweep:
            self._detector.sweep(now, self._grant)
            if self.started:
                self._drop_dead_links(now)
        if grant := self._grant:
            for sensor, (when, pending) in list(grant.withheld.items()):
                if now >= when:
                    del grant.withheld[sensor]
                    self._send_tick(pending)
            if not self.started and self._grant:
                self._await_links(now)
        self._advance(now)

    def receive(
        self, connection: ConnectionId, key_owner: int, message: Message, now: float
    ) -> None:
        """Raises MalformedError, having changed nothing, for a message that makes no sense."""
        member = self.roster.member_at(connection, key_owner)
        if isinstance(message, Report) and member:
            self._take_report(member, message, now)
        elif isinstance(message, Hello):
            self.roster.greet(connection, key_owner, message)
        elif member is None:
            self._context.send(connection, Rejoin())
        elif isinstance(message, Status):
            self.roster.answered(member, message)
            if self._grant is None or self._grant.explains(member, message):
                member.note_status(message)
        elif isinstance(message, Heard):
            self._revive_links(message.senders, member.sensor, now)
        elif isinstance(message, Ready) and member.stage is Stage.JOINING:
            self._take_ready(member, message)
        elif isinstance(message, Leaving):
            if message.exit_status and self._context.processes:
                raise sensor_error(member.sensor, printable(message.reason), message.exit_status)
            self.roster.lose(member, printable(message.reason))
        else:
            raise MalformedError("not a message for the coordinator")
        if self._grant is None:
            self._advance(now)

    def note_refusal(self, reason: str) -> None:
        """Each reason is logged once, so that a stranger cannot fill the disk."""
        if reason not in self._refusals and len(self._refusals) < 1000:
            self._refusals.add(reason)
            self._recorder.event("refused", self._ledger.round, reason=reason)

    def _welcome(self, sensor: int) -> Welcome:
        return Welcome(
            settings=settings_toml(self._scenario, sensor),
            run=self._recorder.run_id,
            grant=self._serial,
            next_round=min(self._ledger.round + 1, self._stop_rule.last_round),
            last_round=self._ledger.last_round_of(sensor),
            estimate=pack_floats(self._recorder.estimates[sensor - 1]),
            deadline=self._scenario.network.deadline,
            public_keys=self._context.public_keys,
            wildcard=self._context.wildcard,
        )

    def _take_ready(self, member: Member, ready: Ready) -> None:
        if (ready.host and not is_ip(ready.host)) or not 0 < ready.port < 1 << 16:
            raise MalformedError("not an address")
        state_reset = ready.state_reset and self._ledger.last_round_of(member.sensor) > 0
        member.become_ready(Address(member.sensor, ready.host, ready.port), state_reset, ready.live)
        for peer in self.roster.members.values():
            peer.forget_peer(member.sensor)
        if not self.started:
            self._detector.progressed = True
            self._attendance.announce("joined", 0, member)
        if ready.live and not self._scenario.period:
            self._recorder.observer.notice(
                f"Sensor {member.sensor} reads a live stream, but rounds do not wait for rows. "
                "Pace them with --period SECONDS."
            )

    def _note_loss(self, member: Member, reason: str) -> None:
        if self._grant and self._grant.members.get(member.sensor) is member:
            self._grant = None
        self._attendance.note_loss(member, self._ledger.round + self.started, reason)

    def _advance(self, now: float) -> None:
        """Open the next grant, if its time has come and its members are here."""
        while self._grant is None and not self.is_over:
            if not self.started:
                if not self._attendance.all_joined(now):
                    return
                with wrap_errors("The topology"):
                    links = link_test(self._planner.topology, self._scenario.rounds)
                self._open([links], now)
            elif now >= self._due and self._attendance.call(self._ledger.round + 1, now):
                self._open(self._plan(now), now)
            else:
                return

    def _plan(self, now: float) -> list[RoundPlan]:
        if self._clock_origin is None:
            self._clock_origin, self._due = now - self._ledger.seconds, now
        first = self._ledger.round + 1
        reach = 1 if self._scenario.period else self._scenario.network.lookahead
        last = min(first + reach - 1, self._stop_rule.last_round)
        rounds = range(first, self._planner.faults.same_crashes_until(first, last) + 1)
        present, scripted = self._attendance.present, self._planner.faults.returning(first)
        backlog = self._backlog.plan(present, scripted) if self._backlog else {}
        state_reset = [sensor for sensor, member in present.items() if member.state_reset]
        for sender, receiver in self._dead_links.due_for_redial(now):
            if sender in self.roster.members:
                self.roster.members[sender].forget_peer(receiver)
        down, broken = self._attendance.absent(), tuple(self._dead_links.links)
        up_since = self._ledger.up_since(state_reset)
        plans = list(self._planner.plan(rounds, up_since, down, state_reset, broken))
        if backlog or state_reset:
            feeds = (s for s in state_reset if present[s].live and s not in scripted)
            feed_reset = {sensor: self._rows_read(sensor) for sensor in feeds}
            plans[0] = replace(plans[0], backlog=backlog, feed_reset=feed_reset)
        return plans

    def _rows_read(self, sensor: int) -> int | None:
        report = self.last_reports.get(sensor)
        return report.rows_used + report.rows_waiting if report else None

    def _open(self, plans: list[RoundPlan], now: float) -> None:
        self._serial += 1
        floats = len(plans) * self._scenario.dimension if self.started else 0
        self._grant = grant = Grant(self._serial, plans, floats, dict(self._attendance.present))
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
            grant.reports[member.sensor] = report
            member.note_report()
            self._detector.progressed = True
        if report.late or report.malformed:
            self._ledger.counts["late"] += report.late
            self._ledger.counts["malformed"] += report.malformed
        if grant and len(grant.reports) == len(grant.members):
            self._commit(grant, now)

    def _revive_links(self, senders: tuple[int, ...], receiver: int, now: float) -> None:
        for sender in senders:
            if self._dead_links.revive((sender, receiver), now):
                k = self._grant.rounds.stop if self._grant else self._ledger.round + 1
                self._recorder.event("link_restored", k, link=[sender, receiver])

    def _commit(self, grant: Grant, now: float) -> None:
        self._grant = None
        if not self.started:
            self.started = True
            self._recorder.event("started", 0)
            return
        assert self._clock_origin is not None
        rounds, estimates = len(grant.plans), grant.estimates(self._recorder.estimates)
        self.last_reports |= grant.reports
        ends = [report.data_ended for report in grant.reports.values()]
        data_ended = max(ends, default=0) if all(ends) else 0
        began, took = self._ledger.seconds, now - self._clock_origin - self._ledger.seconds
        for index, plan in enumerate(grant.plans):
            if not self.is_over:
                entry = self._ledger.enter(plan, began + took * (index + 1) / rounds)
                self._recorder.add(entry, estimates[index], self._ledger.notable)
                self._stop_rule.observe(plan, estimates[index], data_ended)
        for sensor in grant.plans[0].state_reset:
            grant.members[sensor].note_reset_recorded()
        if self._backlog:
            self._backlog.note_recorded(grant.plans[0])
        # After a stall the pace resumes; it does not rush to catch up.
        self._due = max(self._due + self._scenario.period, now)

    def _drop_dead_links(self, now: float) -> None:
        if self._grant is None:
            return
        deadline = self._scenario.network.deadline
        for link in self._detector.stuck_links(SWEEPS_PER_DEADLINE):
            reason = f"nothing came through for {deadline:g} s ({self._name_links([link])})"
            self._recorder.event("link_lost", self._ledger.round + 1, link=link, reason=reason)
            self._dead_links.add(link, now)
            self._grant = None

    def _await_links(self, now: float) -> None:
        limit, stuck = self._scenario.network.link_timeout, self._detector.stuck_links(1)
        expired = self._attendance.waiting.has_expired(
            "links", limit, now, lambda: self._name_links(stuck)
        )
        if expired and stuck:
            raise RunError(
                f"Gave up after {limit:g} s on {self._name_links(stuck)}. Open the receiver's port "
                "in its firewall, or give it --bind or --advertise; --link-timeout sets this limit."
            )

    def _name_links(self, links: Iterable[Link]) -> str:
        names = []
        for sender, receiver in links:
            address = self._attendance.present[receiver].address
            assert address
            where = Endpoint(address.host or "the coordinator's machine", address.port)
            names.append(f"the link from sensor {sender} to sensor {receiver} at {where}")
        return list_some(names, "; ")


def sensor_error(sensor: int, text: str, exit_status: int) -> DremnetError:
    kind = InputError if exit_status == InputError.exit_status else RunError
    return kind(f"Sensor {sensor}: {text}")
