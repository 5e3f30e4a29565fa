"""The coordinator's side of rounds by the clock. It has no sockets, and is told the time.

1. Starting. Once a quorum has joined, each sensor is told the run's time and its schedule ahead. A
   coordinator that is started again takes the time from the first sensor that has gone on.
2. Collecting. Sensors hand over their logs whenever they can. Each entry names the round and the
   estimate that it went on from, so a log is taken only if it continues the sensor's account.
3. Recording. A round is recorded once every sensor has reported it or has been given up. So the
   record waits for a sensor that is out of touch, while the rounds do not.
4. Giving up. A sensor that is given up is down on the record after its last report. Messages that
   its neighbours used later are recorded as they came, so the neighbours' rounds still replay. If
   it turns up with rounds that the record has passed, it starts anew from the record.

A sensor's account is *settled* up to the last round of which it is known whether it took part.
"""

import math

import numpy as np

from dremnet.coordinator.membership.attendance import NOT_YET_JOINED, ServerContext
from dremnet.coordinator.membership.roster import CONNECTION_CLOSED, Member
from dremnet.coordinator.planning.planner import RoundPlan
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.record.schema import Contact, SensorNews
from dremnet.coordinator.rounds.historian import Historian, SensorAccount
from dremnet.coordinator.rounds.missed_links import LinkWatch
from dremnet.coordinator.rounds.pace import PaceMonitor
from dremnet.coordinator.rounds.schedule_ahead import ScheduleAhead, own_faults
from dremnet.coordinator.rounds.timekeeper import Timekeeper, data_ended
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.node.common.errors import InputError
from dremnet.node.common.output import name_sensors
from dremnet.node.protocol import messages
from dremnet.node.protocol.codec import (
    WIRE_FLOAT,
    MalformedError,
    are_floats,
    decode_as,
    pack_floats,
)
from dremnet.node.protocol.messages import Done, Message, Ready, Report, Schedule, Share, Welcome
from dremnet.node.rounds.clock_rounds import KEPT_STATES
from dremnet.node.rounds.log import basis_of, faults_checksum

_START_SECONDS = 1.0  # for sensors to connect to each other and to set their clocks
_CHANGE_SECONDS = 0.3  # for a change of faults to reach them
_LOOK_SECONDS = 0.05
_WAITING_BYTES = 400e6  # for all entries that wait
_ENTRY_BYTES, _LINK_BYTES = 200, 16  # besides the floats of its report, and of each used message
_ROUNDS_AT_ONCE = 64  # the most recorded in one go, so that a backlog holds up no sensor


