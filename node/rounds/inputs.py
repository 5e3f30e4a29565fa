"""Measures and does the local arithmetic for many rounds at a time, then serves it by round."""

from collections import deque
from collections.abc import Callable
from typing import Protocol

from dremnet.node.estimators import make_algorithm
from dremnet.node.estimators.step import RoundBlock
from dremnet.node.model import Measurements, Setup, make_source
from dremnet.node.model.faults import without_skipped
from dremnet.node.protocol.settings import time_step

_BLOCK_ROUNDS = 256
_BLOCK_FLOATS = 1 << 16
_TRIALS_BLOCK_FLOATS = 1 << 19  # larger, as one round of many trials would fill `_BLOCK_FLOATS`


class Measuring(Protocol):
    """What gives measurements: the model of a synthetic scenario, or users' files."""

    @property
    def first_round(self) -> int: ...

    @property
    def live(self) -> bool:
        """Whether measurements come in real time, and so cannot be read ahead or read again."""

    @property
    def ended(self) -> int:
        """The first round in which no sensor has data left, once that is known; or else 0."""

    def measure(self, rounds: range) -> Measurements: ...


def block_rounds(setup: Setup) -> int:
    """How many rounds to work on at once."""
    d, rows = setup.settings.dimension, setup.settings.source.most_rows
    floats_per_round = len(setup.sensors) * len(setup.trials) * d * d * rows
    most = _BLOCK_ROUNDS // setup.settings.rows_per_round
    room = _TRIALS_BLOCK_FLOATS if len(setup.trials) > 1 else _BLOCK_FLOATS
    return max(1, min(most, room // floats_per_round))


class Inputs:
    """The inputs of round k depend on the source alone, never on the network.

    So a sensor that was away, or that must repeat a round, gets the same inputs as if nothing had
    happened: it reads its source up to that round, from the start if need be.
    """

    def __init__(
        self,
        setup: Setup,
        open_source: Callable[[Setup], Measuring] = make_source,
        watch: Callable[[RoundBlock], None] | None = None,
        alter: Callable[[Measurements], Measurements] | None = None,
        stagger: float = 0.0,
    ) -> None:
        """`watch` sees each block as it is made, and `alter` may change what is measured.

        The first block is shorter than the others by the share `stagger`.
        """
        self._stagger = stagger
        self._setup, self._open, self._watch, self._alter = setup, open_source, watch, alter
        self.last_round, self._exchanges = setup.settings.rounds, setup.settings.exchanges
        self._needed_from = self._next_round = 0
        self.reopen()

    def block(self, k: int) -> RoundBlock:
        """The block that holds round k."""
        time = time_step(k, self._exchanges)  # sources and blocks count time steps, not rounds
        if time >= self._next_round:
            if self.source.live:
                self._next_round = time
            while time >= self._next_round:
                self._extend()
        for block in reversed(self.blocks):
            if time in block.rounds:
                return block
        if self.source.live:
            self.blocks.clear()
            self._next_round = time
        else:
            self.reopen()
        return self.block(k)

    def release(self, before: int) -> None:
        """Allow the blocks of rounds earlier than `before` to be dropped."""
        self._needed_from = time_step(before, self._exchanges)

    def reopen(self) -> None:
        """Begin again at the start of the source."""
        self.source = self._open(self._setup)
        self.algorithm = make_algorithm(self._setup.settings)
        self._memory = self.algorithm.first_memory()
        self._block_rounds = 1 if self.source.live else block_rounds(self._setup)
        self.blocks: deque[RoundBlock] = deque()
        self._next_round = self.source.first_round

    def _extend(self) -> None:
        while self.blocks and self.blocks[0].rounds.stop <= self._needed_from:
            self.blocks.popleft()
        first, algorithm = self._next_round, self.algorithm
        stop = first + self._block_rounds
        if first == self.source.first_round:
            stop -= int(self._stagger * self._block_rounds)
        if self.last_round:
            stop = max(first + 1, min(stop, time_step(self.last_round, self._exchanges) + 1))
        rounds = range(first, stop)
        measured = self.source.measure(rounds)
        # Only an estimator that averages loses the rows that it slept through. One that passes
        # every row on takes them in later, as after a crash.
        if algorithm.settings.uses_weights:
            measured = without_skipped(
                measured, self._setup, rounds, self._setup.settings.faults.sleep
            )
        if self._alter:
            measured = self._alter(measured)
        self._memory, inputs = algorithm.prepare(self._memory, rounds, measured)
        block = RoundBlock(
            rounds, self._setup.sensors, measured, inputs, algorithm.settings, self._exchanges
        )
        if self._watch:
            self._watch(block)
        self.blocks.append(block)
        self._next_round = stop
