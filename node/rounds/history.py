"""The states after recent rounds, to any of which the coordinator may send a sensor back."""

from collections import deque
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


class History:
    """It is never empty, and its last snapshot is the sensor's present state."""

    def __init__(self, snapshots: list[Snapshot], longest_delay: int) -> None:
        self.snapshots = deque(snapshots)
        size = sum(values.nbytes for values in snapshots[-1].state)
        spare = max(_FEWEST_SPARE_ROUNDS, min(SPARE_ROUNDS, _SPARE_BYTES // size))
        self.depth = spare + longest_delay

    def find(self, k: int) -> Snapshot | None:
        return next((each for each in reversed(self.snapshots) if each.round == k), None)

    def rewind(self, first_round: int, durable_round: int) -> None:
        """Drop what cancelled rounds left behind, and what is too old to be asked for."""
        snapshots = self.snapshots
        while snapshots[-1].round >= first_round:
            snapshots.pop()
        while len(snapshots) > 1 and snapshots[1].round <= durable_round - self.depth:
            snapshots.popleft()
