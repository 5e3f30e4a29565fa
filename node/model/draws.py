"""The seeded draws of a source, and its noise."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, batch_first, per_sensor
from dremnet.node.common.random_streams import StreamKeys, Streams, many_normal, normal, uniform
from dremnet.node.model.setup import Setup
from dremnet.node.protocol.model_settings import NoiseShape

Distribution = Callable[[StreamKeys, Ints], Floats]
# Each row has a stretch of the stream to itself, so that a sensor's noise does not depend on how
# many rows the others in its process have.
_DRAWS_PER_ROW = 1 << 44


class Draws:
    """A source's draws. Each method gives [round, sensor, trial, ...], the same on every call."""

    def __init__(self, setup: Setup) -> None:
        self._streams = Streams(setup.settings.seed, setup.sensors, setup.trials)
        self._source = setup.settings.source

    def noise(self, rounds: range, rows: int) -> Floats:
        """The measurement noise w, as [..., row]."""
        shape = self._source.noise
        unit = normal if shape.kind == "gaussian" else partial(_unit_noise, shape)
        deviation = np.sqrt(per_sensor(self._source.noise_variance))[..., None]
        return deviation * self.draw(unit, "noise", rounds, 1, rows)

    def blurred(self, regressors: Floats, rounds: range) -> Floats:
        """Add any regressor noise to `regressors` [..., row, d], as the sensors see them."""
        if not np.any(variance := self._source.regressor_noise_variance):
            return regressors
        rows, d = regressors.shape[-2:]
        white = self.draw(normal, "regressor_noise", rounds, d, rows)
        deviation = np.sqrt(per_sensor(variance))[..., None, None]
        return regressors + deviation * white.reshape(*white.shape[:-1], rows, d)

    def draw(
        self, unit: Distribution, purpose: str, rounds: range, width: int, rows: int = 1
    ) -> Floats:
        """Draw from `unit` on the stream of this `purpose`, as [..., rows * width]."""
        keys, trials = self._streams.keys(purpose), self._streams.trials
        starts = np.array(rounds, int)[:, None, None] * width
        components = np.add.outer(np.arange(rows) * _DRAWS_PER_ROW, np.arange(width)).ravel()
        # One trial is laid out as in a sensor process, so that sums are rounded alike.
        if len(trials) == 1:
            return unit(keys[..., None], starts[..., None] + components)
        positions = starts + components[:, None, None, None]
        draws = many_normal(keys, positions[..., 0, 0]) if unit is normal else unit(keys, positions)
        if unit is normal and trials[0] == 0:  # trial 0 must match a real run in every bit
            draws[..., :1] = normal(keys[:, :1], positions)
        return batch_first(draws, 1)


def _unit_noise(shape: NoiseShape, keys: StreamKeys, positions: Ints) -> Floats:
    """Draws of mean 0 and variance 1. Outliers are Gaussian draws, of which some are enlarged."""
    kind = shape.kind
    if kind == "uniform":
        return np.sqrt(3) * (2 * uniform(keys, positions) - 1)
    if kind == "laplace":
        ratio = uniform(keys, 2 * positions) / uniform(keys, 2 * positions + 1)
        return np.log(ratio) / np.sqrt(2)
    if kind == "student-t":  # Bailey's form of the Box-Muller transform
        dof = shape.dof
        radius = np.sqrt((dof - 2) * np.expm1(-2 / dof * np.log(uniform(keys, 2 * positions))))
        return radius * np.cos(2 * np.pi * uniform(keys, 2 * positions + 1))
    draws = normal(keys, positions)
    if kind == "outliers":
        # Another stream picks the outliers, so the other draws equal those of a run without any.
        draws = np.where(uniform(~keys, positions) < shape.probability, shape.scale * draws, draws)
    return draws
