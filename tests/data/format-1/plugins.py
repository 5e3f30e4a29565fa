"""Plug-ins as they could be written for the first release, each overriding other methods."""

import numpy as np

import dremnet


class Adapts(dremnet.Estimator, kind="old-adapt"):
    def adapt(self, theta, phi, y, alpha):
        error = y - np.sum(phi * theta, axis=-1, keepdims=True)
        return theta + self.options.get("gain", 0.1) * alpha * phi * np.tanh(error)


class Momentum(Adapts, kind="old-momentum"):
    """A state that is wider than the estimate, and a message that is too."""

    def __init__(self, settings, dimension):
        super().__init__(settings, dimension)
        self.floats_per_message = 2 * dimension

    def start(self, estimate):
        return np.concatenate([estimate, np.zeros_like(estimate)], axis=-1)

    def estimate(self, state):
        return state[..., : self.dimension]

    def send(self, state, terms):
        return state

    def update(self, state, combined, terms):
        theta, velocity = np.split(combined, 2, axis=-1)
        velocity = 0.5 * velocity + self.advance(theta, terms) - theta
        return np.concatenate([theta + velocity, velocity], axis=-1)

    def facts(self, state):
        return {"velocity": state[self.dimension :].tolist()}


class Extremes(Adapts, kind="old-combine"):
    def combine(self, weights, messages):
        heard = np.where(weights > 0, messages, np.nan)
        return (np.nanmax(heard, axis=0) + np.nanmin(heard, axis=0)) / 2


class Smoothed(dremnet.Estimator, kind="old-prepare"):
    """`prepare` keeps a memory on `self`, as the first release allowed."""

    def __init__(self, settings, dimension):
        super().__init__(settings, dimension)
        self.before = 0.0

    def prepare(self, rounds, measured):
        phi = np.broadcast_to(measured.phi, (*measured.y.shape, self.dimension))
        rows = np.concatenate([phi, measured.y[..., None]], axis=-1)
        for t in range(len(rounds)):
            self.before = rows[t] = 0.5 * self.before + rows[t]
        return rows * np.sqrt(self.step_sizes(rounds))[..., None]

    def advance(self, state, terms):
        phi, y = terms[..., :-1], terms[..., -1:]
        error = y - np.sum(phi * state, axis=-1, keepdims=True)
        return state + phi * error / (1 + np.sum(phi * phi, axis=-1, keepdims=True))


class Gaps(dremnet.Source, kind="old-measure"):
    """No measurement in every third round."""

    def regressors(self, rounds):
        return self.settings["options"]["size"] * self.normal("phi", rounds, self.dimension)

    def measure(self, rounds):
        measured = super().measure(rounds)
        present = measured.present & (np.array(rounds) % 3 > 0)[:, None, None]
        return type(measured)(measured.phi * present[..., None], measured.y * present, present)

    def facts(self, estimate):
        return {"size": [float(self.options["size"])]}
