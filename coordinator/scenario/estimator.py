"""The [estimator] table."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, field_validator

from dremnet.coordinator.scenario.section import (
    NonNegative,
    OneOrEach,
    Positive,
    Section,
    Vector,
    either,
    require_length,
)
from dremnet.node.common.plugins import find_kind
from dremnet.node.estimators import ESTIMATORS


class Step(Section):
    """α(k) = gain / (k + offset)^power, at most `max`."""

    gain: Positive = 1.8
    offset: Annotated[float, Field(gt=-1)] = 0.0
    power: NonNegative = 1.0
    max: Positive | None = None


def _initial_type(value: Any) -> Any:
    if isinstance(value, str):
        return Literal["random"]
    return list[Vector] if isinstance(value, list) and value and type(value[0]) is list else Vector


class EstimatorSection(Section):
    """Keys left at None have a default that depends on the kind and the extension."""

    kind: str = "drem"
    order: Literal["cta", "atc"] | None = None
    extension: Literal["window", "kreisselmeier"] = "window"
    forgetting: Annotated[float, Field(gt=0, le=1)] = 1.0
    mu: OneOrEach | None = None
    step: Step | None = None
    initial: Annotated[list[float] | list[list[float]] | str, either(_initial_type)] | None = None
    compensation: NonNegative = 0.0
    options: dict[str, Any] = Field(default_factory=dict)

    @field_validator("kind")
    @classmethod
    def _be_known(cls, kind: str) -> str:
        find_kind(ESTIMATORS, "estimator", kind)
        return kind

    def resolved(self, dimension: int) -> dict[str, Any]:
        remembers = self.extension == "kreisselmeier"
        if self.kind in ("lms", "nlms"):
            step = Step(gain=0.05 if self.kind == "lms" else 0.5, power=0.0)
        else:
            step = Step(gain=20.0, max=1.0) if remembers else Step()
        defaults = {
            "order": "atc" if self.kind in ("least-squares", "lms", "nlms") else "cta",
            # det Ω has the regressors' units to the power 2d, so no positive μ suits all data.
            "mu": 0.0 if remembers else 1.0,
            "step": step.model_dump(exclude_none=True),
            "initial": [0.0] * dimension,
        }
        table = self.model_dump()
        given = self.model_dump(exclude_none=True)
        return {key: given[key] if key in given else defaults[key] for key in table}

    def check(self, sensors: int, dimension: int) -> None:
        require_length("estimator.mu", self.mu, sensors, "sensor")
        if self.extension == "window" and self.mu is not None and not np.all(self.mu):
            raise ValueError("estimator.mu: must be greater than 0 with the window extension.")
        rows: Any = [self.initial]
        if isinstance(self.initial, list) and isinstance(self.initial[0], list):
            require_length("estimator.initial", self.initial, sensors, "sensor")
            rows = self.initial
        for row in rows:
            require_length("estimator.initial", row, dimension, "parameter")
