"""Who is a member: admits sensors, tells a replacement from a duplicate, and lets members go.

It is also the failure detector. Several times in each deadline, a sweep asks idle and stalled
sensors how far they are. One that does not answer for a whole deadline is lost. The deadline is
counted in sweeps and not seconds, and only while no report arrives, so an overloaded machine slows
the verdicts down along with everything else.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from dremnet.coordinator.record.recorder import Recorder
from dremnet.node.process.plugin_versions import differing, plugin_versions
from dremnet.node.protocol.codec import FINGERPRINT
from dremnet.node.protocol.messages import (
    PROTOCOL_VERSION,
    Address,
    Hello,
    Message,
    Position,
    Probe,
    Refusal,
    Rejoin,
    Welcome,
)
from dremnet.node.transport.sockets import ANYONE, NOBODY

ConnectionId = bytes  # names one connection
Send = Callable[[ConnectionId, Message], bool]  # False if the connection is gone
CONNECTION_CLOSED = "its connection closed"
SWEEPS_PER_DEADLINE = 4
_MOST_REFUSALS = 1000


@dataclass(eq=False)
class Member:
    """One connection of one sensor's process.

    After its Welcome, the sensor first reads its data up to the present round. Its Ready then
    gives the address that its peers dial, and only then can it be granted rounds. It is gone when
    it leaves, its connection or process ends, or it stays silent. A sensor that comes back is a
    new member, so nothing that was believed of the old one carries over.
    """

    sensor: int
    connection: ConnectionId
    incarnation: int
    pid: int
    plugins: dict[str, str]  # as in its Hello
    address: Address | None = None  # known once it is ready
    live: bool = False  # its rows cannot be read again
    state_reset: bool = False  # it must keep only its estimate; cleared once that is recorded
    came_without_state: bool = False  # it really lost its state, and was not just told to reset
    has_old_faults: bool = False  # the faults have changed since its Welcome or its last tick
    knows: set[int] = field(default_factory=set)  # the peers whose present address it has
    position: Position | None = None  # its answer since the last sweep
    busy: bool = False  # it had a tick since the last sweep
    is_probed: bool = False  # a probe is unanswered
    missed_probes: int = 0  # how many sweeps have found the probe unanswered

    def note_answer(self) -> None:
        """Its silence has ended: it is ready, has reported, or is where it should be."""
        self.is_probed, self.missed_probes = False, 0


class _Claim(NamedTuple):
    connection: ConnectionId
    hello: Hello
    serial: int


class Roster:
    def __init__(
        self,
        recorder: Recorder,
        send: Send,
        welcome: Callable[[int], Welcome],
        on_loss: Callable[[Member, str], None],
    ) -> None:
        self._recorder, self._send, self._welcome, self._on_loss = recorder, send, welcome, on_loss
        self._sensors = recorder.scenario.sensors
        self._deadline = recorder.scenario.network.deadline
        self.members: dict[int, Member] = {}
        self._claims: dict[int, _Claim] = {}  # newcomers whose id a member still holds
        self.last_connections: dict[int, ConnectionId] = {}
        self._by_connection: dict[ConnectionId, Member] = {}
        self._serial = 0
        self._plugins = plugin_versions()
        self._refusals: set[str] = set()
        self.next_sweep = 0.0
        self.progressed = False  # a sensor has joined or reported since the last sweep

    def member_at(self, connection: ConnectionId, key_owner: int) -> Member | None:
        member = self._by_connection.get(connection)
        return member if member and key_owner in (ANYONE, member.sensor) else None

    def ready(self) -> dict[int, Member]:
        return {sensor: member for sensor, member in self.members.items() if member.address}

    def greet(self, connection: ConnectionId, key_owner: int, hello: Hello) -> None:
        sensor, holder = hello.sensor, self.members.get(hello.sensor)
        if objection := self._objection(key_owner, hello):
            self._refuse(connection, objection)
        elif connection in self._by_connection:
            return
        elif holder is None or holder.incarnation == hello.incarnation:
            self._claims.pop(sensor, None)
            if holder:
                self.lose(holder, "it lost its connection, and made a new one")
            self._admit(connection, hello)
        else:
            # The holder may be dead without anyone knowing yet. If it answers, it stays.
            self._claims[sensor] = _Claim(connection, hello, self._serial + 1)
            self._probe(holder)

    def sweep(self, now: float) -> None:
        """Lose the members that have been silent for a deadline, and probe those in doubt."""
        self.next_sweep = now + self._deadline / SWEEPS_PER_DEADLINE
        for member in list(self.members.values()):
            is_challenged, is_idle = member.sensor in self._claims, not member.busy
            # A member that is not ready may still be reading its data, so it is never overdue.
            is_overdue = member.address and not self.progressed
            if member.is_probed and (is_challenged or is_overdue):
                member.missed_probes += 1
            member.position, member.busy = None, False
            if member.missed_probes >= SWEEPS_PER_DEADLINE:
                self.lose(member, f"no answer for {self._deadline:g} s")
            elif is_challenged or is_idle:
                self._probe(member)
        self.progressed = False

    def take_position(self, member: Member, position: Position, is_on_track: bool) -> None:
        """Take in the answer to a probe. Any answer shows that the member is alive."""
        if is_on_track:
            member.position = position
            member.note_answer()
        claim = self._claims.get(member.sensor)
        if claim and position.serial >= claim.serial:
            del self._claims[member.sensor]
            self._refuse(
                claim.connection,
                f"duplicate id: sensor {member.sensor} has joined already, and is alive "
                f"(process {member.pid}). Give each sensor its own --id.",
            )

    def send(self, member: Member, message: Message) -> None:
        if not self._send(member.connection, message):
            self.lose(member, CONNECTION_CLOSED)

    def lose(self, member: Member, reason: str) -> None:
        if self.members.get(member.sensor) is not member:
            return
        del self.members[member.sensor], self._by_connection[member.connection]
        self._on_loss(member, reason)
        if claim := self._claims.pop(member.sensor, None):
            self._admit(claim.connection, claim.hello)

    def expel(self, sensor: int) -> None:
        """Drop a sensor whose key was revoked. It learns why when it tries to join again."""
        self._claims.pop(sensor, None)
        self.last_connections.pop(sensor, None)
        if member := self.members.get(sensor):
            self._send(member.connection, Rejoin())
            self.lose(member, "its key was revoked")

    def note_refusal(self, reason: str) -> None:
        """Each reason is logged once, so that a stranger cannot fill the disk."""
        if reason not in self._refusals and len(self._refusals) < _MOST_REFUSALS:
            self._refusals.add(reason)
            self._recorder.event("refused", self._recorder.ledger.round, reason=reason)

    def _objection(self, key_owner: int, hello: Hello) -> str | None:
        """Why this sensor cannot join, if it cannot."""
        sensor = hello.sensor
        if hello.version != PROTOCOL_VERSION:
            return (
                f"a sensor speaks protocol version {hello.version}, and the coordinator version "
                f"{PROTOCOL_VERSION}. Install the same dremnet on both."
            )
        if hello.fingerprint != FINGERPRINT:
            return (
                "a sensor is of another build of dremnet, whose messages differ though both say "
                f"protocol version {PROTOCOL_VERSION}. Install the same dremnet on both."
            )
        if not 1 <= sensor <= self._sensors:
            return f"there is no sensor {sensor}; ids are 1 to {self._sensors}."
        if key_owner == NOBODY:
            return "this key has been revoked."
        if key_owner not in (ANYONE, sensor):
            return (
                f"the key of sensor {key_owner} cannot join as sensor {sensor}. "
                f"Use sensor-{sensor}.key."
            )
        if names := differing(self._plugins, hello.plugins):
            return (
                f"sensor {sensor} has other code than the coordinator for the plug-in "
                f"{' and '.join(names)}. Give both the same file, with the same files that it "
                "imports, and start again whichever has loaded an old one."
            )
        return None

    def _refuse(self, connection: ConnectionId, reason: str) -> None:
        self._send(connection, Refusal(reason))
        self.note_refusal(reason)

    def _probe(self, member: Member) -> None:
        self._serial += 1
        member.is_probed = True
        self.send(member, Probe(self._serial))

    def _admit(self, connection: ConnectionId, hello: Hello) -> None:
        if self._send(connection, self._welcome(hello.sensor)):
            member = Member(hello.sensor, connection, hello.incarnation, hello.pid, hello.plugins)
            self.members[hello.sensor] = self._by_connection[connection] = member
            self.last_connections[hello.sensor] = connection
