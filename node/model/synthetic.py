"""The built-in synthetic sources."""

import math
from collections import deque

import numpy as np

from dremnet.node.common.arrays import Floats, dot
from dremnet.node.model.base import Setup, Source
from dremnet.node.model.motion import Motion

_NEGLIGIBLE = 1e-13  # of a variance, once the earlier components are accounted for


class Periodic(Source, kind="periodic"):
    """Each sensor cycles through its own list of regressors."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        cycles = self.settings["regressors"]
        self._table = np.array([phi for cycle in cycles for phi in cycle], dtype=float)
        self._lengths = np.array([len(cycle) for cycle in cycles])
        self._offsets = np.cumsum(self._lengths) - self._lengths

    def regressors(self, rounds: range) -> Floats:
        return self._table[self._offsets + np.array(rounds)[:, None] % self._lengths]


class Gaussian(Source, kind="gaussian"):
    """Independent normal regressors whose covariance is `scale`² times `covariance`."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._roots = None  # [sensor, 1, d, d]
        if covariance := self.settings.get("covariance"):
            matrices = np.reshape(covariance, (-1, self.dimension, self.dimension))
            self._roots = np.array([_square_root(matrix) for matrix in matrices])[:, None]

    def regressors(self, rounds: range) -> Floats:
        white = self.settings["scale"] * self.normal("regressors", rounds, self.dimension)
        return white if self._roots is None else dot(self._roots, white[..., None, :])


def _square_root(covariance: Floats) -> Floats:
    """Cholesky's factor, which is the same on every machine, allowing for a singular matrix."""
    rest, root = covariance.astype(float), np.zeros(covariance.shape)
    for j in range(len(rest)):
        if rest[j, j] > _NEGLIGIBLE * covariance[j, j]:
            root[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
            rest -= np.outer(root[:, j], root[:, j])
    return root


class Field(Source, kind="field"):
    """Sensors that feel each target less the farther away it is (the paper's third example)."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        settings = setup.settings
        assert settings.motion
        trials = setup.trials if "motion" in settings.independent else np.zeros(1, dtype=np.int64)
        self._motion = Motion(settings.motion, settings.seed, self.sensors, trials)
        self._targets = np.array(self.settings["targets"])

    def regressors(self, rounds: range) -> Floats:
        offsets = self._motion.in_each_trial(rounds)[..., None, :] - self._targets
        distances = np.maximum(np.sqrt(dot(offsets, offsets)), self.settings["nearest"])
        # φ_j = β / distance_j^exponent
        return self.settings["beta"] / distances ** self.settings["exponent"]


class Fir(Source, kind="fir"):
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
        taps, correlation = self._taps, self.settings["correlation"]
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


class Arx(Source, kind="arx"):
    """A system with feedback: φ(k) = [y(k-1), ..., y(k-lags), u(k), u(k-1), ...], u white."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._phi = np.zeros((len(setup.sensors), len(setup.trials), self.dimension))
        self._y = np.zeros(self._phi.shape[:2])

    def _regressors_and_outputs(self, rounds: range, noise: Floats) -> tuple[Floats, Floats]:
        theta = np.broadcast_to(self._theta_in(rounds), (len(rounds), *self._phi.shape))
        lags = self.settings["lags"]
        inputs = self.normal("input", rounds, 1)[..., 0]
        phi, y = np.empty((len(rounds), *self._phi.shape)), np.empty_like(noise)
        for t in range(len(rounds)):
            self._phi = np.roll(self._phi, 1, axis=-1)
            self._phi[..., 0] = self._y
            self._phi[..., lags : lags + 1] = inputs[t, ..., None]
            self._y = dot(self._phi, theta[t]) + noise[t]
            phi[t], y[t] = self._phi, self._y
        return phi, y
