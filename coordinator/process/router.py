"""The coordinator's one socket."""

import queue
from collections.abc import Iterator

import zmq

from dremnet.coordinator.membership.roster import ConnectionId
from dremnet.coordinator.scenario import Scenario
from dremnet.node.protocol.codec import MalformedError, decode, encode
from dremnet.node.protocol.messages import Message
from dremnet.node.transport.addresses import Endpoint
from dremnet.node.transport.keys import Key
from dremnet.node.transport.sockets import (
    ANYONE,
    Authenticator,
    free_when_vanished,
    listen,
    new_context,
    next_event,
)

_MORE_NOW = int(zmq.SNDMORE | zmq.NOBLOCK)
_NOW = int(zmq.NOBLOCK)
_GOODBYE_MS = 500
_SPARE_QUEUE = 1000
# Only these errors are refusals. A sensor that tests the port also breaks off a handshake.
_HANDSHAKE_FAULTS: dict[int, str] = {
    zmq.PROTOCOL_ERROR_ZMTP_CRYPTOGRAPHIC: "a client's key is from another set of keys.",
    zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH: "only one end of a connection uses keys.",
}


class Router:
    def __init__(self, bind: Endpoint, key: Key | None, scenario: Scenario, shortcut: bool) -> None:
        self._context = new_context()
        self._strangers: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._authenticator = Authenticator(self._context, self._strangers.put) if key else None
        self.admit(key.sensors if key else ())
        if self._authenticator and key and key.is_shared:
            self._authenticator.allow_shared(key)
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.router_mandatory = True
        # Room for all of a grant's messages to an outbound-only sensor, each perhaps twice.
        self._socket.sndhwm = _SPARE_QUEUE + 2 * scenario.network.lookahead * scenario.sensors
        free_when_vanished(self._socket, scenario.network.deadline)
        self._handshakes = self._socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
        self._timeout_ms = -1
        try:
            self.endpoint = listen(self._socket, bind, key, shortcut)
        except BaseException:
            self.close()
            raise

    def admit(self, public_keys: tuple[bytes, ...]) -> None:
        if self._authenticator:
            self._authenticator.allow(public_keys)

    def send(self, connection: ConnectionId, message: Message) -> bool:
        try:
            self._socket.send(connection, _MORE_NOW)
            self._socket.send(encode(message), _NOW)
        except zmq.ZMQError:
            return False
        return True

    def receive(self, timeout_ms: int) -> tuple[ConnectionId, int, Message] | None:
        """The next message, with its connection and the owner of its key."""
        if timeout_ms != self._timeout_ms:
            self._socket.rcvtimeo = self._timeout_ms = timeout_ms
        try:
            connection = self._socket.recv()
        except zmq.Again:
            return None
        frame = self._socket.recv(copy=False)
        if frame.more:
            self._socket.recv_multipart()
            raise MalformedError("more than one frame")
        owner = self._authenticator.owner(frame) if self._authenticator else ANYONE
        return connection, owner, decode(frame.bytes)

    def refusals(self) -> Iterator[str]:
        """The reasons why clients were turned away during the handshake, before any message."""
        while not self._strangers.empty():
            yield f"a key from {self._strangers.get()} is not on the list."
        while self._handshakes.poll(0):
            _, fault = next_event(self._handshakes)
            if fault in _HANDSHAKE_FAULTS:
                yield _HANDSHAKE_FAULTS[fault]

    def close(self) -> None:
        self._socket.disable_monitor()
        self._handshakes.close()
        self._socket.close(_GOODBYE_MS)
        self._context.term()
