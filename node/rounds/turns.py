"""A sensor's turn in a round, which is the same under both ways of keeping time.

`begin` measures and makes the messages, and `finish` updates the state with those that came. The
barrier and the clock differ only in when they call the two, and in what they wait for in between.
"""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dremnet.node.channel.frames import Frames, HeldFrames, Outgoing
from dremnet.node.common.arrays import Floats
from dremnet.node.common.random_streams import Streams
from dremnet.node.estimators import Inbox, Step
from dremnet.node.estimators.fields import Fields
from dremnet.node.model import Setup
from dremnet.node.model.truth import Truth
from dremnet.node.protocol.codec import pack_floats
from dremnet.node.protocol.messages import Report
from dremnet.node.protocol.settings import Settings
from dremnet.node.rounds.history import Snapshot
from dremnet.node.rounds.intake import Place
from dremnet.node.rounds.orders import Post, SensorPlan
from dremnet.node.rounds.round_step import Sent
from dremnet.node.rounds.site import LocalSite

_ALONE = (0, 0)  # this sensor's place on a block's axes for sensors and trials
_FIRST_TRIAL = np.array([0])


class _HalfDone(NamedTuple):
    """A round whose message has been made."""

    round: int
    state: Fields
    place: Place
    held: HeldFrames
    step: Step | None = None  # None if the sensor sleeps
    sent: Sent | None = None
    outgoing: Outgoing = Outgoing()


class Turns:
    _half_done: _HalfDone

    def __init__(self, site: LocalSite) -> None:
        self._site, self._history = site, site.history
        self._streams = Streams(site.settings.seed, np.array([site.sensor]), _FIRST_TRIAL)
        self._frames = self._make_frames()

    def change_faults(self, settings: str, next_round: int) -> None:
        self._site.change_faults(Settings.from_toml(settings), next_round)
        self._frames = self._make_frames()

    def begin(
        self, k: int, plan: SensorPlan, is_fresh: bool, backlog: Floats | None = None
    ) -> dict[int, bytes]:
        """Go on from the last snapshot, or from its estimate alone if the sensor `is_fresh`.

        Returns a frame for each sender: its own, and zeros in the places of the others'.
        """
        site, last = self._site, self._history.snapshots[-1]
        state, place, held = last.state, last.place, last.held
        if is_fresh:
            state, held = site.rule.reset(state, last.round), ()
        if not (plan.asleep and site.intake.live):  # a feed's rows wait for a sleeper
            block, place = site.intake.take(k, place)
        inbox = dict.fromkeys(plan.senders, self._frames.zeros)
        if plan.asleep:
            self._half_done = _HalfDone(k, state, place, held)
            return inbox
        step = Step(block, k, _ALONE, plan.out_degree, self._streams, backlog)
        sent = site.rule.send(state, step, plan.out_links)
        outgoing = self._frames.outgoing(sent.transmitted, sent.forged)
        inbox[site.sensor] = outgoing.frame
        if sent.speaks is not None and not sent.speaks[0]:
            outgoing = Outgoing()
        self._half_done = _HalfDone(k, sent.state, place, held, step, sent, outgoing)
        return inbox

    def frames_to_post(self, plan: SensorPlan) -> Iterator[tuple[Post, bytes]]:
        """Yield each post with its frame. A silent sensor's go at once, so that no one waits."""
        k, outgoing = self._half_done.round, self._half_done.outgoing
        for age, seconds, receivers in plan.posts:
            due = outgoing
            if age:
                then = self._history.find(k - age)
                if not (then and (then.sent or self._site.rule.may_be_silent)):
                    continue
                due = self._frames.restored(then.sent)
            for some, values in due.to(receivers):
                yield Post(age, seconds if outgoing.frame else 0.0, some), values

    def finish(self, plan: SensorPlan, frames: Collection[bytes]) -> bytes:
        """Add the round's snapshot to the history. Returns the round's part of a report."""
        k, state, place, held, step, sent, outgoing = self._half_done
        rule = self._site.rule
        if step and sent:
            arrivals, held = self._frames.receive(
                k, sent.message, frames, plan.links, plan.noise, held
            )
            state = rule.update(state, step, Inbox(rule.layout, [arrivals]))
        estimate = pack_floats(rule.estimate(state, k))
        kept = outgoing.kept() if self._history.longest_delay else b""
        self._history.snapshots.append(Snapshot(k, state, estimate, place, kept, False, held))
        layout = rule.report_layout
        metrics = rule.metrics(state, step, self._truth) if step and layout.metrics else None
        return layout.pack(estimate, bool(outgoing.frame), metrics)

    def report(
        self, grant: int, estimates: list[bytes], late: int, malformed: int, waited: float = 0.0
    ) -> Report:
        """Build the report, after saving its rounds so that any on record can be restored."""
        intake, last = self._site.intake, self._history.snapshots[-1]
        if estimates:
            self._site.save_rounds(len(estimates))
        place, mail = last.place, (late, malformed, int(1e6 * waited))
        rows = place.used, place.rows - place.used, intake.waiting(place), intake.bad_lines
        return Report(grant, intake.ended(last.round, place), *mail, *rows, b"".join(estimates))

    @cached_property
    def _truth(self) -> Truth:
        return Truth(Setup(self._site.settings, self._streams.sensors, _FIRST_TRIAL))

    def _make_frames(self) -> Frames:
        site, rule = self._site, self._site.rule
        sensors = site.settings.sensors
        return Frames(rule.medium, site.sensor, sensors, rule.layout.floats, rule.may_be_silent)
