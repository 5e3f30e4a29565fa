"""What all tables of a scenario share: strict types, limits, and help with a misspelt key."""

from collections.abc import Callable, Mapping, Sized
from functools import cache
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter, model_validator

from dremnet.node.common.errors import suggest

MAX_SENSORS = 1_000_000
MAX_DIMENSION = 200
MAX_ROUNDS = 1_000_000_000
MAX_SECONDS = 1_000_000

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Probability = Annotated[float, Field(ge=0, le=1)]
Seconds = Annotated[float, Field(gt=0, le=MAX_SECONDS)]
SensorId = Annotated[int, Field(ge=1, le=MAX_SENSORS)]
Round = Annotated[int, Field(ge=1, le=MAX_ROUNDS)]
Link = Annotated[list[SensorId], Field(min_length=2, max_length=2)]
Vector = Annotated[list[float], Field(min_length=1, max_length=MAX_DIMENSION)]

_STRICT = ConfigDict(strict=True, allow_inf_nan=False)


class Section(BaseModel):
    model_config = ConfigDict(**_STRICT, extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _reject_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                hint = suggest(str(key), cls.model_fields.keys() - {"withdrawn"})
                if "options" in cls.model_fields and hint.startswith("Choose"):
                    hint += f" A plug-in's own keys go in options, as in options = {{ {key} = 1 }}."
                raise ValueError(f"unknown key '{key}'. {hint}")
        return table


OfPlugin = Callable[[str], type[Section]]  # gives the model of a plug-in's kind, or raises


def either(test: Callable[[Any], bool], if_so: Any, if_not: Any) -> BeforeValidator:
    """Check a value against the one type that `test` picks, so a bad one gets a single error."""

    @cache
    def adapter(is_so: bool) -> TypeAdapter[Any]:
        return TypeAdapter(if_so if is_so else if_not, config=_STRICT)

    return BeforeValidator(lambda value: adapter(test(value)).validate_python(value))


def is_list(value: Any) -> bool:
    return isinstance(value, list)


def is_text(value: Any) -> bool:
    return isinstance(value, str)


def is_nested(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], list)


def one_or_each(one: Any) -> BeforeValidator:
    """Check one number, or a list of them, against the type `one`."""
    return either(is_list, list[one], one)


OneOrEach = Annotated[float | list[float], one_or_each(NonNegative)]
Theta = Annotated[list[Any], either(is_nested, list[Vector], Vector)]  # for each sensor, or for all


def require_matrix(where: str, rows: list[list[float]], dimension: int) -> None:
    for i, row in enumerate(rows):
        require_length(f"{where}[{i}]", row, dimension, "entry of theta")


def by_kind(models: Mapping[str, type[Section]], of_plugin: OfPlugin | None = None) -> Any:
    return BeforeValidator(lambda table: of_kind(table, models, of_plugin))


def of_kind(table: Any, models: Mapping[str, type[Section]], of_plugin: OfPlugin | None) -> Section:
    """Check a table against the model of its `kind`."""
    if not isinstance(table, dict):
        raise ValueError('must be a table, such as { kind = "..." }')
    kind = table.get("kind")
    if not isinstance(kind, str):
        raise ValueError(f"needs a 'kind'. Choose from: {', '.join(sorted(models))}.")
    if kind in models:
        return models[kind].model_validate(table)
    if not of_plugin:
        raise ValueError(f"unknown kind '{kind}'. {suggest(kind, models)}")
    return of_plugin(kind).model_validate(table)


def require_length(where: str, values: Any, length: int, unit: str) -> None:
    """Require that a list has one entry for each `unit`. A single value passes, and serves all."""
    if isinstance(values, list) and len(values) != length:
        raise ValueError(
            f"{where}: has {entries(values)}, but needs {length}, one for each {unit}."
        )


def entries(values: Sized) -> str:
    return "1 entry" if len(values) == 1 else f"{len(values)} entries"


def require_sensors(where: str, ids: list[Any], sensors: int) -> None:
    for sensor in ids:
        if not 1 <= sensor <= sensors or sensor % 1:
            raise ValueError(f"{where}: there is no sensor {sensor:g}; ids are 1 to {sensors}.")
