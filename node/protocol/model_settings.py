"""What a sensor is told of the truth, of its own measurements and of where it is.

Each class has the keys of all kinds of one scenario table. The coordinator sends only the chosen
kind's keys, with defaults filled in, so the defaults here are placeholders for the other keys.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from dremnet.node.common.arrays import Floats

Matrix = list[list[float]]


@dataclass(frozen=True)
class Dynamics:
    """How θ moves, which is the scenario's `drift`."""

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
    kind: str = "gaussian"
    dof: float = np.inf
    probability: float = 0.0
    scale: float = 1.0


@dataclass(frozen=True)
class SourceSettings:
    """The scenario's [source] table. For users' own data, only `kind` is set."""

    kind: str
    noise: NoiseShape = field(default_factory=NoiseShape)
    noise_variance: float | list[float] = 0.0
    regressor_noise_variance: float | list[float] = 0.0
    regressors: Sequence[Matrix] = ()
    matrices: Sequence[Matrix] = ()
    most_rows: int = 1  # in the matrix of any sensor in the network
    scale: float = 1.0
    covariance: Sequence[Any] = ()
    targets: Sequence[list[float]] = ()
    beta: float = 0.0
    exponent: float = 0.0
    nearest: float = 0.0
    correlation: float = 0.0
    lags: int = 0
    options: dict[str, Any] = field(default_factory=dict)
    shares_streams: bool = False  # True in old runs, whose plug-ins drew from dremnet's streams


@dataclass(frozen=True)
class MotionSettings:
    kind: Literal["jump", "walk"]
    area: float
    stride: float
    mobile: int
