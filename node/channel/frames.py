"""A sensor process's end of the medium, where messages are the bytes of frames."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dremnet.node.channel.attacks import Forged
from dremnet.node.channel.medium import LastHeard, Medium
from dremnet.node.common.arrays import Floats
from dremnet.node.estimators.inbox import Arrivals, InLinks
from dremnet.node.protocol.codec import WIRE_FLOAT, pack_floats

# For each sender, its id, and the round and the floats of the last message that came from it
HeldFrames = Sequence[tuple[int, int, bytes]]
_FIRST_TRIAL = np.array([0])


class Outgoing(NamedTuple):
    """What a sensor sends in one round."""

    frame: bytes = b""  # it is empty if the sensor is silent
    forged: dict[int, bytes] | None = None  # by receiver, if each is told something else

    def to(self, receivers: list[int]) -> Iterator[tuple[list[int], bytes]]:
        """Yield each frame that goes to these receivers, with the list of those that get it."""
        if self.forged:
            yield from (([receiver], self.forged[receiver]) for receiver in receivers)
        else:
            yield receivers, self.frame

    def kept(self) -> bytes:
        """The bytes to keep for delayed links: the frame, or a forger's frames for all others."""
        return b"".join(self.forged.values()) if self.forged else self.frame


class Frames:
    def __init__(
        self, medium: Medium, sensor: int, sensors: int, floats: int, may_be_silent: bool
    ) -> None:
        self._medium, self._numbers, self._may_be_silent = medium, medium.numbers, may_be_silent
        self._sensor, self._ids, self._sensors = sensor, np.array([sensor]), sensors
        self._floats = floats
        self.zeros = bytes(medium.numbers.size(floats))  # stands for a message that does not come

    def outgoing(self, transmitted: Floats, forged: Forged | None) -> Outgoing:
        frame = self._numbers.pack(transmitted)
        if not forged or forged.links is None:
            return Outgoing(frame)
        receivers = (forged.links % self._sensors + 1).tolist()
        frames = map(self._numbers.pack, forged.messages)
        return Outgoing(frame, dict(zip(receivers, frames, strict=True)))

    def restored(self, kept: bytes) -> Outgoing:
        """Rebuild an `Outgoing` from the bytes that its `kept` returned."""
        if len(kept) <= (size := len(self.zeros)):
            return Outgoing(kept)
        others = (j for j in range(1, self._sensors + 1) if j != self._sensor)
        frames = {j: kept[at * size : (at + 1) * size] for at, j in enumerate(others)}
        return Outgoing(kept[:size], frames)

    def receive(
        self,
        k: int,
        own: Floats,
        frames: Collection[bytes],
        links: InLinks,
        noise: Floats | None,
        held: HeldFrames,
    ) -> tuple[Arrivals, HeldFrames]:
        """Turn a frame from each sender into arrivals, and return them with the new `held`."""
        whole = [frame or self.zeros for frame in frames] if self._may_be_silent else frames
        shape = len(frames), self._floats
        came = Arrivals(self._numbers.unpack(b"".join(whole), shape), links, own)
        if not self._may_be_silent:
            return self._medium.receive(k, came, self._ids, _FIRST_TRIAL, noise)[0], held
        senders = links.senders[:, 0].tolist()
        by_sender, nothing = {each[0]: each for each in held}, (0, 0, bytes(8 * self._floats))
        _, rounds, values = zip(*(by_sender.get(j, nothing) for j in senders), strict=True)
        before = LastHeard(
            np.ndarray(shape, WIRE_FLOAT, b"".join(values)), np.array(rounds)[:, None]
        )
        silence = np.array([[not frame] for frame in frames]), before
        arrivals, now = self._medium.receive(k, came, self._ids, _FIRST_TRIAL, noise, silence)
        assert now
        for j, message, (since,) in zip(senders, now.messages, now.rounds.tolist(), strict=True):
            by_sender[j] = j, since, pack_floats(message)
        return arrivals, list(by_sender.values())
