"""`Estimator`, the short way to write a diffusion estimator, and the `Algorithm` that runs one."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.estimators.algorithm import Algorithm, Diagnostics, EstimatorKind
from dremnet.node.estimators.drem.estimator import DremSettings
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.settings import StepSize
from dremnet.node.estimators.step import Step
from dremnet.node.model import Measurements
from dremnet.node.protocol.settings import Settings


@dataclass(frozen=True)
class AnySettings(DremSettings):
    """An `Estimator` is given the whole table, and may read any key."""

    compensation: float = 0.0
    options: dict[str, Any] = field(default_factory=dict)

    def uses(self, key: str) -> bool:
        return key in vars(self)


class Estimator(EstimatorKind):
    """An estimator that sends its estimate. A subclass names its `kind` and gives `adapt`.

    dremnet does the combining, in the scenario's `order`. For a state or a message that holds
    more than the estimate, `Algorithm` is the plainer base.

    Attributes:
        dimension: d, the length of θ.
        options: The scenario's `estimator.options`.

    Example:
        class Sign(dremnet.Estimator, kind="sign"):
            def adapt(self, theta, phi, y, alpha):
                error = y - np.sum(phi * theta, axis=-1, keepdims=True)
                return theta + alpha * phi * np.sign(error)
    """

    settings_type = AnySettings

    def __init__(self, settings: dict[str, Any], dimension: int) -> None:
        self.settings = settings
        self.options: dict[str, Any] = settings.get("options", {})
        self.dimension = dimension
        self.floats_per_message = dimension
        self.adapts_first: bool = settings["order"] == "atc"

    def adapt(self, theta: Floats, phi: Floats, y: Floats, alpha: Floats) -> Floats:
        """The estimate after one measurement.

        Args:
            theta: The estimate before it, [..., d].
            phi: The regressor, [..., d].
            y: The measurement, [..., 1].
            alpha: The scenario's step size for this round, [..., 1].
        """
        raise NotImplementedError("an estimator defines adapt(self, theta, phi, y, alpha)")

    def start(self, estimate: Floats) -> Floats:
        """The state of a sensor that knows nothing but `estimate`."""
        return estimate

    def estimate(self, state: Floats) -> Floats:
        """The estimate of θ that `state` holds."""
        return state

    def prepare(self, rounds: range, measured: Measurements) -> Floats:
        """The terms of each of `rounds`, from what was `measured`: [round, sensor, trial, ...]."""
        phi = np.broadcast_to(measured.phi, (*measured.y.shape, self.dimension))
        scalars = np.broadcast_arrays(measured.y, self.step_sizes(rounds), measured.present)
        return np.concatenate([phi, np.stack(scalars, axis=-1)], axis=-1)

    def advance(self, state: Floats, terms: Floats) -> Floats:
        """`state` after the adaptation step, from one round's `terms`."""
        phi, y, alpha = terms[..., :-3], terms[..., -3:-2], terms[..., -2:-1]
        return np.where(terms[..., -1:] > 0, self.adapt(state, phi, y, alpha), state)

    def send(self, state: Floats, terms: Floats) -> Floats:
        """The message of a sensor in `state`, given the round's `terms`."""
        return self.advance(state, terms) if self.adapts_first else state

    def combine(self, weights: Floats, messages: Floats) -> Floats:
        """Merge the neighbourhood's messages, of which the sensor's own is one.

        Args:
            weights: [sender, ..., 1], in order of id. A message that did not come has weight 0.
            messages: [sender, ..., d].

        Example:
            class Median(dremnet.Estimator, kind="median-lms"):
                def adapt(self, theta, phi, y, alpha):
                    return theta + alpha * phi * (y - np.sum(phi * theta, -1, keepdims=True))

                def combine(self, weights, messages):
                    return np.nanmedian(np.where(weights > 0, messages, np.nan), axis=0)
        """
        # θ̄_i = Σ_j a_ij θ_j
        return np.add.reduce(weights * messages)

    def update(self, state: Floats, combined: Floats, terms: Floats) -> Floats:
        """What follows `state`, given the `combined` messages and the round's `terms`."""
        return combined if self.adapts_first else self.advance(combined, terms)

    def facts(self, state: Floats) -> dict[str, list[float]]:
        """What a single sensor says about its `state` when the run is over."""
        return {}

    def step_sizes(self, rounds: range) -> Floats:
        """α(k) for `rounds`, shaped to broadcast against [round, sensor, trial]."""
        return StepSize(**self.settings["step"]).by_sensor(rounds)


class Values(NamedTuple):
    values: Floats


class EstimatorAlgorithm(Algorithm[Values, Values]):
    settings: AnySettings
    settings_type = AnySettings

    def __init__(self, scenario: Settings, kind: type[Estimator]) -> None:
        super().__init__(scenario)
        # `prepare` may keep a memory on the estimator, so it has one of its own.
        self.estimator, self._preparer = (
            kind(dict(scenario.estimator.table), self.dimension) for _ in range(2)
        )
        self.floats_per_message = self.estimator.floats_per_message

    def prepare(self, memory: None, rounds: range, measured: Measurements) -> tuple[None, Values]:
        return None, Values(self._preparer.prepare(rounds, measured))

    def start(self, theta: Floats) -> Values:
        return Values(self.estimator.start(theta))

    def send(self, state: Values, step: Step) -> tuple[Values, Values]:
        message = self.estimator.send(state.values, step.inputs.values)
        return state, Values(self._shaped("send", message, step, self.floats_per_message))

    def update(self, state: Values, step: Step, inbox: Inbox[Values]) -> Values:
        estimator = self.estimator
        if self.settings.combine == "mean":
            combined = inbox.reduce(lambda its: estimator.combine(its.weights, its.messages.values))
        else:
            combined = self.settings.merge(inbox)
        return Values(np.asarray(estimator.update(state.values, combined, step.inputs.values)))

    def estimate(self, state: Values) -> Floats:
        return self.estimator.estimate(state.values)

    def diagnostics(self, state: Values) -> Diagnostics:
        return self.estimator.facts(state.values)

    def _shaped(self, method: str, values: Floats, step: Step, width: int) -> Floats:
        batch = step.sensor.shape[:-1]
        if np.size(values) != step.sensor.size * width:
            raise ValueError(f"{method} must give {width} floats for each sensor")
        return np.reshape(values, (*batch, width))
