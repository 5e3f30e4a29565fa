"""The settings of every estimator that extends and mixes."""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from dremnet.node.estimators.settings import EstimatorSettings, StepSize
from dremnet.node.protocol.settings import Plain

# det Ω has the regressors' units to the power 2d, so no positive μ suits all data.
_KREISSELMEIER_DEFAULTS = {"mu": 0.0, "step": {"gain": 20.0, "max": 1.0}}


@dataclass(frozen=True)
class MixingSettings(EstimatorSettings):
    extension: Literal["window", "kreisselmeier"] = "window"
    forgetting: float = 1.0
    mu: float | list[float] = 1.0
    step: StepSize = StepSize()
    huber: float | None = None

    @classmethod
    def read(cls, table: Plain) -> Self:
        if table.get("extension") == "kreisselmeier":
            return super().read({**_KREISSELMEIER_DEFAULTS, **table})
        if not np.all(table.get("mu", cls.mu)):
            raise ValueError("estimator.mu: must be greater than 0 with the window extension.")
        return super().read(table)

    def uses(self, key: str) -> bool:
        needs_memory = key in ("forgetting", "huber")
        return super().uses(key) and not (needs_memory and self.extension == "window")

    def advice(self, key: str) -> str | None:
        if key == "forgetting":
            return "The window holds d rounds. To forget, set estimator.extension=kreisselmeier."
        if key == "huber":
            return "A window fits its rows exactly. Set estimator.extension=kreisselmeier."
        return super().advice(key)
