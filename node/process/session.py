"""Carries frames between a sensor's sockets and its round logic, under the barrier or by the clock.

A session ends with `RunEnded`, or with `UnreachableError` if the sensor must join anew.
"""

import math
import secrets
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from heapq import heappop, heappush
from typing import NoReturn

import zmq

from dremnet.node.common.errors import RunError
from dremnet.node.protocol import messages
from dremnet.node.protocol.codec import MalformedError
from dremnet.node.protocol.messages import Address, Farewell, Message, Share, Tick
from dremnet.node.rounds.barrier_rounds import BarrierRounds
from dremnet.node.rounds.clock_rounds import ClockRounds
from dremnet.node.rounds.site import LocalSite
from dremnet.node.transport.addresses import Endpoint
from dremnet.node.transport.peers import Peers
from dremnet.node.transport.reach import UnreachableError
from dremnet.node.transport.sockets import readable
from dremnet.node.transport.uplink import Uplink

_SILENT_DEADLINES = 3  # a living coordinator probes several times in each deadline
_SHORTEST_SILENCE, _SHORTEST_SILENCE_BY_THE_CLOCK = 2.0, 1.0
_BRIEF_MS = 50
_LAST_LOOK_MS = 200
_LONGEST_POLL = 0.1  # seconds between checks on a silent or lost coordinator, by the clock
_MOST_AT_ONCE = 1000  # frames, so that a flood of them holds up no round
_NOBLOCK = int(zmq.NOBLOCK)


@dataclass
class Session:
    """What the two ways of keeping time share."""

    site: LocalSite
    uplink: Uplink
    peers: Peers
    describe: Callable[[int], Farewell]  # gives the site's results after a round
    on_progress: Callable[[bool], None]  # gets False after a report, True once a round is settled

    def __post_init__(self) -> None:
        self.tell = self.uplink.send
        self._held_back: list[tuple[float, list[int], Share]] = []  # a heap, by when each is due

    def post_later(self, seconds: float, receivers: list[int], share: Share) -> None:
        heappush(self._held_back, (time.monotonic() + seconds, receivers, share))

    def _attend_to(self, message: Message) -> bool:
        """Handle a coordinator's message that is not about rounds. Return False for any other."""
        if type(message) is messages.InterimRequest:
            self.tell(messages.Interim(message.round, self.describe(message.round)))
        elif type(message) is messages.Verdict:
            self.site.are_sites_unlike = message.are_sites_unlike
        elif type(message) is messages.Keys:
            self.peers.admit(message.public_keys)
        else:
            return False
        return True


class BarrierSession(Session):
    def __post_init__(self) -> None:
        super().__post_init__()
        self.post = self.peers.post
        self._rounds = BarrierRounds(self.site, self.uplink.welcome, self)
        self._mailbox, self._waiting_since = self._rounds.mailbox, 0.0
        self.uplink.socket.rcvtimeo = self.peers.inbox.rcvtimeo = _BRIEF_MS

    def serve(self) -> NoReturn:
        while True:
            try:
                if not (self._rounds.can_finish or self._held_back):
                    self._poll_all_sockets()
                self._run_rounds()
            except zmq.Again:
                pass  # the awaited socket timed out, so look at all of them again
            except MalformedError:
                self._mailbox.malformed += 1

    def dial(self, addresses: Iterable[Address]) -> None:
        self._held_back.clear()
        self.peers.start_tick(addresses)

    def collect(self) -> None:
        for _ in range(self.peers.inbox.getsockopt(zmq.RCVHWM)):  # type: ignore[arg-type]
            try:
                self._mailbox.put(self.peers.receive(_NOBLOCK))
            except zmq.Again:
                break
            except MalformedError:
                self._mailbox.malformed += 1

    def _run_rounds(self) -> NoReturn:
        """Do rounds, blocking only on the socket that is needed next, as polling all is slower."""
        rounds, mailbox, peers, uplink = self._rounds, self._mailbox, self.peers, self.uplink
        look_at = 0.0
        while True:
            if self._held_back:
                self._post_when_due()
            elif mailbox.waiting_for:
                self._waiting_since = self._waiting_since or time.monotonic()
                if peers.endpoint:
                    mailbox.put(peers.receive())
                else:
                    self._receive_from_coordinator()
            elif not rounds.to_do:
                self._receive_from_coordinator()
            else:
                now = time.monotonic()
                if self._waiting_since:
                    mailbox.waited += now - self._waiting_since
                    self._waiting_since = 0.0
                rounds.finish_round()
                if not rounds.to_do:
                    self.on_progress(False)
                elif now > look_at:
                    # However long a tick's rounds take, the coordinator's probes get an answer.
                    look_at = now + _BRIEF_MS / 1000
                    if uplink.socket.poll(0):
                        self._receive_from_coordinator()

    def _post_when_due(self) -> None:
        """Post the next held-back message if it is due, or else attend to the coordinator."""
        wait = self._held_back[0][0] - time.monotonic()
        if wait <= 0:
            self.post(*heappop(self._held_back)[1:])
        elif self.uplink.socket.poll(min(math.ceil(1000 * wait), _BRIEF_MS)):
            self._receive_from_coordinator()
        elif self.uplink.monitor.poll(0):
            self._held_back.clear()  # `_poll_all_sockets` will find the connection closed

    def _poll_all_sockets(self) -> None:
        uplink = self.uplink
        timeout = max(_SILENT_DEADLINES * uplink.welcome.deadline, _SHORTEST_SILENCE)
        ready = readable([uplink.socket, uplink.monitor, self.peers.inbox], timeout)
        if ready == [self.peers.inbox]:
            self._mailbox.put(self.peers.receive())
        # In a process that was paused, ZeroMQ's thread needs a moment to read what has come.
        elif uplink.socket.poll(_LAST_LOOK_MS):
            self._receive_from_coordinator()
        else:
            raise UnreachableError(
                "the connection closed" if ready else f"it was silent for {timeout:g} s"
            )

    def _receive_from_coordinator(self) -> None:
        message = self.uplink.receive()
        if type(message) is Tick:
            self._rounds.hear(message)
            self.on_progress(True)
        elif type(message) is Share and not self.peers.endpoint:
            self._mailbox.put(message)
        elif type(message) is messages.Rejoin:
            raise UnreachableError("it took this sensor for lost")
        elif not self._attend_to(message):
            self._rounds.hear(message)


