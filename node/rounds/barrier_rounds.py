"""One sensor's rounds under the barrier, with no sockets and no clock.

A tick says exactly whose messages to use in each round, and the sensor waits for those and no
others, for as long as it takes. Giving up on a sensor or a link is the coordinator's decision: it
sends a new tick for the same rounds, and the sensor does them again from a state that it kept.
So what is recorded never depends on a race between a message and a timer.
"""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Protocol

from dremnet.node.common.arrays import Floats
from dremnet.node.protocol.codec import MalformedError
from dremnet.node.protocol.messages import (
    GRANT_HORIZON,
    Address,
    Heard,
    Message,
    Position,
    Probe,
    Share,
    Tick,
    Welcome,
)
from dremnet.node.rounds.orders import SensorPlan, orders_reader
from dremnet.node.rounds.site import LocalSite
from dremnet.node.rounds.turns import Turns


class BarrierLinks(Protocol):
    """What the round logic needs in order to talk to the coordinator and to peers."""

    def tell(self, message: Message) -> None:
        """Send to the coordinator."""

    def dial(self, addresses: Iterable[Address]) -> None:
        """Begin a tick, and note that these peers are at these addresses."""

    def post(self, receivers: list[int], share: Share) -> None: ...

    def post_later(self, seconds: float, receivers: list[int], share: Share) -> None:
        """Send `share` after so many `seconds`, unless another tick begins first."""

    def collect(self) -> None:
        """Put whatever has come from peers into the mailbox, without waiting."""


class Mailbox:
    """Holds peers' messages until their round, and keeps every other frame out of it.

    A sender that got its tick first can be ahead of this sensor. If it is a whole grant ahead, this
    sensor's grant has been cancelled, and that grant's messages are no longer needed. So only the
    early messages of each sender's newest grant are kept, which bounds the memory.
    """

    def __init__(
        self, is_message: Callable[[bytes], bool], sensors: int, lookahead: int, grant: int
    ) -> None:
        self._is_message, self._sensors, self._capacity = is_message, sensors, lookahead
        self._early: dict[int, tuple[int, dict[int, bytes]]] = {}
        self._latest: dict[int, Share] = {}  # by sender
        self.heard: set[int] = set()  # senders of messages that nobody was waiting for
        self.grant, self.round = grant, 0  # where this sensor is
        self.inbox: dict[int, bytes] = {}  # the present round's messages, by sender
        self.waiting_for: set[int] = set()
        self.late = self.malformed = 0
        self.waited = 0.0  # seconds spent waiting for peers in this grant; the session adds them

    def expect(self, senders: frozenset[int]) -> None:
        """Wait for these `senders` in the present round, and put their messages into `inbox`."""
        self.inbox, self.waiting_for = {}, set(senders)
        for sender in senders.intersection(self._early):
            grant, rounds = self._early[sender]
            if grant == self.grant and self.round in rounds:
                self.inbox[sender] = rounds.pop(self.round)
                self.waiting_for.remove(sender)
            if grant < self.grant or not rounds:
                del self._early[sender]

    def put(self, share: Share) -> None:
        grant, k, sender, values = share
        is_fit = self._is_message(values) if k else not values  # round 0 only tries the links
        if not (is_fit and 0 < sender <= self._sensors):
            self.malformed += 1
            return
        if k == self.round and grant == self.grant and sender in self.waiting_for:
            self.inbox[sender] = values
            self.waiting_for.remove(sender)
        elif share != self._latest.get(sender):  # a duplicate is ignored
            self._hold(share)
        self._latest[sender] = share

    def _hold(self, share: Share) -> None:
        grant, k, sender, values = share
        self.heard.add(sender)
        held_grant, rounds = self._early.get(sender, (-1, {}))
        is_early = (self.grant, self.round) < (grant, k) and grant < self.grant + GRANT_HORIZON
        if grant < held_grant or not is_early:
            self.late += 1
        elif grant > held_grant:
            self._early[sender] = (grant, {k: values})
        elif len(rounds) < self._capacity:
            rounds[k] = values
        else:
            self.malformed += 1


class BarrierRounds:
    """A sensor's rounds from one joining to the next. Pass it what the coordinator says, fill its
    `mailbox` with what peers say, and call `finish_round` whenever it `can_finish`."""

    def __init__(self, site: LocalSite, welcome: Welcome, links: BarrierLinks) -> None:
        self._site, self._turns, self._links = site, Turns(site), links
        sensors, lookahead = site.settings.sensors, site.settings.lookahead
        self._read_orders = orders_reader(site.sensor, lookahead)
        self.mailbox = Mailbox(self._turns.is_message, sensors, lookahead, welcome.grant)
        self.to_do: deque[SensorPlan] = deque()
        self._estimates: list[bytes] = []

    @property
    def can_finish(self) -> bool:
        return bool(self.to_do) and not self.mailbox.waiting_for

    def hear(self, message: Message) -> None:
        if type(message) is Tick:
            self._begin(message)
        elif type(message) is Probe:
            mailbox = self.mailbox
            waiting_for = tuple(mailbox.waiting_for)
            self._links.tell(Position(message.serial, mailbox.grant, mailbox.round, waiting_for))
        else:
            raise MalformedError("not a message for a sensor")

    def finish_round(self) -> None:
        """Update the state. Then start the tick's next round, or report if there is none."""
        mailbox, plan = self.mailbox, self.to_do.popleft()
        if mailbox.round:
            self._estimates.append(self._turns.finish(plan, mailbox.inbox))
        mailbox.round += 1
        if self.to_do:
            self._start_round()
            return
        mail = mailbox.late, mailbox.malformed, mailbox.waited
        mailbox.late = mailbox.malformed = 0
        self._links.tell(self._turns.report(mailbox.grant, self._estimates, *mail))

    def _begin(self, tick: Tick) -> None:
        grant, first_round, after_round, durable_round, packed_orders = tick
        orders, plans = self._read_orders(packed_orders)
        mailbox, history = self.mailbox, self._site.history
        if after_round >= (first_round or 1) or not history.find(after_round):
            raise MalformedError("a tick for rounds that cannot be done")
        if orders.watch:
            # No round waits on a link that is out of use, so check here whether it works again.
            self._links.collect()
            if heard := mailbox.heard.intersection(orders.watch):
                self._links.tell(Heard(tuple(heard)))
        mailbox.heard.clear()
        self._links.dial(orders.dial)
        history.rewind(after_round, durable_round)
        if orders.settings:
            self._site.change_faults(orders.settings, first_round or 1)
        intake, backlog = self._site.intake, None
        intake.release(durable_round, history.snapshots[0].place)
        if orders.backlog_from:
            backlog = intake.backlog(orders.backlog_from, first_round)
        self.to_do, self._estimates = deque(plans), []
        mailbox.grant, mailbox.round, mailbox.waited = grant, first_round, 0.0
        self._start_round(orders.state_reset, backlog)

    def _start_round(self, is_fresh: bool = False, backlog: Floats | None = None) -> None:
        plan, mailbox, k = self.to_do[0], self.mailbox, self.mailbox.round
        mailbox.expect(plan.awaited)
        if k:
            posts = self._turns.begin(k, plan, is_fresh, backlog)
        else:  # Round 0 only tries the links, with empty frames.
            posts = [(post, b"") for post in plan.posts]
        for (_, seconds, receivers), values in posts:
            share = Share(mailbox.grant, k, self._site.sensor, values)
            if seconds:
                self._links.post_later(seconds, receivers, share)
            else:
                self._links.post(receivers, share)
