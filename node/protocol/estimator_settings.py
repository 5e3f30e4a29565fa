"""The base of each estimator's own settings, and the step size that most of them have."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from dremnet.node.common.arrays import Floats

Order = Literal["cta", "atc"]  # combine and then adapt, or adapt and then combine
Weighting = Literal["equal", "known", "estimated"]
# Rows of the rounds that a sensor missed are left out, or "summed" into what it sends anyway, or
# given to its estimator as `Step.backlog`.
LateRows = Literal["left out", "summed", "backlog"]
SETTINGS_TYPES: dict[str, type["EstimatorSettings"]] = {}  # for each kind that is loaded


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
    """A subclass has a field, with its default, for each key of [estimator] that its kind reads."""

    bits: int = 64  # of each number in a message
    # If true, integers are rounded and get noise as floats do.
    integers_as_floats: bool | None = None

    @classmethod
    def read(cls, table: Mapping[str, Any]) -> Self:
        """Build the settings from their table. Raises ValueError for values that conflict."""
        values = {each.name: table[each.name] for each in fields(cls) if each.name in table}
        if "step" in values:
            values["step"] = StepSize(**values["step"])
        if "trigger" in values:
            values["trigger"] = Trigger(**values["trigger"])
        return cls(**values)

    def as_table(self) -> dict[str, Any]:
        """Return the table that `read` takes. A step size without a `max` leaves that key out."""
        table = dict(vars(self))
        for key in ("step", "trigger"):
            if value := table.get(key):
                table[key] = {k: v for k, v in value._asdict().items() if v != np.inf}
        return table

    def require_room(self, sensors: int, dimension: int) -> None:
        """Raise ValueError if the network is too large for this kind."""

    @property
    def uses_weights(self) -> bool:
        """Whether the estimator averages by the links' weights, rather than passing rows on."""
        return True

    @property
    def late_rows(self) -> LateRows:
        """What becomes of the rows of the rounds in which a sensor was away, once it is back."""
        return "left out"

    @property
    def takes_push_weights(self) -> bool:
        """Whether the estimator works with weights that sum to 1 by sender, not by receiver."""
        return True

    def uses(self, key: str) -> bool:
        return key in vars(self)

    def advice(self, key: str) -> str | None:
        """What to set in place of a key that is not used."""
        if key == "mu" and self.uses("step"):
            return "Its step size, often written μ, is estimator.step.gain."
        return None


@dataclass(frozen=True)
class PluginSettings(EstimatorSettings):
    step: StepSize = field(default_factory=StepSize)
    options: dict[str, Any] = field(default_factory=dict)

    def advice(self, key: str) -> str | None:
        return f"A plug-in gets its own settings from estimator.options, such as options.{key}."


@dataclass(frozen=True)
class EstimatorChoice:
    """Which estimator runs, and with what settings."""

    kind: str
    options: dict[str, Any]
    settings: EstimatorSettings

    @classmethod
    def read(cls, table: Mapping[str, Any]) -> Self:
        # If the kind's plug-in is missing, whatever needs its class will say so.
        settings_type = SETTINGS_TYPES.get(table["kind"], PluginSettings)
        return cls(table["kind"], table["options"], settings_type.read(table))
