"""What the barrier and the clock share: the members, and their messages outside the rounds.

The server calls `receive` for each message, and `wake` at the time that `next_wake` gives. There
are no sockets here, so the tests do the same in memory, with a clock of their own.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import zip_longest

from dremnet.coordinator.membership.attendance import Attendance, ServerContext
from dremnet.coordinator.membership.roster import ConnectionId, Member, Roster
from dremnet.coordinator.planning.planner import Planner
from dremnet.coordinator.planning.stop_rule import StopRule
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.record.schema import SensorNews
from dremnet.coordinator.rounds.surveyor import Surveyor
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.faults import GivenMessages
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.coordinator.scenario.writing import settings_toml
from dremnet.node.common.errors import InputError, error_for_status
from dremnet.node.common.output import printable
from dremnet.node.protocol import messages
from dremnet.node.protocol.codec import MalformedError, decode_as, pack_floats
from dremnet.node.protocol.messages import Message, Ready, Report, Share, Welcome
from dremnet.node.transport.addresses import is_ip


def require_real_faults(scenario: Scenario) -> None:
    """Refuse the faults that no real process can act out."""
    if any(isinstance(fault, GivenMessages) for fault in scenario.faults):
        raise InputError(
            "A fault of the kind 'given' holds messages that no sensor sends, so only "
            "`dremnet simulate` takes it."
        )


def data_ended(reports: Iterable[Report]) -> int:
    """The first round in which none of these sensors had data, or 0 if any may have more."""
    ends = [report.data_ended for report in reports]
    return max(ends, default=0) if all(ends) else 0


def rows_read(report: Report | None) -> int | None:
    """How many rows of its live feed a sensor had read by its last report, if that is known."""
    return report.rows_used + report.rows_waiting if report else None


class Timekeeper(ABC):
    def __init__(self, recorder: Recorder, context: ServerContext) -> None:
        self._recorder, self._context = recorder, context
        self._scenario, self._ledger = recorder.scenario, recorder.ledger
        self._planner, self._public_keys = Planner(self._scenario), context.public_keys
        self._stop_rule = self._new_stop_rule()
        self.roster = Roster(recorder, context.send, self._welcome, self._note_loss)
        self._attendance = Attendance(recorder, self.roster, self._planner, context)
        self.last_reports: dict[int, Report] = {}  # each sensor's latest report that is on record
        self.surveyor = Surveyor(recorder, self.roster, self.last_reports)
        self.started = self._ledger.round > 0

    @property
    @abstractmethod
    def is_over(self) -> bool: ...

    @abstractmethod
    def begun_round(self, now: float) -> int | None:
        """The last round that sensors have begun or been given, or None while rounds are halted."""

    @abstractmethod
    def first_open_round(self, now: float) -> int:
        """The first round that a change of faults can still reach."""

    @abstractmethod
    def change_faults(self, scenario: Scenario, now: float) -> None:
        """Apply this scenario's faults from the first open round on."""

    @abstractmethod
    def news(self) -> dict[int, SensorNews]: ...

    @abstractmethod
    def next_wake(self, now: float) -> float:
        """When `wake` is next due. The limits on waiting are left to the server's own polling."""

    @abstractmethod
    def wake(self, now: float) -> None: ...

    def receive(
        self, connection: ConnectionId, key_owner: int, message: Message, now: float
    ) -> None:
        """Act on a sensor's message. Raises MalformedError for one that makes no sense."""
        member = self.roster.member_at(connection, key_owner)
        if type(message) is messages.Hello:
            self.roster.greet(connection, key_owner, message)
        elif member is None:
            self._context.send(connection, messages.Rejoin())
        elif type(message) is messages.Relay:
            self._relay(member, message)
        elif type(message) is messages.Interim:
            self.surveyor.take(member.sensor, message, now)
        elif type(message) is Ready and not member.address:
            self._take_ready(member, message, now)
        elif type(message) is messages.Leaving:
            if message.exit_status and self._context.processes:
                text = f"Sensor {member.sensor}: {printable(message.reason)}"
                raise error_for_status(message.exit_status, text)
            self.note_death(member.sensor, member.pid, printable(message.reason))
        else:
            self._hear(member, message, now)

    def note_death(self, sensor: int, pid: int, cause: str) -> None:
        """Note that the sensor's process `pid` has ended, or is about to."""
        if (member := self.roster.members.get(sensor)) and member.pid == pid:
            self.roster.lose(member, cause)

    def change_keys(self, public_keys: tuple[bytes, ...]) -> None:
        before, self._public_keys = self._public_keys, public_keys
        for sensor, (old, new) in enumerate(zip_longest(before, public_keys), 1):
            if old and old != new:
                self._recorder.event("key_revoked", self._ledger.round, node=sensor)
                self._expel(sensor)
            if new and old != new:
                self._recorder.event("key_added", self._ledger.round, node=sensor)
        for member in list(self.roster.members.values()):
            self.roster.send(member, messages.Keys(public_keys))

    def _expel(self, sensor: int) -> None:
        self.roster.expel(sensor)

    def _relay(self, sender: Member, relay: messages.Relay) -> None:
        """Pass a peer's message on to outbound-only sensors, which cannot check who sent it."""
        share = decode_as(Share, relay.share)
        if share.sender != sender.sensor:
            raise MalformedError("a member spoke as another")
        receivers = self._receivers_of(share, relay.receivers)
        if not all(member.address and not member.address.port for member in receivers):
            raise MalformedError("only messages to an outbound-only sensor are forwarded")
        for member in receivers:
            self.roster.send(member, share)
        if share.round:
            self._ledger.counts["relayed"] += len(receivers)

    @abstractmethod
    def _receivers_of(self, share: Share, sensors: tuple[int, ...]) -> list[Member]:
        """Those of the sensors that can still use a relayed message."""

    def _welcome(self, sensor: int) -> Welcome:
        """The sensor's settings, with its last round and estimate on record."""
        return Welcome(
            settings=settings_toml(self._recorder.scenario, sensor),
            run=self._recorder.run_id,
            grant=0,
            next_round=self._ledger.round if self.is_over else self._ledger.round + 1,
            last_round=self._ledger.last_round_of(sensor),
            estimate=pack_floats(self._recorder.estimates[sensor - 1]),
            deadline=self._scenario.network.deadline,
            public_keys=self._public_keys,
            wildcard=self._context.wildcard,
            service=self._context.service,
            log=self.surveyor.log_of(sensor),
            are_sites_unlike=self.surveyor.are_sites_unlike,
        )

    def _take_ready(self, member: Member, ready: Ready, now: float) -> None:
        if ready.port >= 1 << 16 or (ready.host and not (ready.port and is_ip(ready.host))):
            raise MalformedError("not an address")
        member.address = messages.Address(member.sensor, ready.host, ready.port)
        lost_state = ready.state_reset and self._ledger.last_round_of(member.sensor) > 0
        member.state_reset = member.came_without_state = lost_state
        member.live = ready.live
        member.note_answer()
        if ready.live and not self._scenario.period:
            self._recorder.observer.notice(
                f"Sensor {member.sensor} reads a live stream, but rounds do not wait for rows. "
                "Pace them with --period SECONDS."
            )
        if not (self.started or ready.seconds):
            self._attendance.announce("joined", 0, member)

    def _apply_faults(self, scenario: Scenario, first_round: int) -> None:
        self._recorder.change_faults(scenario, first_round)
        self._planner.change_faults(scenario)
        self._stop_rule = self._new_stop_rule()

    def _may_get_more(self, members: Iterable[Member]) -> bool:
        """Whether a service may get more rows, from a restarted feed or a site that returns."""
        if not self._context.service or self._scenario.rounds or self._ledger.round >= MAX_ROUNDS:
            return False
        return bool(self._ledger.down) or any(member.live for member in members)

    def _new_stop_rule(self) -> StopRule:
        return StopRule(self._recorder.scenario, self._planner.topology.period, self._ledger.round)

    @abstractmethod
    def _hear(self, member: Member, message: Message, now: float) -> None:
        """Take in a message that belongs to this way of keeping time."""

    @abstractmethod
    def _note_loss(self, member: Member, reason: str) -> None: ...
