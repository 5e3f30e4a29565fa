"""What the two ways of keeping time share: who has joined, and what members say besides rounds.

The server calls `receive` for each message, and `wake` at the time that `next_wake` gives. There
are no sockets here, so the tests do the same in memory, with a clock of their own.
"""

from abc import ABC, abstractmethod
from itertools import zip_longest
from typing import NamedTuple

from dremnet.coordinator.membership.attendance import Attendance
from dremnet.coordinator.membership.member import ConnectionId, Member, MemberStage
from dremnet.coordinator.membership.roster import Roster
from dremnet.coordinator.planning.planner import Planner
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.record.schema import Contact
from dremnet.coordinator.rounds.failure_detector import FailureDetector
from dremnet.coordinator.rounds.reception import Reception, ServerContext, sensor_error
from dremnet.coordinator.rounds.surveyor import Surveyor
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.faults import GivenMessages
from dremnet.node.common.errors import InputError
from dremnet.node.common.output import printable
from dremnet.node.protocol import messages
from dremnet.node.protocol.codec import MalformedError, decode_as
from dremnet.node.protocol.messages import Message, Ready, Report, Share, Welcome


def require_real_faults(scenario: Scenario) -> None:
    """Refuse the faults that no real process can act out."""
    if any(isinstance(fault, GivenMessages) for fault in scenario.faults):
        raise InputError(
            "A fault of the kind 'given' holds messages that no sensor sends, so only "
            "`dremnet simulate` takes it."
        )


class SensorNews(NamedTuple):
    """The latest that is known of a sensor, whether it is on record yet or not."""

    contact: Contact
    round: int  # the last that it has reported, and its estimate after that
    estimate: list[float]
    unheard: list[int]  # the senders whose links to it are dead
    answer_seconds: float | None = None  # the time that it took over the barrier's last grant


class Timekeeper(ABC):
    def __init__(self, recorder: Recorder, context: ServerContext) -> None:
        self._recorder, self._context = recorder, context
        self._scenario, self._ledger = recorder.scenario, recorder.ledger
        self._planner, self._reception = Planner(self._scenario), Reception(recorder, context)
        self.note_refusal = self._reception.note_refusal
        self.roster = Roster(
            self._scenario.sensors, context.send, self._greet, self._note_loss, self.note_refusal
        )
        self._attendance = Attendance(
            recorder,
            self.roster,
            self._planner,
            context.processes,
            context.service,
            context.awaits_lost,
        )
        self._detector = FailureDetector(self.roster, self._scenario.network.deadline)
        self.last_reports: dict[int, Report] = {}  # each sensor's, of those that are on record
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
        """When `wake` has something to do, short of a limit running out."""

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
        elif type(message) is Ready and member.stage is MemberStage.JOINING:
            self._take_ready(member, message, now)
        elif type(message) is messages.Leaving:
            if message.exit_status and self._context.processes:
                raise sensor_error(member.sensor, printable(message.reason), message.exit_status)
            self.note_death(member.sensor, member.pid, printable(message.reason))
        else:
            self._hear(member, message, now)

    def note_death(self, sensor: int, pid: int, cause: str) -> None:
        """That process of the sensor has ended, or is about to."""
        if (member := self.roster.members.get(sensor)) and member.pid == pid:
            self.roster.lose(member, cause)

    def change_keys(self, public_keys: tuple[bytes, ...]) -> None:
        before, self._reception.public_keys = self._reception.public_keys, public_keys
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
        if not all(member.is_outbound_only for member in receivers):
            raise MalformedError("only messages to an outbound-only sensor are forwarded")
        for member in receivers:
            self.roster.send(member, share)
        if share.round:
            self._ledger.counts["relayed"] += len(receivers)

    @abstractmethod
    def _receivers_of(self, share: Share, sensors: tuple[int, ...]) -> list[Member]:
        """Those of the sensors that can still use a relayed message."""

    def _greet(self, sensor: int) -> Welcome:
        log, are_unlike = self.surveyor.log_of(sensor), self.surveyor.are_sites_unlike
        return self._welcome(sensor)._replace(log=log, are_sites_unlike=are_unlike)

    @abstractmethod
    def _welcome(self, sensor: int) -> Welcome: ...

    @abstractmethod
    def _take_ready(self, member: Member, ready: Ready, now: float) -> None: ...

    @abstractmethod
    def _hear(self, member: Member, message: Message, now: float) -> None:
        """Take in a message that belongs to this way of keeping time."""

    @abstractmethod
    def _note_loss(self, member: Member, reason: str) -> None: ...
