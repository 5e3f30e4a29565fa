"""The scripts that a researcher would write: NumPy, all trials at once, and nothing else.

Each simulates sensors on a ring with Gaussian regressors, and gives the MSE of every round.
"""

from collections.abc import Iterator

import numpy as np

from dremnet.node.common.arrays import Floats

GAIN, MU, LMS_STEP = 1.8, 0.1, 0.005


def drem(theta: Floats, sensors: int, trials: int, rounds: int, window: bool) -> list[float]:
    """With the window of the last d measurements, or else with Kreisselmeier's sums."""
    d, weights, errors = len(theta), _ring(sensors), []
    estimates = np.zeros((sensors, trials, d))
    matrix, outputs = np.zeros((sensors, trials, d, d)), np.zeros((sensors, trials, d))
    for k, (phi, y) in enumerate(_measurements(theta, sensors, trials, rounds + 1)):
        if window:
            matrix[:, :, k % d], outputs[:, :, k % d] = phi, y
        else:
            matrix += phi[..., :, None] * phi[..., None, :]
            outputs += phi * y[..., None]
        estimates = _combine(weights, estimates)
        if k >= max(d - 1, 1):
            squared = np.linalg.det(matrix)[..., None] ** 2
            target = np.linalg.solve(matrix, outputs[..., None])[..., 0]
            estimates += GAIN / k * squared / (MU + squared) * (target - estimates)
        errors.append(np.mean(np.sum((estimates - theta) ** 2, axis=-1)))
    return errors


def least_squares(theta: Floats, sensors: int, trials: int, rounds: int) -> list[float]:
    """In information form, with a slight prior so that the first rounds can be solved."""
    d, weights, errors = len(theta), _ring(sensors), []
    matrix = np.tile(1e-9 * np.eye(d), (sensors, trials, 1, 1))
    outputs = np.zeros((sensors, trials, d))
    for phi, y in _measurements(theta, sensors, trials, rounds):
        matrix = _combine(weights, matrix + phi[..., :, None] * phi[..., None, :])
        outputs = _combine(weights, outputs + phi * y[..., None])
        estimates = np.linalg.solve(matrix, outputs[..., None])[..., 0]
        errors.append(np.mean(np.sum((estimates - theta) ** 2, axis=-1)))
    return errors


def lms(theta: Floats, sensors: int, trials: int, rounds: int) -> list[float]:
    """It adapts, and then combines."""
    weights, errors = _ring(sensors), []
    estimates = np.zeros((sensors, trials, len(theta)))
    for phi, y in _measurements(theta, sensors, trials, rounds):
        residuals = y - np.sum(phi * estimates, axis=-1)
        estimates = _combine(weights, estimates + LMS_STEP * phi * residuals[..., None])
        errors.append(np.mean(np.sum((estimates - theta) ** 2, axis=-1)))
    return errors


def _measurements(
    theta: Floats, sensors: int, trials: int, count: int
) -> Iterator[tuple[Floats, Floats]]:
    random = np.random.default_rng(0)
    for _ in range(count):
        phi = random.standard_normal((sensors, trials, len(theta)))
        yield phi, phi @ theta + random.standard_normal((sensors, trials))


def _ring(sensors: int) -> Floats:
    own = np.eye(sensors)
    return (own + np.roll(own, 1, axis=0) + np.roll(own, -1, axis=0)) / 3


def _combine(weights: Floats, values: Floats) -> Floats:
    return (weights @ values.reshape(len(weights), -1)).reshape(values.shape)
