"""A [source] of users' own files. This is all that the coordinator knows of files."""

from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import date
from itertools import repeat
from os.path import realpath
from pathlib import Path, PurePath
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, ValidationInfo, field_validator

from dremnet.coordinator.scenario.estimator import EstimatorSection
from dremnet.coordinator.scenario.paths import split_host
from dremnet.coordinator.scenario.section import (
    MAX_DIMENSION,
    Vector,
    either,
    is_text,
    require_length,
)
from dremnet.coordinator.scenario.source import SourceSection
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError, suggest
from dremnet.node.data.files import FileSource
from dremnet.node.data.glance import require_rows
from dremnet.node.data.pipe import is_live, require_rereadable
from dremnet.node.data.rows.terms import split_outside_brackets
from dremnet.node.data.tables.columns import fold
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.pooled import most_sites
from dremnet.node.estimators.site_fits import pool
from dremnet.node.estimators.summing import MAX_ROWS_PER_ROUND, Summing
from dremnet.node.model import Setup
from dremnet.node.protocol.data_settings import Request
from dremnet.node.protocol.numbers import FULL_BITS

_ROWS_PER_ROUND = 5000  # Large batches need fewer rounds, which is quicker.
_FLOATS_PER_ROUND = 200_000  # This limits the memory, as a sensor holds many rounds at once.
_LARGE_BYTES = 1 << 18
_DESCRIPTORS = ("/dev/stdin", "/dev/fd/", "/proc/self/")  # these differ from process to process
Column = Annotated[str | int, either(is_text, str, Annotated[int, Field(ge=1)])]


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
    accept: list[str] = []  # the kinds of suspicious data that the user has declared to be fine
    exclude: list[Annotated[int, Field(ge=1)]] | None = None  # sites left out of the answer
    centre: Vector | None = None  # the value that is subtracted from each regressor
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
        columns = [f"column {c}" if str(c).isdecimal() else str(c) for c in self.regressors]
        return ["intercept", *columns] if self.intercept else columns

    @property
    def is_at_hand(self) -> bool:
        files = self.files or []
        return bool(files) and not any(is_live(path) or split_host(path)[0] for path in files)

    @property
    def excluded(self) -> set[int]:
        return set(self.exclude or ())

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

    def check_estimator(self, estimator: EstimatorSection) -> None:
        kind = ESTIMATORS.get(estimator.kind, object)
        if self.rows_per_round > 1 and not issubclass(kind, Summing):
            raise ValueError(
                "source.rows_per_round: only least-squares and pooled take several rows at once."
            )
        if self.per_site and estimator.kind != "pooled":
            raise ValueError(
                "source.per_site needs the sites' sums kept apart, as only "
                'estimator.kind = "pooled" keeps them.'
            )
        if self.per_site and (estimator.forgetting < 1 or estimator.weighting == "estimated"):
            raise ValueError(
                "source.per_site does not go with estimator.forgetting or estimator.weighting."
            )
        if self.exclude and estimator.kind != "pooled":
            raise ValueError(
                'source.exclude: needs estimator.kind = "pooled", as no other keeps the rows of '
                "the sites apart."
            )

    def paths(self, anywhere: bool = False) -> list[str]:
        if not self.files:
            raise InputError(
                "This scenario's sensors each name their own data, which is not here. If you have "
                """it, list it: --set 'source.files=["a.csv", "b.csv"]'."""
            )
        afar = next((path for path in self.files if split_host(path)[0]), None)
        if afar and not anywhere:
            raise InputError(
                f"{afar} is on another machine, and this needs every file here. If you have "
                """copies, list them: --set 'source.files=["a.csv", "b.csv"]'."""
            )
        return self.files

    def require_readable(self, elsewhere: Collection[int]) -> None:
        paths = self.paths(anywhere=bool(elsewhere))
        sites = Counter(zip(map(realpath, paths), self.groups or repeat(""), strict=False))
        for (path, _), count in sites.items():
            if count > 1 and "repeat" not in self.accept:
                raise InputError(f"{path} is named twice, so its rows would count double.")
        here = [path for sensor, path in enumerate(paths, 1) if sensor not in elsewhere]
        for path in {_likeness(path): path for path in here}.values():
            require_rows(path, self.data_settings())

    def open(self, setup: Setup) -> FileSource:
        require_rereadable(self.paths())
        return FileSource(setup, self.paths())

    @np.errstate(all="ignore")
    def prediction_errors(self, setup: Setup, estimates: Floats) -> Floats:
        if not self.is_at_hand:
            return super().prediction_errors(setup, estimates)
        by_site, rows = self.open(setup).sum_up()
        factor = pool(by_site)
        residuals = estimates @ factor[:, :-1].T - factor[:, -1]
        return np.hypot.reduce(residuals, axis=1) / np.sqrt(rows or np.nan)


def _likeness(path: str) -> str | bytes:
    """A key that large files with the same first line share, so that only one is inspected."""
    with suppress(OSError, ValueError):
        if Path(path).is_file() and Path(path).stat().st_size > _LARGE_BYTES:
            with Path(path).open("rb") as file:
                return file.readline(_LARGE_BYTES)
    return path


def data_defaults(table: Mapping[str, Any]) -> dict[str, Any]:
    """By dotted key, the defaults that make the scenario in `table` an exact fit of all rows."""
    try:
        source = Files.model_validate(table["source"])
        estimator = EstimatorSection.model_validate(table.get("estimator", {}))
        sensors, faults = int(table["sensors"]), [f["kind"] for f in table.get("faults", ())]
    except (ValueError, LookupError, TypeError):
        return {}  # Either the source is synthetic, or the scenario's check says what is wrong.
    found: dict[str, Any] = {}
    if "kind" not in estimator.model_fields_set and source.names:
        found["estimator.kind"] = _exact_kind(source, estimator, sensors, "noise" in faults)
    kind = ESTIMATORS[found.get("estimator.kind", estimator.kind)]
    # Forgetting is by round, so it keeps its meaning only if a round has one row.
    is_batched = estimator.forgetting == 1 and issubclass(kind, Summing) and source.names
    if is_batched and "rows_per_round" not in source.model_fields_set:
        most = _FLOATS_PER_ROUND // len(source.names)
        found["source.rows_per_round"] = min(_ROWS_PER_ROUND, most)
    if estimator.huber and "accept" not in source.model_fields_set:
        found["source.accept"] = ["outlier"]  # Such an estimator is chosen for its outliers.
    return found


def _exact_kind(source: Files, estimator: EstimatorSection, sensors: int, is_noisy: bool) -> str:
    """`pooled`, unless it cannot do this fit, or a key such as `step` calls for another kind."""
    if estimator.weighting == "estimated" or source.per_site or source.exclude:
        return "pooled"
    is_too_large = sensors > most_sites(len(source.names))
    cannot_pool = is_too_large or is_noisy or estimator.bits < FULL_BITS
    kinds = ["least-squares", "drem"] if cannot_pool else ["pooled", "least-squares", "drem"]
    return min(kinds, key=lambda k: len([*estimator.model_copy(update={"kind": k}).ignored()]))
