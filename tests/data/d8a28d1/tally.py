"""Plug-ins that d8a28d1 treated otherwise: a message with an integer, and draws named "noise"."""

from typing import NamedTuple

import numpy as np

import dremnet


class Theta(NamedTuple):
    theta: np.ndarray


class Counted(NamedTuple):
    theta: np.ndarray
    count: np.ndarray


class Tally(dremnet.Algorithm, kind="tally"):
    def start(self, theta):
        return Theta(theta)

    def send(self, state, step):
        return state, Counted(state.theta, 10 * step.round + step.sensor)

    def update(self, state, step, inbox):
        theta, count = inbox.mean()
        error = step.y - np.sum(step.phi * theta, axis=-1, keepdims=True)
        return Theta(theta + step.phi * error / count)

    def estimate(self, state):
        return state.theta


class Murmur(dremnet.Source, kind="murmur"):
    def regressors(self, rounds):
        return self.normal("noise", rounds, self.dimension)
