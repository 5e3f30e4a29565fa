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
    """Each metric is [sensor]. JSON has no NaN, so a sensor without a value has null."""
    plain = {
        name: [value if math.isfinite(value) else None for value in values.tolist()]
        for name, values in metrics.items()
    }
    return entry | Entry(metrics=plain) if plain else entry


def each_rounds_metrics(folder: Path) -> Iterator[tuple[int, dict[str, Floats]]]:
    """Only the lines that have any are parsed, so a run without metrics costs next to nothing."""
    for block in files.blocks(folder / files.ROUNDS):
        for line in files.split(block) if _KEY in block else ():
            with suppress(ValueError, LookupError):  # `replay` names a damaged line
                entry = json.loads(line)
                yield entry["round"], {k: np.array(v, float) for k, v in entry["metrics"].items()}


def read_metrics(folder: Path, rounds: Ints, sensors: int) -> dict[str, Floats]:
    """Each as [round, sensor], for these of the record's `rounds`."""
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
    """NaN stands for no value. Unlike NumPy's, it does not warn if there is none at all."""
    return np.nansum(values, axis) / np.sum(~np.isnan(values), axis)
