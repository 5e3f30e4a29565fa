"""The estimators that the paper compares itself with. Its fourth is `drem` with a constant step."""

from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats, per_sensor
from dremnet.node.estimators.base import Estimator
from dremnet.node.estimators.extensions import make_extension
from dremnet.node.estimators.mixing import excitation
from dremnet.node.sources import Measurements

_LOG_ZERO = -1e300  # log |δ| for δ = 0, as messages must be finite


class Lms(Estimator, kind="lms"):
    """Diffusion LMS, which can undo the bias from regressor noise of known variance σ²."""

    def adapt(self, theta: Floats, phi: Floats, y: Floats, alpha: Floats) -> Floats:
        error = y - np.sum(phi * theta, axis=-1, keepdims=True)
        # θ ← θ + α (φe + σ²θ)
        return theta + alpha * (phi * error + self.settings["compensation"] * theta)


class NormalisedLms(Estimator, kind="nlms"):
    """Diffusion LMS with a step that no regressor can make unstable."""

    def adapt(self, theta: Floats, phi: Floats, y: Floats, alpha: Floats) -> Floats:
        error = y - np.sum(phi * theta, axis=-1, keepdims=True)
        # θ ← θ + α φe / (1 + φ'φ)
        return theta + alpha * phi * error / (1 + np.sum(phi * phi, axis=-1, keepdims=True))


class LocalPe(Estimator, kind="local-pe"):
    """θ ← θ + α Σ δ_j (ȳ_j - δ_j θ) / (μ + Σ δ_j²) over the neighbourhood, once in d rounds.

    Estimates are never shared, so a sensor converges only if an in-neighbour, or itself, is
    excited. A message is (δ, ȳ) in a form that cannot overflow: ȳ/δ and log |δ|. The state is the
    estimate and the number of rounds left before the next update.
    """

    def __init__(self, settings: dict[str, Any], dimension: int) -> None:
        super().__init__(settings, dimension)
        self._extension = make_extension(settings, dimension)
        self.floats_per_message = dimension + 1

    def start(self, estimate: Floats) -> Floats:
        return np.concatenate([estimate, np.zeros_like(estimate[..., :1])], axis=-1)

    def estimate(self, state: Floats) -> Floats:
        return state[..., :-1]

    def prepare(self, rounds: range, measured: Measurements) -> Floats:
        mixed = self._extension.mix(measured)
        log_size = np.where(measured.present, np.maximum(mixed.log_size, _LOG_ZERO), _LOG_ZERO)
        alpha, mu = self.step_sizes(rounds), per_sensor(self.settings["mu"])
        scalars = np.broadcast_arrays(log_size, alpha, mu, measured.y)[:3]
        return np.concatenate([mixed.solution, np.stack(scalars, axis=-1)], axis=-1)

    def send(self, state: Floats, terms: Floats) -> Floats:
        return terms[..., :-2]

    def combine(self, weights: Floats, messages: Floats) -> Floats:
        # The mean of ȳ_j/δ_j with weights δ_j², and log √(Σ δ_j²)
        log_sizes = np.where(weights > 0, messages[..., -1:], _LOG_ZERO)
        largest = log_sizes.max(axis=0)
        shares = np.exp(2 * (log_sizes - largest))
        total = shares.sum(axis=0)
        mean = np.add.reduce(shares * messages[..., :-1]) / total
        return np.concatenate([mean, largest + np.log(total) / 2], axis=-1)

    def update(self, state: Floats, combined: Floats, terms: Floats) -> Floats:
        theta, rest = state[..., :-1], state[..., -1:]
        log_size, alpha, mu = combined[..., -1:], terms[..., -2:-1], terms[..., -1:]
        due = (rest == 0) & (log_size > _LOG_ZERO)
        adapted = theta + alpha * excitation(log_size, mu) * (combined[..., :-1] - theta)
        rest = np.where(due, self.dimension - 1, np.maximum(rest - 1, 0))
        return np.concatenate([np.where(due, adapted, theta), rest], axis=-1)
