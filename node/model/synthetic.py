"""The built-in synthetic sources."""

import math
from collections import deque

import numpy as np

from dremnet.node.common.arrays import Floats, dot
from dremnet.node.model.motion import Motion
from dremnet.node.model.observation import Observation
from dremnet.node.model.setup import Setup
from dremnet.node.model.source import Source
from dremnet.node.model.truth import square_root


class FixedMatrix(Source, kind="matrix"):
    """y = Hθ + w, with a fixed H for each sensor. Rows that a sensor lacks are never present."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        matrices = self._given.matrices
        self._matrices = np.zeros((1, len(matrices), 1, self._given.most_rows, self.dimension))
        self._present = np.zeros(self._matrices.shape[:-1], dtype=bool)
        for place, matrix in enumerate(matrices):
            self._matrices[0, place, 0, : len(matrix)] = matrix
            self._present[0, place, 0, : len(matrix)] = True

    def observe(self, theta: Floats, rounds: range) -> Observation:
        y = dot(self._matrices, theta[..., None, :]) + self.noise(rounds, self._given.most_rows)
        return Observation(self._draws.blurred(self._matrices, rounds), y, self._present)


class PeriodicRegressors(Source, kind="periodic"):
    """Each sensor cycles through its own list of regressors."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        cycles = self._given.regressors
        self._cycles = np.array([phi for cycle in cycles for phi in cycle], dtype=float)
        self._lengths = np.array([len(cycle) for cycle in cycles])
        self._offsets = np.cumsum(self._lengths) - self._lengths

    def regressors(self, rounds: range) -> Floats:
        return self._cycles[self._offsets + np.array(rounds)[:, None] % self._lengths]


class GaussianRegressors(Source, kind="gaussian"):
    """Independent normal regressors whose covariance is `scale`² times `covariance`."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._roots = None  # [sensor, 1, d, d]
        if covariance := self._given.covariance:
            matrices = np.reshape(covariance, (-1, self.dimension, self.dimension))
            self._roots = np.array([square_root(matrix) for matrix in matrices])[:, None]

    def regressors(self, rounds: range) -> Floats:
        white = self.normal("regressors", rounds, self.dimension)
        if self._given.scale != 1:
            white *= self._given.scale
        return white if self._roots is None else dot(self._roots, white[..., None, :])


class FieldRegressors(Source, kind="field"):
    """Sensors that feel each target less the farther away it is (the paper's third example)."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        settings = setup.settings
        assert settings.motion
        trials = setup.trials if "motion" in settings.independent else np.zeros(1, dtype=np.int64)
        self._motion = Motion(settings.motion, settings.seed, self.sensors, trials)
        self._targets = np.array(self._given.targets)

    def regressors(self, rounds: range) -> Floats:
        offsets = self._motion.at(rounds)[..., None, :] - self._targets
        distances = np.maximum(np.sqrt(dot(offsets, offsets)), self._given.nearest)
        # φ_j = β / distance_j^exponent
        return self._given.beta / distances**self._given.exponent


class FirRegressors(Source, kind="fir"):
    """A tapped delay line, φ(k) = [u(k), u(k-1), ...], on an AR(1) input of variance 1.

    The input begins d - 1 rounds before round 0, so the line is full and stationary from the start.
    """

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._taps: deque[Floats] = deque(maxlen=self.dimension)  # each [sensor, trial]
        self._next_round = 1 - self.dimension

    def regressors(self, rounds: range) -> Floats:
        if rounds.start < self._next_round:
            self._taps.clear()
            self._next_round = 1 - self.dimension
        taps, correlation = self._taps, self._given.correlation
        new = range(self._next_round, rounds.stop)
        phi = np.empty((len(rounds), self.dimension, len(self.sensors), len(self.setup.trials)))
        for k, white in zip(new, self.normal("input", new, 1)[..., 0], strict=True):
            # u(k) = ρ u(k-1) + √(1 - ρ²) e(k)
            u = correlation * taps[0] + math.sqrt(1 - correlation**2) * white if taps else white
            taps.appendleft(u)
            if k >= rounds.start:
                phi[k - rounds.start] = taps
        self._next_round = rounds.stop
        return np.moveaxis(phi, 1, -1)


class ArxRegressors(Source, kind="arx"):
    """A system with feedback: φ(k) = [y(k-1), ..., y(k-lags), u(k), u(k-1), ...], u white."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._phi = np.zeros((len(setup.sensors), len(setup.trials), self.dimension))
        self._y = np.zeros(self._phi.shape[:2])

    def observe(self, theta: Floats, rounds: range) -> Observation:
        theta = np.broadcast_to(theta, (len(rounds), *self._phi.shape))
        lags, noise = self._given.lags, self.noise(rounds, 1)[..., 0]
        inputs = self.normal("input", rounds, 1)[..., 0]
        phi, y = np.empty((len(rounds), *self._phi.shape)), np.empty_like(noise)
        for t in range(len(rounds)):
            self._phi = np.roll(self._phi, 1, axis=-1)
            self._phi[..., 0] = self._y
            self._phi[..., lags : lags + 1] = inputs[t, ..., None]
            self._y = dot(self._phi, theta[t]) + noise[t]
            phi[t], y[t] = self._phi, self._y
        return Observation(self._draws.blurred(phi[..., None, :], rounds), y[..., None])
