"""A sensor's turn in a round, which is the same under both ways of keeping time.

`begin` measures and makes the messages, and `finish` updates the state with those that came. The
barrier and the clock differ only in when they call the two, and in what they wait for in between.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from dremnet.node.channel.medium import LastHeard
from dremnet.node.common.arrays import Floats
from dremnet.node.common.random_streams import Streams
from dremnet.node.estimators import Inbox, Step
from dremnet.node.estimators.inbox import Arrivals
from dremnet.node.model import Setup
from dremnet.node.model.truth import Truth
from dremnet.node.protocol.codec import WIRE_FLOAT, pack_floats
from dremnet.node.protocol.messages import Report
from dremnet.node.rounds.history import Snapshot
from dremnet.node.rounds.orders import Post, SensorPlan
from dremnet.node.rounds.site import LocalSite

_ALONE = (0, 0)  # this sensor's place on a block's axes for sensors and trials
_FIRST_TRIAL = np.array([0])
# What a sensor sends in a round: one frame for all, which is empty if it is silent, or else a
# forger's frame for each receiver.
Outgoing = bytes | dict[int, bytes]


class Turns:
    def __init__(self, site: LocalSite) -> None:
        self._site, self._history, self._ids = site, site.history, np.array([site.sensor])
        self._streams = Streams(site.settings.seed, self._ids, _FIRST_TRIAL)
        self._numbers, self._floats = site.rule.medium.numbers, site.rule.layout.floats
        self._zeros = bytes(site.rule.payload_bytes)  # stands for a message that does not come

    def is_message(self, frame: bytes) -> bool:
        """Whether a peer's frame holds this algorithm's numbers, or a silence that it allows."""
        if not frame:
            return self._site.rule.may_be_silent
        return self._numbers.is_message(frame, self._floats)

    def begin(
        self, k: int, plan: SensorPlan, is_fresh: bool, backlog: Floats | None = None
    ) -> list[tuple[Post, bytes]]:
        """Go on from the last snapshot, or from its estimate alone if the sensor `is_fresh`.

        Returns each post with its frame. A silent sensor posts at once, so that no one waits.
        """
        site, last = self._site, self._history.snapshots[-1]
        self._round, self._state, self._place, self._held = k, last.state, last.place, last.held
        if is_fresh:
            self._state, self._held = site.rule.reset(last.state, last.round), ()
        if not (plan.asleep and site.intake.live):  # a feed's rows wait for a sleeper
            block, self._place = site.intake.take(k, last.place)
        self._step: Step | None = None
        self._outgoing: Outgoing = b""
        if not plan.asleep:
            self._step = Step(block, k, _ALONE, plan.out_degree, self._streams, backlog)
            self._outgoing = self._compose(self._step, plan)
        posts = []
        for post in plan.posts:
            due = self._sent_in(k - post.age) if post.age else self._outgoing
            if not self._outgoing:
                post = post._replace(seconds=0.0)
            if isinstance(due, bytes):
                posts.append((post, due))
            elif due:
                posts += [(post._replace(receivers=[j]), due[j]) for j in post.receivers]
        return posts

    def finish(self, plan: SensorPlan, came: dict[int, bytes]) -> bytes:
        """Update with the frames that `came`, by sender. Returns the round's part of a report."""
        rule, k, state, step = self._site.rule, self._round, self._state, self._step
        if step:
            came[self._site.sensor] = self._own_frame
            state = rule.update(state, step, Inbox(rule.layout, [self._arrivals(plan, came)]))
        estimate = pack_floats(rule.estimate(state, k))
        kept = self._outgoing if self._history.longest_delay else b""
        if isinstance(kept, dict):
            kept = b"".join(kept.values())
        snapshot = Snapshot(k, state, estimate, self._place, kept, False, self._held)
        self._history.snapshots.append(snapshot)
        layout = rule.report_layout
        metrics = rule.metrics(state, step, self._truth) if step and layout.metrics else None
        return layout.pack(estimate, bool(self._outgoing), metrics)

    def report(
        self, grant: int, estimates: list[bytes], late: int, malformed: int, waited: float = 0.0
    ) -> Report:
        """Build the report, after saving its rounds so that any on record can be restored."""
        intake, last = self._site.intake, self._history.snapshots[-1]
        if estimates:
            self._site.save_rounds(len(estimates))
        place, waited_microseconds = last.place, int(1e6 * waited)
        rows = place.used, place.rows - place.used, intake.waiting(place), intake.bad_lines
        ended, packed = intake.ended(last.round, place), b"".join(estimates)
        return Report(grant, ended, late, malformed, waited_microseconds, *rows, packed)

    @cached_property
    def _truth(self) -> Truth:
        return Truth(Setup(self._site.settings, self._ids, _FIRST_TRIAL))

    def _compose(self, step: Step, plan: SensorPlan) -> Outgoing:
        site, pack = self._site, self._numbers.pack
        sent = site.rule.send(self._state, step, plan.out_links)
        self._state, self._message, transmitted, forged, speaks = sent
        self._own_frame = pack(transmitted)
        if speaks is not None and not speaks[0]:
            return b""
        if not forged or forged.links is None:
            return self._own_frame
        # A link is sender * sensors + receiver, with both counted from 0.
        receivers = (forged.links % site.settings.sensors + 1).tolist()
        return dict(zip(receivers, map(pack, forged.messages), strict=True)) or self._own_frame

    def _sent_in(self, k: int) -> Outgoing | None:
        """What went out in an earlier round, for a link with a delay. None if nothing did."""
        site, then, size = self._site, self._history.find(k), len(self._zeros)
        if not (then and (then.sent or site.rule.may_be_silent)):
            return None
        if len(then.sent) <= size:
            return then.sent
        # A forger made a frame for every other sensor, and `finish` joined them in order of id.
        others = (j for j in range(1, site.settings.sensors + 1) if j != site.sensor)
        return {j: then.sent[at * size : (at + 1) * size] for at, j in enumerate(others)}

    def _arrivals(self, plan: SensorPlan, came: Mapping[int, bytes]) -> Arrivals:
        """The messages as the channel delivers them. It also notes what is held of each sender."""
        rule, senders = self._site.rule, plan.senders
        shape, silence = (len(senders), self._floats), None
        frames = b"".join([came.get(j) or self._zeros for j in senders])
        arrivals = Arrivals(self._numbers.unpack(frames, shape), plan.links, self._message)
        if rule.medium.is_faithful and plan.noise is None and not rule.may_be_silent:
            return arrivals
        if rule.may_be_silent:
            # Each entry has a sender, the round of its last message, and that message's floats.
            held, nothing = {each[0]: each for each in self._held}, (0, 0, bytes(8 * self._floats))
            _, rounds, values = zip(*(held.get(j, nothing) for j in senders), strict=True)
            messages = np.ndarray(shape, WIRE_FLOAT, b"".join(values))
            is_silent = np.array([[came.get(j) == b""] for j in senders])
            silence = is_silent, LastHeard(messages, np.array(rounds)[:, None])
        arrivals, heard = rule.medium.receive(
            self._round, arrivals, self._ids, _FIRST_TRIAL, plan.noise, silence
        )
        if heard:
            for j, message, k in zip(senders, heard.messages, heard.rounds[:, 0], strict=True):
                held[j] = j, int(k), pack_floats(message)
            self._held = list(held.values())
        return arrivals
