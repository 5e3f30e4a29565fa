"""The built-in synthetic sources."""

import numpy as np

from dremnet.node.common.arrays import Floats, dot
from dremnet.node.sources.base import Setup, Source
from dremnet.node.sources.motion import Motion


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
    """Independent normal regressors with standard deviation `scale`."""

    def regressors(self, rounds: range) -> Floats:
        return self.settings["scale"] * self.normal("regressors", rounds, self.dimension)


class Field(Source, kind="field"):
    """Sensors that feel each target less the farther away it is (the paper's third example)."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        assert setup.settings.motion
        self._motion = Motion(setup.settings.motion, setup.settings.seed, self.sensors)
        self._targets = np.array(self.settings["targets"])

    def regressors(self, rounds: range) -> Floats:
        offsets = self._motion.at(rounds)[:, :, None] - self._targets
        distances = np.maximum(np.sqrt(dot(offsets, offsets)), self.settings["nearest"])
        # φ_j = β / distance_j^exponent
        return self.settings["beta"] / distances ** self.settings["exponent"]


class Arx(Source, kind="arx"):
    """A system with feedback: φ(k) = [y(k-1), ..., y(k-lags), u(k), u(k-1), ...], u white."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._phi = np.zeros((len(setup.sensors), len(setup.trials), self.dimension))
        self._y = np.zeros(self._phi.shape[:2])

    def _respond(self, rounds: range, noise: Floats) -> tuple[Floats, Floats]:
        theta, lags = np.array(self.setup.settings.theta), self.settings["lags"]
        inputs = self.normal("input", rounds, 1)[..., 0]
        phi, y = np.empty((len(rounds), *self._phi.shape)), np.empty_like(noise)
        for t in range(len(rounds)):
            self._phi = np.roll(self._phi, 1, axis=-1)
            self._phi[..., 0] = self._y
            self._phi[..., lags : lags + 1] = inputs[t, ..., None]
            self._y = dot(self._phi, theta) + noise[t]
            phi[t], y[t] = self._phi, self._y
        return phi, y
