"""`Estimator`, the short way to write a diffusion estimator, and the `Algorithm` that runs one."""

from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats, real
from dremnet.node.common.plugins import refuse_overrides
from dremnet.node.estimators.algorithm import EstimatorKind
from dremnet.node.estimators.diffusion import Diffusion
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.step import Step
from dremnet.node.protocol.settings import Settings

# These methods are never called, so an `Estimator` that defines one is refused.
_NEVER_CALLED = ("start", "estimate", "prepare", "advance", "send", "update", "facts")


class Estimator(EstimatorKind):
    """An estimator that sends its estimate. A subclass names its `kind` and gives `adapt`.

    dremnet does the combining. By default a sensor combines first and then adapts, as `drem`
    does; with `estimator.order = "atc"` it adapts first, as `lms` does. For a state or a message
    that holds more than the estimate, write an `Algorithm`.

    Attributes:
        dimension: d, the length of θ.
        options: The scenario's `estimator.options`.

    Example:
        class Sign(dremnet.Estimator, kind="sign"):
            def adapt(self, theta, phi, y, alpha):
                error = y - np.sum(phi * theta, axis=-1, keepdims=True)
                return theta + alpha * phi * np.sign(error)
    """

    def __init__(self, settings: dict[str, Any], dimension: int) -> None:
        self.options: dict[str, Any] = settings["options"]
        self.dimension = dimension

    def adapt(self, theta: Floats, phi: Floats, y: Floats, alpha: Floats) -> Floats:
        """The estimate after one measurement. The rows of a vector measurement come in turn.

        Args:
            theta: The estimate before it, [..., d].
            phi: The regressor, [..., d].
            y: The measurement, [..., 1].
            alpha: The scenario's step size for this round, [..., 1].
        """
        raise NotImplementedError("an estimator defines adapt(self, theta, phi, y, alpha)")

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


class EstimatorAlgorithm(Diffusion):
    def __init__(self, scenario: Settings, kind: type[Estimator]) -> None:
        super().__init__(scenario)
        refuse_overrides(kind, _NEVER_CALLED, "Rename it, or write a dremnet.Algorithm.")
        # A plug-in's own `__init__` gets the scenario's table, as our typed settings may change.
        table = {key: value for key, value in vars(self.settings).items() if value is not None}
        for key in table.keys() & {"step", "trigger"}:
            table[key] = {k: value for k, value in table[key]._asdict().items() if value != np.inf}
        self.estimator = kind(table | {"options": self.options}, self.dimension)

    def adapt(self, theta: Floats, step: Step) -> Floats:
        rows, y, present = step.H, step.y, step.present
        for j in range(y.shape[-1]):
            adapted = self.estimator.adapt(theta, rows[..., j, :], y[..., j, None], step.alpha)
            theta = np.where(present[..., j, None], self._checked("adapt", adapted, theta), theta)
        return theta

    def merge(self, inbox: Inbox[Any]) -> Floats:
        is_mean = self.settings.combine == "mean"
        return inbox.reduce(self._combine) if is_mean else super().merge(inbox)

    def _combine(self, inbox: Inbox[Any]) -> Floats:
        (messages,) = inbox.messages
        combined = self.estimator.combine(inbox.weights, messages)
        return self._checked("combine", combined, messages[0])

    def _checked(self, method: str, given: Floats, like: Floats) -> Floats:
        name = f"{type(self.estimator).__name__}.{method}"
        if np.shape(given) != like.shape:
            raise ValueError(f"{name} gave the shape {np.shape(given)}, where {like.shape} is due")
        return real(given, f"{name} gave")
