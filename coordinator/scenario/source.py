"""The [source] and [motion] tables."""

from datetime import date
from pathlib import PurePath
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, SerializeAsAny, ValidationInfo, field_validator

from dremnet.coordinator.scenario.paths import split_host
from dremnet.coordinator.scenario.section import (
    MAX_DIMENSION,
    NonNegative,
    OneOrEach,
    Positive,
    Probability,
    Section,
    Vector,
    by_kind,
    either,
    is_nested,
    is_text,
    require_length,
    require_matrix,
)
from dremnet.node.common.errors import suggest
from dremnet.node.common.plugins import require_kind
from dremnet.node.data.pipe import is_live
from dremnet.node.data.rows.terms import split_outside_brackets
from dremnet.node.data.tables.columns import fold
from dremnet.node.estimators.summing import MAX_ROWS_PER_ROUND
from dremnet.node.model import SOURCES
from dremnet.node.protocol.data_settings import Request

_ROUNDING = 1e-9
_DESCRIPTORS = ("/dev/stdin", "/dev/fd/", "/proc/self/")  # another file in each process
Matrix = list[Vector]
Point = Annotated[list[float], Field(min_length=2, max_length=2)]
Column = Annotated[str | int, either(is_text, str, Annotated[int, Field(ge=1)])]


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
    """The rest of the coordinator knows users' data only by what is here."""

    kind: str
    is_data: ClassVar[bool] = False  # The measurements are users' own, so their rows are counted.

    @property
    def saved_files(self) -> list[str]:
        """Each sensor's file, if all are here and can be read again; or else none."""
        return []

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


class Files(SourceSection):
    is_data: ClassVar[bool] = True
    files: list[str] | None = None  # absent when each sensor names its own
    y: Column
    regressors: Annotated[list[Column], Field(max_length=MAX_DIMENSION - 1)]
    intercept: bool = True
    missing: list[Annotated[str | float, either(is_text, str, float)]] = []
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    skip: Annotated[int, Field(ge=0)] | None = None
    sheet: str | None = None
    date_format: str | None = None
    time_unit: Literal["second", "minute", "hour", "day", "week", "year"] | None = None
    time_origin: str | None = None
    by: Column | None = None
    groups: list[str] | None = None  # for each sensor, the value of `by` in its rows
    errors: Literal["classical", "robust", "correlated"] | None = None
    per_site: Annotated[list[Column], Field(min_length=1)] | None = None
    time: Column | None = None
    where: list[str] | None = None
    range: list[str] | None = None
    accept: list[str] = []  # the suspicions that the user has settled
    exclude: list[Annotated[int, Field(ge=1)]] | None = None  # sites left out of the answer
    centre: Vector | None = None  # what is taken off each regressor
    rows_per_round: Annotated[int, Field(ge=1, le=MAX_ROWS_PER_ROUND)] = 1

    @field_validator("regressors", "missing", "accept", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        if isinstance(value, dict):  # markers by column
            each = ((k, v if isinstance(v, list) else [v]) for k, v in value.items())
            return [f"{column}={marker}" for column, markers in each for marker in markers]
        return [value] if type(value) in (str, int, float) else value

    @field_validator("per_site", "where", "range", mode="before")
    @classmethod
    def _as_text_list(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, dict) and info.field_name == "range":
            limits = ((k, v if isinstance(v, list | tuple) else [v]) for k, v in value.items())
            value = {k: ":".join("" if end is None else str(end) for end in v) for k, v in limits}
        if isinstance(value, str) and info.field_name == "per_site":
            value = [term.strip() for term in split_outside_brackets(value, ",")]
        return cls._as_list(value) or None

    @field_validator("exclude", mode="before")
    @classmethod
    def _as_id_list(cls, value: Any) -> Any:
        return [value] if type(value) is int else value or None

    @field_validator("time_origin", mode="before")
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        return value.isoformat() if isinstance(value, date) else value  # TOML has dates

    @property
    def names(self) -> list[str]:
        """What each parameter stands for."""
        columns = [f"column {c}" if str(c).isdecimal() else str(c) for c in self.regressors]
        return ["intercept", *columns] if self.intercept else columns

    @property
    def saved_files(self) -> list[str]:
        files = self.files or []
        return [] if any(is_live(path) or split_host(path)[0] for path in files) else files

    def labels(self, sensors: int) -> list[str]:
        if not (self.files and self.groups):
            return self.files or super().labels(sensors)
        pairs = zip(self.files, self.groups, strict=True)
        return [f"{file}: {group or '(none)'}" for file, group in pairs]

    @property
    def own_terms(self) -> list[bool]:
        """For each parameter, whether it has a value of its own at each site."""
        own = {fold(str(term)) for term in self.per_site or ()}
        return [fold(str(term)) in own for term in ["intercept"] * self.intercept + self.regressors]

    def data_settings(self) -> dict[str, Any]:
        table = self.model_dump(exclude_none=True, exclude={"files"})
        return table | {"names": self.names, "own_terms": self.own_terms if self.per_site else []}

    def check(self, sensors: int, theta: list[float] | None) -> None:
        require_length("source.files", self.files, sensors, "sensor")
        require_length("source.groups", self.groups, sensors, "sensor")
        if (self.by is None) != (self.groups is None):
            raise ValueError(
                "source: 'by' names a column, and 'groups' each sensor's value in it. Give both."
            )
        for path in self.files or ():
            if PurePath(path).name == "-" or path.startswith(_DESCRIPTORS):
                raise ValueError(
                    "source.files: standard input and <(...) do not reach the sensors' processes. "
                    "Save the rows to a file, or pipe them into `dremnet node --data -`."
                )
        require_length("theta", theta, len(self.names), "regressor, the intercept included")
        if unknown := [site for site in self.exclude or () if site > sensors]:
            raise ValueError(f"source.exclude: there is no sensor {unknown[0]}.")
        if len(set(self.exclude or ())) == sensors:
            raise ValueError("source.exclude: leaves out every site.")
        if not self.names:
            raise ValueError("source.regressors: is empty, and there is no intercept.")
        require_length("source.centre", self.centre, len(self.regressors), "regressor")
        terms = {fold(str(term)) for term in ["intercept"] * self.intercept + self.regressors}
        for term in self.per_site or ():
            if fold(str(term)) not in terms:
                hint = suggest(str(term), terms)
                raise ValueError(f"source.per_site: '{term}' is not a term of the model. {hint}")
        if self.centre and not self.intercept:
            raise ValueError("source.centre: needs an intercept, which takes up the change.")
        Request.read(self.data_settings())
        columns = [str(column).strip() for column in (self.y, *self.regressors)]
        if repeated := next((name for name in columns if columns.count(name) > 1), None):
            raise ValueError(f"source: the column '{repeated}' is named twice.")


SOURCE_SECTIONS: dict[str, type[Section]] = {
    "periodic": Periodic,
    "matrix": MatrixSource,
    "gaussian": Gaussian,
    "field": FieldSource,
    "arx": Arx,
    "fir": Fir,
    "files": Files,
}


def _custom(kind: str) -> type[Section]:
    require_kind(SOURCES | SOURCE_SECTIONS, "source", kind)
    return CustomSource


AnySource = Annotated[SerializeAsAny[SourceSection], by_kind(SOURCE_SECTIONS, _custom)]
