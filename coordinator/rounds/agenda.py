"""Plans the next grant's rounds, records a finished grant, and decides when the run ends."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from dremnet.coordinator.membership.attendance import Attendance
from dremnet.coordinator.membership.member import Member
from dremnet.coordinator.planning.planner import Link, Planner, RoundPlan
from dremnet.coordinator.planning.stop_rule import StopRule
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.metrics import with_metrics
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.rounds.grant import Grant
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.node.protocol.messages import Report


class Agenda:
    def __init__(
        self, recorder: Recorder, planner: Planner, last_reports: dict[int, Report], service: bool
    ) -> None:
        self._recorder, self._planner, self._service = recorder, planner, service
        self._scenario, self._ledger = recorder.scenario, recorder.ledger
        self._stop_rule = self._new_stop_rule()
        rule = self._scenario.round_step()
        self.report_layout = rule.report_layout
        self._backlog = None
        if self._scenario.source.is_data and rule.algorithm.settings.late_rows == "backlog":
            self._backlog = Backlog(self._scenario.sensors, self._ledger)
        self._last_reports = last_reports
        self.due = 0.0  # when the next round may start
        self.is_resting = False  # a service has nothing to do until a sensor joins
        self._has_newcomer = False  # a sensor has joined since the latest grant was planned
        self._clock_origin: float | None = None

    @property
    def last_round(self) -> int:
        return self._stop_rule.last_round

    def plan(self, attendance: Attendance, broken: Collection[Link], now: float) -> list[RoundPlan]:
        """The rounds of the next grant. It ends early where a scripted crash begins or ends."""
        if self._clock_origin is None:
            self._clock_origin, self.due = now - self._ledger.seconds, now
        first, self._has_newcomer = self._ledger.round + 1, False
        reach = 1 if self._scenario.period else self._scenario.network.lookahead
        last = min(first + reach - 1, self.last_round)
        rounds = range(first, self._planner.faults.same_members_until(first, last) + 1)
        present, ids = attendance.present, self._planner.faults.ids
        # As in the simulator, a sensor whose outage was scripted gets no backlog.
        scripted = ids(first, "reset") | ids(first - 1, "down")
        backlog = self._backlog.plan(present, scripted) if self._backlog else {}
        state_reset = [sensor for sensor, member in present.items() if member.state_reset]
        up_since = self._ledger.up_since(state_reset)
        plans = list(self._planner.plan(rounds, up_since, attendance.absent(), state_reset, broken))
        if backlog or state_reset:
            feeds = (s for s in state_reset if present[s].live and present[s].came_without_state)
            feed_reset = {sensor: self._rows_read(sensor) for sensor in feeds}
            plans[0] = replace(plans[0], backlog=backlog, feed_reset=feed_reset)
        return plans

    def record(self, grant: Grant, now: float) -> None:
        """Take in a grant whose members have all reported."""
        assert self._clock_origin is not None
        ledger, stop_rule = self._ledger, self._stop_rule
        reported = grant.reported(self.report_layout, self._recorder.estimates)
        self._last_reports |= grant.reports
        ends = [report.data_ended for report in grant.reports.values()]
        data_ended = max(ends, default=0) if all(ends) else 0
        began, took = ledger.seconds, now - self._clock_origin - ledger.seconds
        for index, plan in enumerate(grant.plans):
            if ledger.round < stop_rule.last_round:
                estimates, speaks, metrics = reported[index]
                entry = ledger.enter(plan, began + took * (index + 1) / len(reported), speaks)
                self._recorder.add(with_metrics(entry, metrics), estimates, ledger.notable)
                stop_rule.observe(plan, estimates, data_ended)
        for sensor in grant.plans[0].state_reset:
            grant.members[sensor].note_reset_recorded()
        # The summary lists feed resets too, but a service may never write a summary.
        for sensor in grant.plans[0].feed_reset:
            self._recorder.event("feed_reset", grant.rounds.start, node=sensor)
        if self._backlog:
            self._backlog.note_recorded(grant.plans[0])
        # After a stall the pace resumes; it does not rush to catch up.
        self.due = max(self.due + self._scenario.period, now)
        if self._service and ledger.round >= stop_rule.last_round and self._may_get_more(grant):
            self._rest()

    def note_changed_faults(self) -> None:
        self._stop_rule = self._new_stop_rule()

    def note_newcomer(self) -> None:
        self._has_newcomer = True
        if self.is_resting:
            self.is_resting, self._clock_origin = False, None

    def _may_get_more(self, grant: Grant) -> bool:
        """Whether rows may yet come, from a feed that is started again or from an absent site."""
        if not self._stop_rule.is_open_ended or self._ledger.round >= MAX_ROUNDS:
            return False
        return bool(self._ledger.down) or any(member.live for member in grant.members.values())

    def _rest(self) -> None:
        self._stop_rule = self._new_stop_rule()
        if not self._has_newcomer:
            self.is_resting = True
            self._recorder.flush_last_round()
            self._recorder.event("resting", self._ledger.round)

    def _new_stop_rule(self) -> StopRule:
        return StopRule(self._recorder.scenario, self._planner.topology.period, self._ledger.round)

    def _rows_read(self, sensor: int) -> int | None:
        report = self._last_reports.get(sensor)
        return report.rows_used + report.rows_waiting if report else None


class Backlog:
    """Which rows of earlier rounds the sensors take in again, after a fault that nobody scripted.

    It is for an estimator that averages information and can take many rows at once, on files.
    A sensor that was away takes in the rows of the rounds that it missed. A sensor that lost its
    state took a share of everyone's information with it, which no one site can make up. So all
    sensors then start anew together, each with all its rows so far.
    """

    def __init__(self, sensors: int, ledger: Ledger) -> None:
        self._sensors, self._ledger = sensors, ledger
        self._needs_restart = False  # state was lost, and not everyone has started anew since

    def plan(self, present: Mapping[int, Member], scripted: Collection[int]) -> dict[int, int]:
        """The first round of each sensor's backlog in the next round. It may reset members."""
        if not (
            self._needs_restart or self._ledger.down or any(m.state_reset for m in present.values())
        ):
            return {}
        on_files = [s for s, member in present.items() if not member.live]
        lost = {s for s, member in present.items() if member.state_reset and s not in scripted}
        self._needs_restart |= bool(lost)
        nothing_to_lose = bool(lost) and lost == present.keys()
        if nothing_to_lose or (self._needs_restart and len(on_files) == self._sensors):
            for member in present.values():
                member.require_reset()
            return dict.fromkeys(on_files, 1)
        returning = (s for s in on_files if s in self._ledger.down and s not in scripted)
        return {sensor: self._ledger.last_round_of(sensor) + 1 for sensor in returning}

    def note_recorded(self, plan: RoundPlan) -> None:
        if len(plan.state_reset) == len(plan.backlog) == self._sensors:
            self._needs_restart = False
