"""Curves of any length in bounded memory, with every spike kept."""

from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Ints

_MOST_ROWS = 8192
# Stretches are narrower than a point on the page, whether the rounds get a linear or a log scale.
_LEAST_STRETCHES = 1024
_STRETCHES_PER_OCTAVE = 64


class Curve(NamedTuple):
    rounds: Ints
    values: Floats  # [round, ...]


def extremes(curve: Curve, starts: Ints) -> Curve:
    """Each stretch's least and greatest value, at its ends and in the order of its trend."""
    rounds, values = curve
    ends = np.append(starts[1:], len(rounds)) - 1
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    falls = values[starts] > values[ends]
    pairs = np.stack([np.where(falls, high, low), np.where(falls, low, high)], axis=1)
    wanted = np.column_stack([starts < ends, np.full(len(starts), True)])
    return Curve(rounds[np.column_stack([starts, ends])[wanted]], pairs[wanted])


class Envelope:
    """Takes a curve piece by piece. A short one stays whole, as do the first and the last row."""

    def __init__(self) -> None:
        self._pieces: list[Curve] = []
        self._rows = 0

    def add(self, rounds: Ints, values: Floats) -> None:
        self._pieces.append(Curve(rounds, values))
        self._rows += len(rounds)
        if self._rows > _MOST_ROWS:
            whole = self.curve()
            self._pieces = [extremes(whole, _stretch_starts(whole.rounds))]
            self._rows = len(self._pieces[0].rounds)

    def curve(self) -> Curve:
        return Curve(*map(np.concatenate, zip(*self._pieces, strict=True)))


def _stretch_starts(rounds: Ints) -> Ints:
    """Where stretches begin. Widths are powers of two, so later stretches join these whole."""
    wanted = np.minimum(rounds / _STRETCHES_PER_OCTAVE, rounds[-1] / _LEAST_STRETCHES)
    widths = 2 ** np.log2(np.maximum(wanted, 1)).astype(np.int64)
    _, starts = np.unique(rounds - rounds % widths, return_index=True)
    return np.union1d(starts, [1, len(rounds) - 1])
