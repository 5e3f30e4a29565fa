"""What theory knows of a scenario's estimator, asked of the algorithm and its settings."""

from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.plugins import is_built_in
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.diffusion import DiffusionSettings
from dremnet.node.estimators.drem.extensions import MixingSettings
from dremnet.node.estimators.drem.local_pe import LocalPe
from dremnet.node.estimators.lms import LmsSettings
from dremnet.node.protocol.estimator_settings import StepSize


class Method:
    """An estimator's traits. Nothing is claimed of a plug-in, which may use settings in any way."""

    def __init__(self, scenario: Scenario) -> None:
        rule = scenario.round_step()
        self.settings = settings = scenario.estimator.settings
        self.is_known = is_known = is_built_in(ESTIMATORS[scenario.estimator.kind])
        self.message_floats = rule.layout.floats
        # These are its settings if it extends and mixes, as DREM does.
        self.mixing = settings if is_known and isinstance(settings, MixingSettings) else None
        self.has_window = self.mixing is not None and self.mixing.extension == "window"
        # It relays if a sensor passes on what it hears.
        self.relays = not (is_known and isinstance(rule.algorithm, LocalPe))
        # It predicts if it has a model of how θ moves, as a Kalman filter does.
        self.predicts = is_known and settings.uses("prior_variance")
        self.step: StepSize | None = getattr(settings, "step", None)
        # A step with units must stay below about 1/φ'φ to be stable, instead of below 1.
        self.step_has_units = isinstance(settings, LmsSettings) or not is_known
        self.compensation = settings.compensation if isinstance(settings, LmsSettings) else 0.0
        # This is λ, if it keeps sums of measurements. With λ = 1 these average the noise away.
        keeps_sums = is_known and settings.uses("forgetting")
        self.forgetting: float | None = vars(settings)["forgetting"] if keeps_sums else None
        # It sets aside so many received values on each side of its own.
        self.trim = 0
        if is_known and isinstance(settings, DiffusionSettings) and settings.uses("trim"):
            self.trim = settings.trim
