"""Measures and does the local arithmetic for many rounds at a time, then serves it by round."""

from collections import deque
from collections.abc import Sequence

from dremnet.node.common.arrays import Floats
from dremnet.node.estimators import make_estimator
from dremnet.node.sources import Setup, make_source

_BLOCK_ROUNDS = 256
_BLOCK_FLOATS = 1 << 16  # about what fits in a core's cache


def block_rounds(setup: Setup) -> int:
    """How many rounds to work on at once."""
    floats_per_round = len(setup.sensors) * len(setup.trials) * setup.settings["dimension"] ** 2
    rows_per_round = setup.settings["source"].get("rows_per_round", 1)
    return max(1, min(_BLOCK_ROUNDS // rows_per_round, _BLOCK_FLOATS // floats_per_round))


class Inputs:
    """The terms of round k depend on the source alone, never on the network.

    So a sensor that was away, or that must repeat a round, gets the same terms as if nothing had
    happened: it reads its source up to that round, from the start if need be.
    """

    def __init__(self, setup: Setup, paths: Sequence[str] = ()) -> None:
        self._setup, self._paths = setup, paths
        self._needed_from = self._next_round = 0
        self._open()

    def terms(self, k: int) -> Floats:
        """The estimator's terms for round k, shaped [sensor, trial, ...]."""
        if k >= self._next_round:
            if self.source.live:
                self._next_round = k
            while k >= self._next_round:
                self._extend()
        for rounds, block in reversed(self._blocks):
            if k in rounds:
                return block[k - rounds.start]
        if self.source.live:
            self._blocks.clear()
            self._next_round = k
        else:
            self._open()
        return self.terms(k)

    def release(self, before: int) -> None:
        """Rounds before this one are unlikely to be asked for again."""
        self._needed_from = before

    def _open(self) -> None:
        self.source = make_source(self._setup, self._paths)
        self._estimator = make_estimator(self._setup.settings)
        self._block_rounds = 1 if self.source.live else block_rounds(self._setup)
        self._blocks: deque[tuple[range, Floats]] = deque()
        self._next_round = self.source.first_round

    def _extend(self) -> None:
        while self._blocks and self._blocks[0][0].stop <= self._needed_from:
            self._blocks.popleft()
        first = self._next_round
        stop = first + self._block_rounds
        if last := self._setup.settings.get("rounds"):
            stop = max(first + 1, min(stop, last + 1))
        rounds = range(first, stop)
        self._blocks.append((rounds, self._estimator.prepare(rounds, self.source.measure(rounds))))
        self._next_round = stop
