"""The [estimator] table."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field, field_validator

from dremnet.coordinator.scenario.section import (
    NonNegative,
    OneOrEach,
    Positive,
    Section,
    Theta,
    either,
    is_nested,
    is_text,
    one_or_each,
    require_length,
)
from dremnet.node.common.plugins import require_kind
from dremnet.node.estimators import ESTIMATORS, Estimator
from dremnet.node.estimators.pooled import most_sites
from dremnet.node.protocol.estimator_settings import (
    Combine,
    EstimatorSettings,
    Extension,
    Order,
    Weighting,
)
from dremnet.node.protocol.numbers import FULL_BITS, LEAST_BITS
from dremnet.node.protocol.typed import from_table


class _Kind(NamedTuple):
    keys: tuple[str, ...]  # the keys that this kind of estimator reads, beside `_COMMON`
    defaults: dict[str, Any]  # where they differ from `_DEFAULTS`
    advice: dict[str, str]  # what to set in place of a key that it does not read


_STEP = {"gain": 1.8, "offset": 0.0, "power": 1.0}
_DEFAULTS: dict[str, Any] = {"order": "cta", "mu": 1.0, "step": _STEP}
_COMMON = "bits", "integers_as_floats"
_DIFFUSION = "order", "combine", "trim", "trigger"  # of the kinds that send their estimate
_MIXING = "extension", "forgetting", "mu", "step", "huber"
_SUMMING = "forgetting", "weighting"
_NO_MU = {"mu": "Its step size, often written μ, is estimator.step.gain."}
_NO_STEP = dict.fromkeys(
    ("step", "mu"), "It has no step size. To follow a θ that drifts, set estimator.forgetting."
)
_NO_GAIN = dict.fromkeys(
    ("step", "mu", "forgetting"),
    "Its gain follows from the scenario's drift and source.noise_variance.",
)
_USE_OPTIONS = "A plug-in gets its own settings from estimator.options, such as options.{}."
_BUILT_IN = {
    "drem": _Kind((*_DIFFUSION, *_MIXING), {}, {}),
    "kalman": _Kind(("prior_variance",), {}, _NO_GAIN),
    "least-squares": _Kind((*_SUMMING, "order", "message", "huber"), {"order": "atc"}, _NO_STEP),
    "lms": _Kind(
        (*_DIFFUSION, "step", "compensation"),
        {"order": "atc", "step": {"gain": 0.05, "power": 0.0}},
        _NO_MU,
    ),
    "local-pe": _Kind(_MIXING, {}, {}),
    "nlms": _Kind(
        (*_DIFFUSION, "step"), {"order": "atc", "step": {"gain": 0.5, "power": 0.0}}, _NO_MU
    ),
    "pooled": _Kind(_SUMMING, {}, _NO_STEP),
}
_OWN_ESTIMATOR = _Kind(("step", "options", *_DIFFUSION), {}, _NO_MU)
_OWN_ALGORITHM = _Kind(("step", "options"), {}, {})
# det Ω has the regressors' units to the power 2d, so no positive μ suits all data.
_KREISSELMEIER_DEFAULTS = {"mu": 0.0, "step": {"gain": 20.0, "max": 1.0}}
# A kind may have these keys, and yet not read them because of another setting.
_OUT_OF_USE = {
    "trim": "It needs estimator.combine=trimmed.",
    "forgetting": "The window holds d rounds. To forget, set estimator.extension=kreisselmeier.",
    "huber": "A window fits its rows exactly. Set estimator.extension=kreisselmeier.",
}


class StepSection(Section):
    """α(k) = gain / (k + offset)^power, at most `max`."""

    gain: Annotated[float | list[float], one_or_each(Positive)] = 1.8
    offset: Annotated[float | list[float], one_or_each(Annotated[float, Field(gt=-1)])] = 0.0
    power: OneOrEach = 1.0
    max: Annotated[float | list[float], one_or_each(Positive)] | None = None


class TriggerSection(Section):
    threshold: NonNegative
    power: NonNegative = 0.0


class EstimatorSection(Section):
    """The keys of every kind, with their ranges. Those left at None have the kind's default."""

    kind: str = "drem"
    order: Order | None = None
    extension: Extension = "window"
    forgetting: Annotated[float, Field(gt=0, le=1)] = 1.0
    mu: OneOrEach | None = None
    step: StepSection | None = None
    initial: Annotated[list[Any] | str, either(is_text, Literal["random"], Theta)] | None = None
    compensation: NonNegative = 0.0
    prior_variance: Positive | None = None
    message: Literal["full", "row"] = "full"
    weighting: Weighting = "equal"
    huber: Positive | None = None
    combine: Combine = "mean"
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
        return from_table(EstimatorSettings, self._filled_in())

    @property
    def is_own_estimator(self) -> bool:
        """Whether the kind is a user's `Estimator`."""
        if self.kind in ESTIMATORS:
            return issubclass(ESTIMATORS[self.kind], Estimator)
        return bool(self.trigger)  # The plug-in is not loaded; only Estimators have triggers.

    def uses(self, key: str) -> bool:
        keys = self._traits.keys
        if key == "trim" and self.combine != "trimmed":
            return False
        if key in ("forgetting", "huber") and "extension" in keys and self.extension == "window":
            return False
        return key in keys or key in _COMMON

    def used(self) -> dict[str, Any]:
        """Each key that the kind reads, with its value if it has one."""
        table, keys = self._filled_in(), _COMMON + self._traits.keys
        return {key: table[key] for key in keys if key in table and self.uses(key)}

    def resolved(self, dimension: int) -> dict[str, Any]:
        table = {"initial": self.initial or [0.0] * dimension} | self._filled_in()
        return {key: table[key] for key in type(self).model_fields if key in table}

    def ignored(self) -> Iterator[str]:
        """A warning for each key that is set to no effect."""
        defaults, traits = EstimatorSection()._filled_in(), self._traits
        for key, value in self.model_dump(exclude_none=True, exclude={"kind", "initial"}).items():
            if value == defaults.get(key) or self.uses(key):
                continue
            if key in traits.keys:
                advice = _OUT_OF_USE[key]
            elif key in traits.advice:
                advice = traits.advice[key]
            elif self.kind in _BUILT_IN:
                advice = f"It is a key of {_kinds_with(key)}."
            else:
                advice = _USE_OPTIONS.format(key)
            yield f"estimator.{key} is ignored by the kind '{self.kind}'. {advice}"

    def check(self, sensors: int, dimension: int) -> None:
        if self.trigger and not self.uses("trigger"):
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
        if self.uses("mu") and self.extension == "window" and not np.all(self.settings.mu):
            raise ValueError("estimator.mu: must be greater than 0 with the window extension.")
        if self.kind == "least-squares" and self.weighting == "estimated":
            raise ValueError(
                "estimator.weighting: least-squares mixes the sites' rows before their noise is "
                "known. For 'estimated', set estimator.kind=pooled."
            )
        if self.kind == "pooled":
            self._check_pooled(sensors, dimension)

    def check_weights(self, rule: str) -> None:
        if rule == "push" and (self.uses("combine") or self.kind == "kalman"):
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
        if self.weighting != "known" or not self.uses("weighting"):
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

    def _check_pooled(self, sensors: int, dimension: int) -> None:
        if self.bits < FULL_BITS:
            raise ValueError(
                "estimator.bits: pooled sends counts that must arrive exactly, so it needs 64. "
                "least-squares takes fewer."
            )
        if self.weighting == "estimated" and self.forgetting < 1:
            raise ValueError(
                "estimator.weighting: 'estimated' needs all of a site's residuals, so it does not "
                "go with estimator.forgetting."
            )
        if sensors > most_sites(dimension):
            raise ValueError(
                f"estimator.kind: pooled sends a summary of every site in each message, so with "
                f"{dimension} parameters it takes at most {most_sites(dimension):,} sensors. "
                "least-squares takes more."
            )

    @property
    def _traits(self) -> _Kind:
        return _OWN_ESTIMATOR if self.is_own_estimator else _BUILT_IN.get(self.kind, _OWN_ALGORITHM)

    def _filled_in(self) -> dict[str, Any]:
        """All keys except `initial`, with the kind's defaults for those that are not given."""
        table = _DEFAULTS | self._traits.defaults
        if self.uses("extension") and self.extension == "kreisselmeier":
            table |= _KREISSELMEIER_DEFAULTS
        table["step"] = _STEP | table["step"]
        return table | self.model_dump(exclude_none=True, exclude={"initial"})


def _kinds_with(key: str) -> str:
    return ", ".join(name for name, kind in _BUILT_IN.items() if key in kind.keys) or "plug-ins"
