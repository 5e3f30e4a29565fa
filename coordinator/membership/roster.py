"""Who is a member: admits sensors, tells a replacement from a duplicate, and lets members go."""

from collections.abc import Callable
from typing import NamedTuple

from dremnet.coordinator.membership.member import ConnectionId, Member, MemberStage
from dremnet.node.process.plugin_versions import differing, plugin_versions
from dremnet.node.protocol.codec import FINGERPRINT
from dremnet.node.protocol.messages import (
    PROTOCOL_VERSION,
    Hello,
    Message,
    Position,
    Probe,
    Refusal,
    Rejoin,
    Welcome,
)
from dremnet.node.transport.sockets import ANYONE, NOBODY

Send = Callable[[ConnectionId, Message], bool]  # False if the connection is gone
CONNECTION_CLOSED = "its connection closed"


class _Claim(NamedTuple):
    connection: ConnectionId
    hello: Hello
    serial: int


class Roster:
    def __init__(
        self,
        sensors: int,
        send: Send,
        welcome: Callable[[int], Welcome],
        on_loss: Callable[[Member, str], None],
        on_refusal: Callable[[str], None],
    ) -> None:
        self._sensors, self._send, self._welcome = sensors, send, welcome
        self._on_loss, self._on_refusal = on_loss, on_refusal
        self.members: dict[int, Member] = {}
        self.claims: dict[int, _Claim] = {}  # newcomers whose id a member still holds
        self.last_connections: dict[int, ConnectionId] = {}
        self._by_connection: dict[ConnectionId, Member] = {}
        self._serial = 0
        self._plugins = plugin_versions()

    def member_at(self, connection: ConnectionId, key_owner: int) -> Member | None:
        member = self._by_connection.get(connection)
        return member if member and key_owner in (ANYONE, member.sensor) else None

    def ready(self) -> dict[int, Member]:
        return {
            s: member for s, member in self.members.items() if member.stage is MemberStage.READY
        }

    def greet(self, connection: ConnectionId, key_owner: int, hello: Hello) -> None:
        sensor, holder = hello.sensor, self.members.get(hello.sensor)
        if hello.version != PROTOCOL_VERSION:
            self.refuse(
                connection,
                f"a sensor speaks protocol version {hello.version}, and the coordinator version "
                f"{PROTOCOL_VERSION}. Install the same dremnet on both.",
            )
        elif hello.fingerprint != FINGERPRINT:
            self.refuse(
                connection,
                "a sensor is of another build of dremnet, whose messages differ though both say "
                f"protocol version {PROTOCOL_VERSION}. Install the same dremnet on both.",
            )
        elif not 1 <= sensor <= self._sensors:
            self.refuse(connection, f"there is no sensor {sensor}; ids are 1 to {self._sensors}.")
        elif key_owner == NOBODY:
            self.refuse(connection, "this key has been revoked.")
        elif key_owner not in (ANYONE, sensor):
            self.refuse(
                connection,
                f"the key of sensor {key_owner} cannot join as sensor {sensor}. "
                f"Use sensor-{sensor}.key.",
            )
        elif names := differing(self._plugins, hello.plugins):
            self.refuse(
                connection,
                f"sensor {sensor} has other code than the coordinator for the plug-in "
                f"{' and '.join(names)}. Give both the same file, with the same files that it "
                "imports, and start again whichever has loaded an old one.",
            )
        elif connection in self._by_connection:
            return
        elif holder is None or holder.incarnation == hello.incarnation:
            self.claims.pop(sensor, None)
            if holder:
                self.lose(holder, "it lost its connection, and made a new one")
            self._admit(connection, hello)
        else:
            # The holder may be dead without anyone knowing yet. If it answers, it stays.
            self.claims[sensor] = _Claim(connection, hello, self._serial + 1)
            self.probe(holder)

    def probe(self, member: Member) -> None:
        self._serial += 1
        member.note_probe()
        self.send(member, Probe(self._serial))

    def answered(self, member: Member, position: Position) -> None:
        claim = self.claims.get(member.sensor)
        if claim and position.serial >= claim.serial:
            del self.claims[member.sensor]
            self.refuse(
                claim.connection,
                f"duplicate id: sensor {member.sensor} has joined already, and is alive "
                f"(process {member.pid}). Give each sensor its own --id.",
            )

    def send(self, member: Member, message: Message) -> None:
        if not self._send(member.connection, message):
            self.lose(member, CONNECTION_CLOSED)

    def lose(self, member: Member, reason: str) -> None:
        if member.stage is MemberStage.GONE:
            return
        member.leave()
        del self.members[member.sensor], self._by_connection[member.connection]
        self._on_loss(member, reason)
        if claim := self.claims.pop(member.sensor, None):
            self._admit(claim.connection, claim.hello)

    def expel(self, sensor: int) -> None:
        """Drop a sensor whose key was revoked. It learns why when it tries to join again."""
        self.claims.pop(sensor, None)
        self.last_connections.pop(sensor, None)
        if member := self.members.get(sensor):
            self._send(member.connection, Rejoin())
            self.lose(member, "its key was revoked")

    def refuse(self, connection: ConnectionId, reason: str) -> None:
        self._send(connection, Refusal(reason))
        self._on_refusal(reason)

    def _admit(self, connection: ConnectionId, hello: Hello) -> None:
        if self._send(connection, self._welcome(hello.sensor)):
            member = Member(hello.sensor, connection, hello.incarnation, hello.pid, hello.plugins)
            self.members[hello.sensor] = self._by_connection[connection] = member
            self.last_connections[hello.sensor] = connection
