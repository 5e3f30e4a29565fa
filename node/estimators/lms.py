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
        phi = step.phi
        gradient = phi * (step.y - np.sum(phi * theta, axis=-1, keepdims=True))
        if variance := self.settings.compensation:
            gradient += variance * step.present * theta
        # θ ← θ + α (φe + σ²θ)
        return theta + step.alpha * gradient


@dataclass(frozen=True)
class NormalisedLmsSettings(DiffusionSettings):
    order: Order = "atc"
    step: StepSize = StepSize(gain=0.5, power=0.0)


class NormalisedLms(Diffusion, kind="nlms"):
    """No regressor can make its step unstable."""

    settings_type = NormalisedLmsSettings

    def adapt(self, theta: Floats, step: Step) -> Floats:
        phi = step.phi
        error = step.y - np.sum(phi * theta, axis=-1, keepdims=True)
        # θ ← θ + α φe / (1 + φ'φ)
        return theta + step.alpha * phi * error / (1 + np.sum(phi * phi, axis=-1, keepdims=True))
