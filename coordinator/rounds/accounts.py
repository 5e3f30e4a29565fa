"""What the coordinator knows of each sensor that keeps its rounds by the clock."""

from collections import deque
from dataclasses import dataclass, field

from dremnet.coordinator.record.schema import Contact
from dremnet.node.protocol.codec import decode_as
from dremnet.node.protocol.messages import Done


@dataclass
class SensorAccount:
    """One sensor's rounds, from the record's last one to the last that the sensor has reported."""

    settled: int  # up to this round it is known whether the sensor took part
    last_round: int  # the last that it took part in, and its estimate after that
    estimate: bytes
    contact: Contact = "out of touch"
    is_given_up: bool = False  # the record no longer waits for it
    lost_at: float = 0.0  # when it was last in touch
    has_hung_up: bool = False  # its connection closed, as when its process ends
    heard_at: float = 0.0  # when a neighbour last told of a message in a round after `settled`
    reasons: dict[int, str] = field(default_factory=dict)  # why it was down, by the first round
    _waiting: deque[tuple[int, bytes]] = field(default_factory=deque)  # packed, to save memory

    def add(self, k: int, frame: bytes) -> None:
        self._waiting.append((k, frame))
        self.settled = k

    def take(self, k: int) -> Done | None:
        """Remove and return the sensor's entry for round k, or None if it has none."""
        self.settled = max(self.settled, k)
        if self._waiting and self._waiting[0][0] == k:
            return decode_as(Done, self._waiting.popleft()[1])
        return None
