"""One sensor's rounds by the clock. It has no sockets, and is told the time.

Round k begins at its time, and ends when the planned messages are in, or else at the cutoff. A
message that has not come by then is lost, and nothing is done again. The sensor writes what it did
in its log, which it hands to the coordinator whenever it can. `coordinator/rounds/collector.py`
describes the coordinator's side.
"""

import math
import zlib
from typing import NamedTuple, Protocol

from dremnet.node.protocol.codec import MalformedError, encode
from dremnet.node.protocol.messages import (
    Address,
    ClockStart,
    Done,
    LogPart,
    Message,
    Position,
    Probe,
    Receipt,
    Schedule,
    Share,
    Used,
    Welcome,
)
from dremnet.node.rounds.log import SensorLog, basis_of, faults_checksum
from dremnet.node.rounds.orders import SensorPlan, plan_reader
from dremnet.node.rounds.run_clock import RunClock
from dremnet.node.rounds.site import LocalSite
from dremnet.node.rounds.turns import Turns

# The coordinator may ask for results from this many rounds back, so a sensor keeps as many states.
# While the record lags, it keeps up to two deadlines' worth more, to allow for the round trip.
KEPT_STATES = 64
_EARLY_ROUNDS = 8  # messages from further ahead are dropped, which bounds the memory for them
_GRACE = 0.25  # a round that begins late still waits for this share of the cutoff
_RUN_BITS = 32  # A tag's low 32 bits are random, and the higher ones identify the run.


class ClockLinks(Protocol):
    """What the round logic needs in order to talk to the coordinator and to peers."""

    def tell(self, message: Message) -> None:
        """Send to the coordinator, if it can be reached."""

    def dial(self, addresses: list[Address], receivers: set[int]) -> None:
        """Note the peers' new `addresses`, and connect to `receivers` before they are needed."""

    def post_later(self, seconds: float, receivers: list[int], share: Share) -> None:
        """Send `share` to the `receivers` after so many `seconds`."""


class _OpenRound(NamedTuple):
    plan: SensorPlan
    ends_at: float
    done: Done  # the log entry, with what was known when the round began


