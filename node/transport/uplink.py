"""One connection from a sensor to its coordinator."""

import os
import time
from contextlib import suppress

import zmq

from dremnet.node.common.errors import InputError
from dremnet.node.common.output import printable
from dremnet.node.protocol.codec import FINGERPRINT, MalformedError, decode, encode
from dremnet.node.protocol.messages import (
    PROTOCOL_VERSION,
    Finish,
    Hello,
    Message,
    Refusal,
    Welcome,
)
from dremnet.node.transport.keys import Key
from dremnet.node.transport.reach import Route, UnreachableError
from dremnet.node.transport.sockets import Context, dial, new_socket, next_event, readable

_DISCONNECT_EVENTS = (
    zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
)
NEEDS_A_KEY = (
    "Refused: the coordinator requires a key. Pass this sensor's with --key FILE. One on loopback "
    "that has no --key admits only the sensors of its own user."
)
_GOODBYE_MS = 2000
# A new connection needs a new greeting, so ZeroMQ must not reconnect. Turning reconnection off
# would drop a closed connection's unread messages, even `Finish`, so the interval is made huge.
_RECONNECT_MS = 1 << 30
_NOBLOCK = int(zmq.NOBLOCK)


class HungUpError(UnreachableError):
    """The coordinator closed the connection without a word, as it does to a stranger's key."""


class RunEnded(BaseException):
    """The coordinator has said that the run is over. Like SystemExit, it is no error."""

    def __init__(self, finish: Finish) -> None:
        self.finish = finish


class Uplink:
    welcome: Welcome  # the answer to `greet`

    def __init__(self, context: Context, route: Route, key: Key | None) -> None:
        if route.keyed and not key:
            raise InputError(NEEDS_A_KEY)
        if key and not route.keyed:
            raise InputError(
                "The coordinator runs without keys, so it cannot prove who it is. "
                "Start it with --key, or start this sensor without."
            )
        self.route, self.socket = route, new_socket(context, zmq.DEALER)
        self.socket.reconnect_ivl = _RECONNECT_MS
        self.socket.sndhwm = 0  # no limit, as the queue holds at most one grant's relayed messages
        self.monitor = self.socket.get_monitor_socket(_DISCONNECT_EVENTS)
        dial(self.socket, route.coordinator, key, key.coordinator if key else b"", route.shortcuts)

    def greet(self, sensor: int, incarnation: int, plugins: dict[str, str], seconds: float) -> None:
        self.send(Hello(PROTOCOL_VERSION, FINGERPRINT, sensor, incarnation, os.getpid(), plugins))
        give_up = time.monotonic() + seconds
        while ready := readable([self.socket, self.monitor], give_up - time.monotonic()):
            if self.socket not in ready:
                event, _ = next_event(self.monitor)
                if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                    raise InputError(
                        "Key rejected: it is not on the coordinator's list, or has been revoked."
                    )
                raise HungUpError("it closed the connection")
            with suppress(MalformedError):
                answer = self.receive()
                if isinstance(answer, Refusal):
                    raise InputError(f"Refused: {printable(answer.reason)}")
                if isinstance(answer, Welcome):
                    self.welcome = answer
                    return
        raise UnreachableError("it took the connection but did not answer")

    def receive(self, flags: int = 0) -> Message:
        message = decode(self.socket.recv(flags))
        if type(message) is Finish:
            raise RunEnded(message)
        return message

    def send(self, message: Message) -> None:
        try:  # noqa: SIM105 - a hot path
            self.socket.send(encode(message), _NOBLOCK)
        except zmq.Again:
            pass  # the connection is gone, which `monitor` or the silence will show

    def say_last(self, message: Message) -> None:
        """Send a last message, for which closing the socket will wait briefly."""
        if not self.monitor.poll(0):
            self.socket.linger = _GOODBYE_MS
            self.send(message)

    def take_over(self, other: "Uplink") -> None:
        """Switch to the `other` uplink's connection, so that users of this object need not know."""
        self.close()
        self.socket, self.monitor = other.socket, other.monitor
        self.route, self.welcome = other.route, other.welcome

    def close(self) -> None:
        with suppress(zmq.ContextTerminated):  # the process is ending, and waits for these sockets
            self.socket.disable_monitor()
        self.monitor.close()
        self.socket.close()
