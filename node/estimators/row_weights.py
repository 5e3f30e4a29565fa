"""Huber's weights for a sensor's own measurements. A row of weight w is multiplied by √w."""

from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, triangular_factor, with_outputs
from dremnet.node.estimators.factors import echelon
from dremnet.node.model import Measurements

_REMEMBERED = 63  # The scale is the median of this many residuals.
_NORMAL_MEDIAN = 0.6745  # of |e| / σ


class OwnFit(NamedTuple):
    own_factor: Floats  # [R z] of the sensor's weighted rows so far
    residuals: Floats  # the sizes of the latest residuals, padded with 0 at the start


class Huber:
    """w = min(1, c s / |e|), where e is a row's residual and s a robust scale of recent ones.

    A row is judged against the sensor's own fit of its earlier rows, so no message can change its
    weight. The residual is divided by √(1 + φ'(R'R)⁻¹φ): a row that the fit cannot yet predict is
    no outlier.
    """

    def __init__(self, threshold: float, dimension: int, forgetting: float) -> None:
        """`forgetting` is the factor that applies with each row."""
        self._threshold, self._dimension, self._kept = threshold, dimension, forgetting**0.5

    def first_memory(self) -> OwnFit:
        return OwnFit(np.zeros(()), np.zeros(()))  # `weigh` broadcasts these to their shapes.

    def weigh(self, fit: OwnFit, measured: Measurements) -> tuple[OwnFit, Measurements]:
        (phi, y, present), d = measured, self._dimension
        rows = with_outputs(phi, y)
        factor = np.broadcast_to(fit.own_factor, (*y.shape[1:], d, d + 1))
        recent = np.broadcast_to(fit.residuals, (*y.shape[1:], _REMEMBERED))
        scales = np.ones_like(y)
        for t in np.flatnonzero(present.any(axis=(1, 2))):
            kept = np.where(present[t], self._kept, 1)[..., None, None]
            stacked = np.concatenate([kept * factor, rows[t, ..., None, :]], axis=-2)
            # QR leaves the scaled residual in the corner, or 0 for a row in a new direction.
            grown = echelon(triangular_factor(stacked))
            residual = grown[..., -1, -1:]
            recent = np.where(residual > 0, np.append(recent[..., 1:], residual, axis=-1), recent)
            limit = self._threshold * _median(recent) / _NORMAL_MEDIAN
            if (is_far := (residual > limit)[..., 0]).any():
                scales[t, is_far] = np.sqrt(limit[is_far] / residual[is_far])[:, 0]
                stacked[..., -1, :] *= scales[t, ..., None]
                grown[is_far] = echelon(triangular_factor(stacked[is_far]))
            factor = grown[..., :-1, :]
        return OwnFit(factor, recent), measured.scaled(scales)


def _median(recent: Floats) -> Floats:
    """The median of the residuals that are not 0. Of two in the middle, it takes the lower."""
    count = np.count_nonzero(recent, axis=-1, keepdims=True)
    return np.take_along_axis(np.sort(recent), _REMEMBERED - 1 - count // 2, axis=-1)
