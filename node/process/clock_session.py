"""Carries frames between a sensor's sockets and its rounds by the clock.

Nothing here may wait for the coordinator. When the connection to it is lost, a thread looks for it
while the rounds go on.
"""

import math
import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from heapq import heappop, heappush
from typing import NamedTuple

import zmq

from dremnet.node.common.errors import RunError
from dremnet.node.protocol.codec import MalformedError, decode
from dremnet.node.protocol.messages import (
    Address,
    Farewell,
    Finish,
    Interim,
    InterimRequest,
    Keys,
    Message,
    Ready,
    Rejoin,
    Share,
    StartAnew,
    Verdict,
    Welcome,
)
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.clock_rounds import ClockRounds
from dremnet.node.rounds.site import LocalSite
from dremnet.node.transport.addresses import Endpoint
from dremnet.node.transport.peers import Peers
from dremnet.node.transport.reach import Route, UnreachableError
from dremnet.node.transport.uplink import Uplink

_SHORTEST_SILENCE = 1.0
_LONGEST_POLL = 0.1  # seconds between checks on a silent or lost coordinator
_MOST_AT_ONCE = 1000  # frames, so that a flood of them holds up no round


class Greeting(NamedTuple):
    """A new connection to the coordinator, and the answer to the sensor's greeting."""

    route: Route
    uplink: Uplink
    answer: Welcome | Finish


class SensorProcess(NamedTuple):
    """What the session needs from the process that it runs in."""

    # Another thread calls this, which keeps trying until it succeeds or the event is set.
    find_coordinator: Callable[[threading.Event], Greeting | None]
    # This returns the sockets toward peers and their address, reused if the route is the same.
    listen: Callable[[Route, Welcome], tuple[Peers, Endpoint]]
    interim: Callable[[int], Farewell]  # the site's results after a round
    patience: float  # the seconds to wait for the coordinator once there is nothing else to do


