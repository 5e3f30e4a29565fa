"""What a sensor is told of its estimator. `coordinator/scenario/estimator.py` has the defaults."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats

Order = Literal["cta", "atc"]  # combine and then adapt, or adapt and then combine
Extension = Literal["window", "kreisselmeier"]
Combine = Literal["mean", "trimmed", "median"]
Weighting = Literal["equal", "known", "estimated"]
# The rows of rounds that a sensor missed are either "left out", "summed" into the running sums that
# its estimator keeps anyway, or given to the estimator as a "backlog" in `Step.backlog`.
LateRows = Literal["left out", "summed", "backlog"]


class StepSize(NamedTuple):
    """α(k) = gain / (k + offset)^power, at most `max`. A list has a value for each sensor."""

    gain: float | list[float] = 1.8
    offset: float | list[float] = 0.0
    power: float | list[float] = 1.0
    max: float | list[float] = np.inf

    def at(self, rounds: range) -> Floats:
        """α in these rounds, as [round], or [round, sensor] if sensors have steps of their own."""
        # Measurement 0 only fills the window; its α is never used.
        k = np.maximum(np.arange(rounds.start, rounds.stop, dtype=float), 1)
        if not any(isinstance(value, list) for value in self):
            return np.minimum(self.gain / (k + self.offset) ** self.power, self.max)
        # NumPy rounds powers differently for array exponents, so each sensor is computed alone.
        each = zip(*(values.tolist() for values in np.broadcast_arrays(*self)), strict=True)
        return np.column_stack([StepSize(*values).at(rounds) for values in each])

    def by_sensor(self, rounds: range) -> Floats:
        """α in these rounds, shaped to broadcast against [round, sensor, trial]."""
        return self.at(rounds).reshape(len(rounds), -1, 1)


class Trigger(NamedTuple):
    """A sensor speaks when its message has moved by more than threshold / k^power."""

    threshold: float
    power: float = 0.0


@dataclass(frozen=True)
class EstimatorSettings:
    """The keys of [estimator], with its kind's defaults filled in. Each kind reads some of them."""

    kind: str
    order: Order
    extension: Extension
    forgetting: float
    mu: float | list[float]
    step: StepSize
    compensation: float
    message: Literal["full", "row"]
    weighting: Weighting
    combine: Combine
    trim: int
    bits: int  # of each number in a message
    options: dict[str, Any]
    prior_variance: float | None = None  # of each entry of the initial estimate
    huber: float | None = None
    trigger: Trigger | None = None
    integers_as_floats: bool = False  # If true, integers are rounded and get noise as floats do.

    @property
    def mixes(self) -> bool:
        """Whether the estimator extends and mixes its measurements, as DREM does."""
        return self.kind in ("drem", "local-pe")

    @property
    def uses_weights(self) -> bool:
        """Whether the estimator averages by the links' weights, rather than passing rows on."""
        return self.kind != "pooled"

    @property
    def late_rows(self) -> LateRows:
        """What becomes of the rows of the rounds in which a sensor was away, once it is back."""
        if self.kind == "pooled" or (self.mixes and self.extension == "kreisselmeier"):
            return "summed"
        return "backlog" if self.kind == "least-squares" else "left out"
