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
_CHUNK = 1 << 15  # draws that stay in the processor's cache from one operation to the next
# sin(2πx) / x in powers of x², highest first: Chebyshev's economisation for |x| ≤ 1/4
_SINE = (
    -0.6909330342703184, 3.8169967608105932, -15.094471554054136, 42.05868830240238,
    -76.70585964739314, 81.60524927502529, -41.34170224039508, 6.28318530717958,
)  # fmt: skip


def stream_keys(seed: int, purpose: str, *indices: ArrayLike) -> StreamKeys:
    """One key for each combination of `indices` (trial, sensor, ...), which broadcast."""
    return branch(_draw(np.array([seed], dtype=np.uint64), zlib.crc32(purpose.encode())), *indices)


def branch(keys: StreamKeys, *indices: ArrayLike) -> StreamKeys:
    """The keys that `stream_keys` gives with these further `indices`."""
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
    """Derive a key for each of `trials`, which broadcast. Trial 0 keeps the `shared` keys."""
    return np.where(trials > 0, shared ^ stream_keys(0, "trial", trials), shared)


def uniform(keys: StreamKeys, positions: ArrayLike) -> Floats:
    """Uniform draws strictly between 0 and 1."""
    bits = _draw(keys, positions)
    bits >>= _SPARE_BITS
    bits |= _BITS_OF_ONE
    draws = bits.view(float)  # With m for the 52 random bits, this float is 1 + m / 2^52.
    draws -= 1 - 2.0**-53  # That leaves exactly (m + 1/2) / 2^52, which is never 0 or 1.
    return draws


def chance(keys: StreamKeys, rounds: ArrayLike, probability: float | Floats) -> Mask:
    """True with this probability. Round k uses position 2k, and leaves 2k + 1 for a second draw."""
    return uniform(keys, 2 * np.asarray(rounds)) < probability


def normal(keys: StreamKeys, positions: ArrayLike) -> Floats:
    """Standard normal draws, by the Box-Muller transform."""
    radius, turns = _polar(keys, positions)
    turns *= 2 * np.pi
    radius *= np.cos(turns, out=turns)
    return radius


def many_normal(keys: StreamKeys, positions: Ints) -> Floats:
    """The draws of `normal` to within 5e-15, as [*positions, *keys], in under half the time.

    A record is replayed with `normal`, so that old ones come out the same in every bit.
    """
    draws, step = np.empty((positions.size, keys.size)), max(_CHUNK // keys.size, 1)
    for first in range(0, positions.size, step):
        radius, x = _polar(keys.ravel(), positions.reshape(-1, 1)[first : first + step])
        # cos(2πu) = sin(2πx), with x = |u - 1/2| - 1/4
        x -= 0.5
        np.abs(x, out=x)
        x -= 0.25
        radius *= x
        x *= x
        series = _SINE[0] * x
        for coefficient in _SINE[1:-1]:
            series += coefficient
            series *= x
        series += _SINE[-1]
        np.multiply(radius, series, out=draws[first : first + step])
    return draws.reshape(positions.shape + keys.shape)


def _polar(keys: StreamKeys, positions: ArrayLike) -> tuple[Floats, Floats]:
    """A normal pair's radius, and its angle in turns."""
    even = 2 * np.asarray(positions)
    radius = uniform(keys, even)
    np.log(radius, out=radius)
    radius *= -2
    return np.sqrt(radius, out=radius), uniform(keys, even + 1)


def _draw(keys: StreamKeys, positions: ArrayLike) -> StreamKeys:
    steps = np.atleast_1d(positions).astype(np.uint64) + 1
    bits: Any = keys + steps * 0x9E3779B97F4A7C15
    shifted = bits >> 30  # The later shifts reuse this array, which saves allocating two more.
    bits ^= shifted
    bits *= 0xBF58476D1CE4E5B9
    bits ^= np.right_shift(bits, 27, out=shifted)
    bits *= 0x94D049BB133111EB
    bits ^= np.right_shift(bits, 31, out=shifted)
    return bits
