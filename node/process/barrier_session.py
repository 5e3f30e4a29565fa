"""Carries frames between a sensor's sockets and its round logic, under the barrier."""

import math
import time
from collections.abc import Callable, Iterable
from heapq import heappop, heappush

import zmq

from dremnet.node.protocol.codec import MalformedError, decode
from dremnet.node.protocol.messages import (
    Address,
    Farewell,
    Finish,
    Interim,
    InterimRequest,
    Keys,
    Rejoin,
    Share,
    Tick,
    Verdict,
    Welcome,
)
from dremnet.node.rounds.barrier_rounds import BarrierRounds
from dremnet.node.rounds.site import LocalSite
from dremnet.node.transport.peers import Peers
from dremnet.node.transport.reach import UnreachableError
from dremnet.node.transport.uplink import Uplink

_SILENT_DEADLINES = 3  # a living coordinator probes several times in each deadline
_SHORTEST_SILENCE = 2.0
_BRIEF_MS = 50
_LAST_LOOK_MS = 200
_NOBLOCK = int(zmq.NOBLOCK)


class BarrierSession:
    def __init__(
        self,
        site: LocalSite,
        welcome: Welcome,
        uplink: Uplink,
        peers: Peers,
        describe: Callable[[int], Farewell],
        on_progress: Callable[[bool], None] | None = None,
    ) -> None:
        """`describe` gives the site's results after a round. `on_progress` is called after each
        report, and with True after each tick, which settles the rounds before it.
        """
        self._uplink, self._peers, self._on_progress = uplink, peers, on_progress
        self._site, self._describe = site, describe
        self.tell, self.post = uplink.send, peers.post
        self._held_back: list[tuple[float, list[int], Share]] = []  # a heap, by when each is due
        self._rounds = BarrierRounds(site, welcome, self)
        self._mailbox = self._rounds.mailbox
        self._timeout = max(_SILENT_DEADLINES * welcome.deadline, _SHORTEST_SILENCE)
        self._is_outbound_only = peers.endpoint is None
        self._waiting_since = 0.0
        self._poller = zmq.Poller()
        for socket in (uplink.socket, uplink.monitor, peers.inbox):
            self._poller.register(socket, zmq.POLLIN)
        uplink.socket.rcvtimeo = peers.inbox.rcvtimeo = _BRIEF_MS

    def serve(self) -> Finish:
        """Do rounds until the run ends. Raises UnreachableError if the sensor must join again."""
        step = self._poll_all_sockets
        while True:
            try:
                if finish := step():
                    return finish
                step = self._run_rounds
            except zmq.Again:
                step = self._poll_all_sockets
            except MalformedError:
                self._mailbox.malformed += 1
                step = self._poll_all_sockets

    def dial(self, addresses: Iterable[Address]) -> None:
        self._held_back.clear()
        self._peers.start_tick(addresses)

    def post_later(self, seconds: float, receivers: list[int], share: Share) -> None:
        heappush(self._held_back, (time.monotonic() + seconds, receivers, share))

    def collect(self) -> None:
        for _ in range(self._peers.inbox.getsockopt(zmq.RCVHWM)):  # type: ignore[arg-type]
            try:
                self._mailbox.put(self._peers.receive(_NOBLOCK))
            except zmq.Again:
                break
            except MalformedError:
                self._mailbox.malformed += 1

    def _run_rounds(self) -> Finish:
        """Do rounds, waiting on just the socket that is due, as polling all costs more."""
        rounds, mailbox, peers, uplink = self._rounds, self._mailbox, self._peers, self._uplink
        look_at = 0.0
        while True:
            if self._held_back and (finish := self._post_when_due()):
                return finish
            if mailbox.waiting_for:
                self._waiting_since = self._waiting_since or time.monotonic()
            while mailbox.waiting_for:
                if not self._is_outbound_only:
                    mailbox.put(peers.receive())
                elif finish := self._receive_from_coordinator():
                    return finish
                elif self._held_back:  # a new tick has come
                    break
            if self._held_back:
                continue
            if not rounds.to_do:
                if finish := self._receive_from_coordinator():
                    return finish
                continue
            if self._waiting_since:
                mailbox.waited += time.monotonic() - self._waiting_since
                self._waiting_since = 0.0
            rounds.finish_round()
            if self._on_progress and not rounds.to_do:
                self._on_progress(False)
            if rounds.to_do and (now := time.monotonic()) > look_at:
                # However long a tick's rounds take, the coordinator's probes get an answer.
                look_at = now + _BRIEF_MS / 1000
                if uplink.socket.poll(0) and (finish := self._receive_from_coordinator()):
                    return finish

    def _post_when_due(self) -> Finish | None:
        """Post each held-back message at its time, and answer the coordinator in the meantime."""
        while self._held_back:
            wait = self._held_back[0][0] - time.monotonic()
            if wait <= 0:
                self.post(*heappop(self._held_back)[1:])
            elif self._uplink.socket.poll(math.ceil(1000 * min(wait, _BRIEF_MS / 1000))):
                if finish := self._receive_from_coordinator():
                    return finish
            elif self._uplink.monitor.poll(0):
                self._held_back.clear()  # `_poll_all_sockets` will find the connection closed
        return None

    def _poll_all_sockets(self) -> Finish | None:
        if self._rounds.can_finish or self._held_back:
            return None
        ready = dict(self._poller.poll(int(1000 * self._timeout)))
        if self._uplink.socket in ready:
            return self._receive_from_coordinator()
        if ready and self._uplink.monitor not in ready:
            self._mailbox.put(self._peers.receive())
            return None
        # In a process that was paused, ZeroMQ's thread needs a moment to read what has come.
        if self._uplink.socket.poll(_LAST_LOOK_MS):
            return self._receive_from_coordinator()
        raise UnreachableError(
            "the connection closed" if ready else f"it was silent for {self._timeout:g} s"
        )

    def _receive_from_coordinator(self) -> Finish | None:
        message = decode(self._uplink.socket.recv())
        if type(message) is Finish:
            return message
        if type(message) is Rejoin:
            raise UnreachableError("it took this sensor for lost")
        if self._is_outbound_only and type(message) is Share:
            self._mailbox.put(message)
        elif type(message) is InterimRequest:
            self.tell(Interim(message.round, self._describe(message.round)))
        elif type(message) is Verdict:
            self._site.are_sites_unlike = message.are_sites_unlike
        elif type(message) is Keys:
            self._peers.admit(message.public_keys)
        else:
            self._rounds.hear(message)
            if self._on_progress and type(message) is Tick:
                self._on_progress(True)
        return None
