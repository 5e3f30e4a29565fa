"""A plug-in's own metrics in the record. They are in the entry of each recorded round."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.schema import Entry
from dremnet.node.common.arrays import Floats, Ints

_KEY = b'"metrics"'


def with_metrics(entry: Entry, metrics: Mapping[str, Floats]) -> Entry:
    """The entry with these metrics [sensor]. JSON has no NaN, so a missing value is null."""
    plain = {
        name: [value if math.isfinite(value) else None for value in values.tolist()]
        for name, values in metrics.items()
    }
    return entry | Entry(metrics=plain) if plain else entry


def each_rounds_metrics(folder: Path) -> Iterator[tuple[int, dict[str, Floats]]]:
    """Each round that has metrics, with their values. Other lines are not even parsed."""
    for block in files.blocks(folder / files.ROUNDS):
        for line in files.split(block) if _KEY in block else ():
            with suppress(ValueError, LookupError):  # `replay` names a damaged line
                entry = json.loads(line)
                yield entry["round"], {k: np.array(v, float) for k, v in entry["metrics"].items()}


def read_metrics(folder: Path, rounds: Ints, sensors: int) -> dict[str, Floats]:
    """Each metric as [round, sensor] for the given `rounds`, with NaN where it has no value."""
    found: dict[str, Floats] = {}
    places = {k: place for place, k in enumerate(rounds.tolist())}
    for k, metrics in each_rounds_metrics(folder):
        for name, values in metrics.items() if k in places else ():
            if name not in found:
                found[name] = np.full((len(rounds), sensors), np.nan)
            found[name][places[k]] = values
    return found


@np.errstate(invalid="ignore")
def mean_of_known(values: Floats, axis: int = -1) -> Floats:
    """The mean of the values that are not NaN. Unlike `np.nanmean`, it never warns."""
    return np.nansum(values, axis) / np.sum(~np.isnan(values), axis)
