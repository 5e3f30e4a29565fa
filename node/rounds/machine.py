"""One sensor's round logic, with no sockets and no clock.

A tick says exactly whose messages to use in each round, and the sensor waits for those and no
others, for as long as it takes. Giving up on a sensor or a link is the coordinator's decision: it
sends a new tick for the same rounds, and the sensor does them again from a state that it kept.
So what is recorded never depends on a race between a message and a timer.
"""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.estimators import Inbox, Step
from dremnet.node.estimators.fields import Fields
from dremnet.node.protocol.codec import MalformedError, pack_floats
from dremnet.node.protocol.messages import (
    Address,
    Heard,
    Message,
    Probe,
    Report,
    Share,
    Status,
    Tick,
    Welcome,
)
from dremnet.node.rounds.intake import Place
from dremnet.node.rounds.mailbox import Mailbox
from dremnet.node.rounds.orders import SensorPlan, orders_reader
from dremnet.node.rounds.saved_state import Snapshot
from dremnet.node.rounds.site import LocalSite

_ALONE = (0, 0)  # this sensor's place on a block's axes for sensors and trials
_FIRST_TRIAL = np.array([0])


class Links(Protocol):
    """A sensor's ways to the others."""

    def tell(self, message: Message) -> None:
        """Send to the coordinator."""

    def dial(self, addresses: Iterable[Address]) -> None:
        """A tick begins, and these peers are at these addresses."""

    def post(self, receivers: list[int], share: Share) -> None: ...

    def collect(self) -> None:
        """Put whatever has come from peers into the mailbox, without waiting."""


class _HalfDone(NamedTuple):
    """A round whose message has gone out."""

    step: Step
    state: Fields
    message: Floats
    place: Place


class Rounds:
    """It serves one joining. Pass it what the coordinator says, fill its `mailbox` with what peers
    say, and call `finish_round` whenever it `can_finish`.
    """

    def __init__(self, site: LocalSite, welcome: Welcome, links: Links) -> None:
        self._site, self._rule, self._links = site, site.rule, links
        self._history, self._intake = site.history, site.intake
        settings, floats = site.settings, site.rule.layout.floats
        self._read_orders = orders_reader(site.sensor, settings.lookahead)
        self._numbers = numbers = site.rule.wire.numbers
        self.mailbox = Mailbox(
            floats, settings.sensors, settings.lookahead, welcome.grant, numbers.bits
        )
        self._silence = bytes(site.rule.payload_bytes)
        self.to_do: deque[SensorPlan] = deque()
        self._half_done: _HalfDone | None = None  # None in round 0, which only tries the links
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
            self._links.tell(Status(message.serial, mailbox.grant, mailbox.round, waiting_for))
        else:
            raise MalformedError("not a message for a sensor")

    def finish_round(self) -> None:
        """Update the state. Then start the tick's next round, or report if there is none."""
        rule, mailbox, plan = self._rule, self.mailbox, self.to_do.popleft()
        snapshots, k = self._history.snapshots, mailbox.round
        if self._half_done:
            step, state, own, place = self._half_done
            shape = len(plan.senders), rule.layout.floats
            packed = self._numbers.unpack(b"".join(mailbox.inbox.values()), shape)
            state = rule.update(state, step, Inbox(rule.layout, packed, plan.links, own))
            estimate = pack_floats(rule.estimate(state, k))
            sent = mailbox.inbox[self._site.sensor] if self._site.settings.longest_delay else b""
            snapshots.append(Snapshot(k, state, estimate, place, sent))
            self._estimates.append(estimate)
        mailbox.round = k + 1
        if self.to_do:
            self._start_round(snapshots[-1].state)
        else:
            self._report(k, snapshots[-1].place)

    def _begin(self, tick: Tick) -> None:
        grant, first_round, durable_round, packed_orders = tick
        orders, plans = self._read_orders(packed_orders)
        mailbox, history = self.mailbox, self._history
        if history.snapshots[0].round >= (first_round or 1):
            raise MalformedError("a tick for rounds that cannot be done")
        if orders.watch:
            # Nothing waits for a link that is out of use, so look whether it has come back.
            self._links.collect()
            if heard := mailbox.heard.intersection(orders.watch):
                self._links.tell(Heard(tuple(heard)))
        mailbox.heard.clear()
        self._links.dial(orders.dial)
        history.rewind(first_round or 1, durable_round)
        self._intake.release(durable_round, history.snapshots[0].place)
        last, backlog = history.snapshots[-1], None
        state = self._rule.reset(last.state, last.round) if orders.state_reset else last.state
        if orders.backlog_from:
            backlog = self._intake.backlog(orders.backlog_from, first_round)
        self.to_do, self._estimates = deque(plans), []
        mailbox.grant, mailbox.round, mailbox.waited = grant, first_round, 0.0
        self._start_round(state, backlog)

    def _start_round(self, state: Fields, backlog: Floats | None = None) -> None:
        plan, mailbox, sensor = self.to_do[0], self.mailbox, self._site.sensor
        self._half_done, frame = None, b""
        if k := mailbox.round:
            block, place = self._intake.take(k, self._history.snapshots[-1].place)
            step = Step(block, k, _ALONE, plan.out_degree, backlog)
            state, message = self._rule.send(state, step)
            self._half_done = _HalfDone(step, state, message, place)
            frame = self._numbers.pack(self._rule.wire.transmit(message, step, _FIRST_TRIAL))
        inbox = dict.fromkeys(plan.senders, self._silence)
        inbox[sensor] = frame
        mailbox.expect(plan.awaited, inbox)
        for age, receivers in plan.receivers_by_age:
            if not age:
                self._links.post(receivers, Share(mailbox.grant, k, sensor, frame))
            elif (then := self._history.find(k - age)) and then.sent:
                self._links.post(receivers, Share(mailbox.grant, k, sensor, then.sent))

    def _report(self, k: int, place: Place) -> None:
        """The rounds are saved first, so that whatever is on record can be gone back to."""
        mailbox, intake = self.mailbox, self._intake
        if self._estimates:
            self._site.save_rounds(len(self._estimates))
        rows = place.used, place.rows - place.used, intake.waiting(place), intake.bad_lines
        mail, ended = (
            (mailbox.late, mailbox.malformed, int(1e6 * mailbox.waited)),
            intake.ended(k, place),
        )
        mailbox.late = mailbox.malformed = 0
        self._links.tell(Report(mailbox.grant, ended, *mail, *rows, b"".join(self._estimates)))
