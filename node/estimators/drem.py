"""The paper's estimator: Algorithm 1 (combine, then adapt) and Algorithm 2 (adapt first)."""

from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats, per_sensor
from dremnet.node.estimators.base import Estimator
from dremnet.node.estimators.extensions import make_extension
from dremnet.node.estimators.mixing import excitation
from dremnet.node.sources import Measurements


class Drem(Estimator, kind="drem"):
    """θ ← θ + α δ (ȳ - δθ) / (μ + δ²), each component on its own.

    Converges in mean square if the weights are doubly stochastic, the graphs are jointly strongly
    connected, some sensor has δ ≠ 0 every so often, Σα = ∞ and Σα² < ∞.
    """

    def __init__(self, settings: dict[str, Any], dimension: int) -> None:
        super().__init__(settings, dimension)
        self._extension = make_extension(settings, dimension)
        self._mu = per_sensor(settings["mu"])

    def prepare(self, rounds: range, measured: Measurements) -> Floats:
        mixed = self._extension.mix(measured)
        # With g = α δ² / (μ + δ²), the update is θ ← (1 - g) θ + g ȳ/δ.
        g = self.step_sizes(rounds) * excitation(mixed.log_size, self._mu) * measured.present
        terms = np.empty((2, *measured.y.shape, self.dimension))  # each half is contiguous
        np.subtract(1, g[..., None], out=terms[0])
        np.multiply(g[..., None], mixed.solution, out=terms[1])
        return np.moveaxis(terms, 0, -2)

    def advance(self, state: Floats, terms: Floats) -> Floats:
        return terms[..., 0, :] * state + terms[..., 1, :]