class ClockRounds:
    """A sensor's rounds. Pass it what the others say, and call `wake` at `next_wake`."""

    def __init__(self, site: LocalSite, welcome: Welcome, links: ClockLinks, chance: int) -> None:
        """`chance` is a random number for the tag, which must differ at each start of a sensor."""
        self._site, self._links, self._turns = site, links, Turns(site)
        self._period, self._read_plan = welcome.period, plan_reader(site.sensor)
        patience = max(welcome.deadline, 2 * welcome.period)
        self.clock, self.log = RunClock(welcome.period, patience), SensorLog()
        self._most_behind = math.ceil(patience / welcome.period)
        # Each half has 31 bits, so that adding a message's age cannot carry into the run's half.
        run_bits, random_bits = zlib.crc32(welcome.run.encode()) >> 1, chance % (1 << 31)
        self._tag = (run_bits << _RUN_BITS) | random_bits
        self._start: ClockStart | None = None
        self._is_connected = False
        self._plans: dict[int, bytes] = {}  # by round
        self._script = Schedule()
        self.addresses: dict[int, Address] = {}
        self._receivers: set[int] = set()  # of the usual plans
        self._mail: dict[int, dict[int, Share]] = {}  # by round and sender
        self._open: _OpenRound | None = None
        self.round = self._up_since = 0  # the round that is open, or else the next
        self._lost_state = self._is_fresh = site.is_reset and welcome.last_round > 0
        self._began_at = self._delay = 0.0
        self._log_is_due_at = math.inf
        self._late = self.malformed = self._durable_round = 0

    @property
    def has_started(self) -> bool:
        return self._start is not None

    @property
    def is_over(self) -> bool:
        return self._start is not None and self.round > self._start.last_round

    @property
    def next_wake(self) -> float:
        return min(self._round_is_due_at, self._log_is_due_at)

    @property
    def _round_is_due_at(self) -> float:
        if self._open:
            is_complete = self._open.plan.awaited <= self._mail.get(self.round, {}).keys()
            return -math.inf if is_complete else self._open.ends_at
        return math.inf if self.is_over or not self._start else self.clock.start_of(self.round)

    def note_disconnected(self) -> None:
        self._is_connected = False

    def hear(self, message: Message, now: float) -> None:
        if type(message) is ClockStart:
            self._take_start(message, now)
        elif type(message) is Schedule:
            self._take_schedule(message)
        elif type(message) is Receipt and self._start:
            self._start = self._start._replace(last_round=message.last_round)
            self.clock.hear_coordinator(message.asked_at, message.seconds, now)
            self._durable_round = message.durable_round
            self.log.release(message.durable_round)
            if self.log.has_unsent and self._log_is_due_at == math.inf:
                self._hand_over(now)
        elif type(message) is Probe:
            self._links.tell(Position(message.serial, self._tag, self.round, ()))
            self._hand_over(now)
        else:
            raise MalformedError("not a message for a sensor")

    def put(self, share: Share, now: float) -> None:
        """Take in a peer's message."""
        tag, k, sender, values = share
        is_ours = tag >> _RUN_BITS == self._tag >> _RUN_BITS
        is_known = 0 < sender <= self._site.settings.sensors
        if not (is_ours and is_known and self._turns.is_message(values)):
            self.malformed += 1
            return
        if self._start and k <= self._start.last_round:
            self.clock.hear_neighbour(sender, k, now)
            self._delay = max(self._delay, now - self.clock.start_of(k))
            present = self.clock.present_round(now)
            if max(self.round, present - self._most_behind) <= k <= present + _EARLY_ROUNDS:
                self._mail.setdefault(k, {})[sender] = share
            elif k < self.round and sender not in self._mail.get(k, ()):  # a duplicate is not late
                self._late += 1

    def wake(self, now: float) -> None:
        """Do at most half a round, so that the caller can fetch messages in between."""
        if now >= self._log_is_due_at:
            self._hand_over(now)
        if self._start is None or now < self._round_is_due_at:
            return
        if self._open:
            self._finish_round(self._open, self._start, now)
        else:
            self._begin_round(self._start, now)

    def _take_start(self, start: ClockStart, now: float) -> None:
        if not start.usual_plans:
            raise MalformedError("a start with no plan")
        if self._start is None:
            self.round = self._up_since = start.first_round
            # This reading is late by its time in transit, which the first round trip corrects.
            self.clock.hear_coordinator(now, start.seconds, now)
        self._start, self._is_connected = start, True
        plans = map(self._read_plan, set(start.usual_plans))
        self._receivers = {j for plan in plans for post in plan.posts for j in post.receivers}
        self.clock.begin_connection()
        self.log.begin_connection(start.kept_rounds)
        self._hand_over(now)

    def _take_schedule(self, schedule: Schedule) -> None:
        if schedule.settings:
            self._site.change_faults(schedule.settings, self.round)
            self._plans = {k: plan for k, plan in self._plans.items() if k < schedule.first_round}
            self._script = schedule
        ahead = enumerate(schedule.plans, schedule.first_round)
        self._plans |= {k: plan for k, plan in ahead if k >= self.round}
        if moved := [each for each in schedule.dial if self.addresses.get(each.sensor) != each]:
            self.addresses |= {each.sensor: each for each in moved}
            self._links.dial(moved, self._receivers & self.addresses.keys())

    def _begin_round(self, start: ClockStart, now: float) -> None:
        present = min(self.clock.present_round(now), start.last_round)
        if present - self.round > self._most_behind:
            self._skip_to(present)
        k, last = self.round, self._site.history.snapshots[-1]
        own_plan = self._plans.pop(k, None)
        plan = self._read_plan(own_plan or start.usual_plans[(k - 1) % len(start.usual_plans)])
        self._is_fresh |= plan.is_fresh
        done = Done(k, basis_of(last.round, last.estimate), self._tag)
        if plan.is_down:
            self._up_since = k + 1
            self._end_round(done, now)
            return
        if self._is_fresh:
            self._up_since = k
        for (age, seconds, receivers), values in self._turns.begin(k, plan, self._is_fresh):
            if k - age >= self._up_since:  # as in the simulator, an outage drops delayed messages
                known = [receiver for receiver in receivers if self._can_reach(receiver)]
                share = Share(self._tag + age, k, self._site.sensor, values)
                self._links.post_later(seconds, known, share)
        began_at = self.clock.start_of(k)
        done = done._replace(
            own_faults=faults_checksum(self._script.own_faults, k),
            was_planned=own_plan is not None,
            was_asleep=plan.asleep,
            was_fresh=self._is_fresh,
            had_lost_state=self._lost_state and self._site.intake.live,
            pace=now - self._began_at if self._began_at and now > began_at + self._period else 0.0,
        )
        ends_at = max(began_at + start.cutoff, now + _GRACE * start.cutoff)
        self._open, self._began_at = _OpenRound(plan, ends_at, done), now
        self._is_fresh = self._lost_state = False

    def _can_reach(self, receiver: int) -> bool:
        """Whether a message can go now. Port 0 means the relay, whose queue has no limit."""
        address = self.addresses.get(receiver)
        return bool(address and (address.port or self._is_connected))

    def _skip_to(self, k: int) -> None:
        """Skip to round k as if the sensor had been down, as it is too far behind to catch up."""
        for skipped in [each for each in self._plans if each < k]:
            self._is_fresh |= self._read_plan(self._plans.pop(skipped)).is_fresh
        self._mail = {each: shares for each, shares in self._mail.items() if each >= k}
        self.round = self._up_since = k

    def _finish_round(self, open_round: _OpenRound, start: ClockStart, now: float) -> None:
        (plan, _, done), site, k = open_round, self._site, self.round
        came, frames, used = self._mail.get(k, {}), {}, []
        for sender, age in zip(plan.senders, plan.links.ages[:, 0].tolist(), strict=True):
            if sender in plan.awaited and (share := came.get(sender)):
                frames[sender] = share.values
                kept = share.values if start.keeps_messages else b""
                used.append(Used(sender, max(share.grant - age, 0), age, kept))
        if missed := tuple(plan.awaited - came.keys()):
            plan = plan.without(site.sensor, missed)
        estimate = self._turns.finish(plan, frames)
        report = self._turns.report(self._tag, [estimate], self._late, self.malformed)
        done = done._replace(used=tuple(used), missed=missed, delay=self._delay)
        self._open, self._delay, self._late, self.malformed = None, 0.0, 0, 0
        unrecorded = min(k - self._durable_round, KEPT_STATES + 2 * self._most_behind)
        site.history.rewind(k, k - max(unrecorded, KEPT_STATES))
        site.intake.release(k - KEPT_STATES, site.history.snapshots[0].place)
        self._end_round(done._replace(report=encode(report)), now)

    def _end_round(self, done: Done, now: float) -> None:
        # This round's messages are kept one round longer, to tell duplicates from late messages.
        self._mail.pop(done.round - 1, None)
        self.round += 1
        self.log.add(done)
        if self.is_over or now < self.clock.start_of(self.round):
            self._hand_over(now)
        else:
            # The next round's messages go before the log. If the log delayed them on a busy
            # machine, that round would wait until its cutoff too, and so would all later ones.
            self._log_is_due_at = min(self._log_is_due_at, now + self._period / 2)

    def _hand_over(self, now: float) -> None:
        self._log_is_due_at = math.inf
        if self._is_connected:
            self._links.tell(LogPart(now, self.log.next_batch()))
