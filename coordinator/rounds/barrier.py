"""The barrier: one way to keep time. It has no sockets, and is told the time.

How a run works. Sensors exchange their messages directly. The coordinator tells them whose
messages count in each round, keeps the rounds in step, and records the estimates.

1. Joining. A sensor says Hello, gets a Welcome with its settings, and answers Ready with its
   address. The `Roster` holds the members. Once a quorum is there, round 0 tests the links.
2. Granting. `Attendance` settles who takes part, and the `Planner` plans the next round, or up to
   `lookahead` of them, faults included. That is a `Grant`. Each member gets a Tick, which names
   exactly the messages to send and to wait for.
3. Recording. When every member has sent its Report, the rounds are recorded, and the next grant
   is opened.
4. Failing. A sensor never gives up on a peer. The `Roster` probes the sensors and finds a silent
   one, and the `LinkMonitor` finds a dead link in their answers. The grant is then dropped, and the
   same rounds are granted again without what has failed. Sensors keep the state to go back to, and
   every message carries its grant's number, so nothing of a dropped grant can count.

So every recorded round went exactly as planned, and the plans alone replay a run with real faults.
"""

from dataclasses import replace

from dremnet.coordinator.membership.attendance import ServerContext
from dremnet.coordinator.membership.roster import ConnectionId, Member
from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.record.schema import SensorNews
from dremnet.coordinator.rounds.backlog import Backlog
from dremnet.coordinator.rounds.grant import Grant
from dremnet.coordinator.rounds.links import LinkMonitor
from dremnet.coordinator.rounds.stragglers import Stragglers
from dremnet.coordinator.rounds.timekeeper import Timekeeper, data_ended, rows_read
from dremnet.coordinator.scenario import Scenario
from dremnet.node.protocol import messages
from dremnet.node.protocol.codec import MalformedError, are_floats
from dremnet.node.protocol.messages import Message, Ready, Report, Share, Welcome


