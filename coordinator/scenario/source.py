"""The [source] and [motion] tables."""

from collections.abc import Collection
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, SerializeAsAny

from dremnet.coordinator.scenario.estimator import EstimatorSection
from dremnet.coordinator.scenario.section import (
    NonNegative,
    OneOrEach,
    Positive,
    Probability,
    Section,
    Vector,
    by_kind,
    either,
    is_nested,
    require_length,
    require_matrix,
)
from dremnet.node.common.arrays import Floats
from dremnet.node.estimators.summing import MAX_ROWS_PER_ROUND
from dremnet.node.model import Setup, make_source
from dremnet.node.protocol.data_settings import Request
from dremnet.node.rounds.inputs import Measuring

_ROUNDING = 1e-9
Matrix = list[Vector]
Point = Annotated[list[float], Field(min_length=2, max_length=2)]


class MotionSection(Section):
    kind: Literal["jump", "walk"] = "jump"
    area: Positive = 20.0
    mobile: Annotated[int, Field(ge=0)] = 0
    stride: Positive = 1.0


class NoiseSection(Section):
    """`source.noise`: the shape of the measurement noise."""

    kind: str


class StudentT(NoiseSection):
    dof: Annotated[float, Field(gt=2)] = 3.0  # with fewer degrees of freedom it has no variance


class Outliers(NoiseSection):
    probability: Probability = 0.05
    scale: Annotated[float, Field(ge=1)] = 30.0


_NOISES: dict[str, type[Section]] = {
    "gaussian": NoiseSection,
    "laplace": NoiseSection,
    "uniform": NoiseSection,
    "student-t": StudentT,
    "outliers": Outliers,
}
AnyNoise = Annotated[SerializeAsAny[NoiseSection], by_kind(_NOISES)]


class SourceSection(Section):
    """The base of all sources. The rest of the coordinator knows users' data only through it."""

    kind: str
    is_data: ClassVar[bool] = False  # The measurements are users' own, so their rows are counted.

    @property
    def is_at_hand(self) -> bool:
        """Whether this machine has the measurements, which is not so for feeds or remote files."""
        return True

    @property
    def names(self) -> list[str]:
        """What each parameter stands for. It is empty if they are just the entries of θ."""
        return []

    @property
    def excluded(self) -> set[int]:
        """The ids of the sites whose rows are left out of the answer."""
        return set()

    def labels(self, sensors: int) -> list[str]:
        """What messages call each site."""
        return [f"sensor {i}" for i in range(1, sensors + 1)]

    @property
    def request(self) -> Request:
        """What is asked of the rows. Only a source that `is_data` has this."""
        return Request.read(self.data_settings() or {})

    def data_settings(self) -> dict[str, Any] | None:
        """The `request` as plain data, which is how it travels."""
        return None

    def check(self, sensors: int, theta: list[float] | None) -> None:
        """Raise ValueError if the table does not fit the rest of the scenario."""

    def check_estimator(self, estimator: EstimatorSection) -> None:
        """Raise ValueError if this estimator cannot do what the table asks."""

    def paths(self, anywhere: bool = False) -> list[str]:
        """The sensors' files, which must all be on this machine unless they may be `anywhere`."""
        return []

    def require_readable(self, elsewhere: Collection[int]) -> None:
        """Raise InputError for a missing file or column, except of sensors that run `elsewhere`."""

    def open(self, setup: Setup) -> Measuring:
        """Measure for all sensors in this process."""
        return make_source(setup)

    def prediction_errors(self, setup: Setup, estimates: Floats) -> Floats:
        """The RMSE of each of `estimates` [sensor, d] on all rows of data at hand, or else NaN."""
        return np.full(len(estimates), np.nan)


class Synthetic(SourceSection):
    noise_variance: OneOrEach = 1.0
    regressor_noise_variance: OneOrEach = 0.0
    noise: AnyNoise | None = None  # Gaussian

    def check(self, sensors: int, theta: list[float] | None) -> None:
        if theta is None:
            raise ValueError(f"theta: is missing. A '{self.kind}' source measures it.")
        for key in ("noise_variance", "regressor_noise_variance"):
            require_length(f"source.{key}", getattr(self, key), sensors, "sensor")
        self._check_shape(sensors, theta)

    def _check_shape(self, sensors: int, theta: list[float]) -> None:
        pass


class Periodic(Synthetic):
    regressors: list[Annotated[list[Vector], Field(min_length=1)]]

    def _check_shape(self, sensors: int, theta: list[float]) -> None:
        require_length("source.regressors", self.regressors, sensors, "sensor")
        for i, cycle in enumerate(self.regressors):
            require_matrix(f"source.regressors[{i}]", cycle, len(theta))


class MatrixSource(Synthetic):
    matrices: list[Annotated[list[Vector], Field(min_length=1, max_length=MAX_ROWS_PER_ROUND)]]

    def _check_shape(self, sensors: int, theta: list[float]) -> None:
        require_length("source.matrices", self.matrices, sensors, "sensor")
        for i, matrix in enumerate(self.matrices):
            require_matrix(f"source.matrices[{i}]", matrix, len(theta))


def _are_matrices(value: Any) -> bool:
    return is_nested(value) and is_nested(value[0])


class Gaussian(Synthetic):
    scale: Positive = 1.0
    covariance: Annotated[list[Any], either(_are_matrices, list[Matrix], Matrix)] | None = None

    @property
    def has_covariance_for_each(self) -> bool:
        return _are_matrices(self.covariance)

    def _check_shape(self, sensors: int, theta: list[float]) -> None:
        if self.covariance is None:
            return
        if not self.has_covariance_for_each:
            require_covariance("source.covariance", self.covariance, len(theta))
            return
        require_length("source.covariance", self.covariance, sensors, "sensor")
        for i, matrix in enumerate(self.covariance):
            require_covariance(f"source.covariance[{i}]", matrix, len(theta))


def require_covariance(where: str, rows: list[list[float]], dimension: int) -> None:
    require_length(where, rows, dimension, "entry of theta")
    require_matrix(where, rows, dimension)
    size = np.sqrt(np.abs(np.diagonal(rows)))
    size = np.where(size > 0, size, 1)
    correlation = rows / np.outer(size, size)
    if np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise ValueError(f"{where}: is not symmetric.")
    if np.linalg.eigvalsh(correlation)[0] < -_ROUNDING:
        raise ValueError(f"{where}: has a negative eigenvalue, which no covariance has.")


class FieldSource(Synthetic):
    targets: list[Point]
    beta: Positive = 10.0
    exponent: NonNegative = 1.0
    nearest: Positive = 0.5

    def _check_shape(self, sensors: int, theta: list[float]) -> None:
        require_length("source.targets", self.targets, len(theta), "entry of theta")


def is_stable(feedback: list[float]) -> bool:
    return bool(np.abs(np.roots([1, *(-a for a in feedback)])).max() <= 1 + _ROUNDING)


class Arx(Synthetic):
    lags: Annotated[int, Field(ge=1)] = 1

    def _check_shape(self, sensors: int, theta: list[float]) -> None:
        if self.lags > len(theta):
            raise ValueError(f"source.lags: must be at most {len(theta)}, the length of theta.")
        if not is_stable(theta[: self.lags]):
            raise ValueError("theta: makes the ARX system unstable, so its output would overflow.")


class Fir(Synthetic):
    correlation: Annotated[float, Field(gt=-1, lt=1)] = 0.0  # of successive inputs


class CustomSource(Synthetic):
    # True in old runs, where a plug-in drew from dremnet's own streams.
    shares_streams: bool | None = None
    options: dict[str, Any] = Field(default_factory=dict)
