"""Diffusion LMS, plain and normalised: two of the paper's baselines."""

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.estimators.diffusion import Diffusion
from dremnet.node.estimators.step import Step


class Lms(Diffusion, kind="lms"):
    """LMS. With `compensation` = σ² it undoes the bias from regressor noise of that variance."""

    def adapt(self, theta: Floats, step: Step) -> Floats:
        gradient = _gradient(theta, step)
        if variance := self.settings.compensation:
            gradient += variance * step.present.sum(axis=-1, keepdims=True) * theta
        # θ ← θ + α Σ (φe + σ²θ), summed over the rows
        gradient *= step.alpha
        return theta + gradient


class NormalisedLms(Diffusion, kind="nlms"):
    """Normalised LMS, whose step no regressor can make unstable."""

    def adapt(self, theta: Floats, step: Step) -> Floats:
        rows = step.H
        power = _sum_of_rows(np.sum(rows * rows, axis=-1, keepdims=True))
        # θ ← θ + α Σφe / (1 + Σφ'φ)
        moves = step.alpha[..., None] * rows * _errors(theta[..., None, :], rows, step.y[..., None])
        return theta + _sum_of_rows(moves) / (1 + power)


def _gradient(theta: Floats, step: Step) -> Floats:
    """Σ φe over the rows. A scalar measurement skips the row axis, which is quicker."""
    if step._block.rows_per_round == 1:
        phi = step.phi
        return phi * _errors(theta, phi, step.y)
    return np.sum(step.H * _errors(theta[..., None, :], step.H, step.y[..., None]), axis=-2)


def _errors(theta: Floats, phi: Floats, y: Floats) -> Floats:
    return y - np.add.reduce(phi * theta, -1, keepdims=True)


def _sum_of_rows(values: Floats) -> Floats:
    return values[..., 0, :] if values.shape[-2] == 1 else values.sum(axis=-2)
