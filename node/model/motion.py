"""Where sensors are in each round. A source and a radius graph can both follow it."""

import numpy as np

from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.random_streams import normal, stream_keys, trial_keys, uniform
from dremnet.node.protocol.model_settings import MotionSettings

_SEGMENT = 64  # A walk is computed this many rounds at a time, and each segment's start is kept.
_AXES = np.arange(2)


class Motion:
    """Sensors in a square: the first `mobile` ids move, the rest stay where they started.

    A `jump` is a fresh uniform position each round. A `walk` takes Gaussian steps and bounces off
    the walls. Each of `trials` has positions of its own.
    """

    def __init__(self, keys: MotionSettings, seed: int, sensors: Ints, trials: Ints) -> None:
        self._walks, self._area, self._stride = keys.kind == "walk", keys.area, keys.stride
        self._moves = (sensors <= keys.mobile)[:, None, None]
        shared = stream_keys(seed, "motion", sensors[:, None, None], _AXES)
        self._keys = trial_keys(shared, trials[:, None])
        self._start = self._area * uniform(self._keys, 0)
        self._segment_starts = [self._start]
        self._last_segment: tuple[int, Floats] | None = None

    def at(self, rounds: range) -> Floats:
        """Positions, shaped [round, sensor, trial, 2]."""
        if self._walks:
            unfolded = np.stack([self._segment(k // _SEGMENT)[k % _SEGMENT] for k in rounds])
            moved = self._area - np.abs(unfolded % (2 * self._area) - self._area)
        else:
            moved = self._area * uniform(self._keys, np.array(rounds)[:, None, None, None])
        return np.where(self._moves, moved, self._start)

    def _segment(self, index: int) -> Floats:
        while self._last_segment is None or self._last_segment[0] != index:
            known = min(index, len(self._segment_starts) - 1)
            rounds = known * _SEGMENT + np.arange(1, _SEGMENT + 1)
            steps = self._stride * normal(self._keys, rounds[:, None, None, None])
            path = np.cumsum([self._segment_starts[known], *steps], axis=0)
            if known == len(self._segment_starts) - 1:
                self._segment_starts.append(path[-1].copy())
            self._last_segment = (known, path)
        return self._last_segment[1]
