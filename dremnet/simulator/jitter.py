"""Measurements that say the same, but round differently: a stand-in for another processor."""

from collections.abc import Callable

import numpy as np

from dremnet.node.sources import Measurements

_SIZE = 1e-14  # enough to change every last bit downstream
Jitter = Callable[[Measurements], Measurements]


def make_jitter(seed: int) -> Jitter:
    random = np.random.default_rng(seed)

    def jitter(measured: Measurements) -> Measurements:
        """A row is scaled as a whole, so rows that are parallel stay so to working precision."""
        scale = 1 + _SIZE * random.standard_normal((*measured.y.shape[:2], 1))
        return measured._replace(phi=measured.phi * scale[..., None], y=measured.y * scale)

    return jitter
