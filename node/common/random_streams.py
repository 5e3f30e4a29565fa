"""Random numbers that are a pure function of a key and a position.

A sensor draws its own stream, while the simulator draws the same numbers for a million streams in
one call, and a restarted sensor starts at any round. NumPy's generators offer neither, and may
change between versions, so each draw is SplitMix64 evaluated at its position.
"""

import zlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dremnet.node.common.arrays import Floats, Ints, Mask

StreamKeys = NDArray[np.uint64]
_SPARE_BITS = 12  # a float has 52 of the 64
_BITS_OF_ONE = 0x3FF << 52


def stream_keys(seed: int, purpose: str, *indices: ArrayLike) -> StreamKeys:
    """One key for each combination of `indices` (trial, sensor, ...), which broadcast."""
    keys = _draw(np.array([seed], dtype=np.uint64), zlib.crc32(purpose.encode()))
    for index in indices:
        keys = _draw(keys, index)
    return keys


class Streams:
    """A stream for each purpose, sensor and trial."""

    def __init__(self, seed: int, sensors: Ints, trials: Ints) -> None:
        self._seed, self.sensors, self.trials = seed, sensors, trials
        self._keys: dict[str, StreamKeys] = {}

    def keys(self, purpose: str) -> StreamKeys:
        """Shaped [sensor, trial]."""
        if purpose not in self._keys:
            indices = self.trials, self.sensors[:, None]
            self._keys[purpose] = stream_keys(self._seed, purpose, *indices)
        return self._keys[purpose]


def trial_keys(shared: StreamKeys, trials: Ints) -> StreamKeys:
    """Keys of their own for `trials`, which broadcast. Trial 0 keeps the shared ones."""
    return np.where(trials > 0, shared ^ stream_keys(0, "trial", trials), shared)


def uniform(keys: StreamKeys, positions: ArrayLike) -> Floats:
    """Uniform draws strictly between 0 and 1."""
    bits = _draw(keys, positions)
    bits >>= _SPARE_BITS
    bits |= _BITS_OF_ONE
    draws = bits.view(float)  # 1 + m / 2^52, from which (m + 1/2) / 2^52 follows exactly
    draws -= 1 - 2.0**-53
    return draws


def chance(keys: StreamKeys, rounds: ArrayLike, probability: float | Floats) -> Mask:
    """True with this probability. A fault's stream has two draws a round, and this is the first."""
    return uniform(keys, 2 * np.asarray(rounds)) < probability


def normal(keys: StreamKeys, positions: ArrayLike) -> Floats:
    """Standard normal draws, by the Box-Muller transform."""
    even = 2 * np.asarray(positions)
    radius, angle = uniform(keys, even), uniform(keys, even + 1)
    np.log(radius, out=radius)
    radius *= -2
    np.sqrt(radius, out=radius)
    angle *= 2 * np.pi
    radius *= np.cos(angle, out=angle)
    return radius


def _draw(keys: StreamKeys, positions: ArrayLike) -> StreamKeys:
    steps = np.atleast_1d(positions).astype(np.uint64) + 1
    bits: Any = keys + steps * 0x9E3779B97F4A7C15
    bits ^= bits >> 30
    bits *= 0xBF58476D1CE4E5B9
    bits ^= bits >> 27
    bits *= 0x94D049BB133111EB
    bits ^= bits >> 31
    return bits
