"""Holds peers' messages until their round, and keeps every other frame out of it."""

from collections.abc import Callable

from dremnet.node.protocol.messages import GRANT_HORIZON, Share


class Mailbox:
    """Keeps early messages only of each sender's newest grant, so that memory is bounded.

    A sender can be ahead of this sensor: it got its tick first. If it is a whole grant ahead, the
    grant that this sensor is working on has been cancelled, and nothing more of it is needed.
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
        self.waited = 0.0  # seconds of this grant, as whoever fills the mailbox counts them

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