class ClockSession:
    def __init__(
        self,
        process: SensorProcess,
        site: LocalSite,
        welcome: Welcome,
        uplink: Uplink,
        peers: Peers,
        on_progress: Callable[[bool], None] | None,
    ) -> None:
        self._process, self._site, self._welcome = process, site, welcome
        self._uplink, self._peers, self._on_progress = uplink, peers, on_progress
        self._rounds = ClockRounds(site, welcome, self, secrets.randbits(32))
        self._held_back: list[tuple[float, list[int], Share]] = []  # a heap, by when each is due
        self._heard_at = self._needed_at = time.monotonic()
        self._search: Future[Greeting | None] | None = None
        self._has_ended = threading.Event()

    def serve(self) -> Finish:
        """Do rounds until the run ends. Raises UnreachableError if the sensor must join anew."""
        try:
            while True:
                try:
                    if finish := self._receive() or self._keep_in_touch():
                        return finish
                except MalformedError:
                    self._rounds.malformed += 1
                self._work()
        finally:
            self._has_ended.set()
            if self._search:
                self._search.add_done_callback(_hang_up)

    def tell(self, message: Message) -> None:
        self._uplink.send(message)

    def dial(self, addresses: list[Address], receivers: set[int]) -> None:
        self._peers.start_tick(addresses)
        self._peers.connect(receivers)

    def post(self, seconds: float, receivers: list[int], share: Share) -> None:
        heappush(self._held_back, (time.monotonic() + seconds, receivers, share))

    def _work(self) -> None:
        before = self._rounds.round
        self._rounds.wake(time.monotonic())
        if self._rounds.round != before:
            self._peers.start_tick(())
            if self._on_progress:
                self._on_progress(True)
        while self._held_back and self._held_back[0][0] <= time.monotonic():
            with suppress(MalformedError):  # a receiver whose key has been revoked
                self._peers.post(*heappop(self._held_back)[1:])

    def _receive(self) -> Finish | None:
        """Wait until something is due, and take in all that has come."""
        inbox, uplink = self._peers.inbox, self._uplink
        due = min(self._rounds.next_wake, self._held_back[0][0] if self._held_back else math.inf)
        wait = min(max(due - time.monotonic(), 0), _LONGEST_POLL)
        sockets = [inbox, uplink.socket] + [uplink.monitor] * (not self._search)
        polled = [(socket, zmq.POLLIN) for socket in sockets]
        ready = dict(zmq.zmq_poll(polled, math.ceil(1000 * wait)))
        with suppress(zmq.Again):
            for _ in range(_MOST_AT_ONCE * (inbox in ready)):
                self._rounds.put(self._peers.receive(zmq.NOBLOCK), time.monotonic())
        with suppress(zmq.Again):
            for _ in range(_MOST_AT_ONCE * (uplink.socket in ready)):
                if finish := self._hear(decode(uplink.socket.recv(zmq.NOBLOCK))):
                    return finish
        if uplink.monitor in ready:
            self._lose_coordinator("the connection closed")
        return None

    def _hear(self, message: Message) -> Finish | None:
        if type(message) is Finish:
            return message
        if self._search:  # the old connection is read only for the end of the run
            return None
        self._heard_at = now = time.monotonic()
        if type(message) is StartAnew:
            raise UnreachableError("its record has gone on without this sensor")
        if type(message) is Rejoin:
            self._lose_coordinator("it took this sensor for lost")
        elif type(message) is Share:
            self._rounds.put(message, now)
        elif type(message) is InterimRequest:
            self.tell(Interim(message.round, self._process.interim(message.round)))
        elif type(message) is Verdict:
            self._site.are_sites_unlike = message.are_sites_unlike
        elif type(message) is Keys:
            self._peers.admit(message.public_keys)
        else:
            self._rounds.hear(message, now)
        return None

    def _keep_in_touch(self) -> Finish | None:
        rounds, now = self._rounds, time.monotonic()
        if not self._search:
            self._needed_at = now
            if now - self._heard_at > (limit := max(self._welcome.deadline, _SHORTEST_SILENCE)):
                self._lose_coordinator(f"it was silent for {limit:g} s")
        elif self._search.done():
            greeting, self._search = self._search.result(), None
            assert greeting
            return self._go_on_with(*greeting)
        elif not (rounds.is_over or rounds.log.has_overflowed):
            self._needed_at = now
        elif now - self._needed_at > self._process.patience:
            raise RunError(
                f"Gave up on the coordinator after {self._process.patience:g} s, so this sensor's "
                "last rounds are not on its record. --wait sets this limit."
            )
        return None

    def _lose_coordinator(self, reason: str) -> None:
        if not self._rounds.has_started:
            raise UnreachableError(reason)
        if self._search:
            return
        self._rounds.note_disconnected()
        self._search = search = Future[Greeting | None]()

        def find() -> None:
            try:
                search.set_result(self._process.find_coordinator(self._has_ended))
            except Exception as error:  # the main thread raises it
                search.set_exception(error)

        threading.Thread(target=find, daemon=True).start()

    def _go_on_with(self, route: Route, uplink: Uplink, answer: Welcome | Finish) -> Finish | None:
        self._uplink.take_over(uplink)
        if isinstance(answer, Finish):
            return answer
        if _terms(answer) != _terms(self._welcome):
            raise UnreachableError("it has other settings now")
        former, rounds = self._peers, self._rounds
        self._peers, address = self._process.listen(route, answer)
        if self._peers is not former:
            self._peers.start_tick(rounds.addresses.values())
        self._welcome, self._heard_at = answer, time.monotonic()
        seconds = rounds.clock.read(self._heard_at)
        self.tell(Ready(*address, False, self._site.intake.live, seconds))
        return None


def _terms(welcome: Welcome) -> tuple[object, ...]:
    """The terms that a restarted coordinator must have kept if the rounds are to go on."""
    settings = Settings.from_toml(welcome.settings)
    return welcome.run, welcome.period, settings.fingerprint(), repr(settings.data)


def _hang_up(search: Future[Greeting | None]) -> None:
    if not search.exception() and (greeting := search.result()):
        greeting.uplink.close()
