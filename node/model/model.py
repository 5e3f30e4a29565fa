"""What is true and how noisy its measurements are, as one value that all other parts read."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.protocol.settings import Settings, time_step
from dremnet.node.protocol.typed import from_table

Matrix = list[list[float]]


@dataclass(frozen=True)
class Dynamics:
    """How θ moves. These are the keys of the scenario's `drift`, of which each kind has some."""

    kind: Literal["still", "jumps", "walk", "linear"] = "still"
    rounds: Sequence[int] = ()  # of the jumps, as time steps
    theta: Sequence[Any] = ()
    variance: float = 0.0
    transition: Matrix | None = None
    covariance: Matrix | None = None

    @property
    def is_random(self) -> bool:
        """Whether θ ← Fθ + v, so that each trial has a path of its own."""
        return self.kind in ("walk", "linear")

    def matrices(self, dimension: int) -> tuple[Floats, Floats]:
        """F, and the covariance of v."""
        identity = np.eye(dimension)
        return (
            np.array(self.transition or identity, dtype=float),
            np.array(self.covariance or self.variance * identity, dtype=float),
        )


@dataclass(frozen=True)
class NoiseShape:
    """The keys of the scenario's `source.noise`, of which each kind has some."""

    kind: str = "gaussian"
    dof: float = np.inf
    probability: float = 0.0
    scale: float = 1.0


@dataclass(frozen=True)
class Model:
    """The truth and the noise. A `Source` says what each sensor observes of that truth.

    A variance is one number, or a list for the sensors that are served.
    """

    theta: list[float] | Matrix | None = None  # at the start; a matrix has a row for every sensor
    dynamics: Dynamics = field(default_factory=Dynamics)
    noise: NoiseShape = field(default_factory=NoiseShape)
    noise_variance: float | list[float] = np.nan  # unknown for users' own data
    regressor_noise_variance: float | list[float] = 0.0

    @classmethod
    def of(cls, settings: Settings) -> Self:
        drift = dict(settings.drift or {})
        # θ jumps in the first time step that begins in the given round, or after it.
        drift["rounds"] = [
            time_step(k - 1, settings.exchanges) + 1 for k in drift.get("rounds", ())
        ]
        truth = {"theta": settings.theta, "dynamics": drift}
        return from_table(cls, {**settings.source, **truth})


@dataclass(frozen=True)
class Setup:
    """The part of a scenario that some sensors need: one of them, or all in the simulator."""

    settings: Settings
    sensors: Ints
    trials: Ints

    @cached_property
    def model(self) -> Model:
        return Model.of(self.settings)
