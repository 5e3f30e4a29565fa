"""A sensor's sockets toward other sensors: one to listen on, and one for each out-neighbour."""

from collections.abc import Iterable
from contextlib import suppress

import zmq

from dremnet.node.protocol.codec import decode_as, encode
from dremnet.node.protocol.messages import Address, Share, Welcome
from dremnet.node.protocol.schema import MalformedError
from dremnet.node.protocol.settings import Settings
from dremnet.node.transport.addresses import Endpoint, is_ip
from dremnet.node.transport.keys import Key
from dremnet.node.transport.sockets import Context, Socket, dial, key_owner, listen, send

_IDLE_LINKS = 128  # connections kept open beyond those in use
_SPARE_QUEUE = 64
_NOBLOCK = int(zmq.NOBLOCK)


class Peers:
    def __init__(
        self,
        context: Context,
        bind: Endpoint,
        key: Key | None,
        welcome: Welcome,
        settings: Settings,
        home: str,
    ) -> None:
        """`home` is the address at which this sensor reaches the coordinator's machine."""
        self._context, self._key, self._home = context, key, home
        self._public_keys, self._sensors = welcome.public_keys, settings.sensors
        # Room for a grant's messages, each perhaps twice; and all that a dead peer can tie up.
        self._queue = 2 * settings.lookahead + _SPARE_QUEUE
        self._addresses: dict[int, Endpoint] = {}
        self._links: dict[int, Socket] = {}  # oldest first
        self._in_use: set[int] = set()
        self.inbox = context.socket(zmq.PULL)
        self.inbox.rcvhwm = self._queue
        try:
            self.endpoint = listen(self.inbox, bind, key)
        except BaseException:
            self.inbox.close()
            raise

    def start_tick(self, addresses: Iterable[Address]) -> None:
        """Note where peers are. One that is named again is dialled again, with an empty queue."""
        self._in_use.clear()
        for sensor, host, port in addresses:
            if not (1 <= sensor <= self._sensors and port < 1 << 16 and is_ip(host or self._home)):
                raise MalformedError("not a peer's address")
            self._addresses[sensor] = Endpoint(host or self._home, port)
            if sensor in self._links:
                self._links.pop(sensor).close()

    def post(self, receivers: list[int], share: Share) -> None:
        frame = encode(share)
        self._in_use.update(receivers)
        for receiver in receivers:
            try:  # noqa: SIM105 - a hot path
                send(self._links.get(receiver) or self._connect(receiver), frame, _NOBLOCK)
            except zmq.Again:
                pass  # the link is dead and its queue is full; the coordinator will find out

    def receive(self, flags: int = 0) -> Share:
        if self._key is None:
            return decode_as(Share, self.inbox.recv(flags))
        frame = self.inbox.recv(flags, copy=False)
        share = decode_as(Share, frame.bytes)
        if key_owner(frame, keyed=True) != share.sender:
            raise MalformedError("a member spoke as another")
        return share

    def close(self) -> None:
        for link in self._links.values():
            link.close()
        # Closing frees the port only later, and a fixed port may be needed again at once.
        with suppress(zmq.ZMQError):
            self.inbox.unbind(self.endpoint.url)
        self.inbox.close()

    def _connect(self, receiver: int) -> Socket:
        if receiver not in self._addresses:
            raise MalformedError("a receiver with no address")
        if len(self._links) > len(self._in_use) + _IDLE_LINKS:
            idle = next(peer for peer in self._links if peer not in self._in_use)
            self._links.pop(idle).close()
        link = self._links[receiver] = self._context.socket(zmq.PUSH)
        link.sndhwm = self._queue
        public_key = self._public_keys[receiver - 1] if self._key else b""
        dial(link, self._addresses[receiver], self._key, public_key)
        return link
