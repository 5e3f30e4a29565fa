"""A running summary of one site's rows, which gives the residual of any estimate."""

import math
from typing import NamedTuple, Self

import numpy as np

from dremnet.node.common.arrays import Floats, triangular_factor
from dremnet.node.sources.base import Measurements

_SINGULAR = 1e30  # stands for an infinite condition number, which no message can carry


class Tally(NamedTuple):
    factor: Floats  # triangular, with R'R = Σ [φ; y][φ; y]'
    used: int

    @classmethod
    def empty(cls, dimension: int) -> Self:
        return cls(np.zeros((dimension + 1, dimension + 1)), 0)

    def add(self, measured: Measurements, part: slice = slice(None)) -> "Tally":
        """With some more of a single sensor's measurements."""
        phi, y, present = (values[part, 0, 0] for values in measured)
        if not (count := int(present.sum())):
            return self
        rows = np.vstack([self.factor, np.column_stack([phi, y])])
        return Tally(triangular_factor(rows), self.used + count)

    def diagnostics(self, estimate: Floats) -> dict[str, list[float]]:
        residual = math.hypot(*self.factor @ np.append(estimate, -1))
        along, *across = self.factor[:, -1].tolist()
        return {
            "rows_used": [float(self.used)],
            "rmse": [residual / math.sqrt(max(self.used, 1))],
            "own_condition": [self._condition()],
            # For R²: the length of y along the first regressor, and across it.
            "y_parts": [math.copysign(1, self.factor[0, 0]) * along, math.hypot(*across)],
        }

    def _condition(self) -> float:
        """Of this site's own regressors, whatever their units."""
        regressors = self.factor[:, :-1]
        sizes = np.abs(regressors).max(axis=0)
        if self.used < len(sizes) or not sizes.all():
            return _SINGULAR
        return min(float(np.linalg.cond(regressors / sizes)), _SINGULAR)
