"""Finds dead links in the logs of rounds by the clock, which say whose messages were missed."""

import math
from collections.abc import Collection

from dremnet.coordinator.planning.planner import Link
from dremnet.coordinator.record.events import Details
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.rounds.links import LINK_REMEDY
from dremnet.node.protocol.messages import Done


class DeadLinkFinder:
    """Tells a link that is dead from one that lost a message or two."""

    def __init__(self, rounds: int) -> None:
        """A link is dead when nothing has come through for so many rounds."""
        self._rounds = rounds
        self.missed_since: dict[Link, int] = {}
        self.dead: set[Link] = set()

    def note_missed(self, link: Link, k: int) -> bool:
        """Note that the link's message of round k was missed. True if it is newly found dead."""
        if link in self.dead or k - self.missed_since.setdefault(link, k) < self._rounds:
            return False
        self.dead.add(link)
        return True

    def note_used(self, link: Link) -> bool:
        """Note that a message came through the link. True if the link had been dead."""
        was_dead = link in self.dead
        self.missed_since.pop(link, None)
        self.dead.discard(link)
        return was_dead

    def forget(self, sensors: Collection[int]) -> None:
        """Forget what these sensors' links have missed, as the sensors themselves are down."""
        missing = self.missed_since if sensors else ()
        for link in [link for link in missing if set(link).intersection(sensors)]:
            self.note_used(link)


class LinkWatch:
    """Tells of links that die and return as the logs come in, which may be ahead of the record."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._deadline = recorder, recorder.scenario.network.deadline
        self.links = DeadLinkFinder(max(2, math.ceil(self._deadline / recorder.scenario.period)))
        self._worked: set[Link] = set()

    def observe(self, sensor: int, done: Done, down: Collection[int]) -> None:
        """Take in a sensor's round. `down` lists the missed senders that are known to be down."""
        for link in ((each.sender, sensor) for each in done.used):
            self._worked.add(link)
            if self.links.note_used(link):
                self._recorder.event("link_restored", done.round, link=link)
        self.links.forget(down)
        for link in ((sender, sensor) for sender in done.missed if sender not in down):
            if self.links.note_missed(link, done.round):
                reason = f"nothing came through in time for {self._deadline:g} s"
                details = Details(link=link, reason=reason)
                if link not in self._worked:
                    details["remedy"] = LINK_REMEDY
                self._recorder.event("link_lost", self.links.missed_since[link], **details)