class Collector(Timekeeper):
    def __init__(self, recorder: Recorder, context: ServerContext) -> None:
        super().__init__(recorder, context)
        scenario, ledger = self._scenario, self._ledger
        self._period, self._network = scenario.period, scenario.network
        self._last_round = scenario.rounds or MAX_ROUNDS
        self._report_floats = scenario.round_step().report_layout.floats
        self._historian = Historian(recorder, self._planner, self.last_reports)
        self._away_limit = min(self._network.away_timeout, self._period * self._rounds_that_fit())
        self._schedule, self._pace = ScheduleAhead(scenario), PaceMonitor(recorder)
        self._watch = LinkWatch(recorder)
        self._accounts = {
            sensor: SensorAccount(ledger.round, ledger.last_round_of(sensor), pack_floats(estimate))
            for sensor, estimate in enumerate(recorder.estimates, 1)
        }
        for sensor in ledger.down:
            self._accounts[sensor].contact, self._accounts[sensor].has_hung_up = "down", True
        self._latest = ledger.round  # the last round that any sensor has reported
        self._lag = 0  # the rounds by which the record is behind the clock
        self._backlog_until = 0  # the round that had begun when the record went on after a stall
        self._origin: float | None = None  # when round 1 began, unless the clock is stopped
        self._is_guessed = True  # a sensor that has gone on by itself may know the time better
        self._now = self._look_at = 0.0
        self._pids: dict[int, int] = {}

    @property
    def is_over(self) -> bool:
        return self._ledger.round >= self._last_round

    def begun_round(self, now: float) -> int | None:
        if self._origin is None:
            return None
        return min(math.floor((now - self._origin) / self._period) + 1, self._last_round)

    def first_open_round(self, now: float) -> int:
        return max(self.begun_round(now + _CHANGE_SECONDS) or 0, self._latest) + 1

    def change_faults(self, scenario: Scenario, now: float) -> None:
        k = self.first_open_round(now)
        away = (s for s, each in self._accounts.items() if each.contact == "out of touch")
        unreachable = [s for s in away if own_faults(scenario, s) != self._schedule.own_faults(s)]
        if self.started and unreachable:
            raise InputError(
                f"The change is refused: it must be told to {name_sensors(unreachable)}, "
                "which the coordinator cannot reach now."
            )
        self._apply_faults(scenario, k)
        self._schedule.change_faults(scenario, k)
        if self._origin is not None:
            self._schedule.extend(self.begun_round(now) or 0)
            for member in self.roster.ready().values():
                self._send_schedules(member, k)

    def news(self) -> dict[int, SensorNews]:
        return {
            sensor: SensorNews(
                contact=account.contact,
                round=account.last_round,
                estimate=np.frombuffer(account.estimate, WIRE_FLOAT).tolist(),
                unheard=sorted(j for j, i in self._watch.links.dead if i == sensor),
                answer_seconds=None,
            )
            for sensor, account in self._accounts.items()
        }

    def next_wake(self, now: float) -> float:
        return now if self._can_record() else min(self.roster.next_sweep, self._look_at)

    def wake(self, now: float) -> None:
        self._now = now
        if now >= self.roster.next_sweep:
            self.roster.sweep(now)
        if now >= self._look_at:
            self._look_at = now + _LOOK_SECONDS
            if self._origin is None:
                self._start_if_ready(now)
            else:
                self._look_at_absent(now)
                self._plan_ahead(now)
        self._record(now)

    def note_death(self, sensor: int, pid: int, cause: str) -> None:
        if self._pids.get(sensor) == pid:
            self._give_up(sensor, cause)
        super().note_death(sensor, pid, cause)

    def _rounds_that_fit(self) -> float:
        """How many rounds can wait in memory for a sensor that is out of touch."""
        payload = self._scenario.round_step().payload_bytes if self._historian.keeps_messages else 0
        messages_bytes = (_LINK_BYTES + payload) * self._planner.topology.graph(1).link_count
        entries_bytes = (_ENTRY_BYTES + 8 * self._report_floats) * self._scenario.sensors
        return _WAITING_BYTES / (entries_bytes + messages_bytes)

    # Joining and leaving

    def _expel(self, sensor: int) -> None:
        if sensor in self._accounts:
            self._give_up(sensor, "its key was revoked")
        super()._expel(sensor)

    def _welcome(self, sensor: int) -> Welcome:
        account = self._accounts[sensor]
        welcome = super()._welcome(sensor)._replace(period=self._period)
        return welcome._replace(last_round=account.last_round, estimate=account.estimate)

    def _take_ready(self, member: Member, ready: Ready, now: float) -> None:
        super()._take_ready(member, ready, now)
        self._now, self._pids[member.sensor] = now, member.pid
        if ready.seconds and self._is_guessed:
            self._take_time(member, ready.seconds, now)
        if self._origin is not None:
            assert member.address
            for peer in self.roster.ready().values():
                if peer is not member:
                    self.roster.send(peer, Schedule(dial=(member.address,)))
            first = (self.begun_round(now + _START_SECONDS / 2) or 0) + 1
            self._admit(member, 0 if ready.seconds else first, now)

    def _take_time(self, member: Member, seconds: float, now: float) -> None:
        """Set the run's clock by a sensor that has gone on, as it knows better than the record."""
        was_stopped, self._is_guessed, self.started = self._origin is None, False, True
        self._origin = min(now - seconds, math.inf if self._origin is None else self._origin)
        k = self._ledger.round + 1
        if (last := self.begun_round(now) or 0) >= k:
            self._recorder.event("collected", k, last_round=last)
        if was_stopped:
            others = [each for each in self.roster.ready().values() if each is not member]
            self._start(others, last + 1, now)

    def _start_if_ready(self, now: float) -> None:
        """Start the stopped clock, if enough sensors are ready to do rounds."""
        ready = self.roster.ready()
        k, attendance = self._latest + 1, self._attendance
        if not (attendance.can_go_on(k, now) if self.started else attendance.has_quorum(now)):
            return
        if not self.started:
            self._attendance.announce_start(seconds=_START_SECONDS)
            self._is_guessed = False
            for sensor, account in self._accounts.items():
                account.contact = "in touch" if sensor in ready else "down"
                account.is_given_up = sensor not in ready
                account.reasons[1] = NOT_YET_JOINED  # This is why, if it is down from round 1.
        self.started, self._origin = True, now + _START_SECONDS - self._latest * self._period
        # If all sensors were lost, the clock has gone back to rounds whose plans were thrown away.
        self._schedule.change_faults(self._recorder.scenario, k)
        self._start(list(ready.values()), k, now)

    def _start(self, members: list[Member], first_round: int, now: float) -> None:
        for account in self._accounts.values():
            account.lost_at = now
        self._plan_ahead(now)
        for member in members:
            self._admit(member, first_round, now)

    def _admit(self, member: Member, first_round: int, now: float) -> None:
        """Give a member the time and its schedule. `first_round` is 0 if it is already running."""
        assert self._origin is not None
        sensor, account = member.sensor, self._accounts[member.sensor]
        if first_round:
            first_round = max(min(first_round, self._last_round), account.settled + 1)
            if account.contact != "in touch" and first_round > account.settled + 1:
                self._give_up(sensor, "it was started again")
            account.settled = first_round - 1
        k = first_round or max(self.begun_round(now) or 0, 1)
        if account.contact == "down" or (first_round and account.contact == "out of touch"):
            self._attendance.announce("rejoined" if account.last_round else "joined", k, member)
        elif account.contact == "out of touch":
            self._recorder.event("in_touch", k, node=sensor)
        account.contact, account.is_given_up = "in touch", False
        start = messages.ClockStart(
            now - self._origin,
            first_round,
            self._last_round,
            self._scenario.cutoff or self._period,
            self._schedule.usual_plans(sensor),
            math.ceil(self._away_limit / self._period),
            self._historian.keeps_messages,
        )
        self._send_schedules(member, k)
        self.roster.send(member, start)
        addresses = tuple(peer.address for peer in self.roster.ready().values() if peer.address)
        self.roster.send(member, Schedule(dial=addresses))

    def _note_loss(self, member: Member, reason: str) -> None:
        account = self._accounts[member.sensor]
        if not self.started:
            self._attendance.note_loss(member, 0, reason)
        elif account.contact == "in touch":
            account.lost_at, account.has_hung_up = self._now, reason == CONNECTION_CLOSED
            self._set_contact(member.sensor, "out of touch", reason)

    def _look_at_absent(self, now: float) -> None:
        """Give up on the sensors that have been away too long, and stop the clock if all are.

        Silence alone may be a link's fault, so it gets the longer limit. A sensor whose connection
        has closed, and from which no neighbour hears, is taken for dead sooner.
        """
        assert self._origin is not None
        network, past_end = self._network, now - self._origin - self._last_round * self._period
        awaited = {s: each for s, each in self._accounts.items() if not each.is_given_up}
        for sensor, account in awaited.items():
            if account.contact == "in touch":
                continue
            away = now - account.lost_at
            unheard = min(away, now - account.heard_at) if account.has_hung_up else 0.0
            if unheard > network.rejoin_timeout:
                self._give_up(sensor, CONNECTION_CLOSED)
            elif away > self._away_limit or min(away, past_end) > network.rejoin_timeout:
                self._give_up(sensor, f"no answer for {away:.0f} s")
            elif unheard > network.deadline:
                self._set_contact(sensor, "down", CONNECTION_CLOSED)
        if not (awaited or self._can_record()):
            self._origin, self._is_guessed = None, True

    def _give_up(self, sensor: int, reason: str) -> None:
        if self.started:
            account = self._accounts[sensor]
            account.is_given_up, account.lost_at = True, self._now
            account.reasons.setdefault(account.settled + 1, reason)
            self._set_contact(sensor, "down", reason)
            self._watch.links.forget([sensor])

    def _set_contact(self, sensor: int, contact: Contact, reason: str) -> None:
        account = self._accounts[sensor]
        if account.contact != contact:
            account.contact, event = contact, "lost" if contact == "down" else "out_of_touch"
            self._recorder.event(event, account.settled + 1, node=sensor, reason=reason)

    # The schedule

    def _plan_ahead(self, now: float) -> None:
        if chunk := self._schedule.extend(max(self.begun_round(now) or 0, self._latest + 1)):
            first_round, by_round = chunk
            for sensor, member in self.roster.ready().items():
                plans = tuple(frames[sensor - 1] for frames in by_round)
                self.roster.send(member, Schedule(first_round, plans))

    def _send_schedules(self, member: Member, k: int) -> None:
        for schedule in self._schedule.schedules(member.sensor, k):
            self.roster.send(member, schedule)

    def _receivers_of(self, share: Share, sensors: tuple[int, ...]) -> list[Member]:
        members = filter(None, map(self.roster.members.get, sensors))
        return [member for member in members if member.address]

    # Collecting

    def _hear(self, member: Member, message: Message, now: float) -> None:
        self._now = now
        if type(message) is messages.Position:
            self.roster.take_position(member, message, is_on_track=True)
            return
        if type(message) is not messages.LogPart or self._origin is None or not member.address:
            raise MalformedError("not a message for the coordinator")
        member.note_answer()
        seconds, durable_round = now - self._origin, self._recorder.durable_round
        receipt = messages.Receipt(message.asked_at, seconds, durable_round, self._last_round)
        self.roster.send(member, receipt)
        for frame in message.rounds:
            if not self._take_entry(member.sensor, frame):
                self._give_up(member.sensor, "its rounds did not fit the record")
                self.roster.send(member, messages.StartAnew())
                self.roster.lose(member, "it starts anew")
                break
        self._record(now)

    def _take_entry(self, sensor: int, frame: bytes) -> bool:
        """Add a log entry to the sensor's account. False if it does not fit the record."""
        done, account = decode_as(Done, frame), self._accounts[sensor]
        if not account.settled < (k := done.round) <= self._last_round:
            return True  # a repeat, as entries are resent on a new connection
        if done.basis != basis_of(account.last_round, account.estimate):
            return False
        if done.report:
            if done.own_faults != faults_checksum(self._schedule.own_faults(sensor), k):
                return False  # a change of faults did not reach it in time
            estimates = decode_as(Report, done.report).estimates
            senders = {*done.missed, *(each.sender for each in done.used)}
            if not (
                are_floats(estimates, self._report_floats) and senders <= self._accounts.keys()
            ):
                raise MalformedError("not a round's report")
            account.last_round, account.estimate = k, estimates[: 8 * self._scenario.dimension]
            for neighbour in (self._accounts[each.sender] for each in done.used):
                if k > neighbour.settled + 1:  # It has gone on since its last report, so it lives.
                    neighbour.heard_at = self._now
            down = [s for s in done.missed if self._accounts[s].contact == "down"]
            self._watch.observe(sensor, done, down)
            self._pace.observe(sensor, done)
        account.add(k, frame)
        self._latest = max(self._latest, k)
        return True

    # Recording

    def _can_record(self) -> bool:
        k, accounts = self._ledger.round + 1, self._accounts.values()
        is_reported = k <= min(self._latest, self._last_round)
        return is_reported and all(each.settled >= k or each.is_given_up for each in accounts)

    def _record(self, now: float) -> None:
        for _ in range(_ROUNDS_AT_ONCE):
            if not self._can_record():
                return
            self._consider_ending(self._historian.record_round(self._accounts), now)
            if self.is_over:
                self._pace.judge()

    def _is_gone(self, sensor: int, now: float) -> bool:
        """Whether the run may end without this sensor, which may be about to be restarted."""
        account = self._accounts[sensor]
        awaited = self._network.join_timeout if self._attendance.awaits_lost else 0.0
        return account.is_given_up and now >= account.lost_at + awaited

    def _consider_ending(self, plan: RoundPlan, now: float) -> None:
        k, down, members = plan.round, plan.down, self.roster.ready()
        present = max(self._latest, self.begun_round(now) or 0)
        lag, slack = present - k, KEPT_STATES // 2
        if lag >= self._lag + slack:  # a steady lag is no backlog, nor is one that creeps up
            self._backlog_until = present
        self._lag = lag
        # The sensors keep only their recent states, so they cannot speak of a round long past.
        is_forgotten = lag >= slack + self._network.deadline / self._period
        # A backlog is soon caught up, and its lost messages may be those of a healed partition.
        is_outdated = k < self._backlog_until and (is_forgotten or plan.overdue or plan.broken)
        up = [sensor for sensor in self._accounts if sensor not in down]
        # A sensor that is merely behind, or is back, may have more rows, so the run waits for it.
        absent = down.keys() - self._planner.faults.ids(k, "down")
        if is_outdated or not (up and all(self._is_gone(s, now) for s in absent)):
            self._stop_rule.restart_settling(k + 1)
            return
        ended = data_ended(self.last_reports[sensor] for sensor in up)
        self._stop_rule.observe(plan, self._recorder.estimates, ended)
        if k >= self._stop_rule.last_round and not self._may_get_more(members.values()):
            # If they cannot go back to round k, they stop at a round that they hear of in time.
            self._last_round = min(self._last_round, present + lag if is_forgotten else k)
        elif self._context.surveys and not (self.is_over or is_forgotten):
            self.surveyor.ask({s: members[s] for s in up if s in members}, now, at_once=False)
