"""Plug-ins that gave the first release's stored results, after the changelog's upgrade steps."""

from typing import NamedTuple

import numpy as np

import dremnet


class Adapts(dremnet.Estimator, kind="old-adapt"):
    def adapt(self, theta, phi, y, alpha):
        error = y - np.sum(phi * theta, axis=-1, keepdims=True)
        return theta + self.options.get("gain", 0.1) * alpha * phi * np.tanh(error)


class Moving(NamedTuple):
    theta: np.ndarray
    velocity: np.ndarray


class Momentum(dremnet.Algorithm, kind="old-momentum"):
    """It was an `Estimator` with `start`, `send` and `update`."""

    def start(self, theta):
        return Moving(theta, np.zeros_like(theta))

    def estimate(self, state):
        return state.theta

    def send(self, state, step):
        return state, state

    def update(self, state, step, inbox):
        theta, velocity = inbox.mean()
        adapted = Adapts.adapt(self, theta, step.phi, step.y, step.alpha)
        velocity = 0.5 * velocity + adapted - theta
        return Moving(theta + velocity, velocity)


class Extremes(Adapts, kind="old-combine"):
    def combine(self, weights, messages):
        heard = np.where(weights > 0, messages, np.nan)
        return (np.nanmax(heard, axis=0) + np.nanmin(heard, axis=0)) / 2


class Gaps(dremnet.Source, kind="old-measure"):
    """No measurement in every third round. It used to override `measure`."""

    def regressors(self, rounds):
        return self.options["size"] * self.normal("phi", rounds, self.dimension)

    def observe(self, theta, rounds):
        present = (np.array(rounds) % 3 > 0)[:, None, None, None]
        return super().observe(theta, rounds)._replace(present=present)
