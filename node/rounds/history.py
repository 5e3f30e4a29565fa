"""A sensor's states after its recent rounds.

The coordinator may cancel a round or come back without its last ones, so a sensor keeps a snapshot
of each recent round to go back to.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from dremnet.node.estimators.fields import Fields
from dremnet.node.rounds.intake import Place

# A coordinator that loses power may come back without the last rounds that it had written.
SPARE_ROUNDS = 64
_FEWEST_SPARE_ROUNDS = 8
_SPARE_BYTES = 1 << 23


class Snapshot(NamedTuple):
    round: int
    state: Fields
    estimate: bytes  # as it was reported
    place: Place
    sent: bytes = b""  # the round's message, if a link may have a scripted delay
    is_reset: bool = False  # made from the recorded estimate, and not by a round
    # If sensors may be silent, this has (sender, round, floats) for each sender's last message.
    held: Sequence[tuple[int, int, bytes]] = ()


class History:
    """The recent snapshots. There is always one, and the last is the sensor's present state."""

    def __init__(self, snapshots: list[Snapshot], longest_delay: int) -> None:
        self.snapshots = deque(snapshots)
        size = sum(values.nbytes for values in snapshots[-1].state)
        self._spare = max(_FEWEST_SPARE_ROUNDS, min(SPARE_ROUNDS, _SPARE_BYTES // size))
        self.longest_delay = longest_delay

    @property
    def depth(self) -> int:
        return self._spare + self.longest_delay

    def find(self, k: int) -> Snapshot | None:
        for snapshot in reversed(self.snapshots):
            if snapshot.round == k:
                return snapshot
        return None

    def rewind(self, last_round: int, durable_round: int) -> None:
        """Drop what cancelled rounds left behind, and what is too old to be asked for."""
        snapshots = self.snapshots
        while snapshots[-1].round > last_round and len(snapshots) > 1:
            snapshots.pop()
        oldest = durable_round - self.depth
        while len(snapshots) > 1 and snapshots[1].round <= oldest:
            snapshots.popleft()
