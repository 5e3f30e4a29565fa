"""The [estimator] table."""

from collections.abc import Iterator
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
    is_nested,
    one_or_each,
    require_length,
)
from dremnet.node.common.plugins import is_built_in, require_kind
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.drem.estimator import DremSettings
from dremnet.node.estimators.least_squares import LeastSquaresSettings
from dremnet.node.estimators.simple import SimpleSettings
from dremnet.node.protocol.estimator_settings import EstimatorSettings, PluginSettings, Weighting
from dremnet.node.protocol.numbers import FULL_BITS, LEAST_BITS


class StepSection(Section):
    """α(k) = gain / (k + offset)^power, at most `max`."""

    gain: Annotated[float | list[float], one_or_each(Positive)] = 1.8
    offset: Annotated[float | list[float], one_or_each(Annotated[float, Field(gt=-1)])] = 0.0
    power: OneOrEach = 1.0
    max: Annotated[float | list[float], one_or_each(Positive)] | None = None


class TriggerSection(Section):
    threshold: NonNegative
    power: NonNegative = 0.0


def _initial_type(value: Any) -> Any:
    if isinstance(value, str):
        return Literal["random"]
    return list[Vector] if is_nested(value) else Vector


class EstimatorSection(Section):
    """The keys of every kind, with their ranges. Those left at None have the kind's default."""

    kind: str = "drem"
    order: Literal["cta", "atc"] | None = None
    extension: Literal["window", "kreisselmeier"] = "window"
    forgetting: Annotated[float, Field(gt=0, le=1)] = 1.0
    mu: OneOrEach | None = None
    step: StepSection | None = None
    initial: Annotated[list[float] | list[list[float]] | str, either(_initial_type)] | None = None
    compensation: NonNegative = 0.0
    prior_variance: Positive | None = None
    message: Literal["full", "row"] = "full"
    weighting: Weighting = "equal"
    huber: Positive | None = None
    combine: Literal["mean", "trimmed", "median"] = "mean"
    trim: Annotated[int, Field(ge=1)] = 1
    trigger: TriggerSection | None = None
    bits: Annotated[int, Field(ge=LEAST_BITS, le=FULL_BITS)] = FULL_BITS
    integers_as_floats: bool | None = None
    options: dict[str, Any] = Field(default_factory=dict)

    @field_validator("kind")
    @classmethod
    def _require_known(cls, kind: str) -> str:
        require_kind(ESTIMATORS, "estimator", kind)
        return kind

    @property
    def settings(self) -> EstimatorSettings:
        """The settings that the chosen kind reads, with that kind's defaults."""
        # A stored run may lack its plug-in. Only an `Estimator` can have had a trigger.
        stand_in = SimpleSettings if self.trigger else PluginSettings
        settings_type = ESTIMATORS[self.kind].settings_type if self.kind in ESTIMATORS else stand_in
        return settings_type.read(self.model_dump(exclude_none=True))

    def resolved(self, dimension: int) -> dict[str, Any]:
        given = self.model_dump(exclude_none=True)
        table = _defaults() | {"initial": [0.0] * dimension} | self.settings.as_table() | given
        return {key: table[key] for key in type(self).model_fields if table[key] is not None}

    def ignored(self) -> Iterator[str]:
        """A warning for each key that is set to no effect."""
        settings, given = self.settings, self.model_dump(exclude_none=True)
        for key, default in _defaults().items():
            if given.get(key, default) != default and not settings.uses(key):
                advice = settings.advice(key) or f"It is a key of {_kinds_with(key)}."
                yield f"estimator.{key} is ignored by the kind '{self.kind}'. {advice}"

    def check(self, sensors: int, dimension: int) -> None:
        if self.trigger and not self.settings.uses("trigger"):
            raise ValueError(
                f"estimator.trigger: '{self.kind}' does not send its estimate, so an old message "
                f"cannot stand for a new one. It is a key of {_kinds_with('trigger')} and of a "
                "dremnet.Estimator. An Algorithm decides for itself, with `speaks`."
            )
        require_length("estimator.mu", self.mu, sensors, "sensor")
        for key, value in self.step or ():
            require_length(f"estimator.step.{key}", value, sensors, "sensor")
        rows: Any = [self.initial]
        if is_nested(self.initial):
            require_length("estimator.initial", self.initial, sensors, "sensor")
            rows = self.initial
        for row in rows:
            require_length("estimator.initial", row, dimension, "parameter")

    def check_weights(self, rule: str | None) -> None:
        if rule == "push" and not self.settings.takes_push_weights:
            raise ValueError(
                f"topology.weights: '{self.kind}' averages estimates, so the weights that each "
                "sensor gives must sum to 1, and those of 'push' do not. Use least-squares, or "
                "other weights."
            )

    def check_noise(self, variance: float | list[float] | None) -> None:
        """Refuse settings that need a known noise variance, if the source's is None or 0."""
        if self.kind == "kalman" and not (variance and np.all(variance)):
            raise ValueError(
                "estimator.kind: kalman divides by source.noise_variance, so that must be known, "
                "as it is not for data, and none may be 0. least-squares needs no variance."
            )
        if self.weighting != "known" or not self.settings.uses("weighting"):
            return
        if variance is None:
            raise ValueError(
                "estimator.weighting: the noise variance of data is not known. Use 'estimated', "
                "with estimator.kind=pooled."
            )
        if not np.all(variance):
            raise ValueError(
                "estimator.weighting: 'known' divides by source.noise_variance, so none may be 0."
            )


def _defaults() -> dict[str, Any]:
    """What a key holds if the chosen kind has no use for it."""
    others: dict[str, Any] = {"compensation": 0.0, "prior_variance": None, "options": {}}
    return LeastSquaresSettings().as_table() | DremSettings().as_table() | others


def _kinds_with(key: str) -> str:
    built_in = {name: kind for name, kind in ESTIMATORS.items() if is_built_in(kind)}
    names = [name for name, kind in built_in.items() if key in vars(kind.settings_type())]
    return ", ".join(sorted(names)) or "plug-ins"
