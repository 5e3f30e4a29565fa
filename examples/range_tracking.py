"""Tracks a target from its distances to six sensors, with a distributed extended Kalman filter.

    python range_tracking.py

θ is (x, y, velocity in x, velocity in y). One range says little, so no sensor could do it alone.
"""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

import dremnet

PLACES = np.array([[-5, 0], [10, -8], [25, 0], [25, 18], [10, 26], [-5, 18]], dtype=float)
DT, NOISE = 0.1, 0.25
F = np.kron([[1, DT], [0, 1]], np.eye(2))
Q = 0.1 * np.kron([[DT**3 / 3, DT**2 / 2], [DT**2 / 2, DT]], np.eye(2))


class Ranges(dremnet.Source, kind="ranges"):
    """H is no regressor here. It tells the filter where its sensor is."""

    def observe(self, theta, rounds):
        places = np.pad(PLACES[self.sensors - 1], [(0, 0), (0, 2)])[None, :, None]
        y = np.linalg.norm((theta - places)[..., :2], axis=-1, keepdims=True)
        return dremnet.Observation(H=places[..., None, :], y=y + self.noise(rounds, 1))


class Belief(NamedTuple):
    matrix: np.ndarray  # the inverse of the covariance
    vector: np.ndarray  # that times the mean, as a column


class ExtendedKalman(dremnet.Algorithm, kind="extended-kalman"):
    """The built-in `kalman`, with the range made linear around the predicted position."""

    def start(self, theta):
        matrix = np.broadcast_to(np.eye(4) / 10, (*theta.shape, 4))
        return Belief(matrix, matrix @ theta[..., None])

    def send(self, state, step):
        if not step.measures:  # this round only exchanges messages
            return state, state
        covariance = np.linalg.inv(state.matrix)
        mean = F @ covariance @ state.vector
        matrix = np.linalg.inv(F @ covariance @ F.T + Q)
        offset = (mean.mT - step.H) * [1, 1, 0, 0]
        distance = np.linalg.norm(offset, axis=-1, keepdims=True)
        slope = offset / distance
        y = step.y[..., None] - distance + slope @ mean
        weighted = self.sensors / NOISE * step.present[..., None] * slope.mT
        state = Belief(matrix + weighted @ slope, matrix @ mean + weighted @ y)
        return state, state

    def update(self, state, step, inbox):
        return inbox.mean()

    def estimate(self, state):
        return np.linalg.solve(state.matrix, state.vector)[..., 0]


SCENARIO = {
    "name": "ranges",
    "sensors": len(PLACES),
    "rounds": 450,
    "exchanges": 3,
    "theta": [2, 4, 1, 0.6],
    "drift": {"kind": "linear", "transition": F, "covariance": Q},
    "source": {"kind": "ranges", "noise_variance": NOISE},
    "topology": {"kind": "ring"},
    "estimator": {"kind": "extended-kalman", "initial": [5, 9, 0, 0]},
    "faults": [{"kind": "loss", "probability": 0.2}],
}

if __name__ == "__main__":
    run = dremnet.run(SCENARIO)
    misses = np.linalg.norm((run.estimates - run.truth[:, None])[150:, :, :2], axis=-1)
    print(f"The position is off by {np.sqrt(np.mean(misses**2)):.2f} m. A range is off by 0.5 m.")

    _, axes = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
    paths = axes.plot(*run.estimates[::3, :, :2].T.swapaxes(1, 2), color="#0072b2", lw=0.6)
    paths[0].set_label("each sensor's estimate")
    axes.plot(*run.truth[:, :2].T, "k", label="the target")
    axes.plot(*PLACES.T, "^", color="#d55e00", label="sensors")
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", adjustable="datalim")
    axes.legend()
    plt.savefig("range_tracking.png", dpi=110)
