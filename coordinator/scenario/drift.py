"""The `drift` table: how θ changes in the course of a run."""

from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic import Field, SerializeAsAny

from dremnet.coordinator.scenario.section import (
    Positive,
    Round,
    Section,
    Theta,
    Vector,
    by_kind,
    is_nested,
    require_length,
    require_matrix,
)
from dremnet.coordinator.scenario.source import (
    Arx,
    SourceSection,
    Synthetic,
    is_stable,
    require_covariance,
)

_MOST_GROWTH = 1e10  # of θ; beyond it, rounding soon outweighs the noise


class Drift(Section):
    kind: str

    def check(self, source: SourceSection, sensors: int, dimension: int) -> None:
        """Raise ValueError if the table does not fit the rest of the scenario."""
        if not isinstance(source, Synthetic):
            raise ValueError("drift: cannot change data files. It needs a synthetic source.")


class Walk(Drift):
    """θ takes a random step in each round."""

    variance: Positive  # of each component's step in each round


class Jumps(Drift):
    """θ takes the next of these values in each of these rounds."""

    rounds: Annotated[list[Round], Field(min_length=1)]
    theta: list[Theta]

    def check(self, source: SourceSection, sensors: int, dimension: int) -> None:
        super().check(source, sensors, dimension)
        if any(earlier >= later for earlier, later in pairwise(self.rounds)):
            raise ValueError("drift.rounds: must ascend, with no round twice.")
        require_length("drift.theta", self.theta, len(self.rounds), "entry of drift.rounds")
        for index, value in enumerate(self.theta):
            for theta in each_theta(f"drift.theta[{index}]", value, sensors, dimension):
                if isinstance(source, Arx) and not is_stable(theta[: source.lags]):
                    raise ValueError(f"drift.theta[{index}]: makes the ARX system unstable.")


class Linear(Drift):
    """θ ← Fθ + v, where F is the `transition`, and v is normal with this `covariance`."""

    transition: list[Vector]
    covariance: list[Vector]

    def check(self, source: SourceSection, sensors: int, dimension: int) -> None:
        super().check(source, sensors, dimension)
        require_length("drift.transition", self.transition, dimension, "entry of theta")
        require_matrix("drift.transition", self.transition, dimension)
        require_covariance("drift.covariance", self.covariance, dimension)

    def check_growth(self, steps: int) -> None:
        radius = np.abs(np.linalg.eigvals(self.transition)).max()
        if radius > _MOST_GROWTH ** (1 / steps):
            raise ValueError(
                f"drift.transition: has an eigenvalue of size {radius:.6g}, so θ grows "
                f"{_MOST_GROWTH:.0e}-fold in {np.log(_MOST_GROWTH) // np.log(radius):,.0f} steps. "
                "Rounding would then drown the noise, so run fewer steps than that."
            )


def each_theta(where: str, value: list[Any], sensors: int, dimension: int) -> list[list[float]]:
    """The one vector that `value` is, or the vector that it has for each sensor."""
    if not is_nested(value):
        require_length(where, value, dimension, "entry of theta")
        return [value]
    require_length(where, value, sensors, "sensor")
    require_matrix(where, value, dimension)
    return value


_DRIFTS: dict[str, type[Section]] = {"walk": Walk, "jumps": Jumps, "linear": Linear}
AnyDrift = Annotated[SerializeAsAny[Drift], by_kind(_DRIFTS)]