class ClockSession(Session):
    """Rounds by the clock never wait for the coordinator. If it is lost, a thread looks for it."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._rounds = ClockRounds(self.site, self.uplink.welcome, self, secrets.randbits(32))
        self._heard_at = time.monotonic()
        self._loss = ""  # why the coordinator is lost, while it is

    def serve(self) -> None:
        """Do rounds until the coordinator is lost."""
        while not self._loss:
            self._step()
        if not self._rounds.has_started:
            raise UnreachableError(self._loss)
        self._rounds.note_disconnected()

    def serve_alone(self, until: Callable[[], bool], patience: float) -> None:
        """Go on without the coordinator. Give up `patience` seconds after the log ends or fills."""
        needed_at = time.monotonic()
        while not until():
            if not (self._rounds.is_over or self._rounds.log.has_overflowed):
                needed_at = time.monotonic()
            elif time.monotonic() - needed_at > patience:
                raise RunError(
                    f"Gave up on the coordinator after {patience:g} s, so this sensor's "
                    "last rounds are not on its record. --wait sets this limit."
                )
            self._step()

    def rejoin(self, peers: Peers, address: Endpoint) -> None:
        """Resume with a coordinator that was found again, and tell it our address and run time."""
        if peers is not self.peers:
            peers.start_tick(self._rounds.addresses.values())
        self.peers = peers
        self._loss, self._heard_at = "", time.monotonic()
        seconds = self._rounds.clock.read(self._heard_at)
        self.tell(messages.Ready(*address, False, self.site.intake.live, seconds))

    def dial(self, addresses: list[Address], receivers: set[int]) -> None:
        self.peers.start_tick(addresses)
        self.peers.connect(receivers)

    def _step(self) -> None:
        before = self._rounds.round
        self._rounds.wake(time.monotonic())
        if self._rounds.round != before:
            self.peers.start_tick(())
            self.on_progress(True)
        while self._held_back and self._held_back[0][0] <= time.monotonic():
            with suppress(MalformedError):  # a receiver whose key has been revoked
                self.peers.post(*heappop(self._held_back)[1:])
        try:
            self._receive()
        except MalformedError:
            self._rounds.malformed += 1

    def _receive(self) -> None:
        """Wait until something is due, and take in all that has come."""
        inbox, uplink = self.peers.inbox, self.uplink
        due = min(self._rounds.next_wake, self._held_back[0][0] if self._held_back else math.inf)
        sockets = [inbox, uplink.socket] if self._loss else [inbox, uplink.socket, uplink.monitor]
        ready = readable(sockets, min(due - time.monotonic(), _LONGEST_POLL))
        with suppress(zmq.Again):
            for _ in range(_MOST_AT_ONCE if inbox in ready else 0):
                self._rounds.put(self.peers.receive(_NOBLOCK), time.monotonic())
        with suppress(zmq.Again):
            for _ in range(_MOST_AT_ONCE if uplink.socket in ready else 0):
                message = uplink.receive(_NOBLOCK)
                if not self._loss:  # a lost connection is read only for the end of the run
                    self._hear(message)
        timeout = max(uplink.welcome.deadline, _SHORTEST_SILENCE_BY_THE_CLOCK)
        if uplink.monitor in ready:
            self._loss = self._loss or "the connection closed"
        elif time.monotonic() - self._heard_at > timeout:
            self._loss = f"it was silent for {timeout:g} s"

    def _hear(self, message: Message) -> None:
        self._heard_at = now = time.monotonic()
        if type(message) is messages.StartAnew:
            raise UnreachableError("its record has gone on without this sensor")
        if type(message) is messages.Rejoin:
            self._loss = "it took this sensor for lost"
        elif type(message) is Share:
            self._rounds.put(message, now)
        elif not self._attend_to(message):
            self._rounds.hear(message, now)