class Barrier(Timekeeper):
    def __init__(self, recorder: Recorder, context: ServerContext) -> None:
        super().__init__(recorder, context)
        rule = self._scenario.round_step()
        self._layout = rule.report_layout
        self._backlog = None
        if self._scenario.source.is_data and rule.algorithm.settings.late_rows == "backlog":
            self._backlog = Backlog(self._scenario.sensors, self._ledger)
        self._links = LinkMonitor(recorder, self._attendance, context.service)
        self._stragglers = Stragglers(recorder)
        self._grant: Grant | None = None
        self._recorded: Grant | None = None
        self._serial = context.first_grant
        self._due = 0.0  # when the next round may start
        # `ledger.seconds` counts from this time. It is set anew after a rest, which must not count.
        self._origin: float | None = None
        self._is_resting = False  # a service has nothing to do until a sensor joins
        self._has_newcomer = False  # a sensor has joined since the latest grant was planned

    @property
    def is_over(self) -> bool:
        return self._ledger.round >= self._stop_rule.last_round

    def begun_round(self, now: float) -> int | None:
        if not self.started or self._is_resting:
            return None
        return self._grant.rounds[-1] if self._grant else self._ledger.round

    def first_open_round(self, now: float) -> int:
        return self._ledger.round + 1

    def change_faults(self, scenario: Scenario, now: float) -> None:
        """Apply new faults from the first round that is not on record, and plan it again."""
        self._apply_faults(scenario, self._ledger.round + 1)
        for member in self.roster.members.values():
            # Drop any reset that the former faults asked for. The new faults may ask for it again.
            member.has_old_faults, member.state_reset = True, member.came_without_state
        if self.started:
            self._grant = None
            self._advance(now)

    def news(self) -> dict[int, SensorNews]:
        ready, times = self.roster.ready(), self._recorded.answer_times() if self._recorded else {}
        return {
            sensor: SensorNews(
                contact="in touch" if sensor in ready else "down",
                round=self._ledger.last_round_of(sensor),
                estimate=estimate,
                unheard=self._links.unheard_by(sensor),
                answer_seconds=times.get(sensor),
            )
            for sensor, estimate in enumerate(self._recorder.estimates.tolist(), 1)
        }

    def next_wake(self, now: float) -> float:
        times = [self.roster.next_sweep]
        if self._grant:
            times += self._grant.withheld.values()
        elif self._due > now:
            times.append(self._due)
        return min(times)

    def wake(self, now: float) -> None:
        if now >= self.roster.next_sweep:
            self._links.count_stuck(self._grant, now, self.roster.progressed)
            self.roster.sweep(now)
            if self.started and self._grant and self._links.drop_dead(now):
                self._grant = None
        if grant := self._grant:
            for sensor, when in list(grant.withheld.items()):
                if now >= when:
                    del grant.withheld[sensor]
                    self._send_tick(grant, grant.members[sensor])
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
            is_on_track = grant is None or grant.is_on_track(member, message)
            self.roster.take_position(member, message, is_on_track)
        elif isinstance(message, messages.Heard):
            k = grant.rounds.stop if grant else self._ledger.round + 1
            for sender in message.senders:
                self._links.revive((sender, member.sensor), k, now)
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

    # Joining and leaving

    def _welcome(self, sensor: int) -> Welcome:
        return super()._welcome(sensor)._replace(grant=self._serial)

    def _take_ready(self, member: Member, ready: Ready, now: float) -> None:
        super()._take_ready(member, ready, now)
        for peer in self.roster.members.values():
            peer.knows.discard(member.sensor)
        self._has_newcomer = True
        if self._is_resting:
            self._is_resting, self._origin = False, None
        if not self.started:
            self.roster.progressed = True

    def _note_loss(self, member: Member, reason: str) -> None:
        if self._grant and self._grant.members.get(member.sensor) is member:
            self._grant = None
        self._attendance.note_loss(member, self._ledger.round + 1 if self.started else 0, reason)

    # Granting

    def _advance(self, now: float) -> None:
        """Open the next grant, if its time has come and its members are here."""
        while self._grant is None and not (self.is_over or self._is_resting):
            if not self.started:
                if not self._attendance.has_quorum(now):
                    return
                self._open([self._links.test_round(self._planner.topology)], now)
            elif now >= self._due and self._attendance.settle(self._ledger.round + 1, now):
                self._open(self._plan(now), now)
            else:
                return

    def _plan(self, now: float) -> list[RoundPlan]:
        """The rounds of the next grant. It ends early where a scripted crash begins or ends."""
        if self._origin is None:
            self._origin, self._due = now - self._ledger.seconds, now
        first, self._has_newcomer = self._ledger.round + 1, False
        reach = 1 if self._scenario.period else self._scenario.network.lookahead
        last = min(first + reach - 1, self._stop_rule.last_round)
        faults, present = self._planner.faults, self._attendance.present
        rounds = range(first, faults.same_members_until(first, last) + 1)
        backlog = {}
        if self._backlog:
            # As in the simulator, a sensor whose outage was scripted gets no backlog.
            scripted = faults.ids(first, "reset") | faults.ids(first - 1, "down")
            backlog = self._backlog.plan(present, scripted)
        state_reset = [sensor for sensor, member in present.items() if member.state_reset]
        up_since, absent = self._ledger.up_since(state_reset), self._attendance.absent()
        broken = self._links.out_of_use(now)
        plans = list(self._planner.plan(rounds, up_since, absent, state_reset, broken))
        if backlog or state_reset:
            feeds = (s for s in state_reset if present[s].live and present[s].came_without_state)
            feed_reset = {sensor: rows_read(self.last_reports.get(sensor)) for sensor in feeds}
            plans[0] = replace(plans[0], backlog=backlog, feed_reset=feed_reset)
        return plans

    def _open(self, plans: list[RoundPlan], now: float) -> None:
        self._serial += 1
        self._grant = grant = Grant(self._serial, plans, dict(self._attendance.present), now)
        for member in grant.members.values():
            if member.sensor not in grant.withheld:
                self._send_tick(grant, member)
        if not grant.members:
            self._commit(grant, now)

    def _send_tick(self, grant: Grant, member: Member) -> None:
        self.roster.send(member, grant.issue_tick(member, self._recorder))

    # Recording

    def _take_report(self, member: Member, report: Report, now: float) -> None:
        grant = self._grant
        if grant and report.grant == grant.serial and grant.members.get(member.sensor) is member:
            floats = len(grant.plans) * self._layout.floats if self.started else 0
            if member.sensor in grant.reports or not are_floats(report.estimates, floats):
                raise MalformedError("not this grant's estimates")
            grant.reports[member.sensor], grant.reported_at[member.sensor] = report, now
            member.note_answer()
            self.roster.progressed = True
        self._ledger.counts["late"] += report.late
        self._ledger.counts["malformed"] += report.malformed
        if grant and len(grant.reports) == len(grant.members):
            self._commit(grant, now)

    def _commit(self, grant: Grant, now: float) -> None:
        self._grant = None
        if self.started:
            self._recorded = grant
            self._record(grant, now)
            self._stragglers.observe(grant, now)
            if self._context.surveys and not self.is_over:
                self.surveyor.ask(grant.members, now, at_once=self._is_resting)
        else:
            self.started = True
            self._attendance.announce_start()

    def _record(self, grant: Grant, now: float) -> None:
        assert self._origin is not None
        ledger, stop_rule, first = self._ledger, self._stop_rule, grant.plans[0]
        reported = self._layout.read(grant.reports, len(grant.plans), self._recorder.estimates)
        self.last_reports |= grant.reports
        ended = data_ended(grant.reports.values())
        began, took = ledger.seconds, now - self._origin - ledger.seconds
        for index, plan in enumerate(grant.plans):
            if ledger.round < stop_rule.last_round:
                estimates, speaks, metrics = reported[index]
                entry = ledger.enter(plan, began + took * (index + 1) / len(reported), speaks)
                self._recorder.add(entry, estimates, ledger.notable, metrics)
                stop_rule.observe(plan, estimates, ended)
        for member in (grant.members[sensor] for sensor in first.state_reset):
            member.state_reset = member.came_without_state = False
        # The summary lists feed resets too, but a service may never write a summary.
        for sensor in first.feed_reset:
            self._recorder.event("feed_reset", first.round, node=sensor)
        if self._backlog:
            self._backlog.note_recorded(first)
        # After a stall the pace resumes; it does not rush to catch up.
        self._due = max(self._due + self._scenario.period, now)
        if self.is_over and self._may_get_more(grant.members.values()):
            self._rest()

    def _rest(self) -> None:
        self._stop_rule = self._new_stop_rule()
        if not self._has_newcomer:
            self._is_resting = True
            self._recorder.flush_last_round()
            self._recorder.event("resting", self._ledger.round)
