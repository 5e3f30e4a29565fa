"""How one sensor takes in its source, and knows how far it has come."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from dremnet.node.common.arrays import Floats
from dremnet.node.data.rows.stage import Notes
from dremnet.node.estimators.fields import Fields
from dremnet.node.estimators.results import SiteResults
from dremnet.node.estimators.step import Block
from dremnet.node.model import Setup
from dremnet.node.protocol.codec import MalformedError
from dremnet.node.rounds.inputs import Inputs
from dremnet.node.rounds.tally import Cells

# Gives the estimator's results, from the factor of all the site's rows if it has data
EstimatorResults = Callable[[Floats | None], SiteResults]


class Place(NamedTuple):
    """Where a sensor is in its data after a round. It is kept, and saved, with the state."""

    rows: int = 0  # taken so far, complete or not
    used: int = 0  # the complete ones
    checksum: int = 0  # of a file's rows
    # A feed cannot be read again, so what was made of its rows is part of the place.
    factor: Floats | None = None  # with `cells`, it makes a `Tally`
    memory: Fields | None = None
    cells: Cells | None = None


class Intake:
    """For a synthetic source, where the round alone says all. Data has subclasses."""

    live = False
    bad_lines = 0

    def __init__(self, setup: Setup) -> None:
        self._inputs = Inputs(setup)
        self.live = self._inputs.source.live

    def resume(self, last_round: int, next_round: int, rounds: int | None) -> Place:
        """Get ready for the next round, while none waits for this sensor.

        Returns the place after the last round, as far as the source can tell.
        """
        self._inputs.last_round = rounds
        if not self.live:
            self._inputs.release(next_round)
            self._inputs.block(next_round)
        return Place()

    def take(self, k: int, place: Place) -> tuple[Block, Place]:
        """The block that holds round k, and the place after that round."""
        return self._inputs.block(k), place

    def release(self, k: int, place: Place) -> None:
        """Rounds up to k are unlikely to be asked for again, and rows before `place` never."""
        self._inputs.release(k + 1)

    def backlog(self, first: int, k: int) -> Floats:
        """The triangular factor of the rows of rounds `first` to k - 1."""
        raise MalformedError("a backlog that cannot be read again")

    def ended(self, k: int, place: Place) -> int:
        """The first round without data, if that is known after round k, or else 0."""
        return self._inputs.source.ended

    def waiting(self, place: Place) -> int:
        """How many rows have come, and wait their turn."""
        return 0

    def results(
        self, k: int, place: Place, estimate: Floats, missed: Sequence[range], ask: EstimatorResults
    ) -> SiteResults:
        """What the sensor reports if the run ends after round k."""
        found = ask(None)
        return found._replace(custom={**self._inputs.source.facts(estimate), **found.custom})

    def notes(self) -> Notes:
        """What there is to say about a file."""
        return Notes([], [])
