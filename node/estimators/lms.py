"""Diffusion LMS, plain and normalised: two of the paper's baselines."""

from dataclasses import dataclass

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.estimators.diffusion import Diffusion, DiffusionSettings
from dremnet.node.estimators.settings import Order, StepSize
from dremnet.node.estimators.step import Step


@dataclass(frozen=True)
class LmsSettings(DiffusionSettings):
    order: Order = "atc"
    step: StepSize = StepSize(gain=0.05, power=0.0)
    compensation: float = 0.0


class Lms(Diffusion, kind="lms"):
    """It can undo the bias from regressor noise of known variance σ², the `compensation`."""

    settings: LmsSettings
    settings_type = LmsSettings

    def adapt(self, theta: Floats, step: Step) -> Floats:
        gradient = _sum_of_rows(np.multiply(*_rows_and_errors(theta, step)))
        if variance := self.settings.compensation:
            gradient += variance * step.present.sum(axis=-1, keepdims=True) * theta
        # θ ← θ + α Σ (φe + σ²θ), summed over the rows
        return theta + step.alpha * gradient


@dataclass(frozen=True)
class NormalisedLmsSettings(DiffusionSettings):
    order: Order = "atc"
    step: StepSize = StepSize(gain=0.5, power=0.0)


class NormalisedLms(Diffusion, kind="nlms"):
    """No regressor can make its step unstable."""

    settings_type = NormalisedLmsSettings

    def adapt(self, theta: Floats, step: Step) -> Floats:
        rows, errors = _rows_and_errors(theta, step)
        power = _sum_of_rows(np.sum(rows * rows, axis=-1, keepdims=True))
        # θ ← θ + α Σφe / (1 + Σφ'φ)
        return theta + _sum_of_rows(step.alpha[..., None] * rows * errors) / (1 + power)


def _rows_and_errors(theta: Floats, step: Step) -> tuple[Floats, Floats]:
    """H, and y - Hθ as [..., row, 1]."""
    rows = step.H
    return rows, step.y[..., None] - np.add.reduce(rows * theta[..., None, :], -1, keepdims=True)


def _sum_of_rows(values: Floats) -> Floats:
    return values[..., 0, :] if values.shape[-2] == 1 else values.sum(axis=-2)
