"""Changes to a scenario by dotted key, as `--set` makes them."""

import json
import re
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from dremnet.coordinator.scenario.section import entries
from dremnet.node.common.errors import InputError
from dremnet.node.protocol.settings import MAX_KEY_PARTS, read_toml


def parse_value(text: str) -> Any:
    """A TOML value. A bare word is text, since shells eat quotes."""
    try:
        return read_toml(f"value = {text}")["value"]
    except (ValueError, RecursionError) as error:
        if not text.strip() or text.lstrip()[0] in "[{\"'":
            raise InputError(f"'{text:.200}' is not a TOML value: {error}.") from error
        return text.strip()


def parse_assignment(text: str, example: str = "--set estimator.step.gain=2.2") -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not (equals and key.strip()):
        raise InputError(f"'{text}' is not KEY=VALUE. For example: {example}")
    return key.strip(), parse_value(value)


def assign(table: dict[str, Any], key: str, value: Any) -> None:
    """Set `a.b`, or `a.0.b` or `a[0].b` for a list. None removes the key."""
    *parents, last = re.sub(r"\[(\d+)]", r".\1", key).split(".")
    if len(parents) >= MAX_KEY_PARTS:
        raise InputError(f"Cannot set {key:.40}...: it has more than {MAX_KEY_PARTS} dotted parts.")
    place: Any = table
    for part in parents:
        index = _index(place, part, key)
        place = place.setdefault(index, {}) if isinstance(place, dict) else place[index]
    index = _index(place, last, key)
    if value is not None:
        place[index] = plain(value)
    elif isinstance(place, list) or index in place:
        del place[index]


def dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables flattened into one dotted key for each value."""
    changes: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and value and all(isinstance(name, str) for name in value):
            changes |= dotted(value, f"{prefix}{key}.")
        else:
            changes[f"{prefix}{key}"] = value
    return changes


def plain(value: Any) -> Any:
    """A copy made of the types that TOML has, from whatever a Python caller passed."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    return str(value) if isinstance(value, PathLike) else value


def _index(place: Any, part: str, key: str) -> Any:
    if isinstance(place, dict):
        if part.isdecimal():
            raise InputError(f"Cannot set {key}: the scenario has no such list.")
        return part
    if not isinstance(place, list):
        raise InputError(f"Cannot set {key}: what comes before '{part}' is a value, not a table.")
    if not (part.isdecimal() and int(part) < len(place)):
        raise InputError(
            f"Cannot set {key}: that list has {entries(place)}, numbered from 0, "
            f"and '{part}' is not one of them."
        )
    return int(part)


def variant_label(name: str, values: Mapping[str, Any]) -> str:
    """A variant's name followed by its changes, such as "lms, estimator.step.gain=0.1"."""
    shown = (
        v if isinstance(v, str) else json.dumps(v, ensure_ascii=False, default=str)
        for v in values.values()
    )
    return ", ".join(filter(None, [name, *map("{}={}".format, values, shown)]))
