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

from dremnet.node.channel.frames import Frames, HeldFrames, Outgoing
from dremnet.node.common.arrays import Floats
from dremnet.node.common.random_streams import Streams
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
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.intake import Place
from dremnet.node.rounds.mailbox import Mailbox
from dremnet.node.rounds.orders import SensorPlan, orders_reader
from dremnet.node.rounds.round_step import Sent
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

    def post_later(self, seconds: float, receivers: list[int], share: Share) -> None:
        """Hold it back for so long, unless another tick begins first."""

    def collect(self) -> None:
        """Put whatever has come from peers into the mailbox, without waiting."""


class _HalfDone(NamedTuple):
    """A round whose message has gone out."""

    state: Fields
    place: Place
    held: HeldFrames
    step: Step | None = None  # None if the sensor sleeps
    sent: Sent | None = None
    outgoing: Outgoing = Outgoing()


class Rounds:
    """It serves one joining. Pass it what the coordinator says, fill its `mailbox` with what peers
    say, and call `finish_round` whenever it `can_finish`.
    """

    def __init__(self, site: LocalSite, welcome: Welcome, links: Links) -> None:
        self._site, self._rule, self._links = site, site.rule, links
        self._history, self._intake = site.history, site.intake
        settings, floats = site.settings, site.rule.layout.floats
        self._read_orders = orders_reader(site.sensor, settings.lookahead)
        self.mailbox = Mailbox(
            floats,
            settings.sensors,
            settings.lookahead,
            welcome.grant,
            site.rule.medium.numbers,
            site.rule.may_be_silent,
        )
        self._frames = self._make_frames()
        self._streams = Streams(settings.seed, np.array([site.sensor]), _FIRST_TRIAL)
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
            state, place, held, step, sent, outgoing = self._half_done
            if step and sent:
                arrivals, held = self._frames.receive(
                    k, sent.message, mailbox.inbox.values(), plan.links, plan.noise, held
                )
                state = rule.update(state, step, Inbox(rule.layout, [arrivals]))
            estimate = pack_floats(rule.estimate(state, k))
            kept = outgoing.kept() if self._history.longest_delay else b""
            snapshots.append(Snapshot(k, state, estimate, place, kept, False, held))
            spoke = pack_floats(np.array([bool(outgoing.frame)])) if rule.may_be_silent else b""
            self._estimates.append(estimate + spoke)
        mailbox.round = k + 1
        if self.to_do:
            self._start_round(snapshots[-1].state, snapshots[-1].held)
        else:
            self._report(k, snapshots[-1].place)

    def _make_frames(self) -> Frames:
        rule, site = self._rule, self._site
        sensors = site.settings.sensors
        return Frames(rule.medium, site.sensor, sensors, rule.layout.floats, rule.may_be_silent)

    def _begin(self, tick: Tick) -> None:
        grant, first_round, after_round, durable_round, packed_orders = tick
        orders, plans = self._read_orders(packed_orders)
        mailbox, history = self.mailbox, self._history
        if after_round >= (first_round or 1) or not history.find(after_round):
            raise MalformedError("a tick for rounds that cannot be done")
        if orders.watch:
            # Nothing waits for a link that is out of use, so look whether it has come back.
            self._links.collect()
            if heard := mailbox.heard.intersection(orders.watch):
                self._links.tell(Heard(tuple(heard)))
        mailbox.heard.clear()
        self._links.dial(orders.dial)
        history.rewind(after_round, durable_round)
        if orders.settings:
            self._site.change_faults(Settings.from_toml(orders.settings), first_round or 1)
            self._rule, self._intake = self._site.rule, self._site.intake
            self._frames = self._make_frames()
        self._intake.release(durable_round, history.snapshots[0].place)
        last, backlog = history.snapshots[-1], None
        state = self._rule.reset(last.state, last.round) if orders.state_reset else last.state
        if orders.backlog_from:
            backlog = self._intake.backlog(orders.backlog_from, first_round)
        self.to_do, self._estimates = deque(plans), []
        mailbox.grant, mailbox.round, mailbox.waited = grant, first_round, 0.0
        self._start_round(state, () if orders.state_reset else last.held, backlog)

    def _start_round(self, state: Fields, held: HeldFrames, backlog: Floats | None = None) -> None:
        plan, mailbox, sensor = self.to_do[0], self.mailbox, self._site.sensor
        self._half_done, own, outgoing = None, b"", Outgoing()
        if k := mailbox.round:
            place = self._history.snapshots[-1].place
            if not (plan.asleep and self._intake.live):  # a feed's rows wait for a sleeper
                block, place = self._intake.take(k, place)
            if plan.asleep:
                self._half_done = _HalfDone(state, place, held)
            else:
                step = Step(block, k, _ALONE, plan.out_degree, self._streams, backlog)
                sent = self._rule.send(state, step, plan.out_links)
                outgoing = self._frames.outgoing(sent.transmitted, sent.forged)
                own = outgoing.frame
                if sent.speaks is not None and not sent.speaks[0]:
                    outgoing = Outgoing()
                self._half_done = _HalfDone(sent.state, place, held, step, sent, outgoing)
        inbox = dict.fromkeys(plan.senders, self._frames.zeros)
        inbox[sensor] = own
        mailbox.expect(plan.awaited, inbox)
        for age, seconds, receivers in plan.posts:
            due = outgoing
            if age:
                then = self._history.find(k - age)
                if not (then and (then.sent or self._rule.may_be_silent)):
                    continue
                due = self._frames.restored(then.sent)
            for some, values in due.to(receivers):
                # A silent sensor sends an empty frame, or its neighbours would wait for ever.
                share = Share(mailbox.grant, k, sensor, values)
                if seconds and outgoing.frame:
                    self._links.post_later(seconds, some, share)
                else:
                    self._links.post(some, share)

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
