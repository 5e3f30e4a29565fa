"""A sensor's sockets toward other sensors: one to listen on, and one for each out-neighbour.

A sensor that is outbound-only listens nowhere. Its address has the port 0, and what is meant for it
goes through the coordinator.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice

import zmq

from dremnet.node.protocol.codec import MalformedError, decode_as, encode
from dremnet.node.protocol.messages import Address, Relay, Share
from dremnet.node.protocol.settings import Settings
from dremnet.node.transport.addresses import Endpoint, is_ip
from dremnet.node.transport.keys import Key
from dremnet.node.transport.sockets import (
    Authenticator,
    Context,
    Socket,
    dial,
    free_when_vanished,
    listen,
    new_socket,
)
from dremnet.node.transport.uplink import Uplink

_IDLE_LINKS = 128  # connections kept open beyond those in use
_SPARE_QUEUE = 64
_LONGEST_REDIAL_MS = 1000
_SHORTEST_STALL_MS = 300  # a little more than TCP takes to send a lost packet again
_NOBLOCK = int(zmq.NOBLOCK)


class Peers:
    def __init__(
        self,
        context: Context,
        bind: Endpoint | None,
        key: Key | None,
        settings: Settings,
        uplink: Uplink,
        authenticator: Authenticator | None = None,
    ) -> None:
        """If `key` is given, `authenticator` must be the one that serves this `context`."""
        route, welcome = uplink.route, uplink.welcome
        self._context, self._key, self._shortcuts = context, key, route.shortcuts
        self._home = route.coordinator.host  # where this sensor reaches the coordinator's machine
        self._relay, self._deadline, self._period = uplink.send, welcome.deadline, welcome.period
        self._sensors, self._shared_key = settings.sensors, b""
        if authenticator and key and key.is_shared:
            authenticator.allow_shared(key)
            self._shared_key = key.public
        # A frame's sender can be verified only if each member has a key of its own.
        self._authenticator = authenticator if key and not key.is_shared else None
        # The queue holds a grant's messages twice over, and bounds what a dead peer can tie up.
        self._queue = 2 * settings.lookahead + _SPARE_QUEUE
        self._addresses: dict[int, Endpoint] = {}
        self._links: dict[int, Socket] = {}  # oldest first
        self._in_use: set[int] = set()
        self._relayed: set[int] = set()
        self.admit(welcome.public_keys)
        self.inbox = new_socket(context, zmq.PULL)
        self.inbox.rcvhwm = self._queue
        free_when_vanished(self.inbox, self._deadline)
        try:
            self.endpoint = listen(self.inbox, bind, key, self._shortcuts) if bind else None
        except BaseException:
            self.inbox.close()
            raise

    def admit(self, public_keys: tuple[bytes, ...]) -> None:
        """From now on, hear only the holders of these keys."""
        self._public_keys = public_keys
        if self._authenticator:
            self._authenticator.allow(public_keys)

    def start_tick(self, addresses: Iterable[Address]) -> None:
        """Note peers' addresses. A peer that is named again is redialled, with an empty queue."""
        self._in_use.clear()
        for sensor, host, port in addresses:
            if not (1 <= sensor <= self._sensors and port < 1 << 16 and is_ip(host or self._home)):
                raise MalformedError("not a peer's address")
            self._addresses[sensor] = Endpoint(host or self._home, port)
            self._relayed.discard(sensor)
            if not port:
                self._relayed.add(sensor)
            if sensor in self._links:
                self._links.pop(sensor).close()

    def connect(self, receivers: Iterable[int]) -> None:
        """Connect to `receivers` early, as a first message cannot wait for the handshake."""
        for receiver in islice(set(receivers) - self._links.keys() - self._relayed, _IDLE_LINKS):
            with suppress(MalformedError):  # its key has been revoked
                self._connect(receiver)

    def post(self, receivers: list[int], share: Share) -> None:
        frame = encode(share)
        if self._relayed and (relayed := [each for each in receivers if each in self._relayed]):
            self._relay(Relay(tuple(relayed), frame))
            receivers = [each for each in receivers if each not in self._relayed]
        self._in_use.update(receivers)
        for receiver in receivers:
            link = self._links.get(receiver) or self._connect(receiver)
            try:  # noqa: SIM105 - a hot path
                link.send(frame, _NOBLOCK)
            except zmq.Again:
                pass  # the link is dead and its queue is full; the coordinator will find out

    def receive(self, flags: int = 0) -> Share:
        if self._authenticator is None:
            return decode_as(Share, self.inbox.recv(flags))
        frame = self.inbox.recv(flags, copy=False)
        share = decode_as(Share, frame.bytes)
        if self._authenticator.owner(frame) != share.sender:
            raise MalformedError("a member spoke as another")
        return share

    def close(self) -> None:
        for link in self._links.values():
            link.close()
        # Closing frees the port only later, and a fixed port may be needed again at once.
        if self.endpoint:
            with suppress(zmq.ZMQError):
                self.inbox.unbind(self.endpoint.url)
        self.inbox.close()

    def _connect(self, receiver: int) -> Socket:
        if receiver not in self._addresses:
            raise MalformedError("a receiver with no address")
        if len(self._links) > len(self._in_use) + _IDLE_LINKS:
            idle = next(peer for peer in self._links if peer not in self._in_use)
            self._links.pop(idle).close()
        public_key = self._shared_key or b"".join(self._public_keys[receiver - 1 : receiver])
        if self._key and not public_key:
            raise MalformedError("a receiver with no key")
        link = self._links[receiver] = new_socket(self._context, zmq.PUSH)
        link.sndhwm, link.reconnect_ivl_max = self._queue, _LONGEST_REDIAL_MS
        free_when_vanished(link, self._deadline)
        if self._period:
            _redial_briskly(link, self._period)
        dial(link, self._addresses[receiver], self._key, public_key, self._shortcuts)
        return link


def _redial_briskly(link: Socket, period: float) -> None:
    """Make `link` reconnect within a few periods of its path's return, for rounds by the clock.

    TCP tries a dead path ever more rarely. So a connection that stalls is dropped, and new ones are
    tried at a steady pace. A path whose round trip takes over two periods is of no use anyway.
    """
    milliseconds = math.ceil(1000 * min(period, 60))
    link.tcp_maxrt = max(3 * milliseconds, _SHORTEST_STALL_MS)
    link.connect_timeout = max(2 * milliseconds, _SHORTEST_STALL_MS // 2)
    link.reconnect_ivl, link.reconnect_ivl_max = min(max(milliseconds // 2, 20), 1000), 0
    link.handshake_ivl = max(10 * milliseconds, 3000)
