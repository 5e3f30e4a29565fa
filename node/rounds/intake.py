"""How one sensor takes in its measurements. The round logic reads them only through this."""

from typing import Any, NamedTuple

from dremnet.node.common.arrays import Floats
from dremnet.node.estimators.step import RoundBlock
from dremnet.node.protocol.codec import MalformedError
from dremnet.node.rounds.inputs import Inputs


class Place(NamedTuple):
    """Where a sensor is in its measurements after a round. It is kept with the state."""

    rows: int = 0  # taken so far, complete or not
    used: int = 0  # the complete ones
    checksum: int = 0  # of the rows taken so far, if they can be read again
    sums: Any = None  # the intake's sums of rows that cannot be read again


class Intake:
    """The intake of a synthetic source. `node.data` has subclasses for files and for feeds."""

    live = False  # True if measurements come in real time, and so queue up while a sensor sleeps
    bad_lines = 0

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self.live = inputs.source.live

    def resume(self, last_round: int, next_round: int, rounds: int | None) -> Place:
        """Get ready for the next round ahead of time, so that no peer has to wait for that work.

        Returns the place after the last round, as far as the source can tell.
        """
        self._inputs.last_round = rounds
        if not self.live:
            self._inputs.release(next_round)
            self._inputs.block(next_round)
        return Place()

    def take(self, k: int, place: Place) -> tuple[RoundBlock, Place]:
        """The block that holds round k, and the place after that round."""
        return self._inputs.block(k), place

    def release(self, k: int, place: Place) -> None:
        """Allow the inputs of rounds up to k, and the rows before `place`, to be dropped."""
        self._inputs.release(k + 1)

    def backlog(self, first: int, k: int) -> Floats:
        """The triangular factor of the rows of rounds `first` to k - 1."""
        raise MalformedError("a backlog that cannot be read again")

    def ended(self, k: int, place: Place) -> int:
        """The first round without data, if that is known after round k, or else 0."""
        return self._inputs.source.ended

    def waiting(self, place: Place) -> int:
        """How many rows have arrived and are not yet taken."""
        return 0
