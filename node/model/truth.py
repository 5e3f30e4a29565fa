"""The true θ of each round."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from dremnet.node.common.arrays import Floats, Ints, dot
from dremnet.node.common.random_streams import normal, stream_keys
from dremnet.node.model.setup import Setup
from dremnet.node.protocol.settings import time_step

_SEGMENT = 64  # rounds of a path that are drawn together
_KEPT_EVERY = 16  # A linear path remembers where it is after every so many segments.
_SPANS = 2 ** np.arange(1, 31)  # Lévy's spans, in segments; the longest outlasts any run
# A variance counts as 0 if the earlier components leave less than this share of it unexplained.
_NEGLIGIBLE = 1e-13


class Truth:
    """θ stands still, jumps in given rounds, or takes a random path, which each trial draws anew.

    Sensors with truths of their own share the random steps, so those that start alike stay alike.
    """

    def __init__(self, setup: Setup) -> None:
        self._dynamics, self._sensors = setup.settings.drift, setup.sensors
        self._start = self._by_sensor(setup.settings.theta or [np.nan])
        self._path: _Walk | _LinearPath | None = None
        if self._dynamics.is_random:
            kind = _Walk if self._dynamics.kind == "walk" else _LinearPath
            self._path = kind(setup, self._start)
        self._index, self._segment = -1, np.zeros(0)
        self._exchanges = setup.settings.exchanges

    def in_rounds(self, rounds: Ints) -> Floats:
        """θ in these rounds. `at` takes time steps, which differ if there are several exchanges."""
        return self.at(time_step(rounds, self._exchanges))

    def at(self, rounds: range | Ints) -> Floats:
        """θ in these time steps, as [round, sensor, trial, d]. Constant axes may have length 1."""
        if self._path:
            return np.stack([self._on(self._path, k) for k in rounds])
        if self._dynamics.kind == "still":
            return self._start[None]
        values = np.broadcast_arrays(self._start, *map(self._by_sensor, self._dynamics.theta))
        return np.array(values)[np.searchsorted(self._dynamics.rounds, rounds, side="right")]

    def _on(self, path: "_Walk | _LinearPath", k: int) -> Floats:
        if self._index != k // _SEGMENT:
            self._index, self._segment = k // _SEGMENT, path.segment(k // _SEGMENT)
        return self._segment[k % _SEGMENT]

    def _by_sensor(self, theta: ArrayLike) -> Floats:
        values = np.array(theta, dtype=float)
        return values[self._sensors - 1, None] if values.ndim == 2 else values[None, None]


@lru_cache(maxsize=8)
def _kept_states(*path: bytes) -> dict[int, Floats]:
    """A shared cache of a path's states by segment, so that a viewer need not retrace it."""
    return {}


class _LinearPath:
    """θ ← Fθ + v. A late round is reached by way of all earlier ones, a segment at a time."""

    def __init__(self, setup: Setup, start: Floats) -> None:
        d = setup.settings.dimension
        transition, covariance = setup.settings.drift.matrices(d)
        self._keys = stream_keys(setup.settings.seed, "drift", setup.trials[:, None], np.arange(d))
        self._root, self._powers = square_root(covariance), {1: transition}
        while (n := max(self._powers)) < _SEGMENT:
            self._powers[2 * n] = dot(self._powers[n][:, None], self._powers[n].T)
        self._kept = _kept_states(
            *(each.tobytes() for each in (self._keys, transition, covariance, start))
        )
        self._kept[0], self._next = start, (0, start)

    def segment(self, index: int) -> Floats:
        """θ in the rounds of this segment, as [round, sensor, trial, d]."""
        known = min(index // _KEPT_EVERY, len(self._kept) - 1) * _KEPT_EVERY
        known, start = self._next if known <= self._next[0] <= index else (known, self._kept[known])
        path = np.empty((_SEGMENT + 1, len(start), *self._keys.shape))
        for each in range(known, index + 1):
            white = normal(self._keys, each * _SEGMENT + np.arange(_SEGMENT)[:, None, None, None])
            path[0], path[1:] = start, dot(self._root, white[..., None, :])
            # After the pass for n, each round's entry sums the effects of the 2n latest steps.
            for n, power in self._powers.items():
                path[n:] += dot(power, path[:-n, ..., None, :])
            start = path[-1].copy()
            if (each + 1) % _KEPT_EVERY == 0:
                self._kept[each + 1] = start
        self._next = index + 1, start
        return path[:-1]


class _Walk:
    """θ ← θ + v. Any round is computed directly, so a restarted sensor need not retrace the walk.

    The ends of each segment come from Lévy's construction, and the rounds between them from a
    Brownian bridge.
    """

    def __init__(self, setup: Setup, start: Floats) -> None:
        components = np.arange(setup.settings.dimension)
        self._streams = setup.settings.seed, "drift", setup.trials[:, None], components
        self._start, self._deviation = start, np.sqrt(setup.settings.drift.variance)

    def segment(self, index: int) -> Floats:
        """θ in the rounds of this segment, as [round, sensor, trial, d]."""
        keys, within = stream_keys(*self._streams), np.arange(_SEGMENT)[:, None, None]
        steps = normal(keys, index * _SEGMENT + within)
        free = np.cumsum(steps, axis=0)
        first, last = self._start_of(index), self._start_of(index + 1)
        walk = first + (free - steps) + within / _SEGMENT * (last - first - free[-1])
        return self._start + self._deviation * walk[:, None]

    def _start_of(self, segment: int) -> Floats:
        """The unit walk at the start of `segment`, by Lévy's construction.

        It is a random slope, plus a tent of random height over each span that holds the segment.
        """
        spans = _SPANS[:, None, None]
        keys = stream_keys(*self._streams, spans)
        tents = np.where(
            spans == _SPANS[-1], segment, np.minimum(segment % spans, -segment % spans)
        )
        terms = normal(keys, segment // spans) * tents * np.sqrt(_SEGMENT / spans)
        return np.cumsum(terms, axis=0)[-1]  # a running sum is rounded alike for any batch


def square_root(covariance: Floats) -> Floats:
    """Cholesky's factor, which is the same on every machine, allowing for a singular matrix."""
    rest, root = covariance.astype(float), np.zeros(covariance.shape)
    for j in range(len(rest)):
        if rest[j, j] > _NEGLIGIBLE * covariance[j, j]:
            root[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
            rest -= np.outer(root[:, j], root[:, j])
    return root
