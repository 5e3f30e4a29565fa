"""What theory knows of a scenario's estimator, from its kind and its settings."""

from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.plugins import is_built_in
from dremnet.node.estimators import ESTIMATORS


class Method:
    """An estimator's traits. Nothing is claimed of a plug-in, which may use settings in any way."""

    def __init__(self, scenario: Scenario) -> None:
        rule, uses = scenario.round_step(), scenario.estimator.uses
        self.settings = settings = scenario.estimator.settings
        self.is_known = is_built_in(ESTIMATORS[scenario.estimator.kind])
        self.message_floats = rule.layout.floats
        self.mixes = settings.mixes  # whether it extends and mixes regressors, as DREM does
        self.has_window = self.mixes and settings.extension == "window"
        # An estimator relays if each sensor passes on what it hears.
        self.relays = settings.kind != "local-pe"
        # An estimator predicts if it has a model of how θ moves, as a Kalman filter does.
        self.predicts = uses("prior_variance")
        self.step = settings.step if uses("step") else None
        # A step with units must stay below about 1/φ'φ to be stable, instead of below 1.
        self.step_has_units = settings.kind == "lms" or not self.is_known
        self.compensation = settings.compensation if uses("compensation") else 0.0
        # This is λ, for an estimator that sums measurements. With λ = 1 the noise averages away.
        self.forgetting = settings.forgetting if uses("forgetting") else None
        # A sensor discards this many of the received values on each side of its own.
        self.trim = settings.trim if self.is_known and uses("trim") else 0
