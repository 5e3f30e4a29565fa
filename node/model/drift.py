"""The true θ of each round."""

import numpy as np

from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.random_streams import normal, stream_keys
from dremnet.node.protocol.settings import Settings

_SEGMENT = 64  # rounds of a walk that are drawn together
_SPANS = 2 ** np.arange(1, 31)  # in segments; the longest outlasts any run


class Truth:
    """θ stands still, jumps in given rounds, or walks. Each trial takes a walk of its own.

    Any round costs the same, so a sensor that restarts late need not retrace the walk: the ends of
    each segment come from Lévy's construction, and the rounds between them from a Brownian bridge.
    """

    def __init__(self, settings: Settings, trials: Ints) -> None:
        self._start = np.array(settings.theta or [np.nan], dtype=float)
        self._drift = settings.drift or {}
        self._streams = settings.seed, "drift", trials[:, None], np.arange(settings.dimension)
        self._last_segment: tuple[int, Floats] | None = None

    def at(self, rounds: range | Ints) -> Floats:
        """Shaped [round, trial, d]. An axis of length 1 stands for "the same for all"."""
        if not self._drift:
            return self._start[None, None]
        if self._drift["kind"] == "jumps":
            values = np.array([self._start, *self._drift["theta"]])
            return values[np.searchsorted(self._drift["rounds"], rounds, side="right"), None]
        walk = np.stack([self._segment(k // _SEGMENT)[k % _SEGMENT] for k in rounds])
        return self._start + np.sqrt(self._drift["variance"]) * walk

    def _segment(self, index: int) -> Floats:
        """A walk with steps of variance 1, as [round of the segment, trial, d]."""
        if self._last_segment is None or self._last_segment[0] != index:
            keys, within = stream_keys(*self._streams), np.arange(_SEGMENT)[:, None, None]
            steps = normal(keys, index * _SEGMENT + within)
            free = np.cumsum(steps, axis=0)
            first, last = self._start_of(index), self._start_of(index + 1)
            path = first + (free - steps) + within / _SEGMENT * (last - first - free[-1])
            self._last_segment = (index, path)
        return self._last_segment[1]

    def _start_of(self, segment: int) -> Floats:
        """A tent of random height over each span that holds the segment, on a random slope."""
        spans = _SPANS[:, None, None]
        keys = stream_keys(*self._streams, spans)
        tents = np.where(
            spans == _SPANS[-1], segment, np.minimum(segment % spans, -segment % spans)
        )
        terms = normal(keys, segment // spans) * tents * np.sqrt(_SEGMENT / spans)
        return np.cumsum(terms, axis=0)[-1]  # a running sum is rounded alike for any batch
