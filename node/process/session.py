"""Carries frames between a sensor's sockets and its round logic, for as long as it is a member."""

import time

import zmq

from dremnet.node.protocol.codec import decode
from dremnet.node.protocol.messages import Finish, Rejoin, Welcome
from dremnet.node.protocol.schema import MalformedError
from dremnet.node.rounds.machine import Rounds
from dremnet.node.rounds.site import Site
from dremnet.node.transport.peers import Peers
from dremnet.node.transport.reach import UnreachableError
from dremnet.node.transport.uplink import Uplink

_SILENT_DEADLINES = 3  # the coordinator probes several times in one
_SHORTEST_SILENCE = 2.0
_BRIEF_MS = 50
_NOBLOCK = int(zmq.NOBLOCK)


class Session:
    def __init__(self, site: Site, welcome: Welcome, uplink: Uplink, peers: Peers) -> None:
        self._uplink, self._peers = uplink, peers
        self.tell, self.dial, self.post = uplink.send, peers.start_tick, peers.post
        self._rounds = Rounds(site, welcome, self)
        self._mailbox = self._rounds.mailbox
        self._silence = max(_SILENT_DEADLINES * welcome.deadline, _SHORTEST_SILENCE)
        self._poller = zmq.Poller()
        for socket in (uplink.socket, uplink.endings, peers.inbox):
            self._poller.register(socket, zmq.POLLIN)
        uplink.socket.rcvtimeo = peers.inbox.rcvtimeo = _BRIEF_MS

    def serve(self) -> Finish:
        """Do rounds until the run ends. Raises UnreachableError if the sensor must join again."""
        step = self._hear_anyone
        while True:
            try:
                if finish := step():
                    return finish
                step = self._follow_ticks
            except zmq.Again:
                step = self._hear_anyone
            except MalformedError:
                self._mailbox.malformed += 1
                step = self._hear_anyone

    def collect(self) -> None:
        for _ in range(self._peers.inbox.getsockopt(zmq.RCVHWM)):  # type: ignore[arg-type]
            try:
                self._mailbox.put(self._peers.receive(_NOBLOCK))
            except zmq.Again:
                break
            except MalformedError:
                self._mailbox.malformed += 1

    def _follow_ticks(self) -> Finish:
        """Wait on the one socket that is due, which costs far less than polling all three."""
        rounds, mailbox, peers, uplink = self._rounds, self._mailbox, self._peers, self._uplink
        look_at = 0.0
        while True:
            while mailbox.waiting_for:
                mailbox.put(peers.receive())
            if not rounds.to_do:
                if finish := self._hear_coordinator():
                    return finish
                continue
            rounds.finish_round()
            if rounds.to_do and (now := time.monotonic()) > look_at:
                # However long a tick's rounds take, the coordinator's probes get an answer.
                look_at = now + _BRIEF_MS / 1000
                if uplink.socket.poll(0) and (finish := self._hear_coordinator()):
                    return finish

    def _hear_anyone(self) -> Finish | None:
        if self._rounds.can_finish:
            return None
        ready = dict(self._poller.poll(int(1000 * self._silence)))
        if self._uplink.socket in ready:
            return self._hear_coordinator()
        if self._uplink.endings in ready:
            raise UnreachableError("the connection closed")
        if not ready:
            raise UnreachableError(f"it was silent for {self._silence:g} s")
        self._mailbox.put(self._peers.receive())
        return None

    def _hear_coordinator(self) -> Finish | None:
        message = decode(self._uplink.socket.recv())
        if type(message) is Finish:
            return message
        if type(message) is Rejoin:
            raise UnreachableError("it took this sensor for lost")
        self._rounds.hear(message)
        return None
