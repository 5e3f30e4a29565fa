"""The `drift` table: how θ changes in the course of a run."""

from itertools import pairwise
from typing import Annotated

from pydantic import Field, SerializeAsAny

from dremnet.coordinator.scenario.section import (
    Positive,
    Round,
    Section,
    Vector,
    by_kind,
    no_other_kind,
    require_length,
)
from dremnet.coordinator.scenario.source import Arx, SourceSection, Synthetic, is_stable


class Drift(Section):
    kind: str

    def check(self, source: SourceSection, dimension: int) -> None:
        """Raise ValueError if the table does not fit the rest of the scenario."""
        if not isinstance(source, Synthetic):
            raise ValueError("drift: cannot change data files. It needs a synthetic source.")


class Walk(Drift):
    """θ takes a random step in each round."""

    variance: Positive  # of each component's step in each round


class Jumps(Drift):
    """θ takes the next of these values in each of these rounds."""

    rounds: Annotated[list[Round], Field(min_length=1)]
    theta: list[Vector]

    def check(self, source: SourceSection, dimension: int) -> None:
        super().check(source, dimension)
        if any(earlier >= later for earlier, later in pairwise(self.rounds)):
            raise ValueError("drift.rounds: must ascend, with no round twice.")
        require_length("drift.theta", self.theta, len(self.rounds), "entry of drift.rounds")
        for index, theta in enumerate(self.theta):
            require_length(f"drift.theta[{index}]", theta, dimension, "entry of theta")
            if isinstance(source, Arx) and not is_stable(theta[: source.lags]):
                raise ValueError(f"drift.theta[{index}]: makes the ARX system unstable.")


_DRIFTS: dict[str, type[Section]] = {"walk": Walk, "jumps": Jumps}
AnyDrift = Annotated[SerializeAsAny[Drift], by_kind(_DRIFTS, no_other_kind(_DRIFTS))]
