"""What theory knows of a scenario's estimator, asked of the algorithm and its settings."""

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.plugins import is_built_in
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.diffusion import DiffusionSettings
from dremnet.node.estimators.drem.extensions import MixingSettings
from dremnet.node.estimators.drem.local_pe import LocalPe
from dremnet.node.estimators.lms import LmsSettings
from dremnet.node.estimators.settings import StepSize


class Method:
    """An estimator's traits. Nothing is claimed of a plug-in, which may use settings in any way."""

    def __init__(self, scenario: Scenario) -> None:
        rule = scenario.round_step()
        self.settings = settings = scenario.estimator.settings
        self.is_known = is_built_in(ESTIMATORS[scenario.estimator.kind])
        # These are its settings if it extends and mixes, as DREM does.
        self.mixing = settings if self.is_known and isinstance(settings, MixingSettings) else None
        # It relays if a sensor passes on what it hears.
        self.relays = not (self.is_known and isinstance(rule.algorithm, LocalPe))
        self.message_floats = rule.layout.floats

    @property
    def predicts(self) -> bool:
        """Whether the estimator has a model of how θ moves, as a Kalman filter does."""
        return self.is_known and self.settings.uses("prior_variance")

    @property
    def step(self) -> StepSize | None:
        return getattr(self.settings, "step", None)

    @property
    def first_step(self) -> float:
        """The largest α of any sensor in any round, or 0 without a step."""
        return float(np.max(self.step.at(range(1, 2)))) if self.step else 0.0

    @property
    def step_has_units(self) -> bool:
        """Whether α must stay below about 1/φ'φ to be stable, instead of below 1."""
        return isinstance(self.settings, LmsSettings) or not self.is_known

    @property
    def has_window(self) -> bool:
        return self.mixing is not None and self.mixing.extension == "window"

    @property
    def forgetting(self) -> float | None:
        """λ, if it keeps sums of measurements. With λ = 1 these average the noise away."""
        keeps_sums = self.is_known and self.settings.uses("forgetting")
        return vars(self.settings)["forgetting"] if keeps_sums else None

    @property
    def compensation(self) -> float:
        return self.settings.compensation if isinstance(self.settings, LmsSettings) else 0.0

    @property
    def trim(self) -> int:
        """How many received values it sets aside on each side of its own."""
        settings = self.settings
        merges = self.is_known and isinstance(settings, DiffusionSettings)
        return vars(settings)["trim"] if merges and settings.uses("trim") else 0
